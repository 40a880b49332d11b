"""The eigenpairs of the projected problem, found by the direct search on rank 0 alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mri.linalg.layout import Layout
from mri.parallel import SERIAL, Array
from mri.search import tree
from mri.search.direct import MARGIN, NEAR, Direct
from mri.search.effort import Effort
from mri.search.findings import OUTSIDE, Findings, Unresolved, Verdict
from mri.search.galerkin import Galerkin, Target
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.resolvent import SmallMatrix
from mri.search.sampler import Sampler

SPLIT_DEPTH = 4
"""A hard projection splits its piece this often: halves have smaller ones, and their own scales."""
_MOST_FITS = 8
SAME = 1e-7
"""Ritz values this near each other or the region, relative to the piece, may yet be there."""


@dataclass(frozen=True)
class _Projection:
    layout: Layout
    matrix: Callable[[complex], Array]

    def rows(self, z: complex) -> Array:
        return self.matrix(z)


class Extraction:
    """Searches the same piece of a growing projection, with the sample points that last served.

    An eigenvalue beside a pole of T has a tiny residue, so each of `singular` gets a close look.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        piece: Piece,
        singular: list[complex],
        nodes: list[Target],
        tol: float,
        seed: int,
    ) -> None:
        self._galerkin, self._piece, self._tol, self._seed = galerkin, piece, tol, seed
        self._sampled: list[list[complex]] = []
        """The points of each of the latest fits."""
        self._singular, self._is_ghost = singular, partial(galerkin.is_needless, nodes=nodes)
        self._details = [piece.detail(z, 1e-4, f"({i})") for i, z in enumerate(singular)]

    def poles(self, loads: Array) -> Array:
        """The poles of the response to the loads, in and near the piece, roughly."""
        findings, poles = self._search(loads, Effort(1e-4, refine=False))
        hard = findings.verdict.flaw or len(self._sampled) > _MOST_FITS + len(self._details)
        if hard and len(self._piece.path) < SPLIT_DEPTH:
            raise Unresolved(f"T varies too much near z = {self._piece.center:.6g}")
        return poles

    def pairs(self, loads: Array) -> tuple[Findings, Array]:
        """The Ritz pairs, and the poles near the piece that are not among them."""
        findings, poles = self._search(
            loads,
            Effort(
                1e-6,
                True,
                SAME * self._piece.radius,
                self._galerkin.blur,
                self._is_pole_of_t,
                self._is_ghost,
            ),
        )
        outside = [z for z, why in findings.rejected if why == OUTSIDE]
        poles = np.append(
            poles, [z for z in outside if self._piece.distance(z) <= MARGIN * self._piece.radius]
        )
        return findings, poles[[not self._is_pole_of_t(z, 1e-6) for z in poles]]

    def _is_pole_of_t(self, z: complex, within: float = 1e-10) -> bool:
        return any(abs(z - pole) <= within * self._piece.radius for pole in self._singular)

    def _search(self, loads: Array, effort: Effort) -> tuple[Findings, Array]:
        piece, layout = self._piece, Layout.of(SERIAL, len(loads))
        (z,) = piece.generic(1, np.random.default_rng(self._seed))
        sample = piece.near(z, piece.radius / 20, self._galerkin.matrix)[1]
        ledger = Ledger(layout)
        effort = effort._replace(poles=len(loads), analytic=True)
        sampler = Sampler(
            SmallMatrix(_Projection(layout, self._galerkin.matrix), [sample], {}),
            ledger,
            self._seed,
            loads,
        )
        hints = [z for points in self._sampled for z in points]
        direct = Direct(sampler, ledger, self._tol, self._seed, effort, hints)
        flaws = [
            tree.search(part, direct.examine, ledger, most=60) for part in (piece, *self._details)
        ]
        flaw = max(flaws, key=bool)
        fits = {
            part: fit
            for part, fit in direct.fits.items()
            if not ledger.findings[part.path].verdict.split
        }
        self._sampled = [fit.points for fit in fits.values()]
        poles = [np.zeros(0)]
        for part, fit in fits.items():
            if "(" in part.path:
                continue
            # Neighbours see the same poles, so each keeps those that are nearest to it.
            own = (
                part.box.distance(fit.poles) <= piece.box.distance(fit.poles) + 1e-9 * piece.radius
            )
            near = fit.poles[own & (part.distance(fit.poles) <= NEAR * part.radius)]
            poles.append(
                np.array(
                    [
                        pole
                        for pole in near
                        if not fit.is_faint(pole)
                        and not (effort.refine and pole in direct.examined)
                    ]
                )
            )
        chosen = tree.choose(ledger.findings, not flaw)
        return tree.merge(ledger.findings, chosen, Verdict(flaw)), np.concatenate(poles)

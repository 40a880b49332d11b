"""The eigenpairs of the projected problem, found by the direct search on rank 0 alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mri.parallel import SERIAL, Array
from mri.problems.layout import Layout
from mri.search import tree
from mri.search.direct import NEAR, Direct, Effort
from mri.search.findings import Findings, Verdict
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.resolvent import SmallMatrix
from mri.search.sampler import Sampler

SAME = 1e-7
"""Ritz values this near each other or the region, relative to the piece, may yet be there."""


@dataclass(frozen=True)
class _Projection:
    layout: Layout
    rows: Callable[[complex], Array]


class Extraction:
    """Searches the same piece of a growing projection, with the sample points that last served."""

    def __init__(
        self, matrix: Callable[[complex], Array], piece: Piece, tol: float, seed: int
    ) -> None:
        self._matrix, self._piece, self._tol, self._seed = matrix, piece, tol, seed
        self._hints: list[complex] = []

    def poles(self, loads: Array) -> Array:
        """The poles of the response to the loads, in and near the piece, roughly."""
        return self._search(loads, Effort(1e-4, refine=False))[1]

    def pairs(self, loads: Array) -> tuple[Findings, Array]:
        """The Ritz pairs, and the poles."""
        findings, poles = self._search(loads, Effort(1e-6, slack=SAME * self._piece.radius))
        # The refined values are better than the poles from which they came.
        refined = findings.values
        for value in refined:
            poles = np.delete(poles, np.abs(poles - value).argmin()) if len(poles) else poles
        patches = [patch.compressed() for patch in findings.patches]
        return replace(findings, patches=patches), np.append(refined, poles)

    def _search(self, loads: Array, effort: Effort) -> tuple[Findings, Array]:
        piece, layout = self._piece, Layout.of(SERIAL, len(loads))
        (z,) = piece.generic(1, np.random.default_rng(self._seed))
        sample = piece.near(z, piece.radius / 20, self._matrix)[1]
        ledger = Ledger(layout)
        sampler = Sampler(
            SmallMatrix(_Projection(layout, self._matrix), [sample]), ledger, self._seed, loads
        )
        direct = Direct(sampler, ledger, self._tol, self._seed, effort, self._hints)
        flaw = tree.search(piece, direct.examine, ledger)
        fits = {
            part: fit
            for part, fit in direct.fits.items()
            if not ledger.findings[part.path].verdict.split
        }
        self._hints = [z for fit in fits.values() for z in fit.points]
        poles = [np.zeros(0)]
        for part, fit in fits.items():
            # Neighbours see the same poles, so each keeps those that are nearest to it.
            own = (
                part.box.distance(fit.poles) <= piece.box.distance(fit.poles) + 1e-9 * piece.radius
            )
            poles.append(fit.poles[own & (part.distance(fit.poles) <= NEAR * part.radius)])
        chosen = tree.choose(ledger.findings, not flaw)
        return tree.merge(ledger.findings, chosen, Verdict(flaw)), np.concatenate(poles)

"""The poles of a small T. Each can hide an eigenvalue beside it, from a fit and from a count."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array, together
from mri.problems.protocol import MatrixProblem, dense
from mri.problems.split import SplitRows
from mri.rational.aaa import AAA
from mri.search.approximation import fit_functions
from mri.search.findings import Stuck, Unresolved
from mri.search.fitting import Fit
from mri.search.ledger import Ledger
from mri.search.piece import EPS, Piece
from mri.search.sampler import Sampler
from mri.search.zoom import BLURRED

_SAMPLES = 48


class Entries:
    """The entries of T, each relative to its largest size. Collective."""

    def __init__(self, problem: MatrixProblem, ledger: Ledger) -> None:
        self._problem, self._ledger = problem, ledger
        self._split = problem if isinstance(problem, SplitRows) else None
        self.polynomial = self._split is not None and self._split.polynomial

    def weigh(self, points: list[complex]) -> bool:
        """Prepare `mixed`. Returns whether each entry is mostly near its largest size."""
        samples = []
        for z in points:
            with suppress(SingularError):  # The point is a pole.
                samples.append(np.abs(dense(self._problem.rows(z))))
        if not samples:
            raise SingularError("T is not finite at any of the points")
        sizes = np.sort(samples, axis=0)
        self._sizes = np.where(sizes[-1] > 0, sizes[-1], 1)
        uneven = np.any(sizes[-1] > 1e3 * sizes[len(sizes) // 5])
        return not self._problem.layout.comm.allreduce(int(uneven))

    def functions(self, z: complex) -> Array:
        """A few functions that have all of T's poles: a `Split`'s own, or else `mixed`."""
        if (split := self._split) is None:
            return self.mixed(z)
        return together(split.layout.comm, lambda: split.coefficients(z))

    def mixed(self, z: complex) -> Array:
        """A few random linear functions of the entries."""
        self._ledger.pause()
        layout = self._problem.layout
        left, right = np.split(layout.gaussian(0, 4, range(4)), 2, axis=1)
        weighed = dense(self._problem.rows(z)) / self._sizes
        return layout.inner(left, weighed @ layout.whole(right)).ravel()


def is_holomorphic(entries: Entries, piece: Piece) -> bool:
    """Whether a fit shows that no entry has a pole in the piece. Rank 0's side."""
    if entries.polynomial:
        return True
    try:
        # Where an entry is far below its largest size, a fit would overlook a pole.
        if not entries.weigh(_gauges(piece)):
            return False
        fit = fit_functions(entries.mixed, piece)
    except (Unresolved, Stuck, SingularError):
        return False
    return bool(
        np.all(piece.distance(piece.center + piece.unit * fit.poles()) > 1e-6 * piece.radius)
    )


def beside_poles(entries: Entries, piece: Piece) -> list[complex]:
    """Points very near the poles of T that a quick fit finds. Rank 0's side."""
    if entries.polynomial:
        return []
    try:
        entries.weigh(_gauges(piece))
        poles = _poles(entries.functions, piece)
    except SingularError:  # The search will say why.
        return []
    return [piece.around(pole, gap * piece.radius, 1)[0] for pole in poles for gap in (1e-6, 1e-8)]


def require_nothing_hidden(
    sampler: Sampler, width: int, fit: Fit, checks: Sequence[complex], found: list[complex]
) -> None:
    """Test a fit at the points from `beside_poles`, unless an eigenvalue was `found` there.

    An eigenvalue's residue is as small as its distance from a pole of T, so it shows only nearby.
    """
    piece = fit.piece
    for z in checks:
        known = any(abs(z - value) <= 1e-5 * piece.region.size for value in found)
        if known or piece.distance(z) > 1e-9 * piece.radius:
            continue
        if (blur := sampler.blur(z, width)) < BLURRED:
            sample, usual = sampler.sketch(z, width), sampler.sketch(fit.points[0], width)
            allowed = 1e-3 * np.linalg.norm(usual) + max(1e-6, 10 * blur) * np.linalg.norm(sample)
            if fit.miss(z, sample) > allowed:
                raise Unresolved(f"an eigenvalue seems to hide beside the pole of T at {z:.6g}")


def _poles(functions: Callable[[complex], Array], piece: Piece) -> list[complex]:
    """A faint pole is placed vaguely at first, so samples close in on each."""
    samples: dict[complex, Array] = {}
    points, step = piece.spread(_SAMPLES), piece.radius
    for _ in range(4):
        samples.update(piece.near(z, step / 500, functions) for z in points)
        values = np.array(list(samples.values()))
        values = values / (np.quantile(np.abs(values[:_SAMPLES]), 0.9, axis=0) + 1e-300)
        allowed = 50 * max(EPS, piece.grain) * np.maximum(np.linalg.norm(values, axis=1), 1) ** 2
        fit = AAA.fit(piece.scaled(list(samples)), values, allowed, _SAMPLES // 2)
        found, step = piece.center + piece.unit * fit.poles(), step / 100
        poles = [piece.point(z) for z in found[piece.distance(found) <= step]]
        if not (points := [z for pole in poles for z in piece.around(pole, step, 2)]):
            break
    return poles


def _gauges(piece: Piece) -> list[complex]:
    return piece.spread(16) + piece.generic(4, piece.rng(0))

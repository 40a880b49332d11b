"""The poles of a small T. Each can hide an eigenvalue beside it, from a fit and from a count."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from mri.errors import SingularError
from mri.linalg.rows import dense
from mri.parallel import Array, together
from mri.problems.protocol import MatrixProblem
from mri.problems.split import SplitRows
from mri.rational.aaa import AAA
from mri.search.approximation import fit_functions
from mri.search.findings import Stuck, Unresolved
from mri.search.fitting import Fit, measure_noise
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.sampler import Sampler
from mri.search.zoom import BLURRED

_SAMPLES, _DEGREE = 48, 20
_DEPTH = 4
"""How often a piece on which T needs a higher degree is halved."""
_CLOSE_UP = 1e-3
"""On a piece this small beside the region, a fit sees as much as the checks would."""


class Entries:
    """The entries of T, each relative to its largest size. Collective."""

    def __init__(self, problem: MatrixProblem, ledger: Ledger) -> None:
        self._problem, self._ledger = problem, ledger
        self._split = problem if isinstance(problem, SplitRows) else None
        self.polynomial = self._split is not None and self._split.polynomial

    def weigh(self, points: list[complex]) -> bool:
        """Prepare `mixed`. Returns whether each entry is mostly near its largest size."""
        samples = list(_finite(lambda z: np.abs(dense(self._problem.rows(z))), points).values())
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
    """Points very near the poles of T that rational fits find. Rank 0's side."""
    if entries.polynomial:
        return []
    try:
        entries.weigh(_gauges(piece))
        noise = measure_noise(entries.functions, piece, piece.generic(1, piece.rng(0))[0])
        return _beside(entries.functions, piece, max(noise / 4, piece.grain))
    except (SingularError, Stuck):  # The search will say why.
        return []


def require_nothing_hidden(
    sampler: Sampler, width: int, fit: Fit, checks: Sequence[complex]
) -> None:
    """Test a fit at the points from `beside_poles`.

    An eigenvalue's residue is as small as its distance from a pole of T, so it shows only nearby.
    """
    piece = fit.piece
    if piece.radius < _CLOSE_UP * piece.region.size:
        return
    for z in checks:
        if piece.distance(z) <= 1e-9 * piece.radius and (blur := sampler.blur(z, width)) < BLURRED:
            sample = sampler.sketch(z, width)
            allowed = 1e3 * fit.error + max(1e-6, 10 * blur) * np.linalg.norm(sample)
            if fit.miss(z, sample) > allowed:
                raise Unresolved(f"an eigenvalue seems to hide beside the pole of T at {z:.6g}")


def _beside(functions: Callable[[complex], Array], piece: Piece, noise: float) -> list[complex]:
    """A faint pole is placed vaguely at first, so samples close in on each."""
    samples: dict[complex, Array] = {}
    points, step = piece.spread(_SAMPLES), piece.radius
    for _ in range(4):
        samples |= _finite(functions, points)
        if len(samples) < _DEGREE:
            return []
        x, values = piece.scaled(list(samples)), np.array(list(samples.values()))
        scale = np.quantile(np.abs(values[:_SAMPLES]), 0.9, axis=0) + 1e-300
        allowed = 50 * noise * np.maximum(np.linalg.norm(values / scale, axis=1), 1) ** 2
        fit = AAA.fit(x, values / scale, allowed, _DEGREE)
        misses = np.linalg.norm(fit(x) - values / scale, axis=1) / allowed
        if len(piece.path) < _DEPTH and not misses.max() <= 100:
            return [z for half in piece.halves() for z in _beside(functions, half, noise)]
        found, step = piece.center + piece.unit * fit.poles(), step / 100
        poles = [piece.point(z) for z in found[piece.distance(found) <= step]]
        if not (points := [z for pole in poles for z in piece.around(pole, step, 2)]):
            return []
    checks = []
    for pole in poles:
        near = [piece.around(pole, gap * piece.radius, 1)[0] for gap in (7e-7, 3e-8, 1e-8)]
        with suppress(SingularError):
            fresh = np.array([functions(z) for z in near]) / scale
            misses = np.linalg.norm(fit(piece.scaled(near)) - fresh, axis=1)
            # A pole that was made to match rounding errors predicts nothing.
            if np.all(misses[1:] < 0.1 * np.linalg.norm(fresh[1:] - fresh[0], axis=1)):
                checks += near[::2]
    return checks


def _finite(function: Callable[[complex], Array], points: list[complex]) -> dict[complex, Array]:
    """The values at those points that are no poles."""
    values = {}
    for z in points:
        with suppress(SingularError):
            values[z] = function(z)
    return values


def _gauges(piece: Piece) -> list[complex]:
    return piece.spread(16) + piece.generic(4, piece.rng(0))

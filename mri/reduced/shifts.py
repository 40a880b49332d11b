"""Where to factorize, and whether exactly. The thresholds are empirical."""

import numpy as np

from mri.errors import SolverError
from mri.linalg.factor import SUPERLU_LIMIT, has_mumps, wants_inexact
from mri.linalg.graph import is_thin
from mri.parallel import Array
from mri.rational.expansion import Expansion
from mri.search.ledger import Ledger, log
from mri.search.model.system import Inexact, System
from mri.search.piece import Piece

_LIGHT = 0.05
"""T is lightly damped if its imaginary part is below this share of it."""
_WORTH = 1 / 8
"""The threshold for `is_thin`. Inexact factors need more solves, which only large ones repay."""
_DOUBLED = 8
"""A real PETSc solves a complex system as one of twice the size, at this many times the cost."""
_USABLE = 0.05
"""Inexact factors whose solutions have a larger relative error are not worth a try."""


class Factorizer:
    """Makes the cheapest factors that should be accurate enough. All methods are collective."""

    def __init__(self, system: System, ledger: Ledger) -> None:
        self._system, self._ledger = system, ledger

    def factorize(self, points: list[complex], coefficients: list[Array], counted: bool) -> None:
        """Factorize at the points. `counted` says that the inertia has needed exact factors."""
        system = self._system
        if inexact := self._choose(coefficients[0], counted):
            try:
                system.factorize(points, coefficients, inexact)
                if system.iterative or system.contraction() < _USABLE:
                    return
                self.insist_on_exact("T is too ill-conditioned for them")
            except SolverError as error:
                if system.iterative:
                    raise
                self.insist_on_exact(str(error))
        system.factorize(points, coefficients)

    def insist_on_exact(self, reason: str) -> None:
        log.info("exact factors replace the inexact ones: %s", reason)
        self._ledger.facts.exact_factors = True
        self._system.shifts, self._system.inexact = [], None

    def cost(self, width: int) -> float:
        """Estimate the cost of new factors in steps of this width, from operation counts."""
        entries, operations = self._system.work()
        step = (20 + 4 * width) * entries + 700 * width * self._system.layout.size
        return (operations + 200 * entries) / step

    def _choose(self, coefficients: Array, counted: bool) -> Inexact | None:
        """Return the kind of inexact factors to try, or None for exact ones."""
        system, comm = self._system, self._system.layout.comm
        asked = wants_inexact(comm)
        failed = self._ledger.facts.exact_factors and not system.iterative
        large = system.layout.size > SUPERLU_LIMIT and system.has_large_separators() and not counted
        if failed or asked is False or system.groups > 1 or not (asked or large):
            return None
        if not has_mumps(comm):
            return None
        from mri.linalg.petsc import REAL_BUILD

        image = system.sizes @ coefficients
        damping = comm.bcast(np.linalg.norm(image.imag) / (np.linalg.norm(image) + 1e-300))
        cost = _WORTH * (_DOUBLED if REAL_BUILD and damping else 1)
        if asked or not is_thin(comm, system.operator.pattern.union, cost):
            return Inexact(bool(REAL_BUILD and damping < _LIGHT))
        return None


def centroid(piece: Piece, functions: Expansion, sizes: Array) -> complex:
    """Estimate the eigenvalues' mean, assuming that they lie densest where T changes fastest.

    `functions` gives the f_k, and `sizes` has a column for each A_k.
    """
    side, half = np.linspace(-0.95, 0.95, 20), (piece.upper - piece.lower) / 2
    grid = half * side if piece.flat else (half.real * side + 1j * half.imag * side[:, None])
    points = piece.center + grid.ravel()
    points = points[piece.region.distance(points) <= 1e-3 * piece.radius]
    x, slopes = piece.scaled(points), np.linalg.norm(functions.slopes(points) @ sizes.T, axis=1)
    x, slopes = x[np.isfinite(slopes)], slopes[np.isfinite(slopes)]
    usual = np.median(slopes) if len(x) else 0.0
    if not usual:
        return piece.center
    # A pole of T must not draw all the weight. Rounding keeps a real problem's point real.
    mean = np.average(x, weights=np.minimum(slopes / usual, 2) ** 2)
    point = piece.center + piece.unit * mean.round(2).item()
    # Spectra get denser away from 0. A slope that says otherwise comes from a stiff or local term.
    return max(piece.center, point, key=abs)


def next_shifts(piece: Piece, points: Array, missing: Array, count: int) -> list[complex]:
    """Choose `count` shifts amid the `points` whose residuals are farthest from converging.

    The paper's greedy choice uses a cheaper stand-in for the residual, 1/|d(z)|.
    """
    # In a large region, the unconverged points may all lie in a small part.
    share = np.clip(np.abs(points - points.mean()).max() / piece.radius * 2, 0.01, 1)
    width = share * piece.radius * (0.3 if piece.flat else 0.6)
    near = np.exp(-(np.abs((points[:, None] - points) / width) ** 2))
    shifts: list[complex] = []
    while len(shifts) < count:
        weights = near[np.argmax(near @ missing**2 / near.sum(axis=1) ** 0.5)] * missing**2
        shift = weights @ points / weights.sum()
        # Exactly on an eigenvalue, every solution would be that one eigenvector.
        shift += (piece.center - shift + piece.unit / np.e) * 0.01 * share * (1 + len(shifts))
        shifts.append(piece.point(shift))
        missing = missing * (1 - 0.99 * np.exp(-(np.abs((points - shift) / (2 * width)) ** 2)))
    return shifts

"""Whether given vectors u solve T(z)u = v, by the residual ‖v − T(z)u‖ / ‖v‖ in the user's units.

Nothing rests on how u was made. For a sum Σ f_k A_k and u = Qc, Gaussian rows G are drawn once Q is
fixed, and the small matrices G A_k Q then give the residual at any number of points. Otherwise T
itself is applied.

Each residual comes with the size of T's terms on u, (Σ_ijk |f_k A_kij u_j|²)^½ / ‖v‖. Rounding
errors leave a residual of about EPS times that, whatever the solver.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.check.tolerances import ROUNDED
from mri.linalg.rows import RowMatrix, multiply, with_values
from mri.parallel import Array, together, total
from mri.problems.protocol import Problem
from mri.search.piece import EPS

_ROWS, _MARGIN = 32, 2
"""So many Gaussian rows understate a norm by this factor with a chance below 5e-6 (χ² with 32)."""
_SIZE_ROWS = 8
"""So many give the size of T's terms, of which only the order of magnitude matters."""
_SINGULAR = 1e-3
"""Empirical: if rounding errors alone leave this relative residual, T is as good as singular."""


class Judgement(NamedTuple):
    """For each point: the largest residual, whether all are small, and whether T is singular."""

    residuals: Array
    met: Array
    singular: Array


def judge(residuals: Array, sizes: Array, tol: float, sketched: bool = False) -> Judgement:
    """Given the relative residuals and sizes as [point, load]."""
    residuals = np.where(np.isfinite(residuals), residuals, np.inf)
    rounded = (residuals <= ROUNDED * sizes) & np.isfinite(sizes)
    singular = (rounded & (EPS * sizes > _SINGULAR)).any(axis=1)
    small = residuals * (_MARGIN if sketched else 1) <= tol
    met = (small | (rounded & (residuals <= 10 * _SINGULAR))).all(axis=1)
    return Judgement(residuals.max(axis=1), met & ~singular, singular)


class Sketch(NamedTuple):
    """G A_k Q and GV for orthonormal loads V; and a sketch that gives each term's size on Qc."""

    images: Array
    loads: Array
    sizes: Array

    @np.errstate(all="ignore")
    def measure(self, factors: Array, coordinates: Array, mix: Array) -> Array:
        """The residuals and the sizes for u = Q `coordinates[j]` and v = V `mix[j]` at each j."""
        weights, block = np.repeat(factors, mix.shape[2], axis=0).T, np.hstack(list(coordinates))
        images = np.einsum("kij,kj->ij", self.images @ block, weights)
        residuals = np.linalg.norm(self.loads @ np.hstack(list(mix)) - images, axis=0)
        sizes = np.linalg.norm(np.linalg.norm(self.sizes @ block, axis=1) * weights, axis=0)
        norms = np.linalg.norm(mix, axis=1)
        return np.reshape([residuals, sizes], (2, *norms.shape)) / np.where(norms, norms, 1)


class Checker:
    """All methods are collective. Vectors include the rows of a low-rank problem's border.

    With T = [[A, U], [Vᴴ, −I]], the user's residual is the upper one plus U times the lower one.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._layout, self._draws = problem, problem.layout, 0
        self._is_own = np.arange(problem.layout.local)[:, None] < problem.plain.layout.local

    def sketch(self, basis: Array, loads: Array, z: complex) -> Sketch:
        """With rows that have not been used before. z is any point where T is finite."""
        comm, rows = self._layout.comm, self._gaussian(_ROWS) * self._is_own
        if self._problem.border:
            rows = np.where(self._is_own, rows, self._matrix(z).transposed(rows))
        rows, probes = np.ascontiguousarray(rows), self._gaussian(_SIZE_ROWS)
        weights = np.sum(np.abs(rows) ** 2, axis=1)
        images, sizes = [], []
        for term in self._terms:
            columns = np.sqrt(_squared(term).transposed(weights))[:, None]
            both = np.hstack([term.transposed(rows), columns * probes])
            image, size = np.split(total(comm, multiply(both.T, basis)), [_ROWS])
            images.append(image)
            sizes.append(size)
        return Sketch(np.array(images), total(comm, rows.T @ loads), np.array(sizes))

    @np.errstate(all="ignore")
    def measure(self, z: complex, solutions: Array, loads: Array) -> Array:
        """The residual and the size for each column, on T itself."""
        layout, matrix = self._layout, self._matrix(z)
        residuals, squares = loads - matrix @ solutions, np.abs(solutions) ** 2
        if self._terms:
            factors = np.abs(together(layout.comm, lambda: self._problem.coefficients(z))) ** 2
            pairs = zip(factors, self._terms, strict=True)
            variances = sum(f * (_squared(term) @ squares) for f, term in pairs)
        else:
            variances = _squared(matrix) @ squares
        if self._problem.border:
            residuals = residuals + matrix @ (residuals * ~self._is_own)
            variances = variances + _squared(matrix) @ (variances * ~self._is_own)
        norms = layout.safe_norms(loads)
        found = [layout.safe_norms(x * self._is_own) for x in (residuals, np.sqrt(variances))]
        return np.array(found) / np.where(norms, norms, 1)

    @cached_property
    def _terms(self) -> list[RowMatrix]:
        return [RowMatrix(self._layout, rows) for rows in self._problem.terms or []]

    def _matrix(self, z: complex) -> RowMatrix:
        return RowMatrix(self._layout, sp.csr_array(self._problem.rows(z)))

    def _gaussian(self, count: int) -> Array:
        self._draws += count
        columns = range(self._draws - count, self._draws)
        return self._layout.gaussian(0, 13, columns) / np.sqrt(count)


def _squared(matrix: RowMatrix) -> RowMatrix:
    return RowMatrix(matrix.layout, with_values(matrix.rows, np.abs(matrix.rows.data) ** 2), matrix)

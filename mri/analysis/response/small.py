"""Solves with a small Σ f_k A_k at many points.

A polynomial is linearised and diagonalised once, so that a point costs O(m²) in place of O(m³).
Eigenvectors may be ill-conditioned, so those solutions are refined and tested. Any that fail are
made by elimination, as are all for other functions.
"""

from typing import NamedTuple

import numpy as np

from mri.parallel import Array
from mri.problems.structure import Structure
from mri.rational.dense import Inverse
from mri.search.piece import EPS

_EIGENPROBLEM = 80
"""Empirical: an eigendecomposition costs so many eliminations of its size."""
_REFINEMENTS = 3


class Polynomial(NamedTuple):
    """At the j-th point the f_k are Σ_p `variable[j]`ᵖ `coefficients[p]`."""

    coefficients: Array
    variable: Array

    @classmethod
    def of(cls, structure: Structure, points: Array, factors: Array) -> "Polynomial | None":
        if (pencil := structure.pencil) is not None:
            return cls(np.array([pencil.base, pencil.slope]), factors[:, pencil.index])
        return None if structure.polynomial is None else cls(structure.polynomial, points)


def eliminate(matrices: Array, factors: Array, sides: Array) -> Array:
    """The solutions for each row of `factors`, and the block of `sides` of the same index."""
    flat = matrices.reshape(len(matrices), -1).astype(np.result_type(matrices, factors))
    pairs = zip(factors, sides, strict=True)
    return np.array([Inverse((f @ flat).reshape(matrices.shape[1:]))(b) for f, b in pairs])


class SmallSolver:
    """For the points at which the f_k are the rows of `factors`."""

    def __init__(self, matrices: Array, factors: Array, polynomial: Polynomial | None) -> None:
        self._matrices, self._factors = matrices, factors
        self._offsets: Array | None = None
        if polynomial is not None:
            degree = len(polynomial.coefficients) - 1
            if degree and len(factors) > _EIGENPROBLEM * degree**3:
                self._diagonalise(polynomial)

    @np.errstate(all="ignore")
    def solve(self, which: Array, sides: Array) -> Array:
        """Both `sides` and the solutions are indexed by [point, row, load]."""
        matrices, factors = self._matrices, self._factors[which]
        if self._offsets is None:
            return eliminate(matrices, factors, sides)
        width = sides.shape[2]
        weights = np.repeat(factors, width, axis=0).T
        gains = 1 / (1 + np.outer(self._values, np.repeat(self._offsets[which], width)))
        wanted = residuals = np.hstack(list(sides))
        solutions = np.zeros(wanted.shape, complex)
        for _ in range(_REFINEMENTS):
            solutions += self._outputs @ (gains * (self._inputs @ residuals))
            images = (a @ (solutions * f) for a, f in zip(matrices, weights, strict=True))
            residuals = wanted - sum(images)
        squares = np.tensordot(np.abs(matrices) ** 2, np.abs(solutions) ** 2, 1).sum(axis=1)
        rounding = EPS * np.sqrt(np.sum(np.abs(weights) ** 2 * squares, axis=0))
        good = (np.linalg.norm(residuals, axis=0) <= 8 * rounding) & np.isfinite(rounding)
        solutions = solutions.reshape(len(solutions), -1, width).transpose(1, 0, 2)
        if not any(map(np.iscomplexobj, (matrices, factors, sides))):
            solutions = solutions.real
        if (poor := ~good.reshape(-1, width).all(axis=1)).any():
            solutions[poor] = eliminate(matrices, factors[poor], sides[poor])
        return solutions

    @np.errstate(all="ignore")
    def _diagonalise(self, polynomial: Polynomial) -> None:
        """With x the scaled offset from a centre, T⁻¹ = outputs (I + x values)⁻¹ inputs."""
        variable, size = polynomial.variable, self._matrices.shape[1]
        center = variable.mean() + (variable[-1] - variable[0]) * np.e / 200
        unit = np.abs(variable - center).max()
        powers = np.polynomial.Polynomial([center, unit])
        degree = len(polynomial.coefficients) - 1
        shifted = np.zeros((degree + 1, degree + 1), variable.dtype)
        for p in range(degree + 1):
            column = (powers**p).coef
            shifted[: len(column), p] = column
        first, *others = np.tensordot(shifted @ polynomial.coefficients, self._matrices, 1)
        inverse = Inverse(first)(np.eye(size))
        below = -np.eye((degree - 1) * size, degree * size)
        try:
            self._values, vectors = np.linalg.eig(np.vstack([inverse @ np.hstack(others), below]))
        except np.linalg.LinAlgError:
            return
        self._inputs = Inverse(vectors)(np.pad(inverse, [(0, len(below)), (0, 0)]))
        self._outputs, self._offsets = vectors[:size], (variable - center) / unit

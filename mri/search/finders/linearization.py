"""The linear pencil A − zB that has a small model's eigenvalues; see `rational.expansion`."""

import numpy as np

from mri.linalg.rows import multiply
from mri.parallel import Array
from mri.rational.dense import Inverse
from mri.search.model.small import SmallModel


class ShiftInvert:
    """(A − σB)⁻¹B, whose eigenvalues are 1/(λ − σ), at the cost of one solve with the model.

    Its vectors have the shape (basis functions, the model's size, columns).
    """

    def __init__(self, model: SmallModel, shift: complex) -> None:
        self._model, self.shift, functions = model, shift, model.functions
        M, N, C, D, self.weights = functions.recurrence()
        x = (shift - functions.center) / functions.unit
        # The recurrence fixes a solution up to a multiple of its kernel, which T's equation sets.
        whole = np.linalg.inv(np.vstack([M - x * N, self.weights]))
        self.kernel, self._particular = whole[:, -1], whole[:, :-1] @ N / functions.unit
        self._loads = D / functions.unit - (C - x * D) @ self._particular
        self.solve = Inverse(model.combine((C - x * D) @ self.kernel))
        self.shape = len(self.weights), model.size

    def __call__(self, block: Array) -> Array:
        mixed = np.tensordot(self._loads, block, 1)
        terms = zip(self._model.matrices, mixed, strict=True)
        solution = self.solve(np.sum([multiply(*term) for term in terms], axis=0))
        return np.tensordot(self._particular, block, 1) + self.kernel[:, None, None] * solution

    def matrix(self) -> Array:
        top = self.solve(np.hstack(list(self._model.combine(self._loads.T))))
        return np.kron(self._particular, np.eye(self.shape[1])) + np.kron(self.kernel[:, None], top)


def pencil(model: SmallModel) -> tuple[Array, Array]:
    """Return A and B in the scaled variable, with T's equation first and rows of like size."""
    M, N, C, D, _ = model.functions.recurrence()
    top = [np.hstack(list(model.combine(part.T))) for part in (C, D)]
    scale, eye = np.linalg.norm(np.hstack(top), axis=1, keepdims=True) + 1e-300, np.eye(model.size)
    first = np.vstack([top[0] / scale, np.kron(M, eye)])
    second = np.vstack([top[1] / scale, np.kron(N, eye)])
    return first, second

"""The reduced model's eigenpairs: a pencil's all at once, and any problem's as Q grows."""

from contextlib import suppress

import numpy as np
from scipy.linalg import eigh

from mri.parallel import Array
from mri.problems.structure import Pencil
from mri.rational.dense import Inverse
from mri.rational.expansion import Expansion, Powers
from mri.reduced import demands
from mri.reduced.demands import Residuals
from mri.reduced.model import ReducedModel
from mri.search.piece import Piece


def of_definite_pencil(
    model: ReducedModel, functions: Expansion, pencil: Pencil | None, piece: Piece
) -> tuple[Array, Array] | None:
    """Return a row of the roots of g(z) = μ, and a unit vector, for each eigenvalue μ of A + μB.

    The root that is nearest to the piece comes first. The result is None unless the pencil is
    Hermitian, g is a polynomial, and A + σB is definite for some σ near g(0). Inverting that, and
    not B, keeps the digits that a singular or ill-conditioned mass matrix would cost.
    """
    if not (pencil and model.galerkin and isinstance(functions, Powers)):
        return None
    if np.any(pencil.base.imag) or np.any(pencil.slope.imag):
        return None
    first, second = np.tensordot([pencil.base.real, pencil.slope.real], model.matrices, 1)
    origin, *corners = functions(np.array([0, piece.lower, piece.upper]))[:, pencil.index].real
    farthest = max(corners, key=lambda g: abs(g - origin))
    for share in (0.05, 0, 1):
        shift = origin - share * (farthest - origin)
        matrix = first + shift * second
        sign = np.sign(matrix.trace().real)
        with suppress(np.linalg.LinAlgError):
            inverses, vectors = eigh(second, sign * matrix, check_finite=False)
            finite = np.abs(inverses) > 1e-15 * np.abs(inverses).max()
            roots = _roots(functions, pencil.index, shift - sign / inverses[finite])
            order = np.argsort(piece.distance(roots), axis=1)
            vectors = vectors[:, finite] / np.linalg.norm(vectors[:, finite], axis=0)
            return np.take_along_axis(roots, order, 1), vectors
    return None


def _roots(functions: Powers, index: int, values: Array) -> Array:
    """Solve g(z) = μ for each of the values μ, by the eigenvalues of a companion matrix."""
    coefficients = np.trim_zeros(functions.values[:, index], "b")
    degree, constant = len(coefficients) - 1, coefficients[0] + functions.offset[index]
    companions = np.tile(np.eye(degree, k=-1, dtype=coefficients.dtype), (len(values), 1, 1))
    companions[:, 1:, -1] = -coefficients[1:-1] / coefficients[-1]
    companions[:, 0, -1] = (values - constant) / coefficients[-1]
    return functions.center + functions.unit * np.linalg.eigvals(companions).astype(complex)


class Followed:
    """The demand that some Ritz pairs converge. A Newton step updates them whenever Q has grown.

    A pair is dropped as spurious if its value moves farther than its entry of `reaches`.
    """

    def __init__(
        self,
        model: ReducedModel,
        functions: Expansion,
        values: Array,
        vectors: Array,
        allowed: Array,
        reaches: Array,
    ) -> None:
        self._model, self._functions = model, functions
        self._allowed, self._reaches, self._first = allowed, reaches, values
        self._values, self._vectors = values.astype(complex), vectors.astype(complex)
        self._size = 0

    @np.errstate(all="ignore")
    def __call__(self) -> Residuals:
        model, functions, values = self._model, self._functions, self._values
        # The first step needs no new vectors, as the given pairs may be inexact even in the model.
        if model.size != self._size:
            self._size = model.size
            self._vectors = np.pad(self._vectors, [(0, model.size - len(self._vectors)), (0, 0)])
            for j in np.flatnonzero(np.abs(values - self._first) <= self._reaches):
                self._step(int(j))
        live = np.abs(values - self._first) <= self._reaches
        values, vectors = values[live], self._vectors[:, live]
        return demands.eigenpairs(model, values, functions(values), vectors, self._allowed[live])

    def _step(self, j: int) -> None:
        matrices, z, x = self._model.matrices, self._values[j], self._vectors[:, j]
        inverse = Inverse(np.tensordot(self._functions(z), matrices, 1))
        slopes = self._functions.slopes(z)
        for _ in range(2):
            y = inverse(slopes @ (matrices @ x))
            step, x = -1 / np.vdot(x, y), y / np.linalg.norm(y)
        self._values[j], self._vectors[:, j] = z + step, x

"""One rank's elimination of the leading unknowns of [[A, B], [C, D]]. Nothing is collective."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError, SolverError
from mri.linalg.rows import multiply, narrowed, same_pattern
from mri.parallel import Array

_MAX_GROWTH = 100
"""A is too near singular if it magnifies vectors or rounding errors by more than this."""
_MAX_FILL = 4
"""C A⁻¹ B is dense, and may have this many times the entries of A."""


class Block(NamedTuple):
    """[[A, B], [C, 0]] on the `inner` unknowns, followed by those in the `border` next to them."""

    matrix: sp.csr_array
    inner: Array
    border: Array

    @classmethod
    def of(cls, square: sp.csr_array, chosen: Array) -> "Block":
        """Take the `chosen` unknowns of a square matrix as the inner ones."""
        magnitudes = abs(square)
        adjacent = magnitudes @ (1.0 * chosen) + magnitudes.T @ (1.0 * chosen) > 0
        inner, border = np.flatnonzero(chosen), np.flatnonzero(adjacent & ~chosen)
        order = np.append(inner, border)
        matrix = square[order][:, order]
        matrix.sort_indices()
        last = slice(matrix.indptr[len(inner)], None)
        matrix.data[last] *= matrix.indices[last] < len(inner)  # This sets D to zero.
        return cls(narrowed(matrix), inner, border)

    def equals(self, other: "Block") -> bool:
        return (
            same_pattern(self.matrix, other.matrix)
            and np.array_equal(self.matrix.data, other.matrix.data)
            and np.array_equal(self.inner, other.inner)
            and np.array_equal(self.border, other.border)
        )


class Elimination:
    """The factors of A, and `complement`, which is −C A⁻¹ B.

    Raises `SingularError` if A is nearly singular. Otherwise the owner must close `factors`.
    """

    def __init__(self, block: Block, symmetric: bool) -> None:
        from mri.linalg.schur import Interior

        self.block, self._size = block, len(block.inner)
        self._upper, self._lower = block.matrix[:, self._size :], block.matrix[self._size :]
        self.factors = Interior(block.matrix, len(block.border), symmetric)
        try:
            self.complement = self.factors.complement()
            self._check()
        except BaseException:
            self.factors.close()
            raise

    def load(self, rhs: Array) -> tuple[Array, Array]:
        """Return C A⁻¹ v and A⁻¹ v, where v is the inner rows of `rhs`."""
        solution = self.factors.solve(rhs[np.append(self.block.inner, self.block.border)])
        return multiply(self._lower, solution), solution[: self._size]

    def extend(self, border: Array) -> Array:
        """Return the inner unknowns −A⁻¹ B x that go with the values x on the border."""
        return self.factors.solve(multiply(self._upper, -border))[: self._size]

    @np.errstate(all="ignore")
    def _check(self) -> None:
        """Test the growth and the residuals on random vectors, since A may be near resonance."""
        matrix, size, norm = self.block.matrix, self._size, np.linalg.norm
        x, v = np.random.default_rng(0).standard_normal((2, matrix.shape[0]))
        x[:size] = v[size:] = 0
        image = matrix @ x
        extended, solved = self.factors.solve(np.column_stack([-image, v])).T
        residual = matrix @ (x + extended) - np.append(np.zeros(size), self.complement @ x[size:])
        if not (
            norm(extended) <= _MAX_GROWTH * norm(x)
            and np.abs(self.complement).max() <= _MAX_GROWTH * np.abs(matrix.data).max()
            and norm(residual) <= 1e-14 * _MAX_GROWTH * norm(image)
            and norm((matrix @ solved - v)[:size]) <= 1e-8 * norm(v)
        ):
            raise SingularError("A is nearly singular")


def eliminate(block: Block, symmetric: bool) -> Elimination | None:
    """Eliminate the inner unknowns, or return None if that is too costly or unstable."""
    if not 0 < len(block.border) ** 2 <= _MAX_FILL * block.matrix.nnz:
        return None
    try:
        return Elimination(block, symmetric)
    except (SingularError, SolverError):
        return None

"""One rank's elimination of the leading unknowns of [[A, B], [C, D]]. Nothing is collective."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError, SolverError
from mri.linalg.rows import multiply, narrowed, same_pattern
from mri.parallel import Array

_GROWTH = 100
"""A is too near singular if it magnifies vectors or rounding errors by more than this."""
_FILL = 4
"""C A⁻¹ B is dense, and may have this many times the entries of A."""


class Block(NamedTuple):
    """[[A, B], [C, 0]] on the `inner` unknowns, followed by those in the `border` next to them."""

    matrix: sp.csr_array
    inner: Array
    border: Array

    @classmethod
    def of(cls, square: sp.csr_array, chosen: Array) -> "Block":
        magnitudes = abs(square)
        near = magnitudes @ (1.0 * chosen) + magnitudes.T @ (1.0 * chosen) > 0
        inner, border = np.flatnonzero(chosen), np.flatnonzero(near & ~chosen)
        order = np.append(inner, border)
        matrix = square[order][:, order]
        matrix.sort_indices()
        last = slice(matrix.indptr[len(inner)], None)
        matrix.data[last] *= matrix.indices[last] < len(inner)
        return cls(narrowed(matrix), inner, border)

    def equals(self, other: "Block") -> bool:
        return same_pattern(self.matrix, other.matrix) and all(
            map(np.array_equal, (self.matrix.data, *self[1:]), (other.matrix.data, *other[1:]))
        )


class Elimination:
    """`complement` is −C A⁻¹ B. The owner must close `factors`."""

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
        """C A⁻¹ v and A⁻¹ v, where v is the inner rows of `rhs`."""
        solution = self.factors.solve(rhs[np.append(self.block.inner, self.block.border)])
        return multiply(self._lower, solution), solution[: self._size]

    def extend(self, border: Array) -> Array:
        """−A⁻¹ B x."""
        return self.factors.solve(multiply(self._upper, -border))[: self._size]

    @np.errstate(all="ignore")
    def _check(self) -> None:
        matrix, size, norm = self.block.matrix, self._size, np.linalg.norm
        x, v = np.random.default_rng(0).standard_normal((2, matrix.shape[0]))
        x[:size] = v[size:] = 0
        pull = matrix @ x
        extended, solved = self.factors.solve(np.column_stack([-pull, v])).T
        defect = matrix @ (x + extended) - np.append(np.zeros(size), self.complement @ x[size:])
        if not (
            norm(extended) <= _GROWTH * norm(x)
            and np.abs(self.complement).max() <= _GROWTH * np.abs(matrix.data).max()
            and norm(defect) <= 1e-14 * _GROWTH * norm(pull)
            and norm((matrix @ solved - v)[:size]) <= 1e-8 * norm(v)
        ):
            raise SingularError("A is nearly singular")


def eliminate(block: Block, symmetric: bool) -> Elimination | None:
    """The elimination, if it is cheap and safe."""
    if not 0 < len(block.border) ** 2 <= _FILL * block.matrix.nnz:
        return None
    try:
        return Elimination(block, symmetric)
    except (SingularError, SolverError):
        return None

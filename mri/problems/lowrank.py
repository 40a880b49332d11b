"""Matrices that are a product of two narrow ones, or have such a part."""

from copy import copy
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix, common_type, narrowed
from mri.parallel import Array, together, total
from mri.problems.protocol import Problem, as_complex, is_petsc, local_rows

_RUN = 16
"""So many sparse columns at a time are made dense."""


class LowRank:
    """The matrix UVᴴ, which is never formed if that would be costly.

    It may stand wherever a matrix does, be scaled by a number, and be added to another matrix.

    Parameters
    ----------
    U, V
        Vectors, or dense or sparse matrices with equally many columns. Under MPI they have all
        rows or, as from `Form.vector`, this rank's.

    Examples
    --------
    >>> K, ones = np.diag([1.0, 2.0]), np.ones(2)
    >>> problem = mri.Polynomial([K + mri.LowRank(ones, ones), -np.eye(2)])
    >>> mri.solve(problem, mri.Interval(0, 5)).eigenvalues.round(3)
    array([1.382, 3.618])
    """

    __array_ufunc__ = None  # Or NumPy would add it to each entry.

    def __init__(self, U: Any, V: Any) -> None:
        self.U, self.V = _columns(U, "U"), _columns(V, "V")
        if self.U.shape != self.V.shape:
            raise InputError(
                f"LowRank: U and V must have one shape, not {self.U.shape} and {self.V.shape}"
            )
        self.others: tuple[Any, ...] = ()
        """The matrices that have been added."""

    def __mul__(self, factor: Any) -> "LowRank":
        if not isinstance(factor, Number):
            return NotImplemented
        scaled = copy(self)
        scaled.U, scaled.others = self.U * factor, tuple(m * factor for m in self.others)
        return scaled

    def __add__(self, matrix: Any) -> "LowRank":
        if isinstance(matrix, int) and matrix == 0:
            return self
        if (callable(matrix) and not is_petsc(matrix)) or hasattr(matrix, "layout"):
            return NotImplemented
        both = copy(self)
        both.others = (*self.others, matrix)
        return both

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, divisor: Any) -> "LowRank":
        return self * (1 / divisor)

    def __neg__(self) -> "LowRank":
        return self * -1

    def __sub__(self, matrix: Any) -> "LowRank":
        return self + -matrix

    def __rsub__(self, matrix: Any) -> "LowRank":
        return -self + matrix


class Entries(NamedTuple):
    """This rank's rows of the three parts of the matrix `rows` + `left` `right`ᵀ."""

    rows: sp.csr_array
    left: sp.csr_array
    right: sp.csr_array

    @classmethod
    def of(cls, rows: sp.csr_array) -> "Entries":
        return cls(rows, *[sp.csr_array((rows.shape[0], 0))] * 2)

    @classmethod
    def sum(cls, parts: list["Entries"]) -> "Entries":
        if len(parts) == 1:
            return parts[0]
        rows, *factors = zip(*parts, strict=True)
        return cls(sum(rows[1:], rows[0]), *(sp.hstack(side, "csr") for side in factors))

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part.data).all() for part in self)

    def times(self, layout: Layout, block: Array) -> Array:
        """Collective."""
        image = RowMatrix(layout, self.rows) @ block
        return image + self.left @ total(layout.comm, self.right.T @ block) if self.rank else image


def is_low_rank(matrix: Any) -> bool:
    return isinstance(matrix, LowRank) or (is_petsc(matrix) and matrix.getType() == "lrc")


def template(matrix: Any) -> Any:
    """A matrix from which `layout_of` can tell the size and the ranks."""
    if not isinstance(matrix, LowRank):
        return matrix
    return template(matrix.others[0]) if matrix.others else sp.csr_array((matrix.U.shape[0],) * 2)


def entries(matrix: Any, host: Problem, name: str) -> Entries:
    """A user's matrix, under the host's boundary conditions. Collective."""
    comm = host.layout.comm
    rows, left, right = together(comm, lambda: _local(matrix, host.layout, name))
    rows, left, right = (common_type(comm, part) for part in (rows, left, right))

    def restricted(factor: sp.csr_array, adjoint: bool) -> sp.csr_array:
        runs = (factor[:, j : j + _RUN].toarray() for j in range(0, factor.shape[1], _RUN))
        return sp.hstack([sp.csr_array(host.restricted(run, adjoint)) for run in runs], "csr")

    if left.shape[1]:
        left, right = restricted(left, False), restricted(right.conj(), True).conj()
    return Entries(host.constrained(rows), left, right)


def _local(matrix: Any, layout: Layout, name: str) -> Entries:
    if not is_low_rank(matrix):
        return Entries.of(sp.csr_array(local_rows(matrix, layout, name)))
    if is_petsc(matrix):
        rest, u, c, v = matrix.getLRCMats()
        left, right = (side.getDenseArray(readonly=True) for side in (u, v or u))
        matrix = LowRank(left * (c.array_r if c else 1), right) + (rest or 0)
    if (rows := matrix.U.shape[0]) not in (layout.size, layout.local):
        raise InputError(f"{name} has factors of {rows} rows, but {layout.size} were expected")
    owned = layout.owned if rows == layout.size else slice(None)
    factors = (narrowed(sp.csr_array(side[owned])) for side in (matrix.U, matrix.V.conj()))
    own = Entries(sp.csr_array((layout.local, layout.size)), *factors)
    return Entries.sum([own, *(_local(other, layout, name) for other in matrix.others)])


def _columns(factor: Any, name: str) -> Any:
    array = factor if sp.issparse(factor) else as_complex(factor)
    if array is None or array.ndim not in (1, 2):
        raise InputError(f"LowRank: {name} must be a vector or a matrix of numbers")
    array = array.reshape(array.shape[0], 1) if array.ndim == 1 else array
    return sp.csr_array(array) if sp.issparse(array) else array

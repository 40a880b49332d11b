"""Sparse matrices distributed by rows, on SciPy, so that any scalar type suits any PETSc."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.parallel import Array, Comm, total

Rows = Any
"""A rank's rows of a matrix, with global columns: a NumPy array or a CSR array."""
_FEW_COLUMNS = 3
"""Up to this many columns, SciPy multiplies them faster one by one."""
_CHUNK = 2**15
"""Sums take this many entries at a time, which fit in the cache and need no large temporary."""


class Halo:
    """A halo exchange: it fetches the ghost rows, those in `columns` that other ranks own.

    Building it is collective, as are its methods.
    """

    def __init__(self, layout: Layout, columns: Array) -> None:
        self._layout, owned = layout, layout.owned
        self.ghosts = np.zeros(0, dtype=int)
        if layout.comm.size > 1:
            self.ghosts = np.unique(columns[(columns < owned.start) | (columns >= owned.stop)])
        cuts = np.searchsorted(self.ghosts, layout.offsets)
        asked = layout.comm.alltoall([self.ghosts[a:b] for a, b in pairwise(cuts)])
        self._sent = np.concatenate(asked) - owned.start
        self._send_counts, self._receive_counts = np.array([len(a) for a in asked]), np.diff(cuts)

    def renumber(self, columns: Array) -> Array:
        """Convert global indices to indices into the result of `extend`. Local."""
        if self._layout.comm.size == 1:
            return columns
        local = columns - self._layout.owned.start
        is_ghost = (local < 0) | (local >= self._layout.local)
        local[is_ghost] = self._layout.local + np.searchsorted(self.ghosts, columns[is_ghost])
        return local

    def extend(self, block: Array) -> Array:
        """Return this rank's rows followed by the ghost rows."""
        if self._layout.comm.size == 1:
            return block
        extended = np.empty((len(block) + len(self.ghosts), *block.shape[1:]), block.dtype)
        extended[: len(block)] = block
        extended[len(block) :] = self._exchange(
            block[self._sent], self._send_counts, self._receive_counts
        )
        return extended

    def collect(self, extended: Array, combine: np.ufunc = np.add) -> Array:
        """The adjoint of `extend`: ghost rows are combined into their owners' rows."""
        block, ghosts = extended[: self._layout.local], extended[self._layout.local :]
        if self._layout.comm.size > 1:
            received = self._exchange(ghosts, self._receive_counts, self._send_counts)
            combine.at(block, self._sent, received)
        return block

    def _exchange(self, rows: Array, send_counts: Array, receive_counts: Array) -> Array:
        width = int(np.prod(rows.shape[1:]))
        received = np.empty((receive_counts.sum(), *rows.shape[1:]), rows.dtype)
        self._layout.comm.Alltoallv(
            [np.ascontiguousarray(rows), send_counts * width], [received, receive_counts * width]
        )
        return received


class RowMatrix:
    """This rank's rows of a square matrix, given with global columns. All is collective.

    `like` is a matrix with the same pattern, whose plan for communication is then shared.
    """

    def __init__(self, layout: Layout, rows: sp.csr_array, like: "RowMatrix | None" = None) -> None:
        self.layout, self.rows = layout, rows
        self.halo: Halo = like.halo if like else Halo(layout, rows.indices)
        self.columns: Array = like.columns if like else self.halo.renumber(rows.indices)
        """Each entry's column, as an index into the result of `halo.extend`."""
        local = sp.csr_array(
            (rows.data, self.columns, rows.indptr),
            shape=(layout.local, layout.local + len(self.halo.ghosts)),
        )
        # A dense product is quicker once the matrix is about a third full.
        self._local = local.toarray() if local.nnz > 0.3 * np.prod(local.shape) else local

    def times_extended(self, extended: Array) -> Array:
        """The product with a block that `halo` has extended. Local."""
        return multiply(self._local, extended)

    def __matmul__(self, block: Array) -> Array:
        return self.times_extended(self.halo.extend(block))

    def transposed(self, block: Array) -> Array:
        """Return Aᵀ block."""
        return self.halo.collect(multiply(self._local.T, block))

    def adjoint(self, block: Array) -> Array:
        """Return Aᴴ block."""
        return self.transposed(block.conj()).conj()

    def symmetries(self) -> tuple[bool, bool]:
        """Test on a random vector whether A is symmetric, and whether it is Hermitian."""
        # Large rows, such as a penalty's, are scaled down, or they would hide asymmetry elsewhere.
        sums = with_values(self.rows, np.abs(self.rows.data)).sum(axis=1)
        logarithm, count = total(
            self.layout.comm, np.array([np.log(sums[sums > 0]).sum(), np.sum(sums > 0)])
        )
        typical = np.exp(logarithm / (count or 1))  # The geometric mean of the row sums.
        scales = np.sqrt(typical / np.maximum(sums, typical))[:, None]
        probe = scales * self.layout.gaussian(0, 0, range(1))
        image, transposed = scales * (self @ probe), scales * self.transposed(probe)
        size, *differences = self.layout.norms(
            np.hstack([image, image - transposed, image - transposed.conj()])
        )
        return self.layout.comm.bcast(
            tuple(bool(difference <= 1e-13 * size) for difference in differences)
        )

    def scaled(self, left: Array, right: Array) -> "RowMatrix":
        """Return diag(left) A diag(right)."""
        rows = self.rows
        factor = np.repeat(left, np.diff(rows.indptr))
        factor *= self.halo.extend(right)[self.columns]
        return RowMatrix(self.layout, with_values(rows, rows.data * factor), self)


class Pattern:
    """The union of some sparsity patterns, which stays fixed whatever entries cancel."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        union = sp.csr_array(matrices[0].shape, dtype=bool)
        distinct = [
            i for i, m in enumerate(matrices) if i == 0 or not same_pattern(m, matrices[i - 1])
        ]
        for i in distinct:
            union = union + with_values(matrices[i], np.ones(matrices[i].nnz, dtype=bool))
        self.union = union
        self._places: list[Array | slice] = []
        for i, matrix in enumerate(matrices):
            if i not in distinct:
                self._places.append(self._places[-1])
            elif matrix.nnz == union.nnz:
                self._places.append(slice(None))
            else:
                self._places.append(_places(matrix, union))

    def sum(self, values: Sequence[Array], start: Array | None = None) -> sp.csr_array:
        """Add matrices with the first `len(values)` patterns and these stored values.

        `start`, if given, holds the values of one more matrix, whose pattern is the union.
        """
        start = np.zeros(self.union.nnz) if start is None else start
        data = start.astype(np.result_type(start, *values))
        for places, part in zip(self._places, values, strict=False):
            data[places] += part
        return with_values(self.union, data)

    def combine(self, factors: Sequence[Array] | Array, values: Sequence[Array]) -> sp.csr_array:
        """The sum of the matrices whose stored values are `factors[i] @ values[i]`."""
        data = np.zeros(self.union.nnz, np.result_type(*factors, *values))
        for places, f, stack in zip(self._places, factors, values, strict=True):
            for start in range(0, stack.shape[1], _CHUNK):
                chunk = slice(start, start + _CHUNK)
                target = chunk if isinstance(places, slice) else places[chunk]
                data[target] += np.dot(f, stack[:, chunk])
        return with_values(self.union, data)


def _places(matrix: sp.csr_array, union: sp.csr_array) -> Array:
    """Where each of the matrix's entries is stored in a pattern that has them all."""
    marks = with_values(union, np.ones(union.nnz, np.int8))
    marks = marks + with_values(matrix, np.ones(matrix.nnz, np.int8))
    return np.flatnonzero(marks.data == 2).astype(union.indptr.dtype)


def multiply(matrix: Array | sp.csr_array, block: Array) -> Array:
    """Return matrix @ block, without making a complex copy of a real matrix."""
    if block.ndim == 2 and np.iscomplexobj(block) and not np.iscomplexobj(matrix):
        parts = np.ascontiguousarray(block).view(float)
        return np.ascontiguousarray(matrix @ parts).view(complex)
    if sp.issparse(matrix) and block.ndim == 2 and 1 < block.shape[1] <= _FEW_COLUMNS:
        return np.array([matrix @ column for column in block.T]).T
    return matrix @ block


def with_values(pattern: sp.csr_array, data: Array) -> sp.csr_array:
    return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def masked(layout: Layout, rows: sp.csr_array) -> sp.csr_array:
    """Drop the entries in rows and columns that are not free. Collective."""
    rows = RowMatrix(layout, rows).scaled(layout.free, layout.free).rows.copy()
    rows.eliminate_zeros()
    return rows


def same_pattern(a: sp.csr_array, b: sp.csr_array) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def entry_keys(matrix: sp.csr_array) -> Array:
    """Return the row-major position of each stored entry, by which entries can be looked up."""
    starts = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
    return np.repeat(starts, np.diff(matrix.indptr)) + matrix.indices


def narrowed(rows: Rows) -> Rows:
    """Convert to double precision, and to real if no entry has an imaginary part."""
    if sp.issparse(rows):
        return with_values(rows, narrowed(rows.data))
    if not np.iscomplexobj(rows):
        return rows.astype(float, copy=False)
    return rows.astype(complex, copy=False) if rows.imag.any() else rows.real.astype(float)


def common_type(comm: Comm, rows: Rows) -> Rows:
    """Make the rows complex on every rank if they are complex on any. Collective."""
    if comm.size > 1 and comm.allreduce(int(np.iscomplexobj(rows))):
        return rows.astype(complex, copy=False)
    return rows


def dense(rows: Rows) -> Array:
    return rows.toarray() if sp.issparse(rows) else rows


def stored(rows: Any) -> Array:
    """Return the stored entries of a sparse or dense matrix."""
    return rows.data if sp.issparse(rows) else rows

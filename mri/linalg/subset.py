"""Matrices restricted to some of the unknowns."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.linalg.rows import Halo, with_values
from mri.parallel import Array


class Stack(NamedTuple):
    """Several matrices with one sparsity pattern. Each row of `values` holds the entries of one."""

    pattern: sp.csr_array
    values: Array

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Stack":
        return cls(matrix, matrix.data[None])

    @property
    def matrices(self) -> list[sp.csr_array]:
        # SciPy would copy a small view of a large array; going through the buffer prevents that.
        return [with_values(self.pattern, np.asarray(row.data)) for row in self.values]


class Subset:
    """The unknowns where `chosen` is True, which have a `layout` of their own. Collective."""

    def __init__(self, layout: Layout, chosen: Array) -> None:
        self._whole, self.rows = layout, np.flatnonzero(chosen)
        self.layout = Layout.of(
            layout.comm, len(self.rows), layout.ids[self.rows], layout.free[self.rows]
        )
        self._numbers = np.full(layout.local, -1)
        self._numbers[self.rows] = np.arange(self.layout.owned.start, self.layout.owned.stop)

    def restrict(self, stack: Stack) -> Stack:
        """Keep only the subset's rows and columns, and renumber them. Collective."""
        pattern, halo = stack.pattern, Halo(self._whole, stack.pattern.indices)
        columns = halo.extend(self._numbers)[halo.renumber(pattern.indices)]
        kept = np.flatnonzero(
            (columns >= 0) & np.repeat(self._numbers >= 0, np.diff(pattern.indptr))
        )
        values = stack.values if len(kept) == pattern.nnz else stack.values.take(kept, axis=1)
        indptr = np.append(np.searchsorted(kept, pattern.indptr[self.rows]), len(kept))
        index = pattern.indices.dtype
        structure = values[0], columns[kept].astype(index), indptr.astype(index)
        return Stack(sp.csr_array(structure, (self.layout.local, self.layout.size)), values)


def touched(layout: Layout, pattern: sp.csr_array) -> Array:
    """Whether each of this rank's unknowns has an entry in its row or column. Collective."""
    halo = Halo(layout, pattern.indices)
    per_column = np.bincount(
        halo.renumber(pattern.indices), minlength=layout.local + len(halo.ghosts)
    )
    return halo.collect(per_column) + np.diff(pattern.indptr) > 0


def shared(layout: Layout, pattern: sp.csr_array) -> Array:
    """Whether each of this rank's unknowns is coupled to another rank's. Collective."""
    if layout.comm.size == 1:
        return np.zeros(layout.local, dtype=bool)
    is_ghost = (pattern.indices < layout.owned.start) | (pattern.indices >= layout.owned.stop)
    crossing = with_values(pattern, is_ghost).copy()
    crossing.eliminate_zeros()
    return touched(layout, crossing)

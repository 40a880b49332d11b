"""Matrices of one pattern, restricted to the unknowns that they touch."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix, multiply
from mri.linalg.subset import Stack, Subset, touched
from mri.parallel import Array, total


class Part:
    """Applies them, so that a term on a boundary or a subdomain costs only its share.

    Blocks have this rank's `rows`. All methods are collective.
    """

    def __init__(self, layout: Layout, stack: Stack) -> None:
        chosen = touched(layout, stack.pattern)
        self.rows: Array | slice = slice(None)
        if total(layout.comm, np.count_nonzero(chosen)) < 0.6 * layout.size:
            subset = Subset(layout, chosen)
            self.rows, layout, stack = subset.rows, subset.layout, subset.restrict(stack)
        first = RowMatrix(layout, stack.pattern)
        self._halo, self._values = first.halo, stack.values
        self.matrices = [RowMatrix(layout, matrix, first) for matrix in stack.matrices]

    def products(self, block: Array) -> Iterator[Array]:
        """Yield each matrix times the block, one at a time so that they stay in the cache."""
        extended = self._halo.extend(block)
        return (matrix.times_extended(extended) for matrix in self.matrices)

    def sum(self, blocks: Array) -> Array:
        """Return Σ_k matrices[k] blocks[:, k], for blocks of shape (rows, matrices, columns)."""
        extended = self._halo.extend(blocks)
        if len(self.matrices) == 1:
            return self.matrices[0].times_extended(extended[:, 0])
        return multiply(self._stacked, extended.reshape(self._stacked.shape[1], blocks.shape[2]))

    def release(self) -> None:
        """Free the copy of the matrices that `sum` makes."""
        vars(self).pop("_stacked", None)

    @cached_property
    def _stacked(self) -> sp.bsr_array:
        """All the matrices with their columns interleaved, so that one sweep applies them."""
        rows, count = self.matrices[0].rows, len(self.matrices)
        values = np.ascontiguousarray(self._values.T)[:, None]
        shape = (rows.shape[0], count * (rows.shape[0] + len(self._halo.ghosts)))
        if not rows.nnz:
            return sp.csr_array(shape, dtype=values.dtype)
        return sp.bsr_array((values, self.matrices[0].columns, rows.indptr), shape=shape)

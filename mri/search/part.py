"""Matrices of one pattern, restricted to the unknowns that they touch."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mri.parallel import Array, total
from mri.problems.layout import Layout
from mri.problems.rows import Halo, RowMatrix, multiply, with_values


class Part:
    """A term on a boundary or a subdomain then costs only its share. All is collective.

    Blocks have this rank's `rows`. `self_adjoint` is measured unless it is given.
    """

    def __init__(
        self, layout: Layout, terms: list[sp.csr_array], self_adjoint: bool | None = None
    ) -> None:
        pattern = terms[0]
        halo = Halo(layout, pattern.indices)
        columns = halo.renumber(pattern.indices)
        read = np.bincount(columns, minlength=layout.local + len(halo.ghosts))
        touched = np.flatnonzero(halo.collect(read) + np.diff(pattern.indptr))
        self.rows: Array | slice = slice(None)
        if total(layout.comm, len(touched)) < 0.6 * layout.size:
            self.rows, numbers = touched, np.zeros(layout.local, pattern.indices.dtype)
            layout = Layout.of(layout.comm, len(touched), layout.ids[touched])
            numbers[touched] = np.arange(layout.owned.start, layout.owned.stop)
            indptr = np.append(pattern.indptr[touched], pattern.nnz).astype(pattern.indptr.dtype)
            structure = (pattern.data, halo.extend(numbers)[columns], indptr)
            pattern = sp.csr_array(structure, shape=(layout.local, layout.size))
            halo = Halo(layout, pattern.indices)
        self._halo = halo
        self.matrices = [RowMatrix(layout, with_values(pattern, term.data), halo) for term in terms]
        self.self_adjoint = [
            m.symmetries()[1] if self_adjoint is None else self_adjoint for m in self.matrices
        ]

    def products(self, block: Array) -> list[Array]:
        """Each matrix times the block."""
        extended = self._halo.extend(block)
        return [matrix.times_extended(extended) for matrix in self.matrices]

    def sum(self, blocks: Array) -> Array:
        """Σ_k matrices[k] blocks[:, k], for blocks of shape (rows, matrices, columns)."""
        extended = self._halo.extend(blocks)
        if len(self.matrices) == 1:
            return self.matrices[0].times_extended(extended[:, 0])
        return multiply(self._stacked, extended.reshape(self._stacked.shape[1], blocks.shape[2]))

    @cached_property
    def _stacked(self) -> sp.bsr_array:
        """All the matrices with their columns interleaved, so that one sweep applies them."""
        rows, count = self.matrices[0].rows, len(self.matrices)
        values = np.stack([m.rows.data for m in self.matrices], axis=1)[:, None]
        shape = (rows.shape[0], count * (rows.shape[0] + len(self._halo.ghosts)))
        if not rows.nnz:
            return sp.csr_array(shape)
        return sp.bsr_array((values, self._halo.renumber(rows.indices), rows.indptr), shape=shape)

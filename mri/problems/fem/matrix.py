"""The matrix of a bilinear form, assembled again and again on a fixed pattern."""

from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp

from mri.linalg.rows import Halo, Pattern, common_type, narrowed, with_values
from mri.parallel import Array
from mri.problems.fem.blocks import Block
from mri.problems.fem.integrals import covers
from mri.problems.fem.spaces import Spaces

_WIDEST = 9
"""The most components of a vector space for which DOLFINx can fill its own kind of matrix."""


class FormMatrix:
    """This rank's rows, without the Dirichlet rows and columns. All is collective.

    A block shares the pattern and the workspace of one of `like` that has all its entries.
    """

    def __init__(self, blocks: list[Block], spaces: Spaces, like: "FormMatrix | None" = None):
        known = like._blocks if like else []
        self._blocks: list[_BlockMatrix] = [_BlockMatrix(b, spaces, known) for b in blocks]
        self._sum = Pattern([b.pattern for b in self._blocks]) if len(blocks) > 1 else None
        self.entries = (self._sum.union if self._sum else self._blocks[0].pattern).nnz

    def rows(self) -> sp.csr_array:
        """For the form's present constants and functions."""
        values = [block.values() for block in self._blocks]
        if self._sum is None:
            return with_values(self._blocks[0].pattern, values[0])
        return self._sum.sum(values)


class _BlockMatrix:
    pattern: sp.csr_array
    _places: Array

    def __init__(self, block: Block, spaces: Spaces, known: list["_BlockMatrix"]) -> None:
        layout, (test, trial) = spaces.layout, block.place
        self._block, self._form, self._comm = block, spaces.compile(block.form), layout.comm
        self._matrix: Any = None
        for like in known:
            fits = like._matrix and like._block.place == block.place
            if fits and covers(like._block.form, block.form):
                self._matrix, self._places, self.pattern = like._matrix, like._places, like.pattern
                return
        rows, widths = spaces.rows[test], [spaces.all[i].dofmap.bs for i in block.place]
        if widths[0] != widths[1] or widths[0] > _WIDEST:
            starts, columns, _ = self._through_petsc()
        else:
            # DOLFINx fills its own kind faster than PETSc's, and shows it without a copy.
            mode = dolfinx.la.BlockMode.expanded
            self._matrix = dolfinx.fem.create_matrix(self._form.current(), mode)
            starts = self._matrix.indptr[: rows.stop - rows.start + 1]
            columns = self._matrix.index_map(1).local_to_global(self._matrix.indices[: starts[-1]])
        starts = np.pad(starts, (rows.start, layout.local - rows.stop), "edge")
        columns = spaces.numbers(trial, columns)
        halo = Halo(layout, columns)
        keep = np.repeat(layout.free, np.diff(starts))
        keep &= halo.extend(layout.free)[halo.renumber(columns)]
        places = np.flatnonzero(keep)
        index = np.int32 if max(layout.size, len(places)) < 2**31 else np.int64
        structure = (
            places,
            columns[keep].astype(index),
            np.searchsorted(places, starts).astype(index),
        )
        self.pattern = sp.csr_array(structure, shape=(layout.local, layout.size))
        self.pattern.sort_indices()
        self._places = self.pattern.data

    def values(self) -> Array:
        """The entries of `pattern`, for the form's present constants and functions."""
        if self._matrix is None:
            data = self._through_petsc()[2]
        else:
            data = self._matrix.data
            data[:] = 0
            dolfinx.fem.assemble_matrix(self._matrix, self._form.current())
            self._matrix.scatter_reverse()
        return common_type(self._comm, narrowed(data.take(self._places)))

    def _through_petsc(self) -> tuple[Array, Array, Array]:
        """The row starts, columns and values. The matrix is not kept, as only all can free it."""
        from dolfinx.fem.petsc import assemble_matrix

        matrix = assemble_matrix(self._form.current(), kind="aij")
        try:
            matrix.assemble()
            starts, columns, values = matrix.getValuesCSR()
        finally:
            matrix.destroy()
        return starts, columns.astype(np.int64), values

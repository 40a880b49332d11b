"""The matrix of one bilinear form, assembled again and again on a fixed pattern."""

from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.linalg.rows import Halo, common_type, narrowed
from mri.parallel import Array
from mri.problems.fem.integrals import covers
from mri.problems.fem.jit import compile_form

_WIDEST = 9
"""The most components of a vector space for which DOLFINx can fill its own kind of matrix."""


class FormMatrix:
    """This rank's rows, without the Dirichlet rows and columns. All is collective.

    It shares the pattern and the workspace of `like`, if that has all its entries.
    """

    pattern: sp.csr_array
    _places: Array

    def __init__(self, form: Any, layout: Layout, like: "FormMatrix | None" = None) -> None:
        self._given, self._form, self._comm = form, compile_form(form), layout.comm
        self._matrix: Any = None
        if like is not None and like._matrix is not None and covers(like._given, form):
            self._matrix, self._places, self.pattern = like._matrix, like._places, like.pattern
            return
        if self._form.function_spaces[0].dofmap.bs > _WIDEST:
            starts, columns, _ = self._through_petsc()
        else:
            # DOLFINx fills its own kind faster than PETSc's, and shows it without a copy.
            self._matrix = dolfinx.fem.create_matrix(self._form, dolfinx.la.BlockMode.expanded)
            starts = self._matrix.indptr[: layout.local + 1]
            columns = self._matrix.index_map(1).local_to_global(self._matrix.indices[: starts[-1]])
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
            dolfinx.fem.assemble_matrix(self._matrix, self._form)
            self._matrix.scatter_reverse()
        return common_type(self._comm, narrowed(data.take(self._places)))

    def _through_petsc(self) -> tuple[Array, Array, Array]:
        """The row starts, columns and values. The matrix is not kept, as only all can free it."""
        from dolfinx.fem.petsc import assemble_matrix

        matrix = assemble_matrix(self._form, kind="aij")
        try:
            matrix.assemble()
            starts, columns, values = matrix.getValuesCSR()
        finally:
            matrix.destroy()
        return starts, columns.astype(np.int64), values

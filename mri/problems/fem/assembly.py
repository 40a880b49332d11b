"""DOLFINx's assembly of a form that depends on z, as rows of a SciPy matrix."""

import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch

from mri.errors import InputError, SolverError
from mri.linalg.layout import Layout
from mri.linalg.mumps import REAL_BUILD
from mri.linalg.rows import Halo, Pattern, common_type, narrowed, with_values
from mri.parallel import Array, Comm, together, total, unlimited
from mri.problems.fem.integrals import is_complex, separate, undivided
from mri.problems.fem.jit import compile_form
from mri.problems.fem.matrix import FormMatrix
from mri.problems.protocol import require_finite

_REMEDY = (
    "but this DOLFINx has real scalars: install the `complex` extra in an environment of its own"
)


class Assembly:
    """The matrix of a bilinear form with homogeneous Dirichlet conditions. All is collective."""

    def __init__(self, form: Any, z: Any, bcs: Sequence[Any]) -> None:
        _check(form, z, bcs)
        self.space, self._z = form.arguments()[1].ufl_function_space(), z
        self.layout = _layout(self.space, bcs)
        # petsc4py keeps the parallel factors of dropped Forms until all ranks ask for this.
        PETSc.garbage_cleanup(self.layout.comm)
        if self.layout.dimension == 0:
            raise InputError("the boundary conditions fix every unknown")
        try:
            fixed, varying = separate(form, z, PETSc.ScalarType)
        except ArityMismatch as error:
            raise InputError(
                "a term of the form is not linear in its trial and test functions"
                + ("" if REAL_BUILD else ", or does not conjugate the second as ufl.inner does")
            ) from error
        self._fixed = None if fixed is None else FormMatrix(fixed, self.layout)
        self._varying, self._varying_form = FormMatrix(varying, self.layout), varying
        self._undivided: FormMatrix | None = FormMatrix(undivided(form), self.layout)
        self.varying_entries = int(total(self.layout.comm, self._varying.pattern.nnz))
        self._inputs = [] if fixed is None else [*fixed.constants(), *fixed.coefficients()]
        held = sp.diags_array(
            1.0 * ~self.layout.free,
            offsets=self.layout.owned.start,
            shape=(self.layout.local, self.layout.size),
        )
        self._held = sp.csr_array(held if self.layout.local else held.shape)
        parts = [part.pattern for part in (self._varying, self._fixed) if part is not None]
        self._pattern = Pattern([parts[0], self._held, *parts[1:]])
        self._checksum: int | None = None
        self._refresh()

    def rows(self, z: complex) -> sp.csr_array:
        self._refresh()
        return self._pattern.sum([self.varying(z).data], self._constant)

    def fixed(self) -> sp.csr_array:
        """The part of T that is free of z."""
        self._refresh()
        return with_values(self._pattern.union, self._constant)

    def varying(self, z: complex) -> sp.csr_array:
        """The rest of T(z)."""
        with self._at(z):
            values = self._varying.values()
        together(self.layout.comm, lambda: require_finite(values.sum() + self._size, z))
        varying = with_values(self._varying.pattern, values)
        if self._undivided is not None and z != 0:  # At 0 most terms that hold z vanish.
            self._compare(self._undivided, varying, z)
            self._undivided = None
        return varying

    def varying_times(self, z: complex, vector: Array) -> Array:
        """varying(z) @ vector, without the matrix."""
        vector = common_type(self.layout.comm, narrowed(vector))
        if REAL_BUILD and np.iscomplexobj(vector):
            return self.varying_times(z, vector.real) + 1j * self.varying_times(z, vector.imag)
        operand, form = self._action
        operand.x.array[: self.layout.local] = vector * self.layout.free
        operand.x.scatter_forward()
        with self._at(z):
            image = self._owned(form)
        together(self.layout.comm, lambda: require_finite(image.sum(), z))
        return image

    def vector(self, form: Any) -> Array:
        spaces = isinstance(form, ufl.Form) and [v.ufl_function_space() for v in form.arguments()]
        if spaces != [self.space]:
            raise InputError("a right-hand side must be a linear UFL form on the problem's space")
        if REAL_BUILD and is_complex(form):
            raise InputError(f"the form is complex, {_REMEDY}")
        return self._owned(compile_form(form))

    def function(self, vector: Array) -> Any:
        function = dolfinx.fem.Function(self.space, dtype=np.result_type(vector, PETSc.ScalarType))
        function.x.array[: self.layout.local] = vector
        function.x.scatter_forward()
        return function

    def _compare(self, matrix: FormMatrix, varying: sp.csr_array, z: complex) -> None:
        """Make sure that the parts add up to the form as DOLFINx assembles it whole."""
        with self._at(z):
            whole = with_values(matrix.pattern, matrix.values())
        fixed, layout = self.fixed(), self.layout
        gaps = abs(fixed + varying - whole).sum(axis=1)[layout.free]
        # Row by row, or a stiff material would hide a term that is lost in a soft one.
        sizes = (abs(fixed).sum(axis=1) + abs(varying).sum(axis=1))[layout.free]
        noise = 1e-14 * total(layout.comm, sizes.sum()) / layout.dimension
        if wrong := int(total(layout.comm, np.sum(~(gaps <= 1e-11 * sizes + noise)))):
            raise SolverError(
                f"the form's terms with and without z do not add up to the whole in {wrong} rows "
                f"at z = {z}, which is a fault in mri.Form: give mri.solve a function that "
                "assembles the form instead"
            )

    @cached_property
    def _action(self) -> tuple[Any, Any]:
        operand = dolfinx.fem.Function(self.space, dtype=PETSc.ScalarType)
        return operand, compile_form(ufl.action(self._varying_form, operand))

    @contextmanager
    def _at(self, z: complex) -> Iterator[None]:
        if REAL_BUILD and z.imag:
            raise InputError(
                f"a region off the real axis needs complex z, {_REMEDY}, or search an Interval"
            )
        before = self._z.value.copy()
        self._z.value = z.real if REAL_BUILD else z
        try:
            yield
        finally:
            self._z.value = before

    def _owned(self, linear: Any) -> Array:
        assembled = dolfinx.fem.assemble_vector(linear)
        assembled.scatter_reverse(dolfinx.la.InsertMode.add)
        owned = assembled.array[: self.layout.local] * self.layout.free
        return common_type(self.layout.comm, narrowed(owned))

    def _refresh(self) -> None:
        """Assemble the part free of z, unless nothing that it depends on has changed."""
        checksum = zlib.crc32(self.space.mesh.geometry.x)
        for item in self._inputs:
            values = item.value if isinstance(item, dolfinx.fem.Constant) else item.x.array
            checksum = zlib.crc32(np.ascontiguousarray(values), checksum)
        comm = self.layout.comm
        if comm.allreduce(checksum != self._checksum, MPI.LOR):
            self._checksum = checksum
            fixed = [] if self._fixed is None else [self._fixed.values()]
            # Any constant keeps Dirichlet rows regular; one of the matrix's size keeps it scaled.
            self._size = total(comm, float(sum(np.abs(values).sum() for values in fixed)))
            diagonal = (self._size / self.layout.size or 1.0) * self._held.data
            self._constant = self._pattern.sum(
                [np.zeros(self._varying.pattern.nnz), diagonal, *fixed]
            ).data


def _check(form: Any, z: Any, bcs: Sequence[Any]) -> None:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise InputError(
            "Form needs a bilinear UFL form, with a trial and a test function, "
            "as it is before dolfinx.fem.form compiles it"
        )
    test, trial = (argument.ufl_function_space() for argument in form.arguments())
    if test != trial:
        raise InputError("the form's trial and test functions must come from the same space")
    if not isinstance(z, dolfinx.fem.Constant) or z.ufl_shape:
        raise InputError("z must be a scalar dolfinx.fem.Constant, as in Constant(mesh, 1.0)")
    if not any(constant is z for constant in form.constants()):
        raise InputError(
            "the form does not contain z: write it with the Constant itself, "
            "not with z.value or a Python number"
        )
    if REAL_BUILD and is_complex(form):
        raise InputError(f"the form is complex, {_REMEDY}")
    if z.dtype != PETSc.ScalarType:
        raise InputError("z has the wrong type: use Constant(mesh, dolfinx.default_scalar_type(1))")
    for bc in bcs:
        if not isinstance(bc, dolfinx.fem.DirichletBC):
            raise InputError(f"bcs must hold results of dolfinx.fem.dirichletbc, not {bc!r}")
        held = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if not trial._cpp_object.contains(held):
            raise InputError("a boundary condition is not on the form's space or a subspace of it")


def _layout(space: Any, bcs: Sequence[Any]) -> Layout:
    """Names each unknown by the first cell of the mesh as it was read that has it."""
    dofmap, mesh = space.dofmap, space.mesh
    nodes, width = dofmap.index_map, dofmap.index_map_bs
    cells = _cell_names(mesh)[: len(dofmap.list)]
    per_cell = dofmap.list.shape[1]
    names = np.full(nodes.size_local + nodes.num_ghosts, np.iinfo(np.int64).max // width)
    np.minimum.at(names, dofmap.list, cells[:, None] * per_cell + np.arange(per_cell))
    free = np.ones((len(names), width), dtype=np.int64)
    for bc in bcs:
        free.ravel()[bc.dof_indices()[0]] = 0
    comm = _lasting_comm(mesh)
    halo = Halo(Layout.of(comm, nodes.size_local), nodes.ghosts)
    order = np.append(np.arange(nodes.size_local), nodes.size_local + np.argsort(nodes.ghosts))
    owned = halo.collect(np.column_stack([names, free])[order], np.minimum)
    ids = (owned[:, :1] * width + np.arange(width)).ravel()
    return Layout.of(comm, len(ids), ids, owned[:, 1:].ravel().astype(bool))


def _lasting_comm(mesh: Any) -> Comm:
    """The mesh's ranks, for a result that may be used after the mesh is dropped."""
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return comm
    own = MPI.Intracomm(mesh.comm)
    weakref.finalize(own, id, mesh)  # This only holds the mesh, which would free the communicator.
    return own


def _cell_names(mesh: Any) -> Array:
    """A number for each cell, ghosts included, that does not depend on the partition."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        # A submesh has no such numbers, but its nodes keep theirs.
        nodes = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
    blocks, names = unlimited(mesh.comm).gather(np.sort(nodes, axis=1)), None
    if blocks:
        ranks = np.unique(np.concatenate(blocks), axis=0, return_inverse=True)[1].ravel()
        names = np.split(ranks, np.cumsum([len(block) for block in blocks[:-1]], dtype=int))
    return np.asarray(unlimited(mesh.comm).scatter(names), dtype=np.int64)

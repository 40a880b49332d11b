"""DOLFINx's assembly of a form that depends on z, as rows of a SciPy matrix."""

import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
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
from mri.linalg.petsc import REAL_BUILD
from mri.linalg.rows import Halo, Pattern, RowMatrix, common_type, narrowed, with_values
from mri.parallel import Array, Comm, together, total, unlimited
from mri.problems.fem.integrals import differentiated, is_complex, separate, undivided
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
        self.layout, self._form, self._bcs = _layout(self.space, bcs), form, bcs
        # petsc4py keeps the parallel factors of dropped Forms until all ranks ask for this.
        PETSc.garbage_cleanup(self.layout.comm)
        if self.layout.dimension == 0:
            raise InputError("the boundary conditions fix every unknown")
        try:
            steady, rest = separate(form, z, PETSc.ScalarType)
        except ArityMismatch as error:
            raise InputError(
                "a term of the form is not linear in its trial and test functions"
                + ("" if REAL_BUILD else ", or does not conjugate the second as ufl.inner does")
            ) from error
        self._steady: dict[int, FormMatrix] = {}
        for power, part in steady.items():
            self._steady[power] = FormMatrix(part, self.layout, self._steady.get(min(steady)))
        self._inputs = [i for f in steady.values() for i in (*f.constants(), *f.coefficients())]
        self._rest, self._rest_form = rest and FormMatrix(rest, self.layout), rest
        self.degree = None if self._rest else max(steady)
        """If the form is a polynomial in z."""
        self.varying_entries = self._rest and int(total(self.layout.comm, self._rest.pattern.nnz))
        held = sp.diags_array(
            1.0 * ~self.layout.free,
            offsets=self.layout.owned.start,
            shape=(self.layout.local, self.layout.size),
        )
        self._held = sp.csr_array(held if self.layout.local else held.shape)
        self._operand = dolfinx.fem.Function(self.space, dtype=PETSc.ScalarType)
        self._undivided = compile_form(ufl.action(undivided(form), self._operand))
        self._checksum: int | None = None
        self._refresh()

    def rows(self, z: complex) -> sp.csr_array:
        first, *others = self.terms()
        if self._rest is not None:
            return self._pattern.sum([first.data, self.varying(z).data])
        values = [term.data[None] for term in (first, *others)]
        return self._pattern.combine(self.coefficients(z)[:, None], values)

    def terms(self) -> list[sp.csr_array]:
        """The matrix of each power of z. Unless the form is a polynomial, only the first."""
        self._refresh()
        if self.degree is not None and self._undivided is not None and np.isfinite(self._size):
            # At this z the terms are of like size, so that none hides a fault in another.
            first, last = (
                total(self.layout.comm, np.abs(self._terms[k].data).sum()) for k in (0, -1)
            )
            z: Any = (first / (last or first)) ** (1 / (self.degree or 1)) * (
                0.7 if REAL_BUILD else 0.6 + 0.3j
            )
            self._compare([(z**k, term) for k, term in enumerate(self._terms)], z)
        return self._terms

    def coefficients(self, z: complex) -> Array:
        """The powers of z, for a polynomial."""
        with np.errstate(all="ignore"):
            powers = narrowed(np.asarray(z + 0.0) ** np.arange(len(self._terms)))
            require_finite(powers * self._size, z)
        return powers

    def varying(self, z: complex) -> sp.csr_array:
        """T(z) less the first of the `terms`."""
        if self._rest is None:
            factors = np.append(0, self.coefficients(z)[1:])[:, None]
            return self._pattern.combine(factors, [term.data[None] for term in self._terms])
        with self._at(z):
            values = self._rest.values()
        together(self.layout.comm, lambda: require_finite(values.sum() + self._size, z))
        varying = with_values(self._rest.pattern, values)
        if self._undivided is not None and z != 0:  # At 0 most terms that hold z vanish.
            self._compare([(1, self.terms()[0]), (1, varying)], z)
        return varying

    def varying_times(self, z: complex, vector: Array) -> Array:
        """varying(z) @ vector, without the matrix."""
        vector = common_type(self.layout.comm, narrowed(vector))
        if REAL_BUILD and np.iscomplexobj(vector):
            return self.varying_times(z, vector.real) + 1j * self.varying_times(z, vector.imag)
        image = self._times(self._action, z, vector)
        together(self.layout.comm, lambda: require_finite(image.sum(), z))
        return image

    def matrix(self, form: Any) -> sp.csr_array:
        """That of another form, with z as it stands, and zero on the Dirichlet rows."""
        spaces = isinstance(form, ufl.Form) and [v.ufl_function_space() for v in form.arguments()]
        if spaces != [self.space] * 2:
            raise InputError(
                "a form that stands for a matrix must be bilinear, on the problem's space"
            )
        if REAL_BUILD and is_complex(form):
            raise InputError(f"the form is complex, {_REMEDY}")
        matrix = FormMatrix(form, self.layout)
        return with_values(matrix.pattern, matrix.values())

    def derivative(self, constant: Any) -> Callable[[complex], sp.csr_array]:
        """Gives the derivative with respect to a constant at z, but for the Dirichlet rows."""
        if constant is self._z or not any(c is constant for c in self._form.constants()):
            raise InputError("change must be one of the form's Constants, other than z")
        if constant.ufl_shape:
            raise InputError("change must be a scalar Constant; write a vector as one of scalars")
        form = differentiated(self._form, constant, PETSc.ScalarType)
        if any(c is self._z for c in form.constants()):
            return Assembly(form, self._z, self._bcs).rows
        rows = sp.csr_array(self._held.shape) if form.empty() else self.matrix(form)
        return lambda z: rows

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

    def _compare(self, parts: list[tuple[complex, sp.csr_array]], z: complex) -> None:
        """Make sure that these multiples add up to the form as DOLFINx assembles it whole."""
        layout, probe = self.layout, self.layout.gaussian(0, 0, range(1))[:, 0]
        gaps, sizes = self._times(self._undivided, z, probe), np.zeros(layout.local)
        for factor, part in parts:
            gaps = gaps - factor * (RowMatrix(layout, part) @ probe)
            # Row by row, or a stiff material would hide a term that is lost in a soft one.
            sizes += abs(factor) * with_values(part, np.abs(part.data)).sum(axis=1)
        gaps, sizes = np.abs(gaps[layout.free]), sizes[layout.free]
        noise = 1e-14 * total(layout.comm, sizes.sum()) / layout.dimension
        if wrong := int(total(layout.comm, np.sum(~(gaps <= 1e-11 * sizes + noise)))):
            raise SolverError(
                f"the form's terms with and without z do not add up to the whole in {wrong} rows "
                f"at z = {z}, which is a fault in mri.Form: give mri.solve a function that "
                "assembles the form instead"
            )
        self._undivided = None

    def _times(self, action: Any, z: complex, vector: Array) -> Array:
        self._operand.x.array[: self.layout.local] = vector * self.layout.free
        self._operand.x.scatter_forward()
        with self._at(z):
            return self._owned(action)

    @cached_property
    def _action(self) -> Any:
        return compile_form(ufl.action(self._rest_form, self._operand))

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern([*self._terms, *([self._rest.pattern] if self._rest else [])])

    @contextmanager
    def _at(self, z: complex) -> Iterator[None]:
        if REAL_BUILD and z.imag:
            raise InputError(
                "a region off the real axis needs complex z unless the form is a sum of powers of "
                "z, none in the second argument of inner, which conjugates; "
                f"{_REMEDY.removeprefix('but ')}, or search an Interval"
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
        """Assemble the terms, unless nothing that they depend on has changed."""
        checksum = zlib.crc32(self.space.mesh.geometry.x)
        for item in self._inputs:
            values = item.value if isinstance(item, dolfinx.fem.Constant) else item.x.array
            checksum = zlib.crc32(np.ascontiguousarray(values), checksum)
        comm = self.layout.comm
        if comm.allreduce(checksum != self._checksum, MPI.LOR):
            self._checksum = checksum
            nothing = sp.csr_array(self._held.shape)
            terms = [
                _thinned(comm, with_values(part.pattern, part.values())) if part else nothing
                for part in map(self._steady.get, range(1 + (self.degree or 0)))
            ]
            # Any constant keeps Dirichlet rows regular; one of the matrix's size keeps it scaled.
            size = total(comm, float(np.abs(terms[0].data).sum()))
            terms[0] = _with_rows(terms[0], (size / self.layout.size or 1.0) * self._held)
            self._size = size + total(comm, float(sum(abs(t.data.sum()) for t in terms[1:])))
            self._terms = terms
            vars(self).pop("_pattern", None)


def _thinned(comm: Comm, matrix: sp.csr_array) -> sp.csr_array:
    """Without its zeros if they are most of it, as in the mass matrix of a vector space.

    Fewer are kept, as they let an ordering treat a node's unknowns as one.
    """
    if total(comm, 2 * np.count_nonzero(matrix.data) - matrix.nnz) < 0:
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def _with_rows(matrix: sp.csr_array, diagonal: sp.csr_array) -> sp.csr_array:
    """Their sum, if the second has entries only in rows where the first has none."""
    places = matrix.indptr[:-1][np.diff(diagonal.indptr) > 0]
    data = np.insert(matrix.data, places, diagonal.data)
    indices = np.insert(matrix.indices, places, diagonal.indices)
    return sp.csr_array((data, indices, matrix.indptr + diagonal.indptr), matrix.shape)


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

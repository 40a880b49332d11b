"""The unknowns of one or more function spaces as the rows of one vector."""

import weakref
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from mri.errors import InputError
from mri.linalg.layout import Layout
from mri.linalg.rows import Halo
from mri.parallel import Array, Comm, unlimited
from mri.problems.fem.compiled import Compiled


class Spaces:
    """A rank has its unknowns of the first space, then of the second, and so on. Collective.

    In `layout` all but the Dirichlet rows are free.
    """

    def __init__(self, spaces: list[Any], bcs: Sequence[Any], entity_maps: Sequence[Any]) -> None:
        self.all, self._entity_maps = spaces, list(entity_maps)
        for entity_map in entity_maps:
            if not isinstance(entity_map, dolfinx.mesh.EntityMap):
                raise InputError("entity_maps must list what dolfinx.mesh.create_submesh returned")
        if any(len(space.component()) for space in spaces):
            raise InputError(
                "the form is on a subspace such as V.sub(0), which has no numbering of its own: "
                "take the trial and test functions from V.sub(0).collapse()[0]"
            )
        comm, owners = _lasting_comm(spaces[0].mesh), [_owner(bc, spaces) for bc in bcs]
        ids, free = zip(
            *(
                _rows(comm, space, [bc for bc, j in zip(bcs, owners, strict=True) if j == i])
                for i, space in enumerate(spaces)
            ),
            strict=True,
        )
        names = np.concatenate([len(spaces) * part + i for i, part in enumerate(ids)])
        self.layout = Layout.of(comm, len(names), names, np.concatenate(free))
        sizes = np.array(comm.allgather([len(part) for part in ids]))
        self._ends, before = np.cumsum(sizes, axis=0), np.cumsum(sizes, axis=1) - sizes
        self._shifts = self.layout.offsets[:-1, None] + before - (self._ends - sizes)
        self.rows = [
            slice(int(start), int(start + size))
            for start, size in zip(before[comm.rank], sizes[comm.rank], strict=True)
        ]
        """Of each space, among this rank's."""

    def numbers(self, index: int, unknowns: Array) -> Array:
        """The global rows of unknowns that have these global numbers in their own space."""
        if len(self.all) == 1:
            return unknowns
        ranks = np.searchsorted(self._ends[:, index], unknowns, "right")
        return unknowns + self._shifts[ranks, index]

    def compile(self, form: Any) -> Compiled:
        try:
            return Compiled(form, self._entity_maps or None)
        except RuntimeError as error:
            if "entity_maps" not in str(error):
                raise
            raise InputError(
                "the form has functions on several meshes: list in entity_maps the second result "
                "of each dolfinx.mesh.create_submesh"
            ) from error

    def fill(self, functions: Sequence[Any], vector: Array) -> None:
        """Set a `Function` on each space, with its ghost values."""
        for function, rows in zip(functions, self.rows, strict=True):
            function.x.array[: rows.stop - rows.start] = vector[rows]
            function.x.scatter_forward()

    def assemble(self, linear: Sequence[tuple[int, Compiled]]) -> Array:
        """The sum of compiled linear forms, each with its space's index; 0 on Dirichlet rows."""
        vector = np.zeros(self.layout.local, dolfinx.default_scalar_type)
        for index, form in linear:
            part, rows = dolfinx.fem.assemble_vector(form.current()), self.rows[index]
            part.scatter_reverse(dolfinx.la.InsertMode.add)
            vector[rows] += part.array[: rows.stop - rows.start]
        return vector * self.layout.free


def _owner(bc: Any, spaces: list[Any]) -> int:
    if not isinstance(bc, dolfinx.fem.DirichletBC):
        raise InputError(f"bcs must hold results of dolfinx.fem.dirichletbc, not {bc!r}")
    held = getattr(bc.function_space, "_cpp_object", bc.function_space)
    owners = [i for i, space in enumerate(spaces) if space._cpp_object.contains(held)]
    if not owners:
        raise InputError("a boundary condition is not on the form's space or a subspace of it")
    if len(owners) > 1:
        raise InputError(
            "a boundary condition is on a space that several blocks share: give each its own, "
            "as with V.clone()"
        )
    return owners[0]


def _rows(comm: Comm, space: Any, bcs: Sequence[Any]) -> tuple[Array, Array]:
    """Each owned unknown's id, by the first cell as read that has it; and whether it is free."""
    dofmap = space.dofmap
    nodes, width = dofmap.index_map, dofmap.index_map_bs
    cells = _cell_names(space.mesh)[: len(dofmap.list)]
    per_cell = dofmap.list.shape[1]
    names = np.full(nodes.size_local + nodes.num_ghosts, np.iinfo(np.int64).max // width)
    np.minimum.at(names, dofmap.list, cells[:, None] * per_cell + np.arange(per_cell))
    free = np.ones((len(names), width), dtype=np.int64)
    for bc in bcs:
        free.ravel()[bc.dof_indices()[0]] = 0
    halo = Halo(Layout.of(comm, nodes.size_local), nodes.ghosts)
    order = np.append(np.arange(nodes.size_local), nodes.size_local + np.argsort(nodes.ghosts))
    owned = halo.collect(np.column_stack([names, free])[order], np.minimum)
    return (owned[:, :1] * width + np.arange(width)).ravel(), owned[:, 1:].ravel().astype(bool)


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

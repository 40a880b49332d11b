"""The discretised resonator: a distributed mesh, a Lagrange space and the eigenproblem."""

from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import dolfinx.io.gmsh
import numpy as np
from numpy.typing import NDArray

import mri
from helmholtz_resonator import boundary, defaults, geometry, limits, meshing, msh, partition
from mri.parallel import together


class Resonator:
    """The resonator as a nonlinear eigenproblem in its neck width z. Collective.

    Parameters
    ----------
    wavenumber
        The wavenumber k.
    mesh_size
        The length of the cells' edges.
    degree
        The degree of the Lagrange elements. Above 2 the cells are curved.
    comm
        The communicator; all ranks by default.
    mesh_file
        A Gmsh mesh of the domain at z = 2, with groups of curves named inlet and wall, to use in
        place of the paper's. `mesh_size` is then ignored.

    Attributes
    ----------
    problem : mri.Form
        The eigenproblem, for `mri.solve`.
    grows : bool
        Whether the domain grows with z, which justifies ``count="inertia"``.
    misfit : str or None
        A warning, if the mesh file seems to be in other units.
    """

    def __init__(
        self,
        wavenumber: float = defaults.WAVENUMBER,
        mesh_size: float = defaults.MESH_SIZE,
        degree: int = defaults.DEGREE,
        comm: Any = None,
        *,
        mesh_file: str | Path | None = None,
    ) -> None:
        self.comm = comm = MPI.COMM_WORLD if comm is None else comm
        limits.check_parameters(wavenumber, mesh_size, degree)
        self.wavenumber, self.degree, self.built_in = wavenumber, degree, mesh_file is None
        if mesh_file is None:
            limits.check_memory(limits.cell_count(mesh_size), degree, comm)
            make = partial(meshing.reference_domain, mesh_size, 3 if degree > 2 else 1)
        else:
            make = partial(_read, Path(mesh_file))
        self.triangulation = whole = together(comm, lambda: None if comm.rank else make())
        self.mesh_size, self.grows, self.misfit = mesh_size, True, None
        if mesh_file is not None:
            facts = whole and (
                len(whole.cells),
                boundary.longest_edge(whole),
                boundary.grows(whole),
                boundary.misfit(whole),
            )
            cells, self.mesh_size, self.grows, self.misfit = comm.bcast(facts)
            limits.check_memory(cells, degree, comm)
        self.mesh, self.facet_tags = _distribute(whole, comm)
        self.curved = self.mesh.ufl_domain().ufl_coordinate_element().degree > 1
        self.space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", degree))
        # Constants, so that one compiled form serves every z and k.
        self.z = dolfinx.fem.Constant(self.mesh, dolfinx.default_scalar_type(2))
        self.k = k = dolfinx.fem.Constant(self.mesh, dolfinx.default_scalar_type(wavenumber))
        self.form = geometry.helmholtz_form(self.space, self.z, k, _cell_tags(self.mesh))
        on_wall = dolfinx.fem.locate_dofs_topological(
            self.space, 1, self.facet_tags.find(geometry.WALL)
        )
        self.bcs = [dolfinx.fem.dirichletbc(dolfinx.default_scalar_type(0), on_wall, self.space)]

    @cached_property
    def problem(self) -> mri.Form:
        return mri.Form(self.form, self.z, bcs=self.bcs)

    def inlet_wave(self) -> NDArray[Any]:
        """This rank's rows of the right-hand side for a uniform wave at the inlet. Collective."""
        return self.problem.vector(geometry.inlet_form(self.space, self.facet_tags))


def _read(path: Path) -> meshing.Triangulation:
    try:
        whole = msh.read(path)
        boundary.check(whole)
    except mri.InputError as error:
        raise mri.InputError(f"mesh {path}: {error}") from None
    return whole


def _distribute(whole: meshing.Triangulation | None, comm: Any) -> tuple[Any, Any]:
    """Spread rank 0's triangulation over the ranks; returns the mesh and its facet tags."""
    kind, width = comm.bcast(whole and (whole.gmsh_type, whole.cells.shape[1]))
    if whole is None:
        nothing = np.empty((0, width), dtype=np.int64)
        whole = meshing.Triangulation(
            np.empty((0, 2)), nothing, kind, nothing[:, :2], nothing[:, :2]
        )
    order = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType.triangle, width)
    domain = dolfinx.io.gmsh.ufl_mesh(kind, 2, np.float64)
    owners = partition.owners(whole.points[whole.cells], comm.size)

    def partitioner(*_: Any) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])

    mesh = dolfinx.mesh.create_mesh(
        comm, whole.cells[:, order], domain, whole.points, partitioner if comm.size > 1 else None
    )
    mesh.topology.create_connectivity(1, 2)
    tags = np.repeat([geometry.INLET, geometry.WALL], [len(whole.inlet), len(whole.wall)])
    edges, tags = dolfinx.io.distribute_entity_data(
        mesh, 1, np.vstack([whole.inlet, whole.wall]), tags.astype(np.int32)
    )
    return mesh, dolfinx.mesh.meshtags_from_entities(
        mesh, 1, dolfinx.graph.adjacencylist(edges), tags
    )


def _cell_tags(mesh: Any) -> Any:
    """Tag as neck every cell that the mapping moves."""
    x = mesh.geometry.x[mesh.geometry.dofmaps[0], 0]
    tags = np.where(geometry.in_strip(x), geometry.NECK, geometry.BODY).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, 2, np.arange(len(x), dtype=np.int32), tags)

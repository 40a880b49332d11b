"""The discretised resonator: a distributed mesh, a Lagrange space and the eigenproblem."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import dolfinx.io.gmsh
import numpy as np
from numpy.typing import NDArray

import mri
from helmholtz_resonator import defaults, geometry, meshing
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

    Attributes
    ----------
    problem : mri.Form
        The eigenproblem, for `mri.solve`.
    """

    def __init__(
        self,
        wavenumber: float = defaults.WAVENUMBER,
        mesh_size: float = defaults.MESH_SIZE,
        degree: int = defaults.DEGREE,
        comm: Any = None,
    ) -> None:
        self.comm = comm = MPI.COMM_WORLD if comm is None else comm
        order = 3 if degree > 2 else 1
        whole = together(
            comm, lambda: meshing.reference_domain(mesh_size, order) if comm.rank == 0 else None
        )
        self.mesh, self.facet_tags = _distribute(whole, comm)
        self.space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", degree))
        # Constants, so that one compiled form serves every z and k.
        self.z = dolfinx.fem.Constant(self.mesh, dolfinx.default_scalar_type(2))
        k = dolfinx.fem.Constant(self.mesh, dolfinx.default_scalar_type(wavenumber))
        self.form = geometry.helmholtz_form(self.space, self.z, k, _cell_tags(self.mesh))
        on_wall = dolfinx.fem.locate_dofs_topological(
            self.space, 1, self.facet_tags.find(geometry.WALL)
        )
        self.bcs = [dolfinx.fem.dirichletbc(dolfinx.default_scalar_type(0), on_wall, self.space)]

    @cached_property
    def problem(self) -> Any:
        return mri.Form(self.form, self.z, bcs=self.bcs)

    def inlet_wave(self) -> NDArray[Any]:
        """This rank's rows of the right-hand side for a uniform wave at the inlet. Collective."""
        return self.problem.vector(geometry.inlet_form(self.space, self.facet_tags))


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
    mesh = dolfinx.mesh.create_mesh(comm, whole.cells[:, order], domain, whole.points)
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
    # Gmsh places nodes on the strip's edges only to within rounding.
    moved = (x.max(axis=1) > geometry.STRIP[0] + 1e-9) & (x.min(axis=1) < geometry.STRIP[1] - 1e-9)
    tags = np.where(moved, geometry.NECK, geometry.BODY).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, 2, np.arange(len(x), dtype=np.int32), tags)

"""The modes of a square drum: −Δu = λu on (0, π)², with u = 0 on the rim, so λ = m² + n².

Runs on either build of DOLFINx, as `[mpirun -n 2] python examples/drum.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import mri

comm = MPI.COMM_WORLD
square = mesh.create_rectangle(comm, [(0, 0), (np.pi,) * 2], (20, 20), mesh.CellType.quadrilateral)
V = fem.functionspace(square, ("Lagrange", 2))
square.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
bcs = [fem.dirichletbc(default_scalar_type(0), rim, V)]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
z = fem.Constant(square, default_scalar_type(1))
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - z * ufl.inner(u, v)) * ufl.dx

problem = mri.Form(a, z, bcs)
result = mri.solve(problem, mri.Interval(0, 14))  # the Dirichlet rows add no eigenvalue at 1
modes = problem.functions(result)
if comm.rank == 0:
    print(result)

if __name__ == "__main__":
    from matplotlib.figure import Figure

    owned = V.dofmap.index_map.size_local
    x, y, _ = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned])).T
    heights = [np.concatenate(comm.allgather(mode.x.array[:owned].real)) for mode in modes]
    if comm.rank == 0:
        figure = Figure(figsize=(8, 4.4), layout="constrained")
        panels = figure.subplots(2, 4).flat
        for axes, value, height in zip(panels, result.eigenvalues, heights, strict=False):
            levels = np.linspace(-1, 1, 16) * np.abs(height).max()
            axes.tricontourf(x, y, height, levels, cmap="RdBu_r")
            axes.set(title=f"λ = {value:.4f}", aspect="equal", xticks=[], yticks=[])
        figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "drum.png", dpi=90)

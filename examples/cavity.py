"""The resonances, in hertz, and the Q factors of a sound-hard box of air with an open neck.

The viscous and thermal layers on the walls damp the sound; their thickness goes as 1/√f.
For either build of DOLFINx. Run as `[mpirun -n 2] python examples/cavity.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, ds, dx, grad, inner

import mri

comm = MPI.COMM_WORLD
block = mesh.create_box(comm, [(-0.28, -0.1, -0.06), (0.08, 0.1, 0.06)], (9, 5, 3))  # metres
centres = mesh.compute_midpoints(block, 3, np.arange(block.topology.index_map(3).size_local))
air = (centres[:, 0] < 0) | (abs(centres[:, 1:]).max(axis=1) < 0.02)  # the box, or the neck
cavity = mesh.create_submesh(block, 3, np.flatnonzero(air))[0]
V = fem.functionspace(cavity, ("Lagrange", 2))
mouth = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.08))

c, viscosity, prandtl, gamma = 343.0, 1.5e-5, 0.71, 1.4
p, q, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(cavity)
f = fem.Constant(cavity, default_scalar_type(1))
k = 2 * np.pi * f / c
layer = (1 + 1j) / 2 * ufl.sqrt(viscosity / (np.pi * f))  # time goes as exp(−2πift)
shear = inner(grad(p) - dot(grad(p), n) * n, grad(q))
heat = (gamma - 1) / prandtl**0.5 * k**2 * inner(p, q)
a = (inner(grad(p), grad(q)) - k**2 * inner(p, q)) * dx - layer * (shear + heat) * ds

problem = mri.Form(a, f, [fem.dirichletbc(default_scalar_type(0), mouth, V)])
result = mri.solve(problem, mri.Rectangle(20 - 20j, 1150 + 5j))
Q = result.eigenvalues.real / (-2 * result.eigenvalues.imag)
if comm.rank == 0:
    print(result.table(Q=Q), result.summary, sep="\n")

if __name__ == "__main__":
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    x, y, height = np.concatenate(
        comm.allgather(V.tabulate_dof_coordinates()[: len(result.eigenvectors)])
    ).T
    pressures = np.concatenate(comm.allgather(result.eigenvectors)).T
    if comm.rank == 0:
        cut = np.isclose(height, 0)
        plane = Triangulation(x[cut].round(9), y[cut].round(9))
        middle_x, middle_y = (t[cut][plane.triangles].mean(axis=1) for t in (x, y))
        plane.set_mask((middle_x > 0) & (abs(middle_y) > 0.02))
        figure = Figure(figsize=(7, 4.4), layout="constrained")
        panels = figure.subplots(2, 2).flat
        for axes, value, quality, w in zip(panels, result.eigenvalues, Q, pressures, strict=False):
            w = (w / w[np.abs(w).argmax()]).real
            axes.tricontourf(plane, w[cut], np.linspace(-1.001, 1.001, 22), cmap="coolwarm")
            axes.set(title=f"{value.real:.1f} Hz, Q = {quality:.0f}", aspect="equal")
            axes.set_axis_off()
        figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "cavity.png", dpi=90)

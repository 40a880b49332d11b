"""The modes of a room with absorbing walls, and what a microphone hears of a loudspeaker there.

Runs on either build of DOLFINx, as `[mpirun -n 2] python examples/room_response.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import mri

comm = MPI.COMM_WORLD
room = mesh.create_rectangle(comm, [(0, 0), (5, 3.7)], (20, 15), mesh.CellType.quadrilateral)
V = fem.functionspace(room, ("Lagrange", 2))
p, q, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(room)
f = fem.Constant(room, default_scalar_type(1))  # in hertz
k, admittance = 2 * np.pi * f / 343, 0.01
a = (ufl.inner(ufl.grad(p), ufl.grad(q)) - k**2 * ufl.inner(p, q)) * ufl.dx
problem = mri.Form(a + 1j * k * admittance * ufl.inner(p, q) * ufl.ds, f)


def spot(x0, y0):
    """The mean over a small spot, as a linear form."""
    bell = ufl.exp(-((x[0] - x0) ** 2 + (x[1] - y0) ** 2) / 0.04) / (0.04 * np.pi)
    return ufl.inner(bell, q) * ufl.dx(degree=6)


result = mri.solve(problem, mri.Rectangle(20 - 1j, 120 + 5j))
response = mri.response(problem, spot(0.5, 0.6), np.linspace(20, 120, 600), spot(4.4, 2.9))
loudest = response.points[np.abs(response.values).argmax()]
pressure = problem.function(response.solution(loudest))
if comm.rank == 0:
    print(result, response, f"It is loudest at {loudest:.1f} Hz.", sep="\n")

if __name__ == "__main__" and comm.rank == 0:
    figure = response.plot("frequency (Hz)")
    for axes in figure.axes:
        for mode in result.eigenvalues.real:
            axes.axvline(mode, color="#c0392b", linewidth=0.6, linestyle=":")
    figure.axes[0].set_title("The pressure at the microphone; dotted lines mark the modes")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "room_response.png", dpi=90)

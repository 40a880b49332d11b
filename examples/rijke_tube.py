"""The thermoacoustic modes of an open tube with a flame, and how its delay moves them.

p″ + ω²p = −n exp(iωτ) h(x) ∫ g p′, where h is the flame's place and g that of the velocity to
which it responds after the delay τ. Time goes as exp(−iωt), so a mode grows if Im ω > 0.
For either build of DOLFINx. Run as `[mpirun -n 2] python examples/rijke_tube.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import mri

tube = mesh.create_unit_interval(MPI.COMM_WORLD, 400)
V = fem.functionspace(tube, ("Lagrange", 2))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
omega = fem.Constant(tube, default_scalar_type(1))
a = (ufl.inner(ufl.grad(p), ufl.grad(q)) - omega**2 * ufl.inner(p, q)) * ufl.dx
acoustics = mri.Form(a, omega, [fem.dirichletbc(default_scalar_type(0), ends, V)])

x, width, flame_at, sensor_at = ufl.SpatialCoordinate(tube)[0], 0.02, 0.3, 0.2
h, g = (
    ufl.exp(-(((x - at) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    for at in (flame_at, sensor_at)
)
coupling = mri.LowRank(
    acoustics.vector(ufl.inner(h, q) * ufl.dx), acoustics.vector(ufl.inner(g, q.dx(0)) * ufl.dx)
)
gain, delay = 0.3, 0.4


def flame(omega):
    return -gain * np.exp(1j * omega * delay)


problem = acoustics + mri.Split([coupling], [flame])
result = mri.solve(problem, mri.Rectangle(1 - 1j, 17 + 1j))
change = mri.Split([coupling], [lambda omega: 1j * omega * flame(omega)])  # ∂T/∂τ
slopes = mri.sensitivity(problem, result, change)
if tube.comm.rank == 0:
    print(result.table(slope=slopes), result.summary, sep="\n")

if __name__ == "__main__" and tube.comm.rank == 0:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3.4), layout="constrained").subplots()
    axes.axhline(0, color="0.6", linewidth=0.8)
    for value, moved in zip(result.eigenvalues, result.eigenvalues + 0.05 * slopes, strict=True):
        axes.plot(value.real, value.imag, "o", color="C3" if value.imag > 0 else "C0")
        axes.plot(moved.real, moved.imag, alpha=0)
        arrow = {"arrowstyle": "->"}
        axes.annotate("", (moved.real, moved.imag), (value.real, value.imag), arrowprops=arrow)
    axes.set(xlabel="Re ω", ylabel="growth rate Im ω", title="Modes, and their shift for Δτ = 0.05")
    axes.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "rijke_tube.png", dpi=90)

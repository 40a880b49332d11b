"""The bands of a square lattice of dispersive rods, for light polarised along them.

−ΔE = (2πf)² ε(x, f) E in the unit cell, with E(x + a) = exp(i k·a) E(x); f is in units of c/a.
For either build of DOLFINx. Run as `[mpirun -n 2] python examples/photonic_crystal.py [PICTURE]`.
"""

import sys
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import mri

cell = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10, mesh.CellType.quadrilateral)
V = fem.functionspace(cell, ("Lagrange", 3))
rod = fem.Function(fem.functionspace(cell, ("DG", 0)))
side = 0.4
rod.interpolate(lambda x: np.abs(x[:2] - 0.5).max(axis=0) < side / 2)

E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
f = fem.Constant(cell, default_scalar_type(1))
strength, resonance = 7.0, 1.0
susceptibility = strength / (1 - (f / resonance) ** 2)  # Lorentz's law
a = ufl.inner(ufl.grad(E), ufl.grad(v)) * ufl.dx
a -= (2 * np.pi * f) ** 2 * (1 + susceptibility * rod) * ufl.inner(E, v) * ufl.dx

phases = [fem.Constant(cell, 1 + 0j) for _ in "xy"]
crystal = mri.Form(
    a, f, periodic=[mri.Periodic((1, 0), phases[0]), mri.Periodic((0, 1), phases[1])]
)


def family(wavevector):
    for phase, k in zip(phases, wavevector, strict=True):
        phase.value = np.exp(1j * k)
    return crystal


corners = np.pi * np.array([(0, 0), (1, 0), (1, 1), (0, 0)])  # Γ, X, M and Γ
legs = [np.linspace(start, end, 6, endpoint=False) for start, end in pairwise(corners)]
path = np.vstack([*legs, corners[-1]])

# The bands crowd towards the resonance, so the interval stops short of it.
curves = mri.track(family, mri.Interval(0.01, 0.6), path)
if cell.comm.rank == 0:
    print(curves.summary)

if __name__ == "__main__" and cell.comm.rank == 0:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    axes.plot(curves.positions, curves.eigenvalues, ".-")
    axes.grid(axis="x")
    axes.set_xticks(np.pi * np.array([0, 1, 2, 2 + 2**0.5]), "ΓXMΓ")
    axes.margins(x=0)
    axes.set(ylim=(0, 0.6), ylabel="frequency fa/c", title="Bands of dispersive rods")
    axes.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "photonic_crystal.png", dpi=90)

"""The damped vibrations of a polymer cantilever, whose modulus follows a fractional Zener law.

T(f) = E(f)K − ρ(2πf)²M. A `mri.Split` joins the real matrices with any Python function for E.
For either build of DOLFINx: `[mpirun -n 2] python examples/viscoelastic_beam.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import mri

comm = MPI.COMM_WORLD
length, depth, density, poisson = 0.3, 0.01, 1200.0, 0.35  # SI units
# A Split takes whole matrices, so each rank assembles its own copy.
beam = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (length, depth)], (60, 2))
V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
free = np.repeat(V.tabulate_dof_coordinates()[:, 0] > 1e-9, 2)  # clamped at x = 0

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
plane_stress = inner(sym(grad(u)), sym(grad(v))) + poisson / (1 - poisson) * inner(div(u), div(v))
K, M = (
    fem.assemble_matrix(mri.compile_form(form)).to_scipy().tocsr()[free][:, free]
    for form in (plane_stress / (1 + poisson) * dx, inner(u, v) * dx)
)


def modulus(f):
    memory = (-2j * np.pi * f * 1e-3) ** 0.6  # time goes as exp(−2πift)
    return (1e9 + 3e9 * memory) / (1 + memory)


problem = mri.Split([K, M], [modulus, lambda f: -density * (2 * np.pi * f) ** 2])
result = mri.solve(problem, mri.Rectangle(5 - 150j, 900 + 10j), comm=comm)
loss = -(result.eigenvalues**2).imag / (result.eigenvalues**2).real
if comm.rank == 0:
    print(result.table(loss=loss), result.summary, sep="\n")

if __name__ == "__main__":
    from matplotlib.figure import Figure

    shapes = np.zeros((len(free), len(loss)), complex)
    shapes[free] = np.concatenate(comm.allgather(result.eigenvectors))
    if comm.rank == 0:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        f = np.geomspace(5, 2000, 200)
        left.semilogx(f, -modulus(f).imag / modulus(f).real, "0.5", label="material, at real f")
        x, y, _ = V.tabulate_dof_coordinates().T
        axis = np.flatnonzero(np.isclose(y, depth / 2))
        axis = axis[np.argsort(x[axis])]
        for value, factor, w in zip(result.eigenvalues.real, loss, shapes[1::2].T, strict=True):
            left.plot(value, factor, "o", label=f"{value:.1f} Hz")
            right.plot(x[axis], (w[axis] / w[axis[-1]]).real)
        left.set(xlabel="f (Hz)", title="Loss factor")
        left.legend()
        right.set(xlabel="x (m)", title="Deflection")
        figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "viscoelastic_beam.png", dpi=90)

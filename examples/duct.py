"""The damped resonances of a duct that is rigid at x = 0 and ends in a sprung piston at x = 1.

p″ + k²p = 0, with p′ = ikp/ζ(k) at the piston, whose impedance ζ depends on the wavenumber k.
For either build of DOLFINx. Run as `[mpirun -n 2] python examples/duct.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import mri

comm = MPI.COMM_WORLD
duct = mesh.create_unit_interval(comm, 200)
V = fem.functionspace(duct, ("Lagrange", 3))
end = mesh.locate_entities_boundary(duct, 0, lambda x: np.isclose(x[0], 1))
piston = ufl.ds(1, domain=duct, subdomain_data=mesh.meshtags(duct, 0, end, 1))

p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
k = fem.Constant(duct, default_scalar_type(1))
resistance, mass, stiffness = 0.4, 0.3, 15.0
impedance = resistance - 1j * (mass * k - stiffness / k)  # time goes as exp(−iωt)
a = (ufl.inner(ufl.grad(p), ufl.grad(q)) - k**2 * ufl.inner(p, q)) * ufl.dx
a -= 1j * k / impedance * ufl.inner(p, q) * piston

problem = mri.Form(a, k)
result = mri.solve(problem, mri.Rectangle(1 - 0.6j, 17 + 0.1j))  # ζ = 0 at 7.04 − 0.67i
modes = problem.functions(result)
if comm.rank == 0:
    print(result)

if __name__ == "__main__":
    from matplotlib.figure import Figure

    owned = V.dofmap.index_map.size_local
    x = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned, 0]))
    sizes = [np.concatenate(comm.allgather(np.abs(mode.x.array[:owned]))) for mode in modes]
    if comm.rank == 0:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        for i, (value, size) in enumerate(zip(result.eigenvalues, sizes, strict=True)):
            left.plot(value.real, value.imag, "o")
            right.plot(np.sort(x), i + 1 + 0.8 * size[np.argsort(x)] / size.max())
        left.axhline(0, color="0.6", linewidth=0.8)
        left.set(xlabel="Re k", ylabel="Im k", title="Resonances")
        right.set(xlabel="x", ylabel="mode", title="|p|")
        figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "duct.png", dpi=90)

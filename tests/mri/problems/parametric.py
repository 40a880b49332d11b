"""Run as a script: derivatives, normalisation and curves of a form that is not symmetric."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import mri

line = mesh.create_unit_interval(MPI.COMM_WORLD, 220)
space = fem.functionspace(line, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]
z, speed, lag = (fem.Constant(line, default_scalar_type(value)) for value in (1, 2, 0.01))
ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
mass = inner(u, v) * dx
a = (inner(grad(u), grad(v)) + speed**2 * x * inner(u.dx(0), v)) * dx - z * ufl.exp(lag * z) * mass
problem = mri.Form(a, z, fem.dirichletbc(default_scalar_type(0), ends, space))
region = mri.Interval(1, 60)

result = mri.solve(problem, region, left=True, inner=mass)
norms = [fem.assemble_scalar(mri.compile_form(inner(w, w) * dx)) for w in problem.functions(result)]
errors = {"number": len(norms), "norm": np.abs(line.comm.allreduce(np.array(norms)) - 1).max()}
for name, constant in {"speed": speed, "lag": lag}.items():
    slopes, p = mri.sensitivity(problem, result, constant), constant.value.real.item()

    def family(value, constant=constant):
        constant.value = value
        return problem

    values = mri.track(family, region, p * np.array([0.98, 0.99, 1.01, 1.02])).eigenvalues
    constant.value = p
    errors[name] = np.abs([1, -8, 8, -1] @ values / (0.12 * p) / slopes - 1).max()
if line.comm.rank == 0:
    print(json.dumps(errors))

"""The lowest modes of a rectangular membrane with a fixed rim: 37,349 unknowns."""

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import mri
from benchmarks.forms import Model, fixed, prepare
from benchmarks.runs import Run
from benchmarks.slepc import Settings

SEARCHES = {
    20: (mri.Interval(0, 247), Settings("ghep", 123, 20, 50, 1e-8, "nd")),
    500: (mri.Interval(0, 5040), Settings("ghep", (0, 5040), 40, 80, 1e-10, "nd")),
}
"""For each number of modes, the interval that holds them and SLEPc's best settings."""


def model(modes: int) -> Model:
    sheet = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1.3137, 1)], (110, 84))
    space = fem.functionspace(sheet, ("Lagrange", 2))
    u, v = TrialFunction(space), TestFunction(space)
    terms = {0: inner(grad(u), grad(v)) * dx, 1: -inner(u, v) * dx}
    return Model(terms, fixed(space), *SEARCHES[modes])


def job(side: str, modes: int) -> Run:
    return prepare(side, model(modes))

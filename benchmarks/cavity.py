"""A damped three-dimensional room with absorbing walls: K + i k C − k² M, as three matrices."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl

import mri
from benchmarks import slepc
from benchmarks.runs import Answer, Run, combination, ours, theirs

REGION = mri.Rectangle(2 - 0.2j, 9.75 + 1.2j)
SETTINGS = {
    "slepc": (5.9 + 0.5j, 24, 48, 1e-10, slepc.AUTOMATIC),
    "slepc-tuned": (7.45 + 0.3j, 23, 56, 1e-8, slepc.METIS),
}
"""The target, nev, ncv, tolerance and ordering. When tuned, SLEPc is given the region too."""


def coefficients(cells: tuple[int, int, int]) -> list[sp.csr_array]:
    """In ascending powers of k. The forms are real, so that either build can assemble them."""
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [np.zeros(3), np.array([1.1, 0.93, 0.76])], cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(mesh)
    admittance = 0.02 + 0.15 * x[0] * x[1]
    matrices = []
    for factor, form in [
        (1, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx),
        (1j, admittance * ufl.inner(u, v) * ufl.ds),
        (-1, ufl.inner(u, v) * ufl.dx),
    ]:
        matrix = dolfinx.fem.petsc.assemble_matrix(mri.compile_form(form))
        matrix.assemble()
        matrices.append(factor * sp.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size))
        matrix.destroy()
    return matrices


def job(side: str, cells: tuple[int, int, int] = (22, 19, 15)) -> Run:
    """The default mesh gives 54,405 unknowns. Each side holds the matrices in its own format."""
    if side == "mri":
        problem = mri.Polynomial(coefficients(cells))
        return lambda: ours(problem, REGION)
    matrices = [slepc.symmetric(matrix) for matrix in coefficients(cells)]
    region = slepc.rectangle(*REGION.bounds()) if side == "slepc-tuned" else None

    def run() -> Answer:
        pairs = slepc.toar(matrices, *SETTINGS[side], region)
        return theirs(pairs, REGION, lambda z, w: combination(matrices, [1, z, z**2], w))

    return run

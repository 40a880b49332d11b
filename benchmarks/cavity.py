"""A damped three-dimensional room: K + i k C − k² M, with absorbing walls, as a UFL form."""

from typing import Any

import dolfinx
import numpy as np
import ufl

import mri

REGION = mri.Rectangle(2 - 0.2j, 9.75 + 1.2j)
TUNED = (7.45 + 0.3j, 23, 56, 1e-8)
"""The target, nev, ncv and tolerance with which SLEPc, given the region, was quickest."""


def parts(comm: Any, cells: tuple[int, int, int] = (22, 19, 15)) -> list[Any]:
    """The forms of the three coefficients, in ascending powers of k. P2 gives 54,405 unknowns."""
    mesh = dolfinx.mesh.create_box(comm, [np.zeros(3), np.array([1.1, 0.93, 0.76])], cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(mesh)
    admittance = 0.02 + 0.15 * x[0] * x[1]
    return [
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        1j * admittance * ufl.inner(u, v) * ufl.ds,
        -ufl.inner(u, v) * ufl.dx,
    ]

"""The lowest ten modes of a seven-point Laplacian in a box, by algebraic multigrid."""

from functools import reduce

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import mri
from benchmarks import slepc
from benchmarks.runs import Run, combination, ours, theirs

MODES = 10
LENGTHS = (1.17, 1.0, 0.83)
SETTINGS = (6, 1e-7)
"""LOBPCG's block size and tolerance."""


def job(side: str, points: int = 100) -> Run:
    """There are `points` unknowns along each side."""
    stencil = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    weights = ((points + 1) / np.array(LENGTHS)) ** 2
    matrix = sp.csr_array(reduce(sp.kronsum, [weight * stencil for weight in weights]))
    line = 4 * np.sin(np.arange(1, MODES + 2) * np.pi / (2 * points + 2)) ** 2
    exact = np.sort(reduce(np.add.outer, np.outer(weights, line)), axis=None)
    region = mri.Interval(0, exact[MODES - 1 : MODES + 1].mean())
    if side == "mri":
        PETSc.Options()["pc_type"] = "gamg"
        problem = mri.Polynomial([matrix, -sp.eye_array(points**3, format="csr")])
        return lambda: ours(problem, region)
    operator = slepc.symmetric(matrix)
    return lambda: theirs(
        slepc.lobpcg(operator, MODES, *SETTINGS),
        region,
        lambda z, w: combination([operator], [1], w) - z.real * w.array_r,
    )

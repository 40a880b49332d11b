"""The lowest modes of a steel block that is clamped at one end: K − z M, as two matrices."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

import mri
from benchmarks import slepc
from benchmarks.everyday import solid
from benchmarks.runs import Answer, Run, combination, ours, theirs

SIZE = (0.6, 0.33, 0.21)
TOPS = {21: 2.6e9, 96: 1e10}
"""For each number of modes, a squared angular frequency that has so many below it."""


def coefficients(cells: tuple[int, int, int]) -> list[sp.csr_array]:
    """K and M, without the clamped unknowns. For one rank."""
    space, *forms = solid(SIZE, cells)
    clamped = np.isclose(space.tabulate_dof_coordinates()[:, 0], 0)
    free = np.flatnonzero(~clamped.repeat(3))
    whole = (fem.assemble_matrix(mri.compile_form(form)).to_scipy().tocsr() for form in forms)
    return [sp.csr_array(matrix[free][:, free]) for matrix in whole]


def job(side: str, modes: int, nearest: bool, cells: tuple[int, int, int] = (26, 14, 9)) -> Run:
    """The default mesh gives 85,956 unknowns. Each side holds the matrices in its own format."""
    interval = mri.Interval(0, TOPS[modes])
    if side == "mri":
        stiffness, mass = coefficients(cells)
        problem = mri.Polynomial([stiffness, -mass])
        return lambda: ours(problem, mri.Nearest(0, modes) if nearest else interval)
    a, b = map(slepc.symmetric, coefficients(cells))
    tuned = slepc.Settings("symmetric", TOPS[modes] / 2, modes, 2 * modes + 8, 1e-8, slepc.METIS)

    def run() -> Answer:
        start = a.createVecRight()
        start.array[:] = np.random.default_rng(0).standard_normal(start.local_size)
        pairs = slepc.krylov_schur(a, b, tuned, start)
        return theirs(pairs, interval, lambda z, w: combination([a, b], [1, -z], w))

    return run

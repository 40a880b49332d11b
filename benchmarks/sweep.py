"""`mri.track` against separate searches, on a membrane whose sides' ratio is swept.

Run as `python -m benchmarks.sweep`. Each branch is checked against the exact curves, which cross.
"""

import statistics
import time

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from ufl import TestFunction, TrialFunction, dx, inner

import mri
from benchmarks.forms import fixed

RATIOS, REGION, REPEATS = np.linspace(0.7, 1.42, 25), mri.Interval(0, 210), 3


def main() -> None:
    square = mesh.create_unit_square(MPI.COMM_WORLD, 70, 70)
    space = fem.functionspace(square, ("Lagrange", 2))
    u, v = TrialFunction(space), TestFunction(space)
    z, ratio = (fem.Constant(square, default_scalar_type(1)) for _ in range(2))
    stiffness = ratio * inner(u.dx(0), v.dx(0)) + inner(u.dx(1), v.dx(1)) / ratio
    problem = mri.Form((stiffness - z * inner(u, v)) * dx, z, fixed(space))

    def family(value: float) -> mri.Form:
        ratio.value = value
        return problem

    tracked, separate = [], []
    for _ in range(REPEATS):
        start = time.perf_counter()
        curves = mri.track(family, REGION, RATIOS)
        middle = time.perf_counter()
        results = [mri.solve(family(value), REGION) for value in RATIOS]
        tracked.append(middle - start)
        separate.append(time.perf_counter() - middle)
    squares, ratios = (np.pi * np.arange(1, 9)) ** 2, curves.parameters[:, None, None]
    exact = (ratios * squares + squares[:, None] / ratios).reshape(len(ratios), -1)
    errors = np.nanmax(np.abs(curves.eigenvalues[:, :, None] / exact[:, None] - 1), axis=0)
    print(f"{problem.unknowns} unknowns. {curves}")
    print(f"Each branch is within {errors.min(axis=1).max():.0e} of one exact curve.")
    for name, times, each in (("track", tracked, curves.results), ("separate", separate, results)):
        costs = np.sum([(result.factorizations, result.solves) for result in each], axis=0)
        print(
            "{}: {:.2f} s, {} factorizations, {} solves".format(
                name, statistics.median(times), *costs
            )
        )


if __name__ == "__main__":
    main()

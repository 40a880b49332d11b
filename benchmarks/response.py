"""`mri.response` at 1,000 frequencies, against a factorization at each.

Run as `python -m benchmarks.response CASE`, in that case's environment. It prints a line of JSON
with the process time of each side, from the matrices on. The rival is timed at a sample of the
frequencies, where the two sides must agree.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.sparse.linalg import splu
from ufl import TestFunction, TrialFunction, ds, dx, grad, inner

import mri
from benchmarks import everyday
from benchmarks.cases import RESPONSES

_POINTS, _TIMED = 1000, 10

Model = tuple[mri.Split, Any, Any]
"""The problem, the load and the frequencies."""


def beam() -> Model:
    """The everyday damped beam, with fractional damping too, and a force at its last unknown."""
    model = everyday.damped()
    matrices = [_matrix(term) for term in model.terms.values()]
    free = np.setdiff1d(np.arange(matrices[0].shape[0]), model.bcs[0].dof_indices()[0])
    functions = [lambda w: 1 + 0.05 * (1j * w / 5e3) ** 0.6, lambda w: 1j * w, lambda w: -w * w]
    problem = mri.Split([matrix[free][:, free] for matrix in matrices], functions)
    return problem, np.eye(1, len(free), len(free) - 1)[0], np.linspace(60, 60000, _POINTS)


def room() -> Model:
    """A point source in a room of 18,225 unknowns with absorbing walls, over 40 modes."""
    rectangle = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1.2, 1)], (67, 67))
    space = fem.functionspace(rectangle, ("Lagrange", 2))
    u, v = TrialFunction(space), TestFunction(space)
    forms = inner(grad(u), grad(v)) * dx, inner(u, v) * ds, inner(u, v) * dx
    problem = mri.Split(map(_matrix, forms), [1, lambda k: 0.01j * k, lambda k: -k * k])
    distances = np.linalg.norm(space.tabulate_dof_coordinates() - [0.21, 0.13, 0], axis=1)
    return problem, 1.0 * (distances == distances.min()), np.linspace(0.5, 18.9, _POINTS)


def _matrix(form: Any) -> sp.csr_array:
    matrix = fem.assemble_matrix(mri.compile_form(form)).to_scipy()
    return sp.csr_array(matrix.tocsr().real, copy=True)


def by_splu(load: Any) -> Callable[[Any], Any]:
    return lambda matrix: splu(sp.csc_array(matrix)).solve(load + 0j)


def by_mumps(load: Any) -> Callable[[Any], Any]:
    """LDLᵀ with METIS's ordering, whose analysis is made once."""
    operator, factors = PETSc.Mat(), PETSc.PC().create()

    def solve(matrix: Any) -> Any:
        entries = matrix.indptr, matrix.indices, matrix.data
        if operator:
            operator.setValuesCSR(*entries)
            operator.assemble()
        else:
            operator.createAIJ(matrix.shape, csr=entries)
            operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            operator.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            factors.setOperators(operator)
            factors.setType("cholesky")
            factors.setFactorSolverType("mumps")
            factors.getFactorMatrix().setMumpsIcntl(7, 5)
        factors.setUp()
        solution, side = operator.createVecs()
        side.array[:] = load
        factors.apply(side, solution)
        return solution.array.copy()

    return solve


def measure(name: str) -> dict[str, Any]:
    case = RESPONSES[name]
    problem, load, points = {"beam": beam, "room": room}[case.model]()
    start = time.process_time()
    response = mri.response(problem, load, points)
    seconds = time.process_time() - start
    solve = {"MUMPS": by_mumps, "splu": by_splu}[case.rival](load)
    chosen = np.linspace(0, _POINTS - 1, _TIMED - 2).astype(int)
    chosen = np.append(chosen, np.argsort(np.abs(response.values))[[0, -1]])
    matrices = [problem(z).sorted_indices() for z in points[chosen]]
    solve(matrices[0])
    start = time.process_time()
    exact = np.array([load @ solve(matrix) for matrix in matrices])
    theirs = (time.process_time() - start) * _POINTS / _TIMED
    error = np.abs(response.values[chosen] / exact - 1).max()
    if error > 1e-6 or not response.converged:
        raise SystemExit(f"{name}: the sides differ by {error:.0e}. {response.summary}")
    return {
        "seconds": seconds,
        "rival_seconds": theirs,
        "error": error,
        "unknowns": len(load),
        "factorizations": response.factorizations,
        "solves": response.solves,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=RESPONSES)
    name = parser.parse_args().case
    print(json.dumps({"case": name, **measure(name)}), flush=True)


if __name__ == "__main__":
    main()

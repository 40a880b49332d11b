"""SLEPc's solvers on the benchmark problems. Each returns (eigenvalues, vectors, counts)."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev
from petsc4py import PETSc
from slepc4py import SLEPc

Pairs = tuple[list[complex], list[Any], dict[str, int]]


def interpolation(
    assemble: Callable[[float], Any],
    a: float,
    b: float,
    degree: int,
    nev: int,
    ncv: int,
    tol: float,
    ordering: int,
) -> Pairs:
    """Chebyshev interpolation of T on [a, b], then TOAR with shift and invert."""
    nodes = chebyshev.chebpts1(degree + 1)
    samples = [assemble((a + b) / 2 + (b - a) / 2 * x) for x in nodes]
    coefficients = []
    for weights in np.linalg.inv(chebyshev.chebvander(nodes, degree)):
        coefficient = samples[0].duplicate()
        for weight, sample in zip(weights, samples, strict=True):
            coefficient.axpy(weight, sample, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        coefficients.append(coefficient)
    values, vectors, counts = toar(
        coefficients, 0.0, nev, ncv, tol, ordering, rectangle(-1, 1), SLEPc.PEP.Basis.CHEBYSHEV1
    )
    return [(a + b) / 2 + (b - a) / 2 * x for x in values], vectors, counts


def rectangle(lower: complex, upper: complex) -> Any:
    region = SLEPc.RG().create()
    region.setType("interval")
    region.setIntervalEndpoints(lower.real, upper.real, lower.imag, upper.imag)
    return region


def toar(
    matrices: Sequence[Any],
    target: complex,
    nev: int,
    ncv: int,
    tol: float,
    ordering: int,
    region: Any = None,
    basis: Any = SLEPc.PEP.Basis.MONOMIAL,
) -> Pairs:
    """A polynomial problem. Eigenvalues outside a `region` from `rectangle` are passed over."""
    pep = SLEPc.PEP().create()
    pep.setOperators(matrices)
    pep.setType("toar")
    pep.setBasis(basis)
    if region is not None:
        pep.setRG(region)
    transform = pep.getST()
    transform.setType("sinvert")
    transform.setMatStructure(
        PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        if basis == SLEPc.PEP.Basis.CHEBYSHEV1
        else PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
    )
    _direct(transform.getKSP(), ordering)
    return _run(pep, matrices[0], target, nev, ncv, tol)


def nleigs_gun(matrices: Sequence[Any], nev: int, ncv: int, tol: float, ordering: int) -> Pairs:
    """NLEIGS with the polygon and target that SLEPc's authors use for the gun cavity."""

    def polynomial(*coefficients: complex) -> Any:
        function = SLEPc.FN().create()
        function.setType("rational")
        function.setRationalNumerator(coefficients)
        return function

    def root(shift: float) -> Any:
        outer, function = SLEPc.FN().create(), SLEPc.FN().create()
        outer.setType("sqrt")
        outer.setScale(1, 1j)
        function.setType("combine")
        function.setCombineChildren(SLEPc.FN.CombineType.COMPOSE, polynomial(1, -shift), outer)
        return function

    nep = SLEPc.NEP().create()
    functions = [polynomial(1), polynomial(-1, 0), root(0), root(108.8774**2)]
    nep.setSplitOperator(matrices, functions, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    nep.setType("nleigs")
    nep.getRG().setType("polygon")
    nep.getRG().setPolygonVertices([12500 - 1j, 120500 - 1j, 120500 + 30000j, 70000 + 30000j])
    for ksp in nep.getNLEIGSKSPs():
        _direct(ksp, ordering)
    return _run(nep, matrices[0], 65000, nev, ncv, tol)


def _direct(ksp: Any, ordering: int) -> None:
    PETSc.Options()["mat_mumps_icntl_7"] = ordering
    ksp.setOptionsPrefix(None)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")


def _run(solver: Any, like: Any, target: complex, nev: int, ncv: int, tol: float) -> Pairs:
    solver.setTarget(target)
    solver.setWhichEigenpairs(solver.Which.TARGET_MAGNITUDE)
    solver.setDimensions(nev, ncv)
    solver.setTolerances(tol, 30)
    PETSc.Log.begin()
    solver.solve()
    vectors = [like.createVecRight() for _ in range(solver.getConverged())]
    values = [complex(solver.getEigenpair(i, vector)) for i, vector in enumerate(vectors)]
    counts = {
        name: MPI.COMM_WORLD.bcast(PETSc.Log.Event(event).getPerfInfo()["count"])
        for name, event in [("factorizations", "MatCholFctrNum"), ("solves", "MatSolve")]
    }
    return values, vectors, counts

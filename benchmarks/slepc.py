"""SLEPc's solvers on the benchmark problems. Each returns (eigenvalues, vectors, counts)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from petsc4py import PETSc
from slepc4py import SLEPc  # type: ignore[import-untyped]

Pairs = tuple[list[complex], list[Any], dict[str, int]]

AMF, METIS, AUTOMATIC = 2, 5, 7
"""MUMPS's orderings."""


class Settings(NamedTuple):
    kind: str
    """For A x = z B x: "ghep" if both are symmetric and B is definite, "symmetric" for LDLᵀ factors
    without B's inner product, which can be quicker even then, and "general" for LU factors."""
    target: complex | tuple[float, float]
    """The shift, or the interval for spectrum slicing, where nev and ncv are those of one shift."""
    nev: int
    ncv: int
    tol: float
    ordering: int | str
    """One of MUMPS's, or the name of one for PETSc's own factorization, which does not pivot."""


def symmetric(rows: sp.csr_array) -> Any:
    """A symmetric matrix as PETSc's."""
    csr = rows.indptr, rows.indices, rows.data.astype(PETSc.ScalarType)
    matrix = PETSc.Mat().createAIJ(rows.shape, csr=csr)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def krylov_schur(a: Any, b: Any, settings: Settings, start: Any) -> Pairs:
    """A x = z B x by shift and invert, for matrices of one pattern."""
    kind, target, nev, ncv, tol, ordering = settings
    for matrix in (a, b):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind != "general")
    eps = SLEPc.EPS().create()
    eps.setType("krylovschur")
    eps.setOperators(a, b)
    eps.setProblemType(eps.ProblemType.GHEP if kind == "ghep" else eps.ProblemType.GNHEP)
    eps.setInitialSpace(start)
    eps.setPurify(False)  # It would cost a solve for each vector.
    transform = eps.getST()
    transform.setType("sinvert")
    transform.setMatStructure(PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    if isinstance(target, tuple):
        eps.setInterval(*target)
        eps.setWhichEigenpairs(eps.Which.ALL)
        eps.setKrylovSchurDimensions(nev, ncv)
        eps.setTolerances(tol)
        _direct(eps.getKrylovSchurKSP(), ordering)
        return _solve(eps, a)
    _direct(transform.getKSP(), ordering, "lu" if kind == "general" else "cholesky")
    return _run(eps, a, target, nev, ncv, tol)


def quadratic(matrices: Sequence[Any], settings: Settings) -> Pairs:
    """A symmetric quadratic problem, with z scaled so that the target has modulus 1."""
    _, target, nev, ncv, tol, ordering = settings
    assert not isinstance(target, tuple)
    for matrix in matrices:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return toar(matrices, target, nev, ncv, tol, ordering, scale=abs(target))


def lobpcg(matrix: Any, nev: int, block: int, tol: float) -> Pairs:
    """The lowest eigenvalues of a definite matrix, with algebraic multigrid."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    eps = SLEPc.EPS().create()
    eps.setOperators(matrix)
    eps.setProblemType(eps.ProblemType.HEP)
    eps.setType("lobpcg")
    eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
    eps.setDimensions(nev)
    eps.setLOBPCGBlockSize(block)
    eps.setTolerances(tol, 1000)
    eps.getST().setType("precond")
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("gamg")
    return _solve(eps, matrix)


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
    ordering: int | str,
    region: Any = None,
    basis: Any = SLEPc.PEP.Basis.MONOMIAL,
    scale: float | None = None,
) -> Pairs:
    """A polynomial problem. Eigenvalues outside a `region` from `rectangle` are passed over."""
    pep = SLEPc.PEP().create()
    pep.setOperators(matrices)
    pep.setType("toar")
    pep.setBasis(basis)
    if scale is not None:
        pep.setScale(pep.Scale.SCALAR, scale)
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


def _direct(ksp: Any, ordering: int | str, kind: str = "cholesky") -> None:
    ksp.setOptionsPrefix(None)
    ksp.setType("preonly")
    ksp.getPC().setType(kind)
    if isinstance(ordering, str):
        ksp.getPC().setFactorSolverType("petsc")
        ksp.getPC().setFactorOrdering(ordering)
    else:
        PETSc.Options()["mat_mumps_icntl_7"] = ordering
        ksp.getPC().setFactorSolverType("mumps")


def _run(solver: Any, like: Any, target: complex, nev: int, ncv: int, tol: float) -> Pairs:
    solver.setTarget(target)
    solver.setWhichEigenpairs(solver.Which.TARGET_MAGNITUDE)
    solver.setDimensions(nev, ncv)
    solver.setTolerances(tol, 30)
    return _solve(solver, like)


def _solve(solver: Any, like: Any) -> Pairs:
    PETSc.Log.begin()
    solver.solve()
    vectors = [like.createVecRight() for _ in range(solver.getConverged())]
    values = [complex(solver.getEigenpair(i, vector)) for i, vector in enumerate(vectors)]

    def count(*events: str) -> int:
        return MPI.COMM_WORLD.bcast(sum(PETSc.Log.Event(e).getPerfInfo()["count"] for e in events))

    factorizations = count("MatCholFctrNum", "MatLUFactorNum")
    return values, vectors, {"factorizations": factorizations, "solves": count("MatSolve")}

"""`mri.solve`: check the arguments, set up the workers, and assemble the result."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from mri.errors import IncompleteWarning, InputError, NotFiniteError
from mri.linalg.factor import wants_inexact
from mri.linalg.graph import is_thin
from mri.linalg.rows import Rows
from mri.linalg.scaling import condition
from mri.parallel import Array, Comm
from mri.problems.function import MatrixFunction
from mri.problems.protocol import Problem
from mri.problems.split import Split, SplitRows
from mri.regions import HalfPlane, Interval, Region
from mri.result import Result
from mri.search import loop
from mri.search.check import kernels
from mri.search.check.determinant import Determinant
from mri.search.check.inertia import Inertia
from mri.search.finders.interpolation import Snapshots
from mri.search.finders.projection.subspace import Subspace
from mri.search.findings import Verdict
from mri.search.halfplane import Entries
from mri.search.identity import identify
from mri.search.ledger import Ledger, Progress
from mri.search.mirror import lead
from mri.search.model.large import Large
from mri.search.model.sources import Samples
from mri.search.model.terms import Terms
from mri.search.piece import Piece
from mri.search.plan import Conclusion, Plan
from mri.search.restart import Restart
from mri.search.routes.dense import Finish
from mri.search.routes.partitions import Partitions
from mri.surrogate import Surrogate

T = TypeVar("T")

_SMALL, _SMALL_SOLVER = 400, 64
"""Empirical: up to so many unknowns T, or a `Solver`'s inverse, is cheapest as a dense matrix."""
_COUNTS = ("auto", "inertia", "winding", "probes")
_METHODS = ("auto", "interpolation", "projection")


def solve(
    problem: Any,
    region: Region,
    tol: float = 1e-10,
    budget: int | None = None,
    seed: int = 0,
    *,
    count: str = "auto",
    method: str = "auto",
    comm: Comm | None = None,
    groups: int | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Find every eigenpair T(λ)w = 0 with λ in `region`. Collective.

    Parameters
    ----------
    problem
        A function from z to a NumPy, SciPy-sparse or PETSc matrix, or a `Split`, `Polynomial`,
        `Form` or `Solver`. It is evaluated only in the region, and at floats if that is real.
    region
        Where to search. The boundary belongs to it.
    tol
        The bound on each pair's backward error, and on its eigenvalue's relative error,
        unless rounding errors in T allow no such accuracy.
    budget
        The most factorizations to make.
    seed
        The seed of the random probes.
    count
        How to confirm the number of eigenvalues. "auto" counts where that is cheap and known to
        be valid. "inertia" is your promise that T is Hermitian on a real `Interval` and that its
        eigenvalues all cross zero the same way. "winding" uses det T whatever it costs, and
        "probes" counts nothing.
    method
        How eigenvalues are found; one checker judges them all. "interpolation" is greedy minimal
        rational interpolation of T(z)⁻¹V, and needs only solves. "projection" needs the matrix,
        and far fewer factorizations. "auto" takes the first for a large `Solver` and the second
        for a large matrix, and treats a small problem as a dense one, as does "projection".
    comm
        The ranks over which to spread NumPy or SciPy matrices, of which each has a whole copy.
        Other problems bring their own communicator.
    groups
        How many groups of ranks factorize at different points at once. It must divide the
        number of ranks. The default is 2 for 2D-like problems on an even number of ranks, else 1.
    checkpoint
        A folder in which to save the search as it goes, and from which to continue it.
    progress
        Called often, on every rank, with the state of the search.

    Returns
    -------
    Result
        If its `completeness` is "incomplete", an `IncompleteWarning` gives the reason.
    """
    _check(region, tol, budget, seed, count, method)
    with ExitStack() as stack:
        stack.enter_context(_one_blas_thread())
        problem = _adapt(problem, region, comm)
        layout, bare = problem.layout, not problem.has_matrix
        if bare and (
            isinstance(region, HalfPlane)
            or count in ("inertia", "winding")
            or method == "projection"
        ):
            raise InputError(
                "a half-plane, a count or projection needs the matrix T(z), which a Solver lacks"
            )
        _check_groups(groups, layout.comm.size)
        plan = Plan(float(tol), int(seed), count, _route(problem, method))
        restart = None
        if checkpoint is not None:
            identity = _somewhere_finite(lambda: identify(problem, region, plan.seed))
            restart = stack.enter_context(
                Restart(Path(checkpoint), layout, identity, plan.tol, count, plan.route == "dense")
            )
        ledger = Ledger(layout, budget, progress, restart)
        ledger.extra = int(bare and restart is not None)  # The solve that identified it.
        counters = (
            (None, None) if bare else (Inertia(problem, ledger), Determinant(problem, ledger))
        )
        bounded, flaw = region, ""
        if isinstance(region, HalfPlane):
            workers = ledger, counters[1], Entries(problem, ledger)
            bounded, flaw = lead(layout.comm, workers, partial(plan.bound, region))
        rhs, helpers = _workers(stack, problem, Piece.whole(bounded), plan, ledger, groups)
        conclusion = lead(layout.comm, (ledger, *counters, *helpers), partial(plan.search, bounded))
    if flaw:
        conclusion = conclusion._replace(completeness="incomplete", reason=flaw)
    if conclusion.completeness == "incomplete" and problem.single:
        reason = f"T(z) comes in single precision, not double, and {conclusion.reason}"
        conclusion = conclusion._replace(reason=reason)
    result = _result(conclusion, region, ledger, rhs)
    if result.completeness == "incomplete":
        warnings.warn(result.summary, IncompleteWarning, stacklevel=2)
    return result


def _route(problem: Problem, method: str) -> str:
    if method == "interpolation":
        return method
    if problem.layout.dimension <= (_SMALL if problem.has_matrix else _SMALL_SOLVER):
        return "dense"
    return "projection" if problem.has_matrix else "interpolation"


def _workers(
    stack: ExitStack, problem: Problem, whole: Piece, plan: Plan, ledger: Ledger, groups: int | None
) -> tuple[Array, tuple[Any, ...]]:
    """The surrogate's right-hand side, and the objects by which the route works on all ranks."""
    layout, terms = problem.layout, None
    if plan.route == "dense":
        samples = Samples(problem, ledger)
        rhs = layout.gaussian(plan.seed, 1, range(1))[:, 0]
        if problem.has_matrix and ledger.notes.get("scaled probe"):
            rhs = rhs / _scales_of_format_3(problem, whole, ledger.notes)
        return rhs, (samples, Finish(samples, ledger, rhs))
    if problem.has_matrix:
        points = layout.comm.bcast(
            whole.generic(2, np.random.default_rng(0))[:1] + whole.spread(16)
        )
        sample = _first_finite(whole, points, problem.rows)
        terms = Terms(problem, sample, ledger.notes)
        groups = 1 if wants_inexact(layout.comm) else groups or _default_groups(layout.comm, sample)
        del sample
    large = stack.enter_context(closing(Large(problem, terms, ledger, plan.seed)))
    if terms is None or plan.route == "interpolation":
        snapshots = Snapshots(large, ledger, plan.seed, "samples" if terms is None else "responses")
        return snapshots.rhs, (snapshots, large)
    real = whole.region.is_real and terms.real
    space = stack.enter_context(
        closing(Subspace(terms, large, groups or 1, ledger, plan.seed, real))
    )
    partitions = None
    if space.groups > 1 and terms.exact is not None and ledger.budget is None:
        partitions = stack.enter_context(closing(Partitions(terms, space, ledger, plan.seed)))
    return space.rhs, (terms, space, large, partitions)


def _scales_of_format_3(problem: Problem, whole: Piece, notes: dict[str, Any]) -> Array:
    """Those of the rows, by which the surrogate in such a checkpoint has its probe divided."""
    points = whole.generic(2, np.random.default_rng(0)) + whole.generic(6, np.random.default_rng(1))
    samples = (
        whole.near(z, whole.radius / 20, problem.rows)[1] for z in problem.layout.comm.bcast(points)
    )
    return condition(problem.layout, [sp.csr_array(sample) for sample in samples], notes).left


def _first_finite(whole: Piece, points: list[complex], action: Callable[[complex], T]) -> T:
    """`action` at the first point where T is finite; it may overflow in a part of the region."""
    for z in points[:-1]:
        with suppress(NotFiniteError):
            return whole.near(z, whole.radius / 20, action)[1]
    return _somewhere_finite(lambda: whole.near(points[-1], whole.radius / 20, action)[1])


def _somewhere_finite(work: Callable[[], T]) -> T:
    try:
        return work()
    except NotFiniteError as error:
        raise InputError(str(error)) from error


def _check(region: Any, tol: Any, budget: Any, seed: Any, count: Any, method: Any) -> None:
    if not isinstance(region, Region):
        raise InputError(
            f"region must be one such as mri.Interval(a, b) or mri.Disk(c, r): {region!r}"
        )
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol must be a number between 0 and 1: {tol!r}")
    if budget is not None and (not isinstance(budget, Integral) or int(budget) < 1):
        raise InputError(f"budget must be a positive whole number, or None: {budget!r}")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number, not negative: {seed!r}")
    if count not in _COUNTS:
        raise InputError(f"count must be one of {', '.join(map(repr, _COUNTS))}: {count!r}")
    if method not in _METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, _METHODS))}: {method!r}")
    if count == "inertia" and not region.is_real:
        raise InputError('count="inertia" needs an Interval on the real axis')
    if count == "winding" and isinstance(region, Interval):
        raise InputError('count="winding" needs a region with an inside, not an Interval')
    if not isinstance(region, HalfPlane) and region.size < 1e-13 * max(map(abs, region.bounds())):
        raise InputError(f"{region} is too small for double precision to tell its points apart")


def _adapt(problem: Any, region: Region, comm: Comm | None) -> Problem:
    whole = Piece.sampling(region)
    points = whole.generic(1, np.random.default_rng(0))
    if isinstance(problem, Split):
        problem = SplitRows(problem, comm)
        _first_finite(
            whole, points + whole.spread(16 * (problem.degree is None)), problem.coefficients
        )
    if isinstance(problem, Problem):
        return problem
    if type(problem).__module__.startswith(("ufl", "dolfinx")):
        raise InputError("wrap a UFL form with its Constant: mri.Form(a, z, bcs)")
    if not callable(problem) or hasattr(problem, "shape"):
        raise InputError(
            "problem must be a function z -> matrix, or a Split, Polynomial, Form or Solver, "
            f"not {type(problem).__name__}"
        )
    return _first_finite(
        whole, points + whole.spread(16), lambda z: _finite(MatrixFunction(problem, z, comm), z)
    )


def _finite(problem: Problem, z: complex) -> Problem:
    problem.rows(z)
    return problem


def _check_groups(groups: Any, ranks: int) -> None:
    if groups is not None and (
        not isinstance(groups, Integral) or int(groups) < 1 or ranks % int(groups)
    ):
        raise InputError(f"groups must divide the number of ranks, {ranks}, but is {groups!r}")


def _default_groups(comm: Comm, sample: Rows) -> int:
    """Two where factors are small and a distributed solver gains least; each group has its own."""
    return 2 if comm.size % 2 == 0 and is_thin(comm, sp.csr_array(sample)) else 1


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Threads fight with ranks for the cores, and slow the many small dense operations down."""
    with ExitStack() as stack:
        if not any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL")):
            try:
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(1, "blas"))
            except ImportError:
                pass
        yield


def _result(conclusion: Conclusion, region: Region, ledger: Ledger, rhs: Any) -> Result:
    found = loop.merge(
        ledger.findings,
        conclusion.chosen,
        Verdict(conclusion.reason * (conclusion.completeness == "incomplete")),
    )
    copies = [e.multiplicity for e in found.eigenvalues]
    values = np.array([e.value for e in found.eigenvalues], complex)
    errors = np.maximum([e.error for e in found.eigenvalues], region.distance(values))
    return Result(
        eigenvalues=np.repeat(region.nearest(values), copies),
        eigenvectors=found.vectors,
        residuals=found.residuals,
        errors=np.repeat(errors, copies),
        completeness=conclusion.completeness,
        reason=conclusion.reason,
        rejected=tuple(found.rejected),
        surrogate=Surrogate(tuple(found.patches), rhs),
        region=region,
        samples=np.array(ledger.samples),
        factorizations=ledger.factorizations,
        solves=ledger.solves,
        unknowns=ledger.layout.size,
        comm=ledger.layout.comm,
        defective=np.repeat(np.array([e.defective for e in found.eigenvalues], bool), copies),
        kernels=tuple(
            (region.nearest(value).item(), dimension)
            for value, dimension, _ in kernels.known(ledger.notes)
            if region.distance(value) <= 1e-9 * region.size
        ),
    )

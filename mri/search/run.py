"""One search of one region: set up the workers, let rank 0 lead them, and assemble the result."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, NotFiniteError
from mri.linalg.factor import wants_inexact
from mri.linalg.graph import is_thin
from mri.linalg.rows import Rows
from mri.linalg.scaling import condition
from mri.parallel import Array, Comm
from mri.problems.protocol import Problem
from mri.regions import HalfPlane, Region
from mri.result import Result
from mri.search import loop
from mri.search.check import kernels
from mri.search.check.determinant import Determinant
from mri.search.check.inertia import Inertia
from mri.search.finders.interpolation import Snapshots
from mri.search.finders.projection.scout import distances
from mri.search.finders.projection.subspace import Subspace
from mri.search.findings import Verdict
from mri.search.halfplane import Entries
from mri.search.identity import identify
from mri.search.ledger import Ledger, Progress
from mri.search.memory import Memory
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


class Options(NamedTuple):
    """Those of `mri.solve` that a single search needs, once they have been checked."""

    tol: float
    budget: int | None
    seed: int
    count: str  # type: ignore[assignment]
    method: str
    groups: int | None
    checkpoint: str | Path | None
    progress: Callable[[Progress], None] | None


def search(problem: Problem, region: Region, options: Options, memory: Memory | None) -> Result:
    """Collective."""
    tol, budget, seed, count, method, groups, checkpoint, progress = options
    layout, bare = problem.layout, not problem.has_matrix
    with ExitStack() as stack:
        plan = Plan(tol, seed, count, _route(problem, method))
        restart = None
        if checkpoint is not None:
            identity = _somewhere_finite(lambda: identify(problem, region, plan.seed))
            restart = stack.enter_context(
                Restart(Path(checkpoint), layout, identity, plan.tol, count, plan.route == "dense")
            )
        ledger = Ledger(layout, budget, progress, restart, memory)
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
    if memory is not None:
        memory.learn(ledger.notes)
    if flaw:
        conclusion = conclusion._replace(completeness="incomplete", reason=flaw)
    if conclusion.completeness == "incomplete" and problem.single:
        reason = f"T(z) comes in single precision, not double, and {conclusion.reason}"
        conclusion = conclusion._replace(reason=reason)
    return _result(conclusion, region, ledger, rhs)


def scout(
    problem: Problem,
    region: Region,
    options: Options,
    ledger: Ledger,
    target: complex,
    shift: complex,
    count: int,
) -> Array:
    """See `projection.scout`. It gives nothing unless exact factors may serve."""
    plan = Plan(options.tol, options.seed, options.count, "projection")
    if options.method == "interpolation" or wants_inexact(problem.layout.comm):
        return np.zeros(0)
    with ExitStack() as stack:
        _, (_, space, *_) = _workers(
            stack, problem, Piece.whole(region), plan, ledger, options.groups
        )
        decide = partial(
            distances, degree=problem.degree or 1, target=target, shift=shift, count=count
        )
        return lead(problem.layout.comm, (space, ledger), decide)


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
    layout, terms, memory = problem.layout, None, ledger.memory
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
        sample = first_finite(whole, points, problem.rows)
        terms = Terms(problem, sample, ledger.notes, memory.scales if memory else None)
        if memory and memory.same:
            memory.scales = terms.overall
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


def first_finite(whole: Piece, points: list[complex], action: Callable[[complex], T]) -> T:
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


def _default_groups(comm: Comm, sample: Rows) -> int:
    """Two where factors are small and a distributed solver gains least; each group has its own."""
    return 2 if comm.size % 2 == 0 and is_thin(comm, sp.csr_array(sample)) else 1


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

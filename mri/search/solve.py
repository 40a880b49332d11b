"""`mri.solve`: check the arguments, set up the workers, and assemble the result."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.errors import IncompleteWarning, InputError
from mri.linalg.graph import is_thin
from mri.linalg.rows import Rows
from mri.parallel import Comm
from mri.problems.callback import Solver
from mri.problems.fem.form import Form
from mri.problems.function import MatrixFunction
from mri.problems.split import Split, SplitRows
from mri.regions import HalfPlane, Interval, Region
from mri.result import Result
from mri.search import tree
from mri.search.findings import Verdict
from mri.search.identity import identify
from mri.search.inertia import Inertia
from mri.search.ledger import Ledger, Progress
from mri.search.mirror import lead
from mri.search.piece import Piece
from mri.search.plan import Conclusion, Plan
from mri.search.resolvent import BareSolver, SmallMatrix
from mri.search.restart import Restart
from mri.search.sampler import Sampler
from mri.search.singularities import Entries
from mri.search.subspace import Subspace
from mri.search.terms import Terms
from mri.search.winding import Determinant
from mri.surrogate import Surrogate

_SMALL = 400
"""Up to this many unknowns a factorization is cheaper than a projection."""
_COUNTS = ("auto", "inertia", "winding", "probes")


def solve(
    problem: Any,
    region: Region,
    tol: float = 1e-10,
    budget: int | None = None,
    seed: int = 0,
    *,
    count: str = "auto",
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
        The bound on each pair's backward error, and on its eigenvalue's error relative to the
        region's size, unless rounding errors in T allow no such accuracy.
    budget
        The most factorizations to make.
    seed
        The seed of the random probes.
    count
        How to confirm the number of eigenvalues. "auto" counts where that is cheap and known to
        be valid. "inertia" is your promise that T is Hermitian on a real `Interval` and that its
        eigenvalues all cross zero the same way. "winding" uses det T whatever it costs, and
        "probes" counts nothing.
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
    _check(region, tol, budget, seed, count)
    plan = Plan(float(tol), int(seed), count)
    with ExitStack() as stack:
        stack.enter_context(_one_blas_thread())
        problem = _adapt(problem, region, comm)
        layout, bare = problem.layout, isinstance(problem, Solver)
        if bare and (isinstance(region, HalfPlane) or count in ("inertia", "winding")):
            raise InputError("a half-plane or a count needs the matrix T(z), which a Solver lacks")
        _check_groups(groups, layout.comm.size)
        restart = None
        if checkpoint is not None:
            identity = identify(problem, region, plan.seed)
            restart = stack.enter_context(
                Restart(Path(checkpoint), layout, identity, plan.tol, count)
            )
        ledger = Ledger(layout, budget, progress, restart)
        ledger.extra = int(bare and restart is not None)  # The solve that identified it.
        determinant = None if bare else Determinant(problem, ledger)
        bounded, flaw = region, ""
        if isinstance(region, HalfPlane):
            bounded, flaw = lead(layout.comm, (ledger, determinant), partial(plan.bound, region))
        whole, terms = Piece.whole(bounded), None
        points = layout.comm.bcast(whole.generic(2, np.random.default_rng(0)))
        space: Sampler | Subspace
        if bare:
            space = Sampler(BareSolver(problem), ledger, plan.seed)
        elif layout.dimension <= _SMALL:
            points += layout.comm.bcast(whole.generic(6, np.random.default_rng(1)))
            samples = [whole.near(z, whole.radius / 20, problem.rows)[1] for z in points]
            space = Sampler(SmallMatrix(problem, samples, ledger.notes), ledger, plan.seed)
        else:
            sample = whole.near(points[0], whole.radius / 20, problem.rows)[1]
            terms = Terms(problem, sample, ledger.notes)
            groups = groups or _default_groups(layout.comm, sample)
            del sample
            space = Subspace(terms, groups, ledger, plan.seed, region.is_real and terms.real)
            stack.enter_context(closing(space))
        inertia = None if bare else Inertia(problem, ledger)
        entries = None if bare else Entries(problem, ledger)
        workers = (ledger, space, terms, inertia, determinant, entries)
        conclusion = lead(layout.comm, workers, partial(plan.search, bounded))
    if flaw:
        conclusion = conclusion._replace(completeness="incomplete", reason=flaw)
    if conclusion.completeness == "incomplete" and getattr(problem, "single", False):
        reason = f"T(z) comes in single precision, not double, and {conclusion.reason}"
        conclusion = conclusion._replace(reason=reason)
    result = _result(conclusion, region, ledger, space.rhs)
    if result.completeness == "incomplete":
        warnings.warn(result.summary, IncompleteWarning, stacklevel=2)
    return result


def _check(region: Any, tol: Any, budget: Any, seed: Any, count: Any) -> None:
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
    if count == "inertia" and not region.is_real:
        raise InputError('count="inertia" needs an Interval on the real axis')
    if count == "winding" and isinstance(region, Interval):
        raise InputError('count="winding" needs a region with an inside, not an Interval')
    if not isinstance(region, HalfPlane) and region.size < 1e-13 * max(map(abs, region.bounds())):
        raise InputError(f"{region} is too small for double precision to tell its points apart")


def _adapt(problem: Any, region: Region, comm: Comm | None) -> Any:
    if isinstance(problem, Form | Solver):
        return problem
    if isinstance(problem, Split):
        return SplitRows(problem, comm)
    if type(problem).__module__.startswith(("ufl", "dolfinx")):
        raise InputError("wrap a UFL form with its Constant: mri.Form(a, z, bcs)")
    if not callable(problem) or hasattr(problem, "shape"):
        raise InputError(
            "problem must be a function z -> matrix, or a Split, Polynomial, Form or Solver, "
            f"not {type(problem).__name__}"
        )
    whole = Piece.sampling(region)
    (z,) = whole.generic(1, np.random.default_rng(0))
    return whole.near(z, whole.radius / 20, lambda z: MatrixFunction(problem, z, comm))[1]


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
    found = tree.merge(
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
    )

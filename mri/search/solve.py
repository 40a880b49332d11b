"""`mri.solve`: check the arguments, and have the problem searched."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mri.analysis import border
from mri.analysis import left as adjoint
from mri.errors import IncompleteWarning, InputError
from mri.linalg import threads
from mri.nearest import Nearest, Rightmost
from mri.parallel import Array, Comm
from mri.problems.combination import Combination
from mri.problems.function import MatrixFunction
from mri.problems.protocol import Problem, refuse_bare_matrix
from mri.problems.split import Split
from mri.problems.summand import Sum
from mri.regions import Region
from mri.result import Result
from mri.search import dispatch
from mri.search.ledger import Progress
from mri.search.options import Options
from mri.search.piece import Piece
from mri.search.teams import Workshop, first_finite


def solve(
    problem: Any,
    region: Region | Nearest | Rightmost,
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
    left: bool = False,
    inner: Any = None,
) -> Result:
    """Find every eigenpair T(λ)w = 0 with λ in `region`. Collective.

    Parameters
    ----------
    problem
        A function from z to a NumPy, SciPy-sparse or PETSc matrix, or a `Split`, `Polynomial`,
        `Form` or `Solver`, or a sum such as `form + split`. It is evaluated only in the region,
        and at floats if that is real.
    region
        Where to search. The boundary belongs to it. Or `Nearest` or `Rightmost`, for a number
        of eigenvalues.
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
        How eigenvalues are found; one gate judges them all. "interpolation" is greedy minimal
        rational interpolation of T(z)⁻¹V, and needs only solves. "projection" needs the matrix,
        and far fewer factorizations. "auto" takes the first for a large `Solver` and the second
        for a large matrix, and treats a small problem as a dense one, as does "projection".
    comm
        The ranks over which to spread NumPy or SciPy matrices, of which each has a whole copy
        or its own rows. Other problems bring their own communicator.
    groups
        How many groups of ranks factorize at different points at once. It must divide the
        number of ranks. The default is 2 for 2D-like problems on an even number of ranks, else 1.
    checkpoint
        A folder in which to save the search as it goes, and from which to continue it.
    progress
        Called often, on every rank, with the state of the search.
    left
        Whether to add left eigenvectors and condition numbers. Unless T(λ) is symmetric or
        Hermitian, each eigenvalue takes a factorization more.
    inner
        A Hermitian positive matrix M, or for a `Form` a bilinear form, in which to normalise the
        eigenvectors: wᴴMw = 1.

    Returns
    -------
    Result
        If its `completeness` is "incomplete", an `IncompleteWarning` gives the reason.

    Examples
    --------
    >>> result = mri.solve(np.cos, mri.Disk(3, 2.5))
    >>> result.eigenvalues.real.round(6), result.completeness
    (array([1.570796, 4.712389]), 'counted')
    """
    options = Options(
        tol, budget, seed, count, method, comm, groups, checkpoint, progress, left, inner
    )
    options.check_region(region)
    result = search(problem, region, options)
    if result.completeness == "incomplete":
        warnings.warn(result.summary, IncompleteWarning, stacklevel=2)
    return result


def search(
    problem: Any,
    region: Region | Nearest | Rightmost,
    options: Options,
    start: Array | None = None,
    workshop: Workshop | None = None,
) -> Result:
    """Do what `solve` does, but without its warning. `Driver` explains the rest. Collective."""
    with threads.managed():
        problem = adapt(problem, region, options.comm)
        options.check_problem(problem, region)
        inner = None if options.inner is None else adjoint.inner_product(problem, options.inner)
        if start is not None:
            is_misshapen = len(start) != problem.layout.local
            if problem.layout.comm.allreduce(int(is_misshapen)):
                start = None
        result = dispatch.answer(problem, region, options, start, workshop)
        if problem.border:
            result = adjoint.normalised(problem, result, lambda block: block) or result
        if options.left:
            result = adjoint.with_left(problem, result, options.budget)
            missing = int(np.isnan(result.conditions).sum())  # type: ignore[arg-type]
            if missing:
                _warn(f"{missing} left eigenvectors are NaN, for the budget or a failed check")
        scaled = result if inner is None else adjoint.normalised(problem, result, inner)
        if scaled is None:
            _warn("inner is not positive on every eigenvector, so they keep their unit length")
        result = border.stripped(problem, scaled or result)
        return replace(result, phases=problem.plain.phases())


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=4)


def adapt(
    problem: Any,
    region: Region | Nearest | Rightmost,
    comm: Comm | None,
    host: Problem | None = None,
) -> Problem:
    """Turn whatever a user may give as a problem into a `Problem`. Collective.

    It takes the layout and the boundary conditions of a `host`.
    """
    first = region if isinstance(region, Region) else region.sampling(True) or region.sampling()
    assert first is not None
    whole = Piece.sampling(first)
    points = whole.generic(1, np.random.default_rng(0))

    def evaluated(z: complex) -> Problem:
        if not (host or isinstance(problem, Split | Sum)):
            function = MatrixFunction(problem, z, comm)
            if not function.low_rank:
                function.rows(z)
                return function
        return Combination(problem.parts if isinstance(problem, Sum) else [problem], z, comm, host)

    if isinstance(problem, Problem):
        return problem
    if type(problem).__module__.startswith(("ufl", "dolfinx")):
        raise InputError("wrap a UFL form with its Constant: mri.Form(a, z, bcs)")
    refuse_bare_matrix(problem)
    if not (callable(problem) or isinstance(problem, Sum)):
        raise InputError(
            "problem must be a function z -> matrix, or a Split, Polynomial, Form or Solver, "
            f"not {type(problem).__name__}"
        )
    is_polynomial = getattr(problem, "degree", None) is not None
    points += whole.spread(0 if is_polynomial else 16)
    adapted = first_finite(whole, points, evaluated)
    if adapted.terms:
        first_finite(whole, points, adapted.coefficients)
    return adapted

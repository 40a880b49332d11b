"""`mri.solve`: check the arguments, and have the problem searched."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mri.errors import IncompleteWarning, InputError
from mri.linalg import threads
from mri.nearest import Nearest
from mri.parallel import Comm
from mri.problems.combination import Combination
from mri.problems.function import MatrixFunction
from mri.problems.protocol import Problem
from mri.problems.split import Split
from mri.problems.summand import Sum
from mri.regions import HalfPlane, Interval, Region
from mri.result import Result
from mri.search import adjoint, border, nearest, run
from mri.search.ledger import Progress
from mri.search.memory import Memory
from mri.search.piece import Piece

_COUNTS = ("auto", "inertia", "winding", "probes")
_METHODS = ("auto", "interpolation", "projection")
_FARTHEST = 1e150
"""Beyond this a distance's square overflows."""


def solve(
    problem: Any,
    region: Region | Nearest,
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
        Where to search. The boundary belongs to it. Or `Nearest`, for a number of eigenvalues.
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
    request = Request(
        tol, budget, seed, count, method, comm, groups, checkpoint, progress, left, inner
    )
    request.check(region)
    result = request.solve(problem, region)
    if result.completeness == "incomplete":
        warnings.warn(result.summary, IncompleteWarning, stacklevel=2)
    return result


class Request(NamedTuple):
    """The options of `solve`."""

    tol: float = 1e-10
    budget: int | None = None
    seed: int = 0
    count: str = "auto"  # type: ignore[assignment]
    method: str = "auto"
    comm: Comm | None = None
    groups: int | None = None
    checkpoint: str | Path | None = None
    progress: Callable[[Progress], None] | None = None
    left: bool = False
    inner: Any = None

    def check(self, region: Any) -> None:
        """Raise `InputError` for what is wrong whatever the problem."""
        if isinstance(region, Nearest):
            region = region.sampling(self.count == "inertia") or region.sampling()
        _check(region, self.tol, self.budget, self.seed, self.count, self.method)

    def solve(self, problem: Any, region: Region | Nearest, memory: Memory | None = None) -> Result:
        """Collective."""
        options = run.Options(
            *(float(self.tol), self.budget, int(self.seed), self.count, self.method),
            *(self.groups, self.checkpoint, self.progress),
        )
        with threads.managed():
            first = (
                region.sampling(True) or region.sampling()
                if isinstance(region, Nearest)
                else region
            )
            assert first is not None
            problem = adapt(problem, first, self.comm)
            self._check_problem(problem, region)
            inner = None if self.inner is None else adjoint.inner_product(problem, self.inner)
            if isinstance(region, Nearest):
                result = nearest.search(problem, region, options, memory)
            else:
                result = run.search(problem, region, options, memory)
            if problem.border:
                result = adjoint.normalised(problem, result, lambda block: block) or result
            if self.left:
                result = adjoint.with_left(problem, result, self.budget)
                if missing := int(np.isnan(result.conditions).sum()):  # type: ignore[arg-type]
                    _warn(f"{missing} left eigenvectors are NaN, for the budget or a failed check")
            scaled = result if inner is None else adjoint.normalised(problem, result, inner)
            if scaled is None:
                _warn("inner is not positive on every eigenvector, so they keep their unit length")
            result = border.stripped(problem, scaled or result)
            return replace(result, phases=problem.plain.phases())

    def _check_problem(self, problem: Problem, region: Region | Nearest) -> None:
        counts = isinstance(region, HalfPlane) or self.count in ("inertia", "winding")
        if not problem.has_matrix and (counts or self.method == "projection"):
            raise InputError(
                "a half-plane, a count or projection needs the matrix T(z), which a Solver lacks"
            )
        if self.left and not problem.has_matrix:
            raise InputError("left eigenvectors need solves with Tᴴ, which a Solver cannot give")
        _check_groups(self.groups, problem.layout.comm.size)


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=4)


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
    corners = [region.point] if isinstance(region, HalfPlane) else region.bounds()
    if not all(max(abs(z.real), abs(z.imag)) <= _FARTHEST for z in corners):
        raise InputError(f"{region} is too large: it must lie within {_FARTHEST:g} of 0; rescale z")
    if not isinstance(region, HalfPlane) and region.size < 1e-13 * max(map(abs, region.bounds())):
        raise InputError(f"{region} is too small for double precision to tell its points apart")


def adapt(problem: Any, region: Region, comm: Comm | None, host: Problem | None = None) -> Problem:
    """Whatever users may give as a problem, as the search knows it. Collective.

    It takes the layout and the boundary conditions of a `host`.
    """
    whole = Piece.sampling(region)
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
    if not (callable(problem) or isinstance(problem, Sum)) or hasattr(problem, "shape"):
        raise InputError(
            "problem must be a function z -> matrix, or a Split, Polynomial, Form or Solver, "
            f"not {type(problem).__name__}"
        )
    points += whole.spread(16 * (getattr(problem, "degree", None) is None))
    adapted = run.first_finite(whole, points, evaluated)
    if adapted.terms:
        run.first_finite(whole, points, adapted.coefficients)
    return adapted


def _check_groups(groups: Any, ranks: int) -> None:
    if groups is not None and (
        not isinstance(groups, Integral) or int(groups) < 1 or ranks % int(groups)
    ):
        raise InputError(f"groups must divide the number of ranks, {ranks}, but is {groups!r}")

"""Minimal rational interpolation at given or greedily chosen points.

D. Pradovera, Adaptive approximation of nonlinear eigenproblems by minimal rational interpolation,
arXiv:2209.13205.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri.errors import IncompleteWarning, InputError, SingularError
from mri.interpolant import Interpolant
from mri.parallel import SERIAL, Array, Comm, on_root, together
from mri.rational.weights import NORMALIZATIONS, minimal_interpolant, norms
from mri.regions import Interval, Region
from mri.snapshots import Snapshots, as_numbers


def interpolate(
    u: Callable[[Any], ArrayLike],
    points: ArrayLike,
    *,
    derivative: Callable[[Any, int], ArrayLike] | None = None,
    normalization: str = "euclidean",
    inner: Any = None,
    comm: Comm = None,
) -> Interpolant:
    """The minimal rational interpolant of u at the given points. Collective.

    Parameters
    ----------
    u
        ``u(z)`` returns a number, a vector or a block of vectors; under MPI, this rank's rows.
    points
        Where to sample. A point listed m times has its first m − 1 derivatives matched too.
    derivative
        ``derivative(z, k)`` returns the k-th derivative of u. Needed for repeated points.
    normalization
        "euclidean" for Σ|q_j|² = 1, or "sum" for Σq_j = 1, which is less robust.
    inner
        A Hermitian positive definite matrix M that defines the inner product, or a function that
        returns M x for an x shaped like a sample. Under MPI it acts on this rank's rows, so an M
        that couples ranks must be a function.
    comm
        The communicator over which the rows of u are distributed. By default they are not.

    Raises
    ------
    InputError
        If an argument is invalid, or a sample is not finite or changes its shape.
    """
    samples = _Samples(u, derivative, normalization, inner, comm)
    for z in samples.given(points, "points"):
        samples.take(z)
    return samples.interpolant()


def greedy(
    u: Callable[[Any], ArrayLike],
    region: Region,
    budget: int = 20,
    *,
    tol: float | None = None,
    initial: ArrayLike | None = None,
    candidates: int | ArrayLike = 2000,
    residual: Callable[[Any, Array], ArrayLike] | None = None,
    derivative: Callable[[Any, int], ArrayLike] | None = None,
    normalization: str = "euclidean",
    inner: Any = None,
    comm: Comm = None,
) -> Interpolant:
    """Interpolate u, taking each new sample where the error indicator is largest. Collective.

    Parameters
    ----------
    u
        ``u(z)`` returns a number, a vector or a block of vectors; under MPI, this rank's rows.
        On a real interval z is a float. A point at which u is infinite, or raises
        `numpy.linalg.LinAlgError` or `ZeroDivisionError`, is a pole: the sample moves slightly.
    region
        Where to sample; any bounded region.
    budget
        The number of samples, the initial ones included. With `tol`, the most to take.
    tol
        Stop once the result's `error` is at most this. If the budget runs out first, an
        `IncompleteWarning` says so.
    initial
        The first points. By default an interval's ends, or two opposite points of the boundary.
    candidates
        The points of the region over which the indicator is maximised, or about how many.
    residual
        ``residual(z, x)`` returns this rank's rows of T(z)x − v. If given, its 2-norm at x = ũ(z)
        is the indicator in place of 1/|d(z)|, at one call per candidate and sample.
    derivative, normalization, inner, comm
        As for `interpolate`.

    Raises
    ------
    InputError
        If an argument is invalid, or a sample contains NaN or changes its shape.

    Examples
    --------
    >>> fit = mri.greedy(lambda z: 1 / (np.array([0.3, 0.8]) - z), mri.Interval(0, 1), budget=3)
    >>> np.sort(fit.poles().real).round(6)
    array([0.3, 0.8])
    """
    samples = _Samples(u, derivative, normalization, inner, comm)
    if not isinstance(region, Region):
        raise InputError(f"region must be a region such as mri.Interval(a, b), not {region!r}")
    if not (residual is None or callable(residual)):
        raise InputError("residual must be a function of z and x")
    if not isinstance(budget, Integral):
        raise InputError(f"budget must be a whole number: {budget!r}")
    if not (tol is None or (isinstance(tol, Real) and 0 < tol < 1)):
        raise InputError(f"tol must be a number between 0 and 1, or None: {tol!r}")
    grid = _candidates(region, candidates)
    if initial is None:
        initial = region.boundary([0, 1 if isinstance(region, Interval) else 0.5])
    first = samples.given(initial, "initial")
    if budget < len(first):
        raise InputError(f"a budget of {budget} is below the {len(first)} initial points")
    # Points that differ by rounding alone are one point.
    free = np.abs(grid[:, None] - first).min(axis=1) > 1e-12 * region.size
    if tol is None and free.sum() < budget - len(first):
        raise InputError(
            f"a budget of {budget} needs {budget - len(first)} candidates besides the initial "
            f"points, but there are {free.sum()}"
        )

    for z in first:
        samples.take(z, aside=_aside(z, grid, region) if first.count(z) == 1 else None)
    while len(samples.points) < budget and free.any():
        if tol is not None and samples.error(grid, len(first)) <= tol:
            break
        best, value = samples.worst(grid, free, residual)
        free[best] = False
        samples.take(grid[best].item(), value, _aside(grid[best], grid, region))
    error = samples.error(grid, len(first))
    if tol is not None and error > tol:
        warnings.warn(
            f"after {len(samples.points)} samples the estimated relative error is {error:.0e}, "
            f"above tol = {tol:g}: raise the budget, or split the region",
            IncompleteWarning,
            stacklevel=2,
        )
    return samples.interpolant(error)


class _Samples:
    """The samples so far, with the caller's functions for taking more."""

    def __init__(self, u: Any, derivative: Any, normalization: str, inner: Any, comm: Comm) -> None:
        if not callable(u):
            raise InputError(f"u must be a function of z, not {type(u).__name__}")
        if not (derivative is None or callable(derivative)):
            raise InputError("derivative must be a function of z and the order k")
        if normalization not in NORMALIZATIONS:
            raise InputError(f"normalization must be 'euclidean' or 'sum', not {normalization!r}")
        self.u, self.derivative, self.normalization = u, derivative, normalization
        self.comm = SERIAL if comm is None else comm
        self.snapshots = Snapshots(self.comm, inner)
        self.points: list[Any] = []
        self.history: list[float] = []

    def given(self, points: ArrayLike, name: str) -> list[Any]:
        """The caller's points as Python numbers, checked before any sample is paid for."""
        listed = self.comm.bcast(together(self.comm, lambda: _points(points, name))).tolist()
        repeated = [z for z in listed if listed.count(z) > 1]
        if repeated and self.derivative is None:
            raise InputError(
                f"the point {repeated[0]} is repeated; remove it, or pass derivative(z, k) to "
                "match the derivatives of u there"
            )
        return listed

    def take(self, z: Any, indicator: float = math.nan, aside: Any = None) -> None:
        """Sample at z, or at `aside` if z is a pole of u."""
        order = self.points.count(z)
        name = f"derivative({z}, {order})" if order else f"u({z})"

        def evaluate() -> Array:
            if order:
                return as_numbers(self.derivative(z, order), name) / float(math.factorial(order))
            return as_numbers(self.u(z), name)

        try:
            value = together(self.comm, evaluate)
        except (np.linalg.LinAlgError, ZeroDivisionError, SingularError):
            if aside is None:
                raise
            return self.take(aside, indicator)
        if aside is not None and self.comm.allreduce(int(np.isinf(value).any())):
            return self.take(aside, indicator)
        self.snapshots.append(value, name)
        self.points.append(z)
        self.history.append(indicator)

    def worst(self, grid: Array, free: Array, residual: Any) -> tuple[int, float]:
        """The index of the free candidate with the largest indicator, and that value."""
        indices = np.flatnonzero(free)
        measured = None if residual is None else self._residuals(grid[indices], residual)

        def choose() -> tuple[int, float]:
            values = measured
            if values is None:
                points, factor = np.array(self.points), self.snapshots.factor
                form = minimal_interpolant(points, factor, self.normalization)
                values = form.indicator(grid[indices])
            return int(indices[values.argmax()]), float(values.max())

        return on_root(self.comm, choose)

    def error(self, grid: Array, given: int) -> float:
        """The most by which either of the last two samples changed ũ, relative to ‖ũ(z)‖.

        At the sample itself, that change is the error with which it was predicted.
        """
        points, count = np.array(self.points), len(self.points)
        if count < given + 2:
            return math.inf

        @np.errstate(all="ignore")
        def estimate() -> float:
            factor, places = self.snapshots.factor, np.append(grid, points[-2:])
            values = []
            for size in range(count - 2, count + 1):
                form = minimal_interpolant(points[:size], factor[:size, :size], self.normalization)
                values.append(form.coefficients(places) @ factor[:, :size].T)
            changes, sizes = norms(np.diff(values, axis=0)), norms(values[-1])
            # On a pole or a zero of ũ no relative error is defined.
            usual = np.median(sizes[np.isfinite(sizes)])
            defined = (sizes < 1e8 * usual) & (sizes > 1e-8 * usual)
            return float(np.nan_to_num(changes / sizes, nan=np.inf)[:, defined].max(initial=0))

        return on_root(self.comm, estimate)

    def interpolant(self, error: float | None = None) -> Interpolant:
        return Interpolant(self.snapshots, self.points, self.history, self.normalization, error)

    def _residuals(self, points: Array, residual: Any) -> Array:
        fit = self.interpolant()

        def local_norm(z: Any) -> float:
            rows = as_numbers(residual(z, fit(z)), f"residual({z}, x)")
            if np.isnan(rows).any():
                raise InputError(f"residual({z}, x) contains NaN")
            return float(norms(rows.ravel()))

        # On a pole of ũ there is no x to pass.
        at_pole = on_root(self.comm, lambda: ~np.isfinite(fit.norm(points)))
        local = [
            math.inf if skip else together(self.comm, partial(local_norm, z))
            for z, skip in zip(points.tolist(), at_pole, strict=True)
        ]
        return norms(np.transpose(self.comm.allgather(local)))


def _points(points: ArrayLike, name: str) -> Array:
    array = as_numbers(points, name)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a list of one or more finite numbers")
    return array if array.imag.any() else array.real


def _candidates(region: Region, candidates: int | ArrayLike) -> Array:
    if isinstance(candidates, int | np.integer):
        if candidates < 2:
            raise InputError(f"candidates must be at least 2: {candidates}")
        return region.candidates(int(candidates))
    grid = np.unique(_points(candidates, "candidates"))
    outside = grid[~region.contains(grid, 1e-12 * region.size)]
    if outside.size:
        raise InputError(f"the candidate {outside[0]} is outside {region}")
    return grid


def _aside(z: Any, grid: Array, region: Region) -> Any:
    """A point just off z, towards the nearest other candidate; None if there is none."""
    others = grid[np.abs(grid - z) > 1e-12 * region.size]
    if not others.size:
        return None
    return (z + 1e-3 * (others[np.abs(others - z).argmin()] - z)).item()

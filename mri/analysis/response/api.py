"""`mri.response`: check the arguments, have the points served, and state the verdict."""

import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri.analysis.response import direct, interpolated, projected
from mri.analysis.response.result import Response
from mri.analysis.response.table import Table
from mri.analysis.response.vectors import Vectors
from mri.check.reasons import OutOfBudget
from mri.errors import IncompleteWarning, InputError
from mri.linalg import threads
from mri.linalg.factor import Factor
from mri.linalg.rows import multiply, narrowed
from mri.parallel import Array, Comm
from mri.problems.protocol import Problem, as_complex
from mri.search.ledger import Ledger, Progress
from mri.search.options import Options
from mri.search.solve import adapt

_RANGES = 3
"""A summary names at most so many ranges of points."""


def response(
    problem: Any,
    load: Any,
    points: ArrayLike,
    outputs: Any = None,
    tol: float = 1e-8,
    *,
    budget: int | None = None,
    comm: Comm | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Response:
    """The frequency response outputsᵀ T(z)⁻¹ load at many points. Collective.

    Parameters
    ----------
    problem
        As for `solve`. A `Form`'s Dirichlet values are taken as zero.
    load
        A vector, a matrix of columns, or for a `Form` a linear UFL form, which may contain z; a
        list of vectors or forms; or a function of z that returns one of those. Under MPI a vector
        has all rows or this rank's.
    points
        The values of z, real or complex, in any order.
    outputs
        What to observe, given like a load. By default, the load.
    tol
        The bound on the relative residual ‖v − T(z)u‖ / ‖v‖ of each load v, unless rounding errors
        in T allow no such accuracy. For a `Solver`, that on the error in predicting fresh samples.
    budget, comm, progress
        As for `solve`.

    Returns
    -------
    Response
        If it has not `converged`, an `IncompleteWarning` names the points.

    Examples
    --------
    >>> K, M = np.diag([4.0, 9.0]), np.eye(2)
    >>> mri.response(mri.Polynomial([K, 0 * M, -M]), [1, 1], [0, 1]).values.round(4)
    array([0.3611, 0.4583])
    """
    options, given = Options(tol, budget), _checked(points)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function, or None: {progress!r}")
    distinct, places = np.unique(given, return_inverse=True)
    with threads.managed():
        problem = adapt(problem, projected.region_of(distinct), comm)
        layout, first = problem.layout, distinct[0].item()
        if layout.comm.allreduce(int(not np.array_equal(given, layout.comm.bcast(given)))):
            raise InputError("points must be the same on all ranks")
        loads = Vectors(problem, load, "load", first)
        observed = Vectors(problem, load if outputs is None else outputs, "outputs", first, True)
        table = Table(distinct, loads, observed, options.tol, Ledger(layout, budget, progress))
        shortage = ""
        try:
            (projected if problem.has_matrix else interpolated).fill(problem, table)
        except OutOfBudget as error:
            shortage = f", since {error.reason}"
        table.report("done")
    axes = tuple(0 if side.is_single else slice(None) for side in (observed, loads))
    result = Response(
        points=given,
        values=narrowed(table.values[places][:, *axes]),
        residuals=table.residuals[places],
        flagged=~table.met[places],
        summary=_summary(table, problem.has_matrix, shortage),
        factorizations=table.ledger.factorizations,
        solves=table.ledger.solves,
        comm=layout.comm,
        _solution=partial(_solution, problem, table),
        _shape=(observed.width, loads.width),
    )
    if not result.converged:
        warnings.warn(result.summary, IncompleteWarning, stacklevel=2)
    return result


def _checked(points: ArrayLike) -> Array:
    array = as_complex(points)
    if array is None or array.ndim > 1:
        raise InputError("points must be a list of numbers, such as np.linspace(1, 100, 500)")
    if not array.size:
        raise InputError("points is empty: give at least one value of z")
    if not np.isfinite(array).all():
        raise InputError("points holds NaN or infinity")
    return np.array(narrowed(array), ndmin=1)


def _solution(problem: Problem, table: Table, z: complex) -> Array:
    index = int(np.abs(table.points - z).argmin())
    if abs(table.points[index] - z) > 1e-14 * abs(z):
        with threads.managed(), closing(Factor(problem.layout)) as factor:
            block = direct.solve(problem, factor, z, table.loads.at(z))
    elif (entry := table.fields[index]) is None:
        block = np.full((problem.layout.local, table.loads.width), np.nan)
    else:
        field, place = entry
        block = multiply(field.basis, field.coordinates(place))
    block = block[: problem.plain.layout.local]
    return block[:, 0] if table.loads.is_single else block


def _summary(table: Table, has_residuals: bool, shortage: str) -> str:
    count, missed = len(table.points), ~table.settled
    measure = "relative residual" if has_residuals else "estimated relative error"
    head = f"Response at {count:,} point{'s' * (count != 1)}"
    if table.met.all():
        worst = table.residuals.max()
        note = ", which is what rounding errors in T allow" * bool(worst > table.tol)
        return f"{head}; converged: the largest {measure} is {worst:.0e}{note}."
    flaws = []
    if missed.any():
        flaws.append(
            f"the {measure} exceeds {table.tol:g} at {_ranges(table.points, missed)}{shortage}"
        )
    if table.singular.any():
        flaws.append(
            f"T is singular to within rounding errors, or not finite, at "
            f"{_ranges(table.points, table.singular)}, as on an undamped resonance, or with "
            "unknowns in very different units"
        )
    return f"{head}; not converged: {'; and '.join(flaws)}."


def _ranges(points: Array, chosen: Array) -> str:
    indices = np.flatnonzero(chosen)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    ends = [points[run[[0, -1]]] for run in (runs if len(runs) <= _RANGES else [indices])]
    names = [f"{a:.6g}" if a == b else f"{a:.6g} to {b:.6g}" for a, b in ends]
    return f"{len(indices):,} point{'s' * (len(indices) != 1)} (z = {', '.join(names)})"

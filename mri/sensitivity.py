"""How eigenvalues move with a parameter of T, to first order.

With left and right eigenvectors Y and X, the derivatives of an eigenvalue's copies are the
eigenvalues of −(YᴴT′X)⁻¹ Yᴴ(∂T/∂p)X (Andrew, Chu and Lancaster, SIAM J. Matrix Anal. Appl. 14,
1993).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, SolverError
from mri.linalg.rows import RowMatrix
from mri.parallel import SERIAL, Array
from mri.problems.protocol import Problem, is_petsc
from mri.problems.summand import Sum
from mri.result import Result
from mri.search import adjoint, border
from mri.search.check.residuals import ROUNDED
from mri.search.solve import adapt

_SLACK = 1e3
"""A residual this many times the result's is not due to rounding."""


def sensitivity(problem: Any, result: Result, change: Any) -> Array:
    """The derivative dλ/dp of each eigenvalue of a result. Collective.

    Parameters
    ----------
    problem
        That of the result; any kind but a `Solver`.
    result
        What `solve` returned. Left eigenvectors are computed unless it has them.
    change
        ∂T/∂p: a matrix, or a problem if that depends on z. For a `Form`, it may be the scalar
        `Constant` that is p.

    Returns
    -------
    numpy.ndarray
        In the order of the eigenvalues. A multiple one splits, and the slopes of its copies are
        in ascending order. They are floats if the region is real and they are too.

    Raises
    ------
    InputError
        If an eigenvalue is defective, since it then has no derivative.

    Examples
    --------
    >>> problem = mri.Polynomial([np.diag([1.0, 2.0]), -np.eye(2)])
    >>> result = mri.solve(problem, mri.Interval(0, 3))
    >>> mri.sensitivity(problem, result, np.diag([10.0, 20.0])).round(6)
    array([10., 20.])
    """
    if not isinstance(result, Result):
        raise InputError(f"result must be what mri.solve returned, not {type(result).__name__}")
    comm = None if result.comm is SERIAL else result.comm
    problem = adapt(problem, result.region, comm)
    layout = problem.plain.layout
    if not problem.has_matrix:
        raise InputError("a sensitivity needs left eigenvectors, which a Solver cannot give")
    if layout.comm.allreduce(int(len(result.eigenvectors) != layout.local)):
        raise InputError("the result is of another problem, or its rows are on other ranks")
    if result.defective.any():
        raise InputError(
            f"the eigenvalue {result.eigenvalues[result.defective][0]:.8g} is defective, so it "
            "moves like a root of p and has no derivative; search a region without it"
        )
    result = border.completed(problem, result)
    _require_eigenpairs(problem, result)
    derivative = _product_with(change, problem, result)
    result = result if result.left_eigenvectors is not None else adjoint.with_left(problem, result)
    assert result.left_eigenvectors is not None
    slopes = np.zeros(len(result.eigenvalues), complex)
    for z, columns, *_ in adjoint.eigenspaces(result):
        left, right = result.left_eigenvectors[:, columns], result.eigenvectors[:, columns]
        if layout.comm.allreduce(int(np.isnan(left).any())):
            raise SolverError(f"no left eigenvector was found for {z:.8g}")
        pull = layout.inner(left[: layout.local], derivative(z, right[: layout.local]))
        if not np.isfinite(pull).all():
            raise InputError("change holds NaN or infinity")
        stiffness = adjoint.projected_slope(problem, result.region, z, left, right)
        values = np.linalg.eigvals(-np.linalg.solve(stiffness, pull))
        ranks = np.round(values.real / (np.abs(values).max() or 1), 6)  # A conjugate pair ties.
        slopes[columns] = values[np.lexsort((values.imag, ranks))]
    real = result.region.is_real and np.all(
        np.abs(slopes.imag) <= 1e-9 * np.abs(slopes).max(initial=0)
    )
    return layout.comm.bcast(slopes.real if real else slopes)


def _require_eigenpairs(problem: Problem, result: Result) -> None:
    """A `Constant` may have changed since the search, as in a sweep."""
    layout = problem.layout
    for z, columns, *_ in adjoint.eigenspaces(result):
        rows, vectors = sp.csr_array(problem.rows(z)), result.eigenvectors[:, columns]
        rounding = ROUNDED * layout.norms(RowMatrix(layout, abs(rows)) @ np.abs(vectors)).max()
        residual = layout.norms(RowMatrix(layout, rows) @ vectors).max()
        if layout.comm.bcast(residual > _SLACK * (result.residuals[columns].max() + rounding)):
            raise InputError(
                f"{z:.8g} is no eigenvalue of the problem as it is now: set its parameters back to "
                "those of the result"
            )


def _product_with(
    change: Any, problem: Problem, result: Result
) -> Callable[[complex, Array], Array]:
    layout = problem.plain.layout
    if type(change).__module__.startswith("dolfinx.fem"):
        if (rows := problem.derivative(change)) is None:
            raise InputError("change must be one of the form's Constants, other than z")
        return lambda z, block: RowMatrix(layout, sp.csr_array(rows(z))) @ block
    is_function = callable(change) and not type(change).__module__.startswith("ufl")
    if isinstance(change, Problem | Sum) or (is_function and not is_petsc(change)):
        other = adapt(change, result.region, None, problem.plain)
        if not other.has_matrix or other.plain.layout.offsets.tolist() != layout.offsets.tolist():
            raise InputError("change must be a matrix problem with the size and the ranks of T")
        return partial(border.times, other)
    matrix = adjoint.constant_matrix(problem, change, "change")
    return lambda z, block: matrix.times(layout, block)

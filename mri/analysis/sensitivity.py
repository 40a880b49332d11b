"""How eigenvalues move with a parameter of T, to first order.

With left and right eigenvectors Y and X, the derivatives of an eigenvalue's copies are the
eigenvalues of −(YᴴT′X)⁻¹ Yᴴ(∂T/∂p)X (Andrew, Chu and Lancaster, SIAM J. Matrix Anal. Appl. 14,
1993). Their mean is that matrix's trace over its size, and is differentiable where they are not.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.analysis import border
from mri.analysis import left as adjoint
from mri.check.tolerances import ROUNDED
from mri.errors import InputError, SolverError
from mri.linalg.rows import RowMatrix
from mri.parallel import SERIAL, Array
from mri.problems.fem.form import Form
from mri.problems.protocol import Problem, is_petsc
from mri.problems.summand import Sum
from mri.result import Result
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
        ∂T/∂p: a matrix, or a problem if that depends on z. For a `Form` it may be a bilinear
        form, as from `ufl.derivative`, or the scalar `Constant` that is p. A `Function`, a vector
        `Constant` or a derivative with a third argument asks for a gradient.

    Returns
    -------
    numpy.ndarray
        In the order of the eigenvalues. A multiple one splits, and the slopes of its copies are
        in ascending order. They are floats if the region is real and they are too.
        A gradient has a row for each eigenvalue, and a column for each entry of the `Constant`,
        or each that this rank owns of the field. Each copy of a multiple eigenvalue gets the
        gradient of their mean.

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
    parts = problem.parts if isinstance(problem, Sum) else [problem]
    forms = [part for part in parts if isinstance(part, Form)]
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
    if forms and (gradient := forms[0].gradient(change, forms[1:])):
        values = _gradients(problem, result, gradient)
    else:
        values = _slopes(problem, result, _product_with(change, problem, result, forms))
    if layout.comm.allreduce(int(not np.isfinite(values).all())):
        raise InputError("the derivative of the form holds NaN or infinity")
    imaginary, size = np.max(
        layout.comm.allgather([np.abs(part).max(initial=0) for part in (values.imag, values)]), 0
    )
    return values.real.copy() if result.region.is_real and imaginary <= 1e-9 * size else values


def _slopes(problem: Problem, result: Result, change: Callable[[complex, Array], Array]) -> Array:
    layout = problem.plain.layout
    slopes = np.zeros(len(result.eigenvalues), complex)
    for z, columns, left, right in _dual_bases(problem, result):
        matrix = -layout.inner(left, change(z, right))
        if not np.isfinite(matrix).all():
            raise InputError("change holds NaN or infinity")
        values = np.linalg.eigvals(matrix)
        ranks = np.round(values.real / (np.abs(values).max() or 1), 6)  # A conjugate pair ties.
        slopes[columns] = values[np.lexsort((values.imag, ranks))]
    return layout.comm.bcast(slopes)


def _gradients(problem: Problem, result: Result, gradient: Callable[..., Array]) -> Array:
    rows = []
    for z, _, left, right in _dual_bases(problem, result):
        diagonal = [gradient(z, y, x) for y, x in zip(left.T, right.T, strict=True)]
        rows += [-np.mean(diagonal, axis=0)] * len(diagonal)
    if not rows:  # Only the number of columns is wanted.
        nothing = np.zeros(problem.plain.layout.local)
        return gradient(0.0, nothing, nothing)[None][:0]
    return np.array(rows)


def _dual_bases(problem: Problem, result: Result) -> Iterator[tuple[complex, slice, Array, Array]]:
    """Each eigenvalue, its columns, and Y and X with YᴴT′X = I, in the user's unknowns."""
    layout = problem.plain.layout
    result = result if result.left_eigenvectors is not None else adjoint.with_left(problem, result)
    assert result.left_eigenvectors is not None
    for z, columns, *_ in adjoint.eigenspaces(result):
        left, right = result.left_eigenvectors[:, columns], result.eigenvectors[:, columns]
        if layout.comm.allreduce(int(np.isnan(left).any())):
            raise SolverError(f"no left eigenvector was found for {z:.8g}")
        slope = adjoint.projected_slope(problem, result.region, z, left, right)
        dual = left[: layout.local] @ np.linalg.inv(slope).conj().T
        yield z, columns, dual, right[: layout.local]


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
    change: Any, problem: Problem, result: Result, forms: list[Form]
) -> Callable[[complex, Array], Array]:
    layout = problem.plain.layout
    if type(change).__module__.startswith("dolfinx.fem"):
        if (rows := problem.derivative(change)) is None:
            raise InputError("change must be one of the form's Constants, other than z")
        return lambda z, block: RowMatrix(layout, sp.csr_array(rows(z))) @ block
    if _is_ufl(change):
        if not forms:
            raise InputError("change may be a UFL form only if the problem is a mri.Form")
        rows_at = forms[0].change(change, forms[1:])
        return lambda z, block: RowMatrix(layout, rows_at(z)) @ block
    if isinstance(change, Problem | Sum) or (callable(change) and not is_petsc(change)):
        other = adapt(change, result.region, None, problem.plain)
        if not other.has_matrix or other.plain.layout.offsets.tolist() != layout.offsets.tolist():
            raise InputError("change must be a matrix problem with the size and the ranks of T")
        return partial(border.times, other)
    matrix = adjoint.constant_matrix(problem, change, "change")
    return lambda z, block: matrix.times(layout, block)


def _is_ufl(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_is_ufl, item))
    return type(item).__module__.startswith("ufl")

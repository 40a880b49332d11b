"""Whether a Hermitian matrix is positive definite, by conjugate gradients on a Gaussian probe v.

While every curvature is positive, the residual is a polynomial in the preconditioned matrix that is
1 at 0 and has positive roots. It shrinks no component yᴴv along a unit eigenvector whose eigenvalue
is not positive. So if there is one, a residual below ρ has probability about ρ.

Deflation (Nicolaides, SIAM J. Numer. Anal. 24, 1987) applies this to the Schur complement of XᴴAX,
for known vectors X. If that is positive, A has just as many negative eigenvalues as XᴴAX
(Haynsworth, Linear Algebra Appl. 1, 1968).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.check.tolerances import CERTAIN, RISK
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix
from mri.parallel import Array

Map = Callable[[Array], Array]

_MOST_FOR_MASS, _MOST_FOR_T = 150, 500
"""The most iterations for a mass matrix, which a factorization could replace, and for T."""


class Definiteness(NamedTuple):
    positive: bool | None
    """None if the iteration did not converge."""
    vector: Array
    """The solution, or else a direction whose curvature is not positive."""


def is_positive(layout: Layout, rows: sp.csr_array) -> bool | None:
    """Test a well-conditioned matrix, such as a mass matrix, on the free unknowns. Collective."""
    diagonal = rows.diagonal(layout.owned.start).real if layout.local else np.zeros(0)
    if layout.comm.allreduce(int(np.any(diagonal[layout.free] <= 0))):
        return False
    scales = np.where(layout.free, diagonal, np.inf)[:, None] ** -0.5
    matrix, probe = RowMatrix(layout, rows), layout.gaussian(0, 10, range(1))

    def apply(x: Array) -> Array:
        return scales * (matrix @ (scales * x))

    return _iterate(layout, apply, np.copy, probe, CERTAIN, _MOST_FOR_MASS).positive


def is_positive_beyond(
    matrix: RowMatrix, precondition: Map, known: Array, probe: Array
) -> Definiteness:
    """Whether the matrix has no more negative eigenvalues than its projection on `known`.

    The probe must be independent of those vectors. Collective.
    """
    layout, images = matrix.layout, matrix @ known
    inverse = np.linalg.inv(layout.inner(known, images))

    def deflate(x: Array) -> Array:
        return x - images @ (inverse @ layout.inner(known, x))

    return _iterate(
        layout, lambda x: deflate(matrix @ x), precondition, deflate(probe), RISK, _MOST_FOR_T
    )


def _iterate(
    layout: Layout, apply: Map, precondition: Map, residual: Array, risk: float, most: int
) -> Definiteness:
    def product(a: Array, b: Array) -> float:
        return layout.comm.bcast(layout.inner(a, b).real.item())

    solution, direction, before = 0 * residual, 0 * residual, np.inf
    for _ in range(most):
        if product(residual, residual) < risk**2:
            return Definiteness(True, solution)
        search = precondition(residual)
        size = product(residual, search)
        if not size > 0:
            break
        direction, before = search + size / before * direction, size
        image = apply(direction)
        curvature = product(direction, image)
        if not curvature > 0:
            return Definiteness(False, direction)
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * image
    return Definiteness(None, solution)

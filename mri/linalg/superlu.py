"""SuperLU's factors, in an order of elimination that a trial solve shows to be stable.

Partial pivoting alone does not ensure that. On the matrices of periodic problems its entries can
grow exponentially (S. J. Wright, SIAM J. Sci. Comput. 14, 1993), and another order cures it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mri.errors import SingularError

_STABLE_ERROR = 1e-12
"""Empirical: stable factors leave a backward error below a tenth of this."""
_PIVOT_THRESHOLD = 0.1
"""A diagonal pivot may be this share of its column's largest entry. Empirical: MUMPS's 0.01
costs a digit on indefinite matrices."""


def stable_factors(matrix: Any) -> Any:
    """Try orderings until one is stable, or else return the factors with the least error.

    Raises `SingularError` if every ordering meets a zero pivot.
    """
    matrix = sp.csc_array(matrix)
    best, least = None, np.inf
    for options in _strategies(matrix):
        try:
            factors = splu(matrix, **options)
        except RuntimeError:  # A zero pivot, which growth can also cause.
            continue
        error = _backward_error(matrix, factors)
        if error <= _STABLE_ERROR:
            return factors
        if best is None or error < least:
            best, least = factors, error
    if best is None:
        raise SingularError("the matrix is singular")
    return best


def _strategies(matrix: sp.csc_array) -> Iterator[dict[str, Any]]:
    """Arguments for `splu`, the quickest first."""
    if _suits_diagonal_pivots(matrix):
        yield {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": _PIVOT_THRESHOLD,
            "options": {"SymmetricMode": True},
        }
    yield {"permc_spec": "COLAMD"}
    yield {"permc_spec": "MMD_AT_PLUS_A"}
    if not _has_dense_row(matrix):  # AᵀA would be full.
        yield {"permc_spec": "MMD_ATA"}


def _suits_diagonal_pivots(matrix: sp.csc_array) -> bool:
    """Whether to order for diagonal pivots. Each pivot off the diagonal then adds fill."""
    rows = matrix.tocsr()
    symmetric = np.array_equal(rows.indptr, matrix.indptr) and np.array_equal(
        rows.indices, matrix.sorted_indices().indices
    )
    # Minimum degree, unlike COLAMD, takes quadratic time over a dense row.
    if not symmetric or _has_dense_row(matrix):
        return False
    largest = abs(matrix).max(axis=0).toarray().ravel()
    return bool(np.all(np.abs(matrix.diagonal()) > _PIVOT_THRESHOLD * largest))


def _has_dense_row(matrix: sp.csc_array) -> bool:
    """Whether a row has over 10√n entries, which is COLAMD's definition of a dense one."""
    return np.bincount(matrix.indices, minlength=1).max() > 10 * np.sqrt(matrix.shape[0])


@np.errstate(all="ignore")
def _backward_error(matrix: sp.csc_array, factors: Any) -> float:
    """Return a trial solve's backward error in the maximum norm, or infinity if it overflows."""
    rhs = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    solution = factors.solve(rhs)
    norm = np.bincount(matrix.indices, np.abs(matrix.data)).max()
    error = np.abs(matrix @ solution - rhs).max() / (norm * np.abs(solution).max())
    return float(error) if np.isfinite(error) else np.inf

"""A finely meshed beam, whose stiffness magnifies rounding errors by 1e12 or more."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import mri
from mri.problems.function import MatrixFunction
from mri.search.approximation import approximate
from mri.search.piece import Piece
from mri.search.terms import Terms
from tests.gallery import cantilever, mismatch, tridiagonal

MODES = np.array(
    [brentq(lambda x: np.cos(x) * np.cosh(x) + 1, k * np.pi, (k + 1) * np.pi) for k in range(7)]
)
DAMPED = -0.05 + 1j * np.sqrt(MODES**4 - 0.05**2)


@pytest.mark.parametrize(
    ("elements", "region"),
    [(1000, mri.Rectangle(1j, 5 + 100j)), (2000, mri.Rectangle(-2 + 1j, 1 + 500j))],
)
def test_modes_that_are_plainly_outside_raise_no_doubt(elements, region):
    K, M = cantilever(elements)
    result = mri.solve(mri.Polynomial([K, 0.1 * M, M]), region)
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, DAMPED[region.contains(DAMPED)], 2e-3) is None


def test_a_pole_that_is_barely_above_rounding_is_no_eigenvalue():
    """A tiny sprung mass at the tip adds one eigenvalue, 4e-6 above its own frequency."""
    (K, M), spring = cantilever(800), 8.1e-5
    tip = sp.diags_array(1.0 * (np.arange(1600) == 1598))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mri.IncompleteWarning)
        result = mri.solve(
            lambda z: K - z * z * M + spring * z * z / (z * z - 8100) * tip,
            mri.Interval(0, 150),
            seed=3,
        )
    assert np.abs(result.eigenvalues - 90).min() > 3e-6
    assert (
        mismatch(result.eigenvalues[np.abs(result.eigenvalues - 90) > 1], MODES[:4] ** 2, 1e-3)
        is None
    )


def test_the_fit_of_a_stiff_polynomial_has_no_pole_in_the_region():
    n = 511
    K = (n + 1) ** 4 * (tridiagonal(n, -1, 2) @ tridiagonal(n, -1, 2)).tocsr()
    problem = MatrixFunction(lambda z: K + (2 * z + z * z) * sp.eye_array(n), 1j, None)
    terms = Terms(problem, problem.rows(1j), {})
    for radius in np.random.default_rng(0).uniform(20, 200, 40):
        piece = Piece.whole(mri.Disk(-1 + (40 + radius) * 1j, radius))
        poles = piece.center + piece.unit * approximate(terms, piece, 1e-10).fit.poles()
        assert not piece.region.contains(poles).any()

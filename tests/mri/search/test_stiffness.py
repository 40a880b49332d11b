"""A finely meshed beam, whose stiffness magnifies rounding errors by 1e12 or more."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import mri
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
    expected = DAMPED[region.contains(DAMPED)]
    assert mismatch(expected, result.eigenvalues, 3 * result.errors + 1e-4) is None
    assert np.all(result.errors < 0.1)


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


def test_a_stiff_polynomial_as_a_black_box():
    n = 511
    K = (n + 1) ** 4 * (tridiagonal(n, -1, 2) @ tridiagonal(n, -1, 2)).tocsr()
    squares = (2 * (n + 1) * np.sin(np.pi * np.arange(1, 9) / (2 * n + 2))) ** 4
    values = -1 + 1j * np.sqrt(squares - 1)
    for radius in np.random.default_rng(0).uniform(20, 200, 4):
        disk = mri.Disk(-1 + (40 + radius) * 1j, radius)
        result = mri.solve(lambda z: K + (2 * z + z * z) * sp.eye_array(n), disk)
        assert result.completeness == "probable"
        assert mismatch(result.eigenvalues, values[disk.contains(values)], 1e-4) is None


@pytest.mark.parametrize("elements", [20, 300])
def test_the_rigid_modes_of_free_beams_are_independent_and_mass_orthogonal(elements):
    K, M = (sp.block_diag([A, 3 * A], "csr") for A in cantilever(elements, clamped=False))
    result = mri.solve(mri.Polynomial([K, -M]), mri.Interval(-1, 600))
    assert mismatch(result.eigenvalues, [0] * 4 + [4.7300407**4] * 2, 0.05) is None
    assert result.eigenvectors.dtype == float
    assert not result.defective.any()
    gramian = result.eigenvectors.T @ M @ result.eigenvectors
    sizes = np.sqrt(gramian.diagonal())
    assert np.allclose(gramian / np.outer(sizes, sizes), np.eye(6), atol=1e-5)

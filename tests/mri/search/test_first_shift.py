"""Where one factorization must serve a whole region, it is made among the eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.gallery import mismatch, tridiagonal

CELLS, LENGTHS, DAMPING = (18, 16, 14), (1.1, 0.93, 0.76), 0.4


@pytest.fixture(scope="module")
def room():
    """A box's Laplacian, the identity, and the Laplacian's eigenvalues."""
    laplacian, squares = sp.csr_array((1, 1)), np.zeros(1)
    for n, length in zip(CELLS, LENGTHS, strict=True):
        scale = ((n + 1) / length) ** 2
        laplacian = sp.kronsum(laplacian, scale * tridiagonal(n, -1, 2), "csr")
        line = scale * (2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)))
        squares = np.add.outer(squares, line).ravel()
    return laplacian, sp.eye_array(len(squares)), squares


def test_it_is_nearer_the_eigenvalues_mean_than_the_centre_is(room):
    laplacian, one, squares = room
    region = mri.Rectangle(-1 + 1j, 0.2 + 13j)
    result = mri.solve(mri.Polynomial([laplacian, DAMPING * one, one]), region)
    roots = -DAMPING / 2 + 1j * np.sqrt(squares - DAMPING**2 / 4)
    roots = roots[region.contains(roots)]
    assert mismatch(result.eigenvalues, roots, 1e-8) is None
    assert abs(result.samples[0] - roots.mean()) < abs(-0.4 + 7j - roots.mean()) / 3


def test_it_stays_real_in_a_symmetric_region(room):
    laplacian, one, squares = room
    result = mri.solve(mri.Polynomial([laplacian, 0 * one, -one]), mri.Disk(6, 4))
    assert mismatch(result.eigenvalues, np.sqrt(squares[squares < 100]), 1e-8) is None
    assert result.samples[0].real > 6.5
    assert result.samples[0].imag == 0


def test_a_stiff_term_does_not_draw_it_to_where_eigenvalues_are_few(room):
    laplacian, one, _ = room
    relaxing = mri.Split([laplacian, one], [lambda z: 1 + 0.3 * z / (2 + z), lambda z: -z * z])
    assert mri.solve(relaxing, mri.Interval(1, 11)).samples[0].real >= 6

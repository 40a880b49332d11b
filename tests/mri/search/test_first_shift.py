"""Where one factorization must serve a whole region, it is made among the eigenvalues."""

import numpy as np
import pytest

import mri
from tests.gallery import mismatch
from tests.mri.search.boxes import box

CELLS, DAMPING = (18, 16, 14), 0.4


@pytest.fixture(scope="module")
def room():
    return box(CELLS)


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

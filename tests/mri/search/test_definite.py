"""The test of definiteness by conjugate gradients, against matrices of known inertia."""

import numpy as np
import pytest
import scipy.sparse as sp

from mri.check.definite import is_positive, is_positive_beyond
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix
from mri.parallel import SERIAL
from tests.gallery import tridiagonal

N = 500
LAYOUT = Layout.of(SERIAL, N)


def test_a_mass_matrix_is_positive():
    assert is_positive(LAYOUT, sp.csr_array(tridiagonal(N, 1, 4))) is True


@pytest.mark.parametrize("least", [-0.3, -1e-9, 0])
def test_one_direction_that_is_not_positive_is_never_overlooked(least):
    block = np.array([[1, 1 - least], [1 - least, 1]])
    assert not is_positive(LAYOUT, sp.block_diag([tridiagonal(N - 2, 1, 4), block], "csr"))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("known", [2, 3])
def test_deflation_shows_whether_a_negative_direction_is_missing(known, seed):
    matrix = RowMatrix(
        LAYOUT, sp.diags_array(np.append([-2, -1, -1e-3], np.linspace(1, 9, N - 3))).tocsr()
    )
    rough = np.eye(N, known) + 1e-5 * LAYOUT.gaussian(seed, 0, range(known))
    answer = is_positive_beyond(matrix, np.copy, rough, LAYOUT.gaussian(seed, 1, range(1)))
    assert answer.positive is (known == 3)

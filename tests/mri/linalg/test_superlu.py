"""SuperLU's order of elimination is chosen for little fill, and changed if it is unstable."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from mri.errors import SingularError
from mri.linalg.factor import LU

STEP = la.expm(0.3 * np.array([[-1 / 6, 1], [1, -1 / 6]]))


def laplacian(side):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csc_array(sp.kronsum(sp.kronsum(line, line), line))


@pytest.mark.parametrize("steps", [300, 1000, 5000])
@pytest.mark.parametrize("z", [0.9, 1.1, 1 + 0.15j])
def test_a_periodic_shooting_matrix_is_solved_in_spite_of_pivot_growth(steps, z):
    shift = sp.eye_array(steps, k=-1) + sp.eye_array(steps, k=steps - 1)
    matrix = sp.csr_array(sp.kron(shift, STEP, "csr") - z * sp.eye_array(2 * steps))
    factors, x = LU(matrix), np.cos(np.arange(2.0 * steps))
    assert_allclose(factors.solve(matrix @ x), x, atol=1e-10)
    assert_allclose(factors.solve(matrix.T @ x, transposed=True), x, atol=1e-10)
    values = np.outer(np.exp(2j * np.pi * np.arange(steps) / steps), la.eigvalsh(STEP))
    assert_allclose(np.exp(factors.log_determinant() - np.log(values - z).sum()), 1, rtol=1e-8)


@pytest.mark.parametrize("z", [0, 0.7, 0.7 + 0.1j])
def test_a_symmetric_pattern_gets_less_fill(z):
    matrix = sp.csc_array(laplacian(10) - z * sp.eye_array(1000))
    factors, x = LU(matrix), np.cos(np.arange(1000.0))
    assert factors.entries < 0.7 * splu(matrix).nnz
    assert_allclose(factors.solve(matrix @ x), x, atol=1e-9)


def test_a_tiny_diagonal_gets_no_more_fill():
    matrix = sp.csc_array(laplacian(10) - (6 + 1e-3) * sp.eye_array(1000))
    assert LU(matrix).entries <= splu(matrix).nnz


def test_a_singular_matrix_is_refused_in_every_order():
    with pytest.raises(SingularError):
        LU(sp.diags_array(np.arange(200.0), format="csr"))

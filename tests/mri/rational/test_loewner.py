import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from mri.rational.loewner import loewner
from tests.gallery import mismatch

POINTS = np.exp(2j * np.pi * np.arange(24) / 24)


def fitted(function):
    return loewner(POINTS, np.array([function(x) for x in POINTS]), np.full(24, 1e-15), 0.9j)


def test_poles_may_share_a_residue_and_outnumber_the_rows():
    poles = np.array([0.1, -0.5, 0.3j, 0.6 - 0.2j])
    fit = fitted(lambda x: np.sum(1 / (x - poles)).reshape(1, 1))
    assert mismatch(fit.poles, poles, 1e-9) is None
    assert fit(0.7)[0, 0] == pytest.approx(np.sum(1 / (0.7 - poles)))


def test_a_pole_comes_as_often_as_its_algebraic_multiplicity():
    A = la.block_diag([[0.2, 1], [0, 0.2]], 0.2, -0.4)
    fit = fitted(lambda x: la.inv(x * np.eye(4) - A))
    assert mismatch(fit.poles, np.diag(A), 1e-6) is None
    assert_allclose(fit(0.5), la.inv(0.5 * np.eye(4) - A), atol=1e-10)

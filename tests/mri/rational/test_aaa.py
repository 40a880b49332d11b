import numpy as np
import pytest
from numpy.testing import assert_allclose

from mri.rational.aaa import AAA

CIRCLE = np.exp(2j * np.pi * np.arange(80) / 80)
LINE = np.cos(np.linspace(0, np.pi, 80))


def functions(x):
    return np.column_stack([np.exp(x), 1 / (x - 0.3), np.sqrt(x + 3)])


@pytest.mark.parametrize("points", [CIRCLE, LINE], ids=["circle", "line"])
def test_it_predicts_several_functions_and_finds_their_pole(points):
    fit = AAA.fit(points, functions(points), np.full(80, 1e-12))
    fresh = np.array([-0.77, 0.01, 0.62])
    assert_allclose(fit(fresh), functions(fresh), atol=1e-10)
    assert np.abs(fit.poles() - 0.3).min() < 1e-11
    assert np.array_equal(fit(fit.points), fit.values)


def test_a_rational_function_gets_its_own_degree():
    values = (1 / (LINE - 2) + LINE / (LINE**2 + 0.1))[:, None]
    fit = AAA.fit(LINE, values, np.full(80, 1e-12))
    assert_allclose(np.sort(fit.poles().imag), [-(0.1**0.5), 0, 0.1**0.5], atol=1e-10)


def test_noise_within_the_allowance_is_not_fitted():
    noisy = np.exp(CIRCLE) + 1e-6 * np.random.default_rng(0).normal(size=80)
    fit = AAA.fit(CIRCLE, noisy[:, None], np.full(80, 2e-5))
    assert np.abs(fit.poles()).min() > 2

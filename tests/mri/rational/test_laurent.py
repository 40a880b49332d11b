import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri


def circle(count):
    return np.exp(2j * np.pi * np.arange(count) / count)


@pytest.mark.parametrize("orders", [(2,), (3,), (2, 1, 3), (1, 5)])
@pytest.mark.parametrize("real", [False, True])
def test_all_coefficients_of_multiple_poles(orders, real):
    rng = np.random.default_rng(0)
    poles = [-0.55, 0.05, 0.5] if real else [-0.5 + 0.2j, 0.1j, 0.5 - 0.3j]
    parts = [(p, rng.normal(size=(n, 12))) for p, n in zip(poles, orders, strict=False)]

    def u(z):
        return sum((z - p) ** -np.arange(1.0, len(c) + 1) @ c for p, c in parts)

    count = sum(orders) + 1
    found = mri.interpolate(u, np.linspace(-1, 1, count) if real else circle(count)).laurent()
    assert [pole.order for pole in found] == list(orders)
    for pole, (value, coefficients) in zip(found, parts, strict=True):
        assert pole.value == pytest.approx(value, abs=1e-9)
        assert_allclose(pole.coefficients, coefficients, atol=1e-7)


def test_coefficients_at_a_defective_eigenvalue_form_a_jordan_chain():
    shift = np.eye(3, k=1)
    fit = mri.interpolate(
        lambda z: np.linalg.solve(shift + (0.2 - z) * np.eye(3), [1, 2, 3]), circle(4)
    )
    ((value, _, chain),) = fit.laurent()
    assert value == pytest.approx(0.2)
    assert_allclose(chain @ shift.T, [chain[1], chain[2], np.zeros(3)], atol=1e-10)
    assert np.linalg.norm(chain[2]) == pytest.approx(3)


def test_close_poles_with_independent_residues_stay_apart():
    poles = np.array([0.2, 0.2 + 1e-5])
    found = mri.interpolate(lambda z: 1 / (z - poles), [-1, 0.21, 1]).laurent()
    assert [pole.order for pole in found] == [1, 1]
    assert_allclose([pole.value for pole in found], poles, atol=1e-9)
    assert_allclose([pole.coefficients[0] for pole in found], np.eye(2), atol=1e-4)

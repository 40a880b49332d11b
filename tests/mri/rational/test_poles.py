import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri


@pytest.mark.parametrize("normalization", ["euclidean", "sum"])
@pytest.mark.parametrize("count", [2, 5, 12])
def test_s_samples_recover_s_minus_one_poles(count, normalization):
    rng = np.random.default_rng(count)
    poles = np.sort(rng.uniform(-0.7, 0.7, (count - 1, 2)) @ [1, 1j])
    residues = rng.normal(size=(count - 1, 20, 2)) @ [1, 1j]
    points = np.exp(2j * np.pi * np.arange(count) / count)
    fit = mri.interpolate(lambda z: 1 / (z - poles) @ residues, points, normalization=normalization)
    assert_allclose(fit.poles(), poles, atol=1e-9)
    assert_allclose(fit.residues(), residues, atol=1e-7)
    assert_allclose(fit(2 + 1j), 1 / (2 + 1j - poles) @ residues, rtol=1e-9)


def test_poles_at_infinity_are_left_out():
    fit = mri.interpolate(lambda z: np.append(z ** np.arange(4), 1 / (z - 0.3)), np.arange(6) - 2.5)
    assert_allclose(fit.poles(), [0.3], atol=1e-12)


def test_one_sample_is_a_constant():
    fit = mri.interpolate(lambda z: [1, 2], [0.5])
    assert_allclose(fit(7), [1, 2])
    assert fit.poles().size == 0
    assert fit.laurent() == []

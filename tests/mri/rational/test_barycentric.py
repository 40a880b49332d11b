import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri

POLES = np.array([-0.5, 0.2 + 0.3j, 0.6, 2])
RESIDUES = np.random.default_rng(0).normal(size=(4, 7))


def rational(z, k=0):
    return (-1) ** k * math.factorial(k) / (z - POLES) ** (k + 1) @ RESIDUES


def smooth(z, k=0):
    rates = np.linspace(-3, 3, 10) * (1 + 0.5j)
    return rates**k * np.exp(rates * z)


@pytest.mark.parametrize("normalization", ["euclidean", "sum"])
@pytest.mark.parametrize("points", [[-1, -1, 1, 1, 1], [0, 1, 0, 1j, 0], [0] * 5])
def test_confluent_data_recover_the_poles(points, normalization):
    fit = mri.interpolate(rational, points, derivative=rational, normalization=normalization)
    assert_allclose(fit.poles(), POLES, atol=1e-9)
    assert_allclose(fit.residues(), RESIDUES, atol=1e-8)
    assert_allclose(fit(points), [rational(z) for z in points], rtol=1e-12)


@pytest.mark.parametrize("normalization", ["euclidean", "sum"])
def test_confluent_fit_matches_the_derivatives(normalization):
    fit = mri.interpolate(smooth, [0, 1, 0, 0, 1], derivative=smooth, normalization=normalization)
    ring = 0.02 * np.exp(2j * np.pi * np.arange(32) / 32)

    def derivative(z, k):
        return math.factorial(k) * ring**-k @ fit(z + ring) / 32

    for z, k in [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1)]:
        assert_allclose(derivative(z, k), smooth(z, k), rtol=1e-9)
    assert not np.allclose(derivative(1, 2), smooth(1, 2), rtol=1e-3)


def test_confluent_fit_is_the_limit_of_close_points():
    limit = mri.interpolate(smooth, [0, 0, 1], derivative=smooth, normalization="sum")
    close = mri.interpolate(smooth, [0, 1e-6, 1], normalization="sum")
    assert_allclose(close.poles(), limit.poles(), atol=1e-5)


@pytest.mark.parametrize("points", [[0, 0, 1, 1], [0, 0, 0]])
def test_confluent_fit_does_not_depend_on_the_unit_of_z(points):
    def stretched(z, k=0):
        return smooth(z / 1e6, k) / 1e6**k

    fit = mri.interpolate(smooth, points, derivative=smooth)
    other = mri.interpolate(stretched, 1e6 * np.array(points), derivative=stretched)
    assert_allclose(other.poles(), 1e6 * fit.poles(), rtol=1e-9)


def test_evaluation_is_safe_on_and_next_to_the_nodes():
    fit = mri.interpolate(smooth, [0, 0, 1], derivative=smooth)
    assert_allclose(fit([0, 1e-300, 5e-324, 1e-17]), [smooth(0)] * 4, rtol=1e-13)
    assert_allclose(fit.indicator([0, 1]), 0)
    assert np.isnan(fit.norm(np.nan))

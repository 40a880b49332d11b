import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri

POINTS = np.array([0, 1, 2j, -1 + 1j, 3])
SAMPLES = np.random.default_rng(0).normal(size=(5, 9, 2)) @ [1, 1j]
GRAMIAN = SAMPLES.conj() @ SAMPLES.T
u = dict(zip(POINTS, SAMPLES, strict=True)).get


def test_sum_normalization_is_the_closed_form_of_the_kkt_system():
    fit = mri.interpolate(u, POINTS, normalization="sum")
    solution = np.linalg.solve(GRAMIAN, np.ones(5))
    assert_allclose(fit.gramian(), GRAMIAN, rtol=1e-13)
    assert_allclose(fit.weights, solution / solution.sum(), rtol=1e-12)


def test_euclidean_normalization_is_the_gramians_lowest_eigenvector():
    weights = mri.interpolate(u, POINTS).weights
    assert np.linalg.norm(weights) == pytest.approx(1)
    assert_allclose(GRAMIAN @ weights, np.linalg.eigvalsh(GRAMIAN)[0] * weights, atol=1e-12)


@pytest.mark.parametrize("normalization", ["euclidean", "sum"])
def test_a_sample_almost_on_a_pole_costs_no_accuracy(normalization):
    poles, points = np.array([-0.6, 0.1, 0.7]), [-1, 0.1 + 1e-15, 0.4, 1]
    fit = mri.interpolate(lambda z: 1 / (z - poles), points, normalization=normalization)
    assert_allclose(fit.poles(), poles, atol=1e-13)
    assert_allclose(fit.residues(), np.eye(3), atol=1e-12)
    assert_allclose(fit(0.3), 1 / (0.3 - poles), rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("region", [mri.Interval(-1, 1), mri.Disk(0, 1)])
def test_samples_beyond_exact_recovery_add_no_false_pole(region, seed):
    rng = np.random.default_rng(seed)
    poles, residues = np.sort(rng.uniform(-1, 1, 4)), rng.normal(size=(30, 4))
    fit = mri.greedy(lambda z: residues @ (1 / (z - poles)), region, budget=20)
    near = fit.poles()[region.contains(fit.poles(), slack=0.5)]
    assert_allclose(near, poles, atol=1e-9)


def test_a_vanishing_sample_gives_the_zero_function_without_poles():
    fit = mri.interpolate(lambda z: np.array([z, z * z]), [-1, 0, 1])
    assert_allclose(fit([0.5, 1]), [[0, 0], [1, 1]], atol=1e-15)
    assert fit.poles().size == 0
    assert fit.residues().shape == (0, 2)

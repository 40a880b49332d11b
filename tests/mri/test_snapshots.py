import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from mri import InputError
from mri.parallel import SERIAL
from mri.snapshots import Snapshots


def stored(samples, inner=None):
    snapshots = Snapshots(SERIAL, inner)
    for sample in samples:
        snapshots.append(sample, "the sample")
    return snapshots


def test_basis_stays_orthonormal_for_nearly_dependent_samples():
    samples = 1 / (np.linspace(2, 3, 25)[:, None] - np.linspace(-1, 1, 60))
    snapshots = stored(samples)
    basis = snapshots.basis
    assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-13)
    assert_allclose(snapshots.factor.T @ basis, samples, atol=1e-14)
    assert not np.tril(snapshots.factor, -1).any()


def test_basis_never_outgrows_the_space():
    samples = np.vstack([np.zeros(3), np.random.default_rng(0).normal(size=(9, 3))])
    snapshots = stored(samples)
    assert snapshots.factor.shape == (3, 10)
    assert_allclose(snapshots.factor.T @ snapshots.basis, samples, atol=1e-14)


def test_real_samples_stay_real_until_a_complex_one_comes():
    samples = [np.array([1, 2, 3]), np.array([1, 0, 0], dtype=complex), np.array([0, 1j, 1])]
    assert stored(samples[:2]).basis.dtype == float
    snapshots = stored(samples)
    assert_allclose(snapshots.factor.T @ snapshots.basis, samples, atol=1e-14)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_sizes_do_not_overflow(size):
    assert_allclose(stored([[3 * size, 4 * size]]).factor, [[5 * size]])


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.dia_array, lambda m: m.__matmul__])
@pytest.mark.parametrize("twist", [0, 1j])
def test_blocks_have_weighted_frobenius_products(wrap, twist):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(6, 6)) + twist * rng.normal(size=(6, 6))
    mass, blocks = root @ root.conj().T + np.eye(6), rng.normal(size=(4, 6, 2))
    factor = stored(blocks, wrap(mass)).factor
    expected = [[np.trace(a.T @ mass @ b) for b in blocks] for a in blocks]
    assert_allclose(factor.conj().T @ factor, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (-np.eye(2), "positive definite"),
        (np.diag([9, -1]), "positive definite"),
        ([[1, 1], [0, 1]], "Hermitian"),
        (np.eye(3), r"shape \(3, 3\)"),
        (lambda x: x[:1], r"shape \(2,\)"),
        ("mass", "array of numbers"),
    ],
)
def test_bad_inner_product_is_named(inner, message):
    with pytest.raises(InputError, match=message):
        stored([[1, 1], [2, 1]], inner)

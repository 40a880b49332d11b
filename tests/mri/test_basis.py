"""The orthonormal basis that the searches and `mri.greedy` share."""

import numpy as np
import pytest

from mri.linalg.basis import Basis, orthonormalizer
from mri.parallel import SERIAL


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200j])
def test_nearly_dependent_columns_get_an_orthonormal_basis_and_their_factor(width, scale):
    columns = 1 / (np.linspace(2, 3, 24) - np.linspace(0, 1, 200)[:, None])
    basis = Basis(SERIAL, 200)
    for start in range(0, 24, width):
        basis.extend(scale * columns[:, start : start + width])
    Q = basis.vectors()
    assert np.allclose(Q.conj().T @ Q, np.eye(basis.size), atol=1e-14)
    assert np.allclose(Q @ basis.factor / scale, columns, rtol=0, atol=1e-13)


def test_a_full_basis_stops_growing():
    columns, basis = np.random.default_rng(0).normal(size=(3, 7)), Basis(SERIAL, 3)
    basis.extend(columns)
    assert basis.size == 3
    assert np.allclose(basis.combine(basis.factor), columns)


def test_orthonormal_columns_can_stay_orthogonal_in_another_product():
    rng = np.random.default_rng(0)
    mass = rng.uniform(1, 9, (20, 1))
    basis = Basis(SERIAL, 20, weigh=lambda x: mass * x)
    basis.extend(rng.normal(size=(20, 4)))
    X = basis.vectors() @ orthonormalizer(basis.vectors().T @ basis.vectors())
    assert np.allclose(X.T @ X, np.eye(4))
    assert np.allclose(np.triu(X.T @ (mass * X), 1), 0)

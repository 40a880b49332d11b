"""The poles of a small T, and the eigenvalues beside them."""

import numpy as np
import pytest

import mri
from mri.problems.function import MatrixFunction
from mri.problems.split import SplitRows
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.singularities import Entries, beside_poles
from tests.gallery import mismatch


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("region", [mri.Interval(0, 1), mri.Rectangle(0j, 1 + 1j)], ids=str)
def test_a_faint_pole_is_found_beside_a_strong_one_on_the_boundary(region, black_box):
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5)) * [[[1]], [[1]], [[1e-9]]]
    T = mri.Split(matrices, [np.exp, lambda z: 1 / z, lambda z: 1 / (z - 0.6)])
    problem = MatrixFunction(T, 0.5, None) if black_box else SplitRows(T, None)
    points = np.array(beside_poles(Entries(problem, Ledger(problem.layout)), Piece.whole(region)))
    assert region.contains(points).all()
    for pole in (0, 0.6):
        assert 0 < np.abs(points - pole).min() < 2e-8


def resonances(stiffness, couplings, poles):
    """K − z + Σ u uᵀ / (z − p), and the eigenvalues of its linearization."""
    terms = [np.outer(u, u) for u in couplings.T]
    functions = [lambda z, p=p: 1 / (z - p) for p in poles]
    T = mri.Split([stiffness, -np.eye(len(stiffness)), *terms], [1, lambda z: z, *functions])
    return T, np.linalg.eigvalsh(np.block([[stiffness, couplings], [couplings.T, np.diag(poles)]]))


@pytest.mark.parametrize("black_box", [False, True])
def test_each_of_two_close_poles_has_its_eigenvalue(black_box):
    T, values = resonances(np.array([[0.3]]), np.sqrt([[1e-5, 1e-6]]), [-0.5, -0.49999])
    result = mri.solve(T.__call__ if black_box else T, mri.Disk(0, 1))
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, values, 1e-9) is None


def test_more_poles_than_one_fit_can_hold_are_all_located():
    poles, region = np.linspace(-0.95, 0.95, 48), mri.Interval(-1, 1)
    T, _ = resonances(np.eye(2), np.random.default_rng(0).normal(size=(2, 48)) / 10, poles)
    problem = MatrixFunction(T, 0.0, None)
    points = beside_poles(Entries(problem, Ledger(problem.layout)), Piece.whole(region))
    assert np.abs(poles[:, None] - points).min(axis=1).max() < 2e-8


def test_cancellation_at_a_removable_singularity_is_no_pole():
    result = mri.solve(
        lambda z: np.array([[(np.sin(z) - z * np.cos(z)) / z**3]]), mri.Interval(0, 5)
    )
    assert result.completeness == "probable"
    assert np.allclose(np.tan(result.eigenvalues), [4.493409457909064])

"""Finding the poles of a small T."""

import numpy as np
import pytest

import mri
from mri.problems.function import MatrixFunction
from mri.problems.split import SplitRows
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.singularities import Entries, beside_poles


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

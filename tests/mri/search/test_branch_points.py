"""Branch points on a region's edge, and cuts across it."""

import logging
import re

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.gallery import mismatch

REGIONS = [mri.Interval(0, 4), mri.Rectangle(-1j, 4 + 2j), mri.Disk(2, 2)]
ROOTS = [0.9, 1.3, 1.7]


def radiating(n, roots=ROOTS, function=np.sqrt):
    """Its eigenvalues are where `function` takes the values `roots`."""
    diagonal = np.append(roots, np.linspace(5, 9, n - len(roots)))
    return mri.Split([sp.diags_array(-diagonal), sp.eye_array(n)], [1, function])


def left_out(result):
    radii = re.findall(r"within (\S+) of z = \S+, where T has a branch point", result.reason)
    return max(map(float, radii), default=0)


@pytest.mark.parametrize("region", REGIONS, ids=str)
@pytest.mark.parametrize("n", [5, 450])
@pytest.mark.parametrize("black_box", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_a_speck_is_left_out_and_few_pieces_are_needed(region, n, black_box):
    T = radiating(n)
    result = mri.solve(T.__call__ if black_box else T, region)
    assert mismatch(result.eigenvalues, np.square(ROOTS), 1e-9) is None
    assert left_out(result) < 1e-8
    assert len(result.surrogate.patches) <= 8


@pytest.mark.parametrize("region", REGIONS[:2], ids=str)
@pytest.mark.parametrize("n", [5, 450])
@pytest.mark.slow
def test_a_mode_near_cut_off_is_worth_the_effort(region, n):
    result = mri.solve(radiating(n, [1e-3, 1.3]), region)
    assert result.eigenvalues == pytest.approx([1e-6, 1.69], rel=1e-8)
    assert left_out(result) < 1e-8


def test_a_weak_pole_beside_a_branch_point_keeps_its_eigenvalue():
    def f(z):
        return np.sqrt(z) + 1e-5 / (z - 0.01 - 0.01j)

    result = mri.solve(radiating(5, [1.3], f), REGIONS[1])
    assert np.sum(np.abs(result.eigenvalues - 0.01 - 0.01j) < 1e-4) == 5
    assert result.completeness != "incomplete"


def test_the_effort_is_bounded_where_a_large_t_is_singular_at_the_point():
    result = mri.solve(radiating(450, [0, 1.3]), REGIONS[1])
    assert result.eigenvalues == pytest.approx([1.69])
    assert 1e-8 < left_out(result) < 1e-2
    assert len(result.surrogate.patches) <= 8


def test_a_branch_point_away_from_zero_is_named():
    T = radiating(5, [0.9], lambda z: np.sqrt(np.pi - z))
    result = mri.solve(T, mri.Rectangle(-1j, np.pi + 1j))
    assert result.eigenvalues == pytest.approx([np.pi - 0.81])
    assert "of z = 3.14159265" in result.reason


def test_a_cut_is_announced_before_any_factorization(caplog):
    announced = []
    with pytest.warns(mri.IncompleteWarning, match=r"jumps at z = -1.*\[cut\]"):
        result = mri.solve(
            radiating(450),
            mri.Rectangle(-1 - 1j, 4 + 2j),
            progress=lambda _: announced.append("as across a branch cut" in caplog.text),
        )
    assert announced and all(announced)
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    assert mismatch(result.eigenvalues, np.square(ROOTS), 1e-9) is None


def test_a_finished_search_resumes_from_its_checkpoint(tmp_path):
    first, again = (mri.solve(radiating(450), REGIONS[1], checkpoint=tmp_path) for _ in range(2))
    assert np.array_equal(first.eigenvalues, again.eigenvalues)
    assert again.reason == first.reason
    assert again.factorizations < first.factorizations


def test_a_solver_has_its_branch_point_left_out_too():
    solver = mri.Solver(lambda z, rhs: rhs / (np.log(z + 1e-300) + 1), 1)
    result = mri.solve(solver, mri.Interval(0, 1))
    assert result.eigenvalues == pytest.approx([1 / np.e])
    assert "leaving out the points within" in result.reason


@pytest.mark.parametrize(
    "region",
    [mri.Interval(0, 2), mri.Rectangle(0, 2 + 1j), mri.Polygon([0, 2 - 1j, 2 + 1.5j])],
    ids=["end", "corner", "vertex"],
)
@pytest.mark.parametrize("f", [np.log, lambda z: z**-0.5, np.sqrt], ids=["log", "power", "root"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_a_root_near_a_tip_of_the_region_at_which_t_may_be_undefined(region, f):
    result = mri.solve(lambda z: f(np.asarray(z)) - f(1e-4), region)
    assert result.eigenvalues == pytest.approx([1e-4], rel=1e-8)
    assert result.completeness != "incomplete" and left_out(result) < 1e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("f", [lambda z: np.sin(z) / z, lambda z: 1 / z], ids=["removable", "pole"])
def test_other_points_without_a_value_are_no_branch_points(f):
    result = mri.solve(radiating(5, [f(1.0)], lambda z: f(np.asarray(z))), mri.Interval(0, 2))
    assert result.eigenvalues[-1] == pytest.approx(1)
    assert "branch point" not in result.reason


@pytest.mark.slow
def test_rightmost_says_that_a_cut_has_stopped_it():
    with pytest.warns(mri.IncompleteWarning, match=r"\[cut\]"):
        mri.solve(lambda s: s * s + 0.5 * np.sqrt(s) + 4, mri.Rightmost(2))

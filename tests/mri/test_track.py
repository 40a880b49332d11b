"""`mri.track`, on families whose curves are known."""

import importlib.util
import sys
from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mri
from mri.analysis.tracking import carry, costs
from tests.gallery import tridiagonal


def assert_follows(curves, exact, atol=1e-7):
    """Each column of `exact(p)` that is ever in the region is one branch, NaN where it is not."""
    expected = np.array([exact(p) for p in curves.parameters])
    region, found = curves.results[0].region, curves.eigenvalues
    expected = np.where(region.contains(expected), expected, np.nan)
    expected = expected[:, ~np.isnan(expected).all(axis=0)]
    assert found.shape == expected.shape
    for curve in expected.T:
        assert any(np.allclose(branch, curve, 1e-7, atol, equal_nan=True) for branch in found.T)


@pytest.mark.parametrize("ratios", [np.linspace(0.6, 1.6, 11), np.linspace(1, 0.55, 4)])
def test_the_curves_of_a_membrane_cross(ratios):
    n = 8
    line, one = (n + 1) ** 2 * tridiagonal(n, -1, 2), sp.eye_array(n)
    across, along, values = sp.kron(line, one), sp.kron(one, line), la.eigvalsh(line.toarray())
    curves = mri.track(
        lambda r: mri.Polynomial([r * across + along / r, -sp.eye_array(n * n)]),
        mri.Interval(0, 110),
        ratios,
    )
    assert_follows(curves, lambda r: np.add.outer(r * values, values / r).ravel())
    assert {result.completeness for result in curves.results} == {"counted"}


def graded(n, weight):
    """A membrane whose tension along one side is `weight`(x), so that its modes change with it."""
    line, one = (n + 1) ** 2 * tridiagonal(n, -1, 2), sp.eye_array(n)
    weights = sp.diags_array(weight(np.linspace(0, 1, n)))
    stiffness = sp.kron(line, one) + sp.kron(weights, line)
    # Each mode across the membrane leaves a small problem along it.
    small = [line.toarray() + value * weights.toarray() for value in la.eigvalsh(line.toarray())]
    return mri.Polynomial([stiffness, -sp.eye_array(n * n)]), np.ravel(la.eigvalsh(small))


@pytest.fixture
def combined(monkeypatch):
    """Whether each search had combined projections. The basis is kept, however small T is."""
    flags, finish = [], carry.Carry.finish

    def note(self, result):
        flags.append(self.present.is_combined)
        finish(self, result)

    monkeypatch.setattr(carry.Carry, "finish", note)
    monkeypatch.setattr(costs.Costs, "repays", lambda *_: True)
    return flags


@pytest.mark.parametrize(
    ("weight", "is_short_sum"),
    [(lambda p, x: 1 + p * x, True), (lambda p, x: 1 + 0.3 * np.sin(9 * p * x), False)],
)
def test_one_basis_serves_every_value(weight, is_short_sum, combined):
    def membrane(p):
        return graded(24, partial(weight, p))

    curves = mri.track(lambda p: membrane(p)[0], mri.Interval(0, 70), np.linspace(0.1, 0.5, 9))
    assert_follows(curves, lambda p: membrane(p)[1])
    assert {result.completeness for result in curves.results} == {"counted"}
    assert curves.results[-2].solves < curves.results[0].solves / 3
    assert combined == [False] * 2 + [is_short_sum] * 7


def test_a_full_basis_splits_the_range(monkeypatch):
    sizes = []

    def repays(self, size, *_):
        sizes.append(size)
        return len(sizes) != 3

    def membrane(p):
        return graded(24, lambda x: 1 + p * x)

    monkeypatch.setattr(costs.Costs, "repays", repays)
    curves = mri.track(lambda p: membrane(p)[0], mri.Interval(0, 70), np.linspace(0, 1, 5))
    assert_follows(curves, lambda p: membrane(p)[1])
    assert curves.results[1].solves > 5 < curves.results[3].solves


def test_a_wrong_combination_changes_no_answer(combined, monkeypatch):
    monkeypatch.setattr(carry, "_ROUNDING", 1e-2)

    def membrane(p):
        return graded(24, lambda x: 1 + 1e-3 * p * x)

    curves = mri.track(lambda p: membrane(p)[0], mri.Interval(0, 30), [0, 1], tol=1e-8)
    assert combined[1]
    assert_follows(curves, lambda p: membrane(p)[1])


def test_terms_that_differ_in_one_row_are_not_taken_for_a_combination(combined):
    stiffness, mass = graded(24, lambda x: 1 + x)[0].matrices

    def family(p):
        row = sp.csr_array((np.cos(p * np.arange(1, 9)), ([0] * 8, range(1, 9))), mass.shape)
        return mri.Polynomial([stiffness + 50 * row, mass])

    mri.track(family, mri.Disk(25, 10), np.linspace(1, 2, 5))
    assert combined == [False] * 5


def test_the_nearest_few_of_a_large_problem_need_no_more_work_than_alone(combined):
    curves = mri.track(lambda p: graded(24, lambda x: 1 + p * x)[0], mri.Nearest(0, 3), [0.2, 0.3])
    assert_allclose(curves.eigenvalues[-1], np.sort(graded(24, lambda x: 1 + 0.3 * x)[1])[:3])
    assert curves.results[-1].solves < 2 * curves.results[0].solves


def test_probes_stand_in_for_a_costly_count(combined, monkeypatch):
    monkeypatch.setattr(costs, "_REST", 0)
    monkeypatch.setattr(sys.modules[mri.track.__module__], "_WORTH_PROBES", 2)

    def membrane(p):
        return graded(24, lambda x: 1 + p * x)

    curves = mri.track(lambda p: membrane(p)[0], mri.Interval(0, 70), np.linspace(0, 0.01, 7))
    assert_follows(curves, lambda p: membrane(p)[1])
    assert [r.completeness for r in curves.results] == ["counted"] + ["probable"] * 6
    assert curves.results[-2].factorizations == 0


def test_a_path_of_points_through_a_double_eigenvalue(tmp_path):
    def family(point):
        x, y = point
        return mri.Polynomial([np.array([[x, y], [y, -x]]), -np.eye(2)])

    # The eigenvectors turn by 45° at the corner, and no shorter step would tell more.
    points = [(0.6, 0), (0.3, 0), (0, 0), (0, 0.4), (0, 0.8)]
    curves = mri.track(family, mri.Interval(-2, 2), points)
    assert np.array_equal(curves.parameters, points)
    assert_allclose(curves.positions, [0, 0.3, 0.6, 1, 1.4])
    radii = np.linalg.norm(points, axis=1)
    assert_allclose(np.sort(curves.eigenvalues), np.outer(radii, [-1, 1]), atol=1e-9)
    curves.save(tmp_path / "bands")
    assert np.array_equal(mri.load(tmp_path / "bands").parameters, points)


def coupled(gap):
    return lambda p: mri.Polynomial([np.array([[p, gap], [gap, -p]]), -np.eye(2)])


@pytest.mark.parametrize("gap", [0.04, 0.15])
def test_a_veering_gets_more_values_and_no_crossing(gap):
    curves = mri.track(coupled(gap), mri.Interval(-2, 2), [-1, -0.27, 0.3, 1])
    assert len(curves.parameters) > 4
    assert_follows(curves, lambda p: np.hypot(p, gap) * np.array([-1, 1]))


def test_a_root_that_has_just_entered_is_not_taken_for_the_next():
    curves = mri.track(
        lambda p: lambda z: np.sin(z * p), mri.Interval(1, 30), np.linspace(1, 2, 11)
    )
    assert_follows(curves, lambda p: np.pi * np.arange(1, 25) / p)


def test_a_steep_branch_excuses_no_other_that_ends_far_from_the_edge():
    def matrix(p):
        return np.array([[-9 * p, 0.3, 0], [0.3, 0.1, 0], [0, 0, 1.5 - 3 * p]])

    curves = mri.track(
        lambda p: mri.Polynomial([matrix(p), -np.eye(3)]),
        mri.Interval(-2, 2),
        [-0.2, -0.1, 0.2, 0.5],
    )
    assert_follows(curves, lambda p: np.append(la.eigvalsh(matrix(p)[:2, :2]), 1.5 - 3 * p))


def test_a_crossing_that_discretisation_has_opened_stays_a_crossing():
    curves = mri.track(coupled(1e-5), mri.Interval(-2, 2), np.linspace(-1, 1, 5))
    assert_follows(curves, lambda p: np.array([-p, p]), 2e-5)


def test_roots_that_share_their_eigenvector_are_followed_by_their_values():
    curves = mri.track(
        lambda p: lambda z: np.sin(z - p), mri.Interval(0.1, 10), np.linspace(0, 8, 5)
    )
    assert_follows(curves, lambda p: p + np.pi * np.arange(-4, 5))


def test_a_branch_leaves_and_comes_back():
    def family(p):
        return mri.Polynomial([np.diag([0.5, 2 - p * p]), -np.eye(2)])

    assert_follows(
        mri.track(family, mri.Interval(0, 1.5), np.linspace(-1.3, 1.3, 14)),
        lambda p: np.array([0.5, 2 - p * p]),
    )


def test_branches_coalesce_and_part():
    def family(c):
        return mri.Polynomial([np.diag([1.0, 9]), c * np.diag([1, 0]), np.eye(2)])

    curves = mri.track(family, mri.Disk(0, 4), np.linspace(1, 3, 6))
    assert curves.eigenvalues.shape[1] == 4
    assert np.isfinite(curves.eigenvalues).all()
    assert_allclose(curves.eigenvalues.sum(axis=1), -curves.parameters, atol=1e-6)
    assert np.abs(np.diff(curves.eigenvalues, axis=0)).max() < 0.6


def test_a_stability_chart_and_the_nearest_few():
    curves = mri.track(lambda a: lambda z: z - a, mri.HalfPlane(), [-1.5, -0.5, 0.5, 1.5])
    assert_follows(curves, lambda a: np.array([a + 0j]))
    lowest = mri.track(
        lambda p: mri.Polynomial([np.diag([1 + p, 2.1, 9]), -np.eye(3)]),
        mri.Nearest(0, 2),
        [0, 1, 2],
    )
    assert_allclose(lowest.eigenvalues, [[1, 2.1], [2, 2.1], [3, 2.1]])


def fragile(p):
    if p == 0.5:
        raise ValueError("no mesh")
    return coupled(0)(p + 1)


def test_a_failed_value_loses_no_other(tmp_path):
    with pytest.warns(mri.IncompleteWarning, match="first at 0.5: .*ValueError: no mesh"):
        curves = mri.track(fragile, mri.Interval(-3, 3), [0, 0.5, 1])
    assert_allclose(curves.eigenvalues, [[-1, 1], [np.nan, np.nan], [-2, 2]])
    curves.save(tmp_path / "curves")
    loaded = mri.load(tmp_path / "curves")
    assert np.array_equal(loaded.eigenvalues, curves.eigenvalues, equal_nan=True)
    assert loaded.summary == curves.summary
    assert np.array_equal(loaded.results[2].eigenvectors, curves.results[2].eigenvectors)
    if importlib.util.find_spec("matplotlib"):
        assert len(loaded.plot().axes[0].lines) == 3


def test_it_shows_progress_and_resumes(tmp_path):
    def family(p):
        return lambda z: np.sin(z - p)

    def stop(state):
        if state.fraction > 0.6:
            raise KeyboardInterrupt

    arguments = family, mri.Interval(0.1, 7), [0, 0.2, 0.4, 0.6]
    with pytest.raises(KeyboardInterrupt):
        mri.track(*arguments, checkpoint=tmp_path, progress=stop)
    curves = mri.track(*arguments, checkpoint=tmp_path)
    assert curves.results[0].factorizations == 0 < curves.results[2].factorizations
    assert_follows(curves, lambda p: p + np.pi * np.arange(3))
    with pytest.raises(mri.InputError, match="another problem"):
        mri.track(coupled(1), *arguments[1:], checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("family", "parameters", "options", "cause"),
    [
        (coupled(1), [], {}, "one or more real numbers"),
        (coupled(1), [0, 1j], {}, "real numbers"),
        (coupled(1), [(0, 1), (2,)], {}, "as many real coordinates"),
        (coupled(1), [(0, 1), (2, 1), (2, 1)], {}, r"twice in a row, as \(2, 1\)"),
        (coupled(1), [0, 2, 1], {}, "rise or fall"),
        (coupled(1), [0, 1], {"tol": 2}, "tol must be"),
        (coupled(1), [0, 1], {"tolerance": 2}, "'tolerance' is none of them"),
        (lambda p: np.eye(2), [0, 1], {}, "how T depends on z"),
    ],
)
def test_bad_input_is_named(family, parameters, options, cause):
    with pytest.raises(mri.InputError, match=cause):
        mri.track(family, mri.Interval(0, 1), parameters, **options)

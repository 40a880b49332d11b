"""Left eigenvectors, condition numbers, normalisation and derivatives of eigenvalues."""

import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mri
from tests.gallery import tridiagonal
from tests.mri.search import boxes
from tests.support import ROOT, needs_dolfinx, python

A, B, E = np.random.default_rng(0).normal(size=(3, 4, 4))
DISK = mri.Disk(0, 4)


def delayed(tau, kind="function", n=4):
    a, b = (
        sp.block_diag([m, -50 * weight * sp.eye_array(n - 4)]) if n > 4 else m
        for m, weight in [(A, 1), (B, 0)]
    )
    split = mri.Split(
        [sp.eye_array(n) if n > 4 else np.eye(4), a, b],
        [lambda z: z, -1, lambda z: -np.exp(-tau * z)],
    )
    return split if kind == "split" else lambda z: split(z)


def central(family, region, p, h=1e-5):
    values = mri.solve(family(p), region).eigenvalues
    above, below = (mri.solve(family(p + s), region, tol=1e-13).eigenvalues for s in (h, -h))
    above, below = (v[np.abs(v[:, None] - values).argmin(axis=0)] for v in (above, below))
    return (above - below) / (2 * h)


@pytest.mark.parametrize("n", [4, 450])
@pytest.mark.parametrize("kind", ["function", "split"])
def test_the_sensitivity_to_a_delay(kind, n):
    problem, b = delayed(0.7, kind, n), sp.block_diag([B, sp.csr_array((n - 4, n - 4))])
    result = mri.solve(problem, DISK, left=True)
    assert len(result.eigenvalues) > 3
    for z, y in zip(result.eigenvalues, result.left_eigenvectors.T, strict=True):
        assert la.norm(y) == pytest.approx(1)
        assert la.norm(y.conj() @ problem(z)) < 1e-8
    slopes = mri.sensitivity(problem, result, lambda z: z * np.exp(-0.7 * z) * b)
    assert_allclose(slopes, central(delayed, DISK, 0.7), rtol=1e-6)


def test_a_matrix_is_a_change_and_left_vectors_are_found_if_need_be():
    def family(p):
        return mri.Polynomial([A + p * E, B, np.eye(4)])

    slopes = mri.sensitivity(family(0), mri.solve(family(0), DISK), E)
    assert_allclose(slopes, central(family, DISK, 0), rtol=1e-6)


def test_a_penalty_does_not_make_t_symmetric():
    matrix = la.block_diag(1e15, A)
    result = mri.solve(mri.Polynomial([matrix, -np.eye(5)]), mri.Disk(0, 9), left=True)
    plain = mri.solve(mri.Polynomial([A, -np.eye(4)]), mri.Disk(0, 9), left=True)
    assert_allclose(result.conditions, plain.conditions, 1e-7)


@pytest.mark.parametrize(
    ("function", "slope", "region"),
    [
        (lambda z: z - 1 + 1e-6 / (z - 1.5), lambda z: 1 - 1e-6 / (z - 1.5) ** 2, mri.Disk(1.5, 1)),
        (lambda z: np.sqrt(z) - 1e-3, lambda z: 0.5 / np.sqrt(z), mri.Interval(1e-9, 100)),
        (np.sin, np.cos, mri.Interval(-4, 4)),
    ],
)
def test_the_slope_of_t_is_right_beside_a_feature_that_is_small(function, slope, region):
    result = mri.solve(function, region)
    assert len(result.eigenvalues)
    assert_allclose(mri.sensitivity(function, result, 1.0), -1 / slope(result.eigenvalues), 1e-6)


def test_another_problems_result_and_a_change_that_is_not_finite_are_refused():
    result = mri.solve(delayed(0.7), DISK)
    with pytest.raises(mri.InputError, match="no eigenvalue of the problem as it is now"):
        mri.sensitivity(delayed(0.7001), result, E)
    with pytest.raises(mri.InputError, match="change holds NaN"):
        mri.sensitivity(delayed(0.7), result, np.nan * E)


def test_conditions_are_wilkinsons():
    values, left, right = la.eig(A, left=True)
    result = mri.solve(lambda z: A - z * np.eye(4), mri.Disk(0, 9), left=True)
    order = np.abs(values[:, None] - result.eigenvalues).argmin(axis=0)
    assert_allclose(result.conditions, 1 / np.abs(np.sum(left.conj() * right, axis=0))[order], 1e-7)
    assert "condition" in result.table()


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
def test_symmetry_costs_no_factorization(kind):
    K, M, _ = boxes.box((24, 20))
    turn = sp.diags_array(np.exp(1j * np.arange(480)))
    problem, region = {
        "symmetric": (mri.Polynomial([K, 0.4 * M, M]), mri.Disk(7j, 3)),
        "hermitian": (mri.Polynomial([turn @ K @ turn.conj(), -M]), mri.Interval(0, 90)),
    }[kind]
    result = mri.solve(problem, region, left=True)
    assert result.factorizations == mri.solve(problem, region).factorizations
    assert len(result.eigenvalues) > 2
    for z, y in zip(result.eigenvalues, result.left_eigenvectors.T, strict=True):
        assert la.norm(y.conj() @ problem(z)) < 1e-6


def test_a_semisimple_eigenvalue_splits():
    matrix = B @ np.diag([1.0, 1, 1, 7]) @ la.inv(B)
    problem = mri.Polynomial([matrix, -np.eye(4)])
    slopes = mri.sensitivity(problem, mri.solve(problem, mri.Disk(1, 1)), E)
    moved = la.eigvals(matrix + 1e-7 * E)
    assert_allclose(
        slopes, np.sort_complex(((moved[abs(moved) < 2] - 1) / 1e-7).round(5)), atol=1e-3
    )


def test_a_defective_eigenvalue_is_refused():
    problem = mri.Polynomial([B @ (np.eye(4) + np.diag([1, 0, 0], 1)) @ la.inv(B), -np.eye(4)])
    result = mri.solve(problem, mri.Disk(0, 2), left=True)
    assert np.isinf(result.conditions).all()
    assert la.norm(result.left_eigenvectors.conj().T @ problem(1.0)) < 1e-6
    with pytest.raises(mri.InputError, match="is defective"):
        mri.sensitivity(problem, result, E)


def test_left_vectors_keep_to_the_budget():
    problem = delayed(0.7, "split", 450)
    budget = mri.solve(problem, DISK).factorizations + 1
    with pytest.warns(RuntimeWarning, match="left eigenvectors are NaN"):
        result = mri.solve(problem, DISK, budget=budget, left=True)
    assert result.factorizations == budget
    assert np.isfinite(result.conditions).sum() == 1


@pytest.mark.parametrize("n", [10, 300])
def test_modes_are_normalised_by_the_mass(n, tmp_path):
    K, M = (sp.block_diag([tridiagonal(n, *entries)] * 2) for entries in [(-1, 2), (1e3, 4e3)])
    problem = mri.Polynomial([K, -M])
    result = mri.solve(problem, mri.Nearest(0, 6), inner=M, left=True)
    modes = result.eigenvectors
    assert_allclose(modes.T @ M @ modes, np.eye(6), atol=1e-7)
    assert_allclose(result.left_eigenvectors, modes, atol=1e-9)
    assert_allclose(mri.sensitivity(problem, result, M), 1)
    result.save(tmp_path / "saved")
    loaded = mri.load(tmp_path / "saved")
    assert np.array_equal(loaded.left_eigenvectors, result.left_eigenvectors)
    assert np.array_equal(loaded.conditions, result.conditions)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (mri.Solver(lambda z, rhs: rhs / (z - 1), 4), {"left": True}, "a Solver cannot"),
        (delayed(1), {"inner": A}, "inner must be a Hermitian positive"),
        (delayed(1), {"inner": np.eye(3)}, "inner has shape"),
    ],
)
def test_bad_options_are_refused_before_the_search(problem, options, cause):
    with pytest.raises(mri.InputError, match=cause):
        mri.solve(problem, DISK, progress=pytest.fail, **options)


@needs_dolfinx
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_form_and_its_constants(ranks):
    run = python(ROOT / "tests/mri/problems/parametric.py", ranks=ranks)
    assert run.returncode == 0, run.stderr
    errors = json.loads(run.stdout)
    assert errors.pop("number") == 3
    assert max(errors.values()) < 1e-6, errors


@pytest.mark.parametrize("top", [3.94167, 3.0, 2.7])
def test_the_condition_of_a_black_box_at_a_zero_eigenvalue(top):
    """Steps that are tiny beside T's entries must not be taken for its derivative."""
    K, M = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]]), np.diag([1.0, 1, 4])
    result = mri.solve(lambda z: K + np.diag([0, 0, 9]) - z * M, mri.Interval(-1, top), left=True)
    assert result.conditions == pytest.approx([1, 1, 0.25], rel=1e-5)

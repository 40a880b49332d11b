"""Every way to state a problem gives the same answer, and every wrong way a clear error."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import mri
from mri.problems.protocol import refuse_bare_matrix
from tests.gallery import mismatch, tridiagonal

DISK = mri.Disk(0.3j, 0.5)


def damped_chain(n):
    """The coefficients of a quadratic problem, and its eigenvalues in DISK."""
    stiffness = (n / 40) ** 2 * tridiagonal(n, -1, 2).tocsr()
    squares = (n / 20 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2
    values = -0.05 + np.outer([1, -1], np.sqrt(0.0025 - squares + 0j)).ravel()
    return [stiffness, 0.1 * sp.eye_array(n), sp.eye_array(n)], values[DISK.contains(values)]


@pytest.mark.parametrize("n", [40, 420])
@pytest.mark.parametrize("kind", ["dense", "matrix", "sparse", "split", "polynomial", "solver"])
def test_each_kind_of_problem(kind, n):
    matrices, expected = damped_chain(n)
    T = mri.Polynomial(matrices)
    problem = {
        "dense": lambda z: T(z).toarray(),
        "matrix": lambda z: sp.coo_matrix(T(z)),
        "sparse": lambda z: T(z),
        "split": mri.Split([m.toarray() for m in matrices], [1, lambda z: z, np.square]),
        "polynomial": T,
        "solver": mri.Solver(lambda z, rhs: splu(T(z).tocsc()).solve(rhs), n),
    }[kind]
    result = mri.solve(problem, DISK)
    assert len(expected) > 8
    assert mismatch(result.eigenvalues, expected, 1e-9) is None
    for value, vector in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
        assert np.linalg.norm(T(value) @ vector) < 1e-10 * abs(T(value)).max()
    z = 0.1 + 0.2j
    assert np.linalg.norm(
        T(z) @ result.surrogate(z) - result.surrogate.rhs
    ) < 1e-3 * np.linalg.norm(result.surrogate.rhs)


def test_a_bare_solver_may_fail_on_an_eigenvalue():
    solver = mri.Solver(
        lambda z, rhs: np.linalg.solve(np.diag([z - 1, (z - 2) ** 2, z - 1]), rhs), 3
    )
    assert mri.solve(solver, mri.Interval(1, 2)).eigenvalues == pytest.approx([1, 1, 2, 2])


def test_functions_of_a_real_variable_serve_on_an_interval():
    assert mri.solve(math.cos, mri.Interval(0, 5)).eigenvalues == pytest.approx(
        [np.pi / 2, 1.5 * np.pi]
    )


def test_the_root_of_a_negative_float_is_taken_as_complex():
    for T in (lambda z: np.sqrt(z) - 2j, mri.Split([1, 1], [np.sqrt, -2j])):
        assert mri.solve(T, mri.Interval(-5, -1)).eigenvalues == pytest.approx([-4])


def test_a_pattern_that_changes_with_z():
    n = 500

    def T(z):
        corner = sp.coo_array(([z * (z + 1)], ([0], [n - 1])), shape=(n, n)).tocsr()
        corner.eliminate_zeros()
        return sp.diags_array(np.arange(n) - z + 0.5) + corner

    assert mri.solve(T, mri.Interval(-1, 2)).eigenvalues == pytest.approx([0.5, 1.5])


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda z: np.ones((2, 3)), r"z = .* must be square"),
        (lambda z: np.ones(3), r"z = .* square matrix"),
        (lambda z: np.eye(2 + (z.real > 0.6)), r"z = .* has shape"),
        (lambda z: np.full((2, 2), np.nan), r"NaN or infinity at z = "),
        (lambda z: sp.diags_array(np.full(500, np.nan)), r"NaN or infinity at z = "),
        (lambda z: None, "not NoneType"),
        (3.0, "must be a function"),
        (mri.Split([np.eye(2), np.eye(3)], [1, 1]), "matrix 1 has shape"),
        (mri.Split([np.eye(2) * np.nan], [1]), "matrix 0 holds NaN"),
        (mri.Split([np.eye(2)], [lambda z: [z, z]]), "function 0 must return one number"),
        (mri.Solver(lambda z, rhs: rhs[1:], 3), "shape"),
        (mri.Solver(lambda z, rhs: rhs * np.nan, 3), "NaN or infinity at z = "),
    ],
)
def test_a_bad_problem(problem, message):
    with pytest.raises(mri.InputError, match=message):
        mri.solve(problem, mri.Interval(0, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": (0, 1)}, "region must be"),
        ({"region": mri.Disk(1, 1e-15)}, "too small"),
        ({"tol": 0}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"budget": 0}, "budget"),
        ({"budget": 2.5}, "budget"),
        ({"seed": -1}, "seed"),
        ({"groups": 2}, "divide"),
        ({"count": "sturm"}, "count must be"),
        ({"count": "winding"}, "not an Interval"),
        ({"count": "inertia"}, "Hermitian"),
        ({"count": "inertia", "region": DISK}, "real axis"),
    ],
)
def test_a_bad_option(options, message):
    with pytest.raises(mri.InputError, match=message):
        mri.solve(lambda z: np.array([[z, 1], [0, 1]]), **{"region": mri.Interval(0, 1), **options})


def test_an_error_in_users_code_says_where():
    with pytest.raises(ValueError, match=r"while evaluating the problem at z = -"):
        mri.solve(math.log, mri.Interval(-2, -1))


def test_split_needs_a_function_for_each_matrix():
    with pytest.raises(mri.InputError, match="2 matrices and 1 functions"):
        mri.Split([np.eye(2)] * 2, [1])


@pytest.mark.parametrize("bare", [np.eye(2), sp.eye_array(2), [[1, 0], [0, 1]], [np.eye(2)] * 2])
def test_a_bare_matrix_is_shown_how_to_become_a_problem(bare):
    with pytest.raises(mri.InputError, match=r"Polynomial\(\[A, -I\]\)"):
        refuse_bare_matrix(bare)
    refuse_bare_matrix(mri.Polynomial([np.eye(2), -np.eye(2)]))

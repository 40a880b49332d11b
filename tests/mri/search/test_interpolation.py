"""Black boxes: the paper's finder on a `Solver`, and the cost of a dense function."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, splu

import mri
from tests.gallery import mismatch, tridiagonal

N = 300
K = (N + 1) ** 2 * tridiagonal(N, -1, 2).tocsc()
VALUES = 2 * (N + 1) * np.sin(np.pi * np.arange(1, 7) / (2 * N + 2))
regions = pytest.mark.parametrize("region", [mri.Interval(1, 20), mri.Disk(10.5, 9.5)], ids=str)


def T(z):
    return K - z * z * sp.eye_array(N, format="csc")


def solve(z, rhs):
    return splu(T(z)).solve(rhs + 0 * z)


@regions
def test_with_products_the_checks_need_no_solves(region):
    bare = mri.solve(mri.Solver(solve, N), region)
    full = mri.solve(mri.Solver(solve, N, apply=lambda z, x: T(z) @ x), region)
    for result in (bare, full):
        assert result.completeness == "probable"
        assert mismatch(result.eigenvalues, VALUES, 1e-8) is None
        for z, x in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
            assert np.linalg.norm(T(z) @ x) < 1e-9 * abs(K).max()
    assert full.factorizations < bare.factorizations < 40


@regions
@pytest.mark.parametrize("applies", [False, True])
@pytest.mark.parametrize("kind", ["solution", "matrix"])
def test_an_inaccurate_solver_gets_eigenvalues_to_match(region, kind, applies):
    rng = np.random.default_rng(0)

    def rough(z, rhs):
        if kind == "matrix":
            return solve(z * (1 + 1e-6 * rng.normal()), rhs)
        return solve(z, rhs) * (1 + 1e-6 * rng.normal(size=rhs.shape))

    apply = (lambda z, x: T(z) @ x) if applies else None
    result = mri.solve(mri.Solver(rough, N, apply=apply), region)
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, VALUES, 1e-3) is None
    assert mismatch(VALUES, result.eigenvalues, 10 * result.errors + 1e-10) is None
    assert result.errors.max() < 1e-2


def test_an_iterative_solver_whose_error_changes_smoothly_with_z():
    factors = splu(K)

    def iterate(z, rhs):
        A = LinearOperator((N, N), lambda x: x - z * z * factors.solve(x), dtype=float)
        columns = [gmres(A, b, rtol=1e-6, restart=25, maxiter=1)[0] for b in rhs.T]
        return factors.solve(np.column_stack(columns))

    solver = mri.Solver(iterate, N, apply=lambda z, x: T(z) @ x)
    result = mri.solve(solver, mri.Interval(1, 10), budget=200)
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, VALUES[:3], 1e-6) is None


def test_inertia_counts_for_interpolation_too():
    result = mri.solve(T, mri.Interval(1, 20), method="interpolation", count="inertia")
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, VALUES, 1e-8) is None


@pytest.mark.parametrize("n", [100, 450])
def test_a_dense_function_is_evaluated_seldom(n):
    """An integral operator with the kernel exp(iz|x − y|), whose z-dependence does not split."""
    x, calls = np.linspace(0, 1, n), []
    distances = np.abs(x[:, None] - x)

    def operator(z):
        calls.append(z)
        return np.eye(n) - 4j * z * np.exp(1j * z * distances) / n

    result = mri.solve(operator, mri.Rectangle(0.5 - 1j, 4 + 0.5j))
    assert len(calls) <= 50
    assert result.completeness != "incomplete"
    assert len(result.eigenvalues) == 3
    for z, vector in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
        assert np.linalg.norm(operator(z) @ vector) < 1e-9

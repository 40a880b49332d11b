"""Operators of flow stability, whose inverses are huge far from any eigenvalue."""

import numpy as np
import pytest
import scipy.linalg as la

import mri
from tests.gallery import mismatch

SQUARE = mri.Rectangle(0j, 25 + 25j)


def chebyshev(n):
    """The differentiation matrix on n + 1 Chebyshev points, and those points."""
    x = np.cos(np.pi * np.arange(n + 1) / n)
    signs = np.r_[2, np.ones(n - 1), 2] * (-1.0) ** np.arange(n + 1)
    d = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(n + 1))
    return d - np.diag(d.sum(axis=1)), x


def oscillator(n=100):
    """−u″ + i x² u, whose eigenvalues are near the odd multiples of √i."""
    d, x = chebyshev(n)
    return (-d @ d / 100 + 100j * np.diag(x**2))[1:-1, 1:-1]


def poiseuille(n, reynolds):
    """The Orr-Sommerfeld pencil A − zB."""
    d, x = chebyshev(n)
    d2, inner = d @ d, slice(1, -1)
    clamped = (np.diag(1 - x**2) @ d2 @ d2 - 8 * np.diag(x) @ d2 @ d - 12 * d2)[inner, inner]
    flow, one, d2 = 1 - x[inner] ** 2, np.eye(n - 1), d2[inner, inner]
    B = d2 - one
    return (clamped / flow - 2 * d2 + one) / reynolds - 2j * one - 1j * flow[:, None] * B, B


def inside(region, A):
    values = la.eigvals(A)
    return values[region.contains(values)]


def pencil(A):
    return mri.Polynomial([A, -np.eye(len(A))])


def test_a_complex_oscillator():
    result = mri.solve(pencil(oscillator()), SQUARE, budget=2000)
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, inside(SQUARE, oscillator()), 1e-6) is None


def test_plane_poiseuille_flow():
    A, B = poiseuille(90, 5772)
    region = mri.Rectangle(-0.5 - 1j, 0.1 + 0j)
    result = mri.solve(mri.Polynomial([A, -B]), region, budget=4000)
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, inside(region, la.solve(B, A)), 1e-6) is None


def test_a_normal_eigenvalue_among_ill_conditioned_ones_is_not_lost():
    A, region = la.block_diag(oscillator(130), 27 + 29j), mri.Rectangle(0j, 30 + 30j)
    result = mri.solve(pencil(A), region)
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, inside(region, A), 1e-4) is None


def test_a_pole_of_t_among_ill_conditioned_eigenvalues():
    A, region = oscillator(), mri.Rectangle(0j, 22 + 22j)
    result = mri.solve(lambda z: la.block_diag(A - z * np.eye(99), 1 / (z - 3 - 9j)), region)
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, inside(region, A), 1e-6) is None


def test_a_pole_in_an_entry_of_small_units_does_not_cancel_an_eigenvalue():
    n, pole, gap, disk = 20, 0.2 + 0.4j, 1e-6, mri.Disk(0.3, 1)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    A = turn @ (np.eye(n, k=1) / 0.4 + np.eye(n, k=-1) * 0.4) @ turn.T

    def T(z):
        matrix = la.block_diag(A - z * np.eye(n), 1e-9 * (1 + gap / (z - pole)))
        matrix[n, 0] = 1
        return matrix

    values = np.append(2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)), pole - gap)
    result = mri.solve(T, disk)
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, values[disk.contains(values)], 1e-7) is None


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("gap", [1e-8, 2e-9])
def test_an_eigenvalue_very_near_a_pole_of_t_is_found(gap, black_box):
    (A, B), pole, region = poiseuille(50, 4000), -0.3 - 0.6j, mri.Rectangle(-0.6 - 1j, 0.1 - 0.1j)
    terms = la.block_diag(A, 1), la.block_diag(B, 0), la.block_diag(0 * A, gap)
    T = mri.Split(terms, [1, lambda z: -z, lambda z: 1 / (pole - z)])
    result = mri.solve(T.__call__ if black_box else T, region, budget=5000)
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, [*inside(region, la.solve(B, A)), pole + gap], 1e-6) is None

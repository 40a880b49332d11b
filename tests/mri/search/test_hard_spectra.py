"""Spectra that trouble eigensolvers, on the dense route (small n) and the projected one."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import lambertw

import mri
from mri.search.piece import Piece
from tests.gallery import loaded_string, mismatch, tridiagonal

both_routes = pytest.mark.parametrize("n", [30, 500])
both_shapes = pytest.mark.parametrize(
    "region", [mri.Interval(-1, 1), mri.Disk(0, 1)], ids=["interval", "disk"]
)


def embedded(block, n):
    """A sparse matrix of size n that is similar to `block` beside eigenvalues from 3 to 9."""
    rng = np.random.default_rng(n)
    inner = sp.block_diag([sp.csr_array(block), sp.diags_array(rng.uniform(3, 9, n - len(block)))])
    turns = [sp.csr_array(np.linalg.qr(rng.normal(size=(10, 10)))[0]) for _ in range(n // 10)]
    Q = sp.block_diag(turns, "csr")[rng.permutation(n)][:, rng.permutation(n)]
    return Q @ inner @ Q.T


def pencil(A):
    return mri.Polynomial([A, -sp.eye_array(A.shape[0])])


def check(result, expected, allowed=1e-9):
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, expected, allowed) is None


@both_routes
@both_shapes
def test_a_multiple_eigenvalue_gets_a_full_basis_whatever_the_first_probes(n, region):
    values = [0.3] * 13 + [-0.5]
    A = embedded(np.diag(values), n)
    result = mri.solve(pencil(A), region, count="probes")
    check(result, values)
    vectors = result.eigenvectors[:, 1:]
    assert np.allclose(vectors.conj().T @ vectors, np.eye(13), atol=1e-8)
    assert not result.defective.any()
    assert np.abs(A @ vectors - 0.3 * vectors).max() < 1e-9


@both_routes
@both_shapes
@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_defective_eigenvalue_has_its_algebraic_multiplicity(n, region, order):
    block = la.block_diag(0.2 * np.eye(order) + np.eye(order, k=1), 0.2, -0.7)
    result = mri.solve(pencil(embedded(block, n)), region)
    check(result, np.diag(block), 1e-13 ** (1 / order))
    assert np.linalg.matrix_rank(result.eigenvectors[:, 1:], 1e-2) == 2
    assert result.defective.tolist() == [False] + [True] * (order + 1)


@both_routes
@both_shapes
def test_eigenvalues_a_millionth_apart_stay_distinct(n, region):
    values = [0.4, 0.4 + 1e-6, 0.4 + 2e-6, -0.1]
    check(mri.solve(pencil(embedded(np.diag(values), n)), region, count="probes"), values, 1e-11)


@both_shapes
def test_close_eigenvalues_may_share_their_eigenvector(region):
    check(
        mri.solve(lambda z: (z - 0.5) * (z - 0.5 - 1e-6) * np.exp(z), region),
        [0.5, 0.5 + 1e-6],
        1e-11,
    )


def test_the_error_of_a_fitted_t_does_not_bias_an_ill_conditioned_pair():
    """The other entries set the fit's error, which the pair would magnify by 1e6."""
    rates, roots = np.linspace(-2, 2, 499), [0.3, 0.3 + 1e-6]

    def T(z):
        first = (z - roots[0]) * (z - roots[1]) * np.exp(z)
        return sp.diags_array(np.append(first, np.exp(rates * z)))

    result = mri.solve(T, mri.Disk(0, 1))
    check(result, roots, np.minimum(result.errors.max(), 1e-8))


@both_routes
def test_an_eigenvalue_on_an_end_is_not_merged_with_a_defective_one_outside(n):
    block = la.block_diag(np.eye(3), 1.0003 * np.eye(2) + np.eye(2, k=1))
    check(mri.solve(pencil(embedded(block, n)), mri.Interval(-1, 1)), [1, 1, 1])


@both_routes
def test_a_complex_pair_beside_an_interval_is_not_in_it(n):
    block = la.block_diag([[0.2, 1e-6], [-1e-6, 0.2]], 0.6)
    result = mri.solve(pencil(embedded(block, n)), mri.Interval(-1, 1))
    check(result, [0.6])
    assert sum(abs(z - 0.2) < 2e-6 and "outside" in why for z, why in result.rejected) == 2


@both_routes
@both_shapes
def test_the_boundary_belongs_to_the_region(n, region):
    values = [-1, 1, 0, 1 + 1e-7, -1 - 1e-7]
    result = mri.solve(pencil(embedded(np.diag(values), n)), region)
    check(result, values[:3])
    assert region.contains(result.eigenvalues).all()


@pytest.mark.parametrize(
    "region",
    [mri.Interval(-500, 500), mri.Rectangle(-500 - 3j, 500 + 2j)],
    ids=["interval", "rectangle"],
)
@pytest.mark.slow
def test_hundreds_of_eigenvalues_with_some_on_the_seams(region):
    seams = [
        half.upper.real
        for half in (Piece.whole(region).halves()[0], Piece.whole(region).halves()[1].halves()[0])
    ]
    result = mri.solve(lambda z: np.diag([np.sin(z), z - seams[0], (z - seams[1]) ** 2]), region)
    check(result, [*np.pi * np.arange(-159, 160), *seams, seams[1]], 1e-7)


def test_hundreds_of_eigenvalues_of_a_large_problem():
    n = 1500
    values = 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    result = mri.solve(pencil(tridiagonal(n, -1, 2)), mri.Interval(0.5, 1.3), count="probes")
    check(result, values[(values >= 0.5) & (values <= 1.3)])
    assert len(result.eigenvalues) > 200


def test_an_eigenvalue_where_t_is_far_larger_than_elsewhere():
    """In one direction T varies by ten orders of magnitude, and so do the residues."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for seed in range(4):
        result = mri.solve(
            lambda z: np.diag([(z - 0.9) * np.exp(14 * z), z - 0.9, z + 0.3]) @ turn,
            mri.Interval(-1, 1),
            seed=seed,
        )
        check(result, [-0.3, 0.9, 0.9])


@both_routes
@pytest.mark.parametrize("coupling", [1, 1e-3, 1e-7])
def test_an_eigenvalue_beside_a_pole_of_t(n, coupling):
    """The first entry is 2 + coupling / (z − 0.25), which has a zero next to its pole."""
    A, first = embedded(np.diag([-0.9]), n - 10), sp.diags_array(np.eye(n)[0])
    constant = sp.block_diag([2 * sp.eye_array(10), A])
    slope = sp.diags_array(1.0 * (np.arange(n) >= 10))
    T = mri.Split([constant, slope, first], [1, lambda z: -z, lambda z: coupling / (z - 0.25)])
    check(mri.solve(T, mri.Interval(-1, 1)), [-0.9, 0.25 - coupling / 2])


@pytest.mark.parametrize("n", [50, 600])
def test_a_pole_of_t_at_an_end_or_inside_is_no_eigenvalue(n):
    T = loaded_string(n)
    everywhere = mri.solve(T, mri.Interval(0, 30)).eigenvalues
    assert len(everywhere) == 3
    assert everywhere[0] == pytest.approx(0.4573, abs=1e-3)
    check(mri.solve(T, mri.Interval(1, 30)), everywhere[1:], 1e-7)


@both_routes
@pytest.mark.parametrize(
    ("unit", "size"), [(1e-12, 1e12), (1e12, 1e-12), (1e12, 1e12), (1e-12, 1e-12)]
)
def test_any_scale_of_z_and_t(n, unit, size):
    A, eye = embedded(np.diag([0.25, 0.64]), n), sp.eye_array(n)
    result = mri.solve(lambda z: size * (A - (z / unit) ** 2 * eye), mri.Disk(0, unit))
    check(result, unit * np.array([-0.8, -0.5, 0.5, 0.8]), 1e-10 * unit)


@both_routes
def test_badly_scaled_rows_and_columns_hide_nothing(n):
    rng = np.random.default_rng(1)
    left, right = (sp.diags_array(10 ** rng.uniform(-8, 8, n)) for _ in range(2))
    A = embedded(np.diag([0.1, 0.5, -0.3]), n)
    check(
        mri.solve(lambda z: left @ (A - z * sp.eye_array(n)) @ right, mri.Disk(0, 1)),
        [0.1, 0.5, -0.3],
    )


def test_a_tiny_region_far_from_the_origin():
    check(
        mri.solve(lambda z: np.diag([z - 1e6 - 3e-5, 1]), mri.Disk(1e6, 1e-4)), [1e6 + 3e-5], 1e-9
    )


@pytest.mark.parametrize("gain", [1.0, 1.6, 9.0, 60.0])
def test_a_delay_equation_in_the_right_half_plane(gain):
    """x'(t) = −gain · x(t − 1) is stable up to π/2, and its roots are values of Lambert's W."""
    roots = lambertw(-gain, np.arange(-40, 40))
    result = mri.solve(lambda z: z + gain * np.exp(-z), mri.HalfPlane())
    check(result, roots[roots.real >= 0], 1e-8)
    assert (len(result.eigenvalues) == 0) == (gain < np.pi / 2)


def test_a_half_plane_of_a_system_whose_determinant_has_a_high_degree():
    rates = np.arange(1, 61) ** 2 / 5
    roots = lambertw(-3 * np.exp(rates[:9]), np.arange(-3, 3)[:, None]) - rates[:9]
    result = mri.solve(lambda z: np.diag(rates + z + 3 * np.exp(-z)), mri.HalfPlane(), budget=5000)
    check(result, roots[roots.real >= 0])


@pytest.mark.parametrize(
    "values", [[1e7 + 1j, 3, -2], [0, 2j, -2j], [-1, -1e5 + 1e6j], [1e-9, -1e-9]]
)
def test_a_half_plane_is_searched_at_every_scale(values):
    expected = np.array([z for z in values if z.real >= 0])
    result = mri.solve(lambda z: np.diag(z - np.array(values)), mri.HalfPlane())
    check(result, expected, 1e-8 * max(map(abs, values)))


def test_roots_on_the_edge_of_a_half_plane_do_not_widen_the_search():
    check(mri.solve(lambda z: z + np.exp(-np.pi * z / 2), mri.HalfPlane(), budget=3000), [1j, -1j])


@pytest.mark.parametrize("order", [3, 4])
def test_a_simple_copy_beside_a_jordan_block_keeps_its_vector(order):
    X = np.random.default_rng(0).normal(size=(order + 3, order + 3))
    A = X @ la.block_diag(0.2 * np.eye(order) + np.eye(order, k=1), 0.2, 0.7, 3) @ la.inv(X)
    result = mri.solve(lambda z: np.exp(z) * (A - z * np.eye(len(A))), mri.Interval(-1, 0.5))
    check(result, [0.2] * (order + 1), 1e-3)
    assert np.linalg.matrix_rank(result.eigenvectors, 1e-2) == 2


def test_a_turned_half_plane():
    T = mri.Polynomial([np.diag([1 + 3j, -4 + 2.5j, 1j]), -np.eye(3)])
    check(mri.solve(T, mri.HalfPlane(2j, 1j)), [1 + 3j, -4 + 2.5j])


@pytest.mark.parametrize("n", [3, 500])
@pytest.mark.parametrize(
    "region",
    [
        mri.Interval(1e-3, 5),
        mri.Disk(2.01, 2),
        mri.Rectangle(-3 + 0.05j, 4.5 + 1j),
        mri.Ellipse.bernstein(1, 4, 2.9),
        mri.Polygon([0.1, 5 - 1j, 5 + 1j, -1 + 2j, -1 + 1j, 1 + 0.5j]),
    ],
    ids=lambda region: type(region).__name__,
)
def test_t_is_evaluated_only_in_the_region(n, region):
    roots, seen = np.array([2, 0.4 + 1j, *range(5, n + 3)]), []

    def T(z):
        seen.append(z)
        return sp.diags_array(np.sqrt(z) - roots)

    check(mri.solve(T, region), (roots**2)[region.contains(roots**2)])
    assert region.contains(seen).all()
    assert all(isinstance(z, float) for z in seen) == region.is_real


def test_a_whole_spectrum_in_a_speck_of_the_region_is_no_multiple_eigenvalue():
    n = 140
    values = 2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    T = mri.Polynomial([tridiagonal(n, -1, 2), -sp.eye_array(n)])
    result = mri.solve(T, mri.Interval(-1e5, 0.1))
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, values[values < 0.1], 1e-7) is None


def test_a_very_thin_rectangle_costs_about_what_a_wider_one_does():
    n = 60
    roots = 2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))
    T = mri.Split([tridiagonal(n, -1, 2), sp.eye_array(n)], [1, lambda z: -z * z])
    wide, thin = (mri.solve(T, mri.Rectangle(0.1 - w * 1j, 1.6 + w * 1j)) for w in (1e-2, 1e-8))
    assert mismatch(thin.eigenvalues, roots[(roots > 0.1) & (roots < 1.6)], 1e-9) is None
    assert thin.factorizations < 1.4 * wide.factorizations


@pytest.mark.parametrize("n", [21, 31])
def test_pairs_nested_round_a_nearly_defective_one_are_told_apart(n):
    """The Fourier series of a sign function gives pairs that close in on ±1 geometrically."""
    k = np.arange(1, n)
    B = la.toeplitz(np.append(0, (k % 2) * 2j / (np.pi * k)))
    b = la.eigvalsh(B)
    expected = b + np.array([[1], [-1]]) * np.sqrt(b**2 - 1 + 0j)
    result = mri.solve(mri.Polynomial([np.eye(n), -2 * B, np.eye(n)]), mri.Disk(0, 2))
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, expected.ravel(), 1e-6) is None


def test_a_free_structure_is_searched_from_frequency_zero():
    n = 2000
    K = sp.diags_array([-1.0, np.r_[1, [2] * (n - 2), 1], -1.0], offsets=[-1, 0, 1], shape=(n, n))
    result = mri.solve(mri.Polynomial([K, 0 * K, -sp.eye_array(n)]), mri.Interval(0, 2.4e-3))
    assert result.completeness == "counted" and "for 1 independent mode" in result.summary
    assert result.eigenvalues == pytest.approx([0, 0, 2 * np.sin(np.pi / 2 / n)], abs=1e-7)


def test_simple_roots_that_a_huge_interval_dwarfs_are_not_joined():
    result = mri.solve(lambda z: (z / 1e7) ** 3 + z / 1e7 - 10, mri.Interval(-1.34e16, 1.34e16))
    assert result.eigenvalues == pytest.approx([2e7])


def test_rigid_motions_that_rounding_has_scattered_keep_all_their_vectors():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    squares = np.concatenate([3e-15 * np.array([-3, -2, -1, 1, 2, 3]), np.linspace(0.1, 1, 14)])
    T = mri.Polynomial([Q * squares @ Q.T, np.zeros((20, 20)), -np.eye(20)])
    result = mri.solve(T, mri.Disk(0, 0.2))
    assert len(result.eigenvalues) == 12
    assert np.linalg.matrix_rank(result.eigenvectors, 1e-3) == 6

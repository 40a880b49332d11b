"""Large sparse problems on which a search can easily be wrong, with exact spectra."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.gallery import cantilever, mismatch, tridiagonal
from tests.planted.models import rotations

N = 600
FAR = np.linspace(2, 100, N)


def mixed(*matrices):
    Q = rotations(np.random.default_rng(0), N, True)
    return [Q @ sp.csr_array(A) @ Q.T for A in matrices]


def with_true_residuals(T, region, **options):
    result = mri.solve(T, region, **options)
    assert result.completeness != "incomplete"
    pairs = zip(result.eigenvalues, result.eigenvectors.T, strict=True)
    true = [np.linalg.norm(T(z) @ w) for z, w in pairs]
    rounding = 1e-14 * max(abs(T(z)).max() for z in result.eigenvalues)
    assert result.residuals == pytest.approx(true, rel=0.05, abs=rounding)
    return result


@pytest.mark.parametrize("region", [mri.Nearest(0, 3), mri.Interval(0, 1e20)], ids=str)
def test_a_beam_with_three_lumped_masses(region):
    K, places = cantilever(300)[0], np.array([1, 2, 3]) / 3
    M = sp.diags_array(1.0 * np.isin(np.arange(600), [198, 398, 598]))
    near, far = np.minimum.outer(places, places), np.maximum.outer(places, places)
    exact = np.sort(1 / np.linalg.eigvalsh(near**2 * (3 * far - near) / 6))
    result = with_true_residuals(mri.Polynomial([K, -M]), region)
    assert result.eigenvalues == pytest.approx(exact, rel=1e-4)


def test_the_vectors_of_a_defective_eigenvalue_are_eigenvectors():
    jordan = sp.block_diag([0.3 * np.eye(3) + np.eye(3, k=1), [[0.3]], sp.diags_array(FAR[4:])])
    T = mri.Polynomial(mixed(jordan, -sp.eye_array(N)))
    result = with_true_residuals(T, mri.Interval(-1, 1))
    assert result.eigenvalues == pytest.approx([0.3] * 4, abs=1e-4) and result.defective.all()
    assert result.residuals.max() < 1e-6
    assert np.linalg.matrix_rank(result.eigenvectors, 1e-3) == 2


@pytest.mark.parametrize("region", [mri.Disk(0, 1), mri.Interval(-1, 1)], ids=str)
@pytest.mark.parametrize(("order", "distance"), [(1, 1e-8), (2, 1e-6), (3, 1e-3)])
@pytest.mark.parametrize("own", [False, True], ids=["neighbour", "own zero"])
def test_an_eigenvalue_beside_a_pole(region, order, distance, own):
    """The pole is in another unknown, or in the one whose equation has that zero."""
    zero, first, last = 0.4 + distance, np.arange(N) == 0, np.arange(N) == N - 1
    values = np.append([zero, -0.5], FAR[2:])
    if own:
        terms = [sp.diags_array(a) for a in (values * ~first, -1.0 * ~first, 1.0 * first)]
        function, more = (lambda z: (z - zero) / (z - 0.4) ** order), []
    else:
        terms = [sp.diags_array(a) for a in (values, -np.ones(N), 1e-3 * last)]
        function = lambda z: 1 / (z - 0.4) ** order  # noqa: E731
        more = 0.4 + np.roots([-1, FAR[-1] - 0.4, *[0] * (order - 1), 1e-3])
    exact = np.append(values[:2], more)
    result = mri.solve(mri.Split(mixed(*terms), [1, lambda z: z, function]), region)
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, exact[region.distance(exact) < 1e-12], 1e-9) is None


def test_a_loose_tolerance_invents_nothing_beside_a_kernel():
    exact = [-0.6, 0.08, 0.4, 0.9]
    values = np.concatenate([np.zeros(200), exact, FAR[204:]])
    P = rotations(np.random.default_rng(1), N, True) @ sp.diags_array(np.linspace(0.5, 2, N))
    T = mri.Polynomial([P @ A for A in mixed(sp.diags_array(values), -sp.eye_array(N))])
    result = with_true_residuals(T, mri.Disk(0, 1), tol=1e-4)
    assert mismatch(result.eigenvalues, exact, 1e-4) is None and len(result.kernels) == 1


@pytest.mark.parametrize("n", [20, 500])
@pytest.mark.parametrize("region", [mri.Interval(0.5, 3.5), mri.Disk(2, 1.5)], ids=str)
def test_a_null_vector_that_all_terms_share_is_set_aside(n, region):
    """Beside three oscillators is a free chain without mass, whose level nothing fixes."""
    chain = sp.lil_array(tridiagonal(n, -1.0, 2.0))
    chain[0, 0] = chain[-1, -1] = 1
    K = sp.block_diag([sp.diags_array([1.0, 2, 3]), chain])
    T = mri.Polynomial([K, -sp.diags_array(1.0 * (np.arange(n + 3) < 3))])
    result = with_true_residuals(T, region)
    assert result.eigenvalues == pytest.approx([1, 2, 3])
    assert "all terms share a null vector" in result.reason


def test_a_tie_of_all_eigenvalues_is_a_kernel():
    result = mri.solve(mri.Polynomial([sp.eye_array(N), -sp.eye_array(N)]), mri.Nearest(0, 3))
    assert result.completeness == "counted" and [z for z, _ in result.kernels] == [pytest.approx(1)]


def test_two_defective_eigenvalues_that_are_near_are_not_joined():
    blocks = [z * np.eye(3) + np.eye(3, k=1) for z in (0.3, 0.301)]
    jordan = sp.block_diag([*blocks, [[0.3]], sp.diags_array(FAR[7:])])
    result = with_true_residuals(mri.Polynomial(mixed(jordan, -sp.eye_array(N))), mri.Disk(0, 1))
    assert result.eigenvalues == pytest.approx([0.3] * 4 + [0.301] * 3, abs=5e-5)


def test_the_huge_row_of_a_pole_excuses_no_residual_in_the_others():
    zero, first = 0.4 + 7e-7, np.arange(N) == 0
    terms = [sp.diags_array(a) for a in (np.append([0, 0.7], FAR[2:]), -1.0 * ~first, 1.0 * first)]
    coupling = sp.eye_array(N) + sp.csr_array(([0.3, -0.2], ([0, 0], [5, 300])), (N, N))
    matrices = [coupling @ A @ coupling.T for A in terms]
    matrices[2] = terms[2]
    T = mri.Split(matrices, [1, lambda z: z, lambda z: (z - zero) / (z - 0.4) ** 2])
    result = mri.solve(T, mri.Disk(0.5, 0.5))
    assert result.completeness == "probable"
    for z, w in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
        assert np.linalg.norm((T(z) @ w)[1:]) < 1e-7


def test_values_that_rounding_scatters_across_the_edge_are_not_merged():
    """Each is known to about 1e-14, so those that are 1e-11 outside are not listed."""
    values = np.append([-2e-11, -1e-11, 1e-12, 1e-11], FAR[4:])
    T = mri.Polynomial(mixed(sp.diags_array(values), -sp.eye_array(N)))
    assert mri.solve(T, mri.Disk(0.5, 0.5)).eigenvalues == pytest.approx(values[2:4], abs=5e-13)


@pytest.mark.parametrize("place", [0.37555622, 0.61, 0.83])
def test_a_weak_double_pole_does_not_cancel_its_two_eigenvalues_in_the_count(place):
    first = np.arange(N) == 0
    terms = [sp.diags_array(a) for a in (FAR, -np.ones(N), 1.0 * first)]
    T = mri.Split(terms, [1, lambda z: z, lambda z: 1e-8j / (z - place) ** 2])
    exact = place + np.roots([-1, FAR[0] - place, 0, 1e-8j])[1:]
    result = mri.solve(T, mri.Rectangle(-0.13j, 1.2 + 0.1j))
    assert mismatch(result.eigenvalues, exact, 1e-9) is None


def test_the_gate_examines_scattered_copies_that_a_finder_calls_outside(monkeypatch):
    def nearly_inside(found):
        return found.distances < 1e-12

    monkeypatch.setattr("mri.search.finders.candidates.Ritz.may_be_inside", nearly_inside)
    jordan = sp.block_diag([0.3 * np.eye(3) + np.eye(3, k=1), sp.diags_array(FAR[3:])])
    result = mri.solve(mri.Polynomial(mixed(jordan, -sp.eye_array(N))), mri.Interval(-1, 1))
    assert result.eigenvalues == pytest.approx([0.3] * 3, abs=1e-4)


def test_the_few_eigenvalues_of_a_singular_mass_are_no_kernel_in_a_huge_region():
    values = np.linspace(0.1, 1, 45)
    K, M = sp.diags_array(np.append(values, FAR[45:])), sp.diags_array(1.0 * (np.arange(N) < 45))
    result = mri.solve(mri.Polynomial(mixed(K, -M)), mri.Disk(5e10, 5e10))
    assert not result.kernels
    assert mismatch(result.eigenvalues, values, 1e-8) is None


def test_a_double_pole_is_not_taken_for_noise_that_excuses_large_errors():
    poles = np.array([0.80417419, 0.80462913])
    zeros = poles + np.array([3.3e-5 + 3e-5j, 1.5e-6 + 1e-6j])
    own = [sp.diags_array(1.0 * (np.arange(N) == k)) for k in (0, 1)]
    rest = sp.eye_array(N) - own[0] - own[1]
    functions = [lambda z, k=k: (z - zeros[k]) / (z - poles[k]) ** (k + 1) for k in (0, 1)]
    values = np.append([0, 0, 0.3 + 0.2j], FAR[3:])
    T = mri.Split([sp.diags_array(values), -rest, *own], [1, lambda z: z, *functions])
    result = mri.solve(T, mri.Disk(0.6, 0.6))
    assert mismatch(result.eigenvalues, [*zeros, values[2]], 1e-9) is None
    assert result.errors.max() < 1e-9


def test_the_gate_notices_a_dropped_value_that_is_just_off_a_segment(monkeypatch):
    """Its error may be larger than its distance, so the winding number must not pass it by."""
    polished = mri.search.finders.small._polished

    def dropping(model, piece, *arguments):
        found = polished(model, piece, *arguments)
        return found if piece.path else found.select(np.abs(found.values - 0.3) > 1e-3)

    monkeypatch.setattr("mri.search.finders.small._polished", dropping)
    values = np.append([0.3 + 1e-8j, 0.6], FAR[2:])
    T = mri.Polynomial(mixed(sp.diags_array(values), -sp.eye_array(N)))
    assert mri.solve(T, mri.Interval(0, 1), tol=1e-6).eigenvalues == pytest.approx([0.3, 0.6])

"""Problems whose units, convection or stiffness make T nearly singular to rounding error."""

import shutil

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import lambertw

import mri
from tests.gallery import mismatch, tridiagonal
from tests.support import ROOT

both_routes = pytest.mark.parametrize("n", [60, 600])


def check(T, region, values, accuracy=1e-9, **options):
    """The budget keeps a search that has lost its way from taking minutes."""
    result = mri.solve(T, region, budget=500, **options)
    expected = values[region.contains(values)]
    assert len(expected) > 2
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, expected, accuracy * np.abs(expected)) is None
    for z, w in zip(result.eigenvalues, result.eigenvectors.T, strict=True):
        assert np.all(np.abs(T(z) @ w) <= 1e-6 * (abs(T(z)) @ np.abs(w)))
    return result


def string(n, rows, columns):
    """With other units for the equations or the unknowns of one half."""
    left, right = (sp.diags_array(np.where(np.arange(n) < n / 2, f, 1.0)) for f in (rows, columns))
    T = mri.Polynomial([left @ tridiagonal(n, -1, 2) @ right * (n + 1) ** 2, -left @ right])
    return T, (2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2


@both_routes
@pytest.mark.parametrize(("rows", "columns"), [(1e9, 1), (1, 1e-12), (1e12, 1e-12)])
def test_the_units_of_a_part_do_not_matter(n, rows, columns):
    T, values = string(n, rows, columns)
    check(T, mri.Interval(0, 300), values)


@pytest.mark.parametrize("n", [100, 300])
@pytest.mark.parametrize(("density", "speed"), [(1000, 1500), (1.2, 343)], ids=["water", "air"])
def test_a_steel_bar_on_a_fluid_column_in_si_units(n, density, speed):
    step = sp.eye_array(n) - sp.eye_array(n, k=-1)
    k, m, face = n * step.T @ step, sp.eye_array(n) / n, sp.diags_array(np.eye(n)[-1])
    K = sp.block_array([[210e9 * k, -face], [None, k]])
    M = sp.block_array([[7800 * m, None], [density * face, m / speed**2]])
    left, right = np.repeat([1 / 210e9, 1e-8], n)[:, None], np.repeat([1, 1e8], n)
    squares = la.eigvals(np.linalg.solve(left * K.toarray() * right, left * M.toarray() * right))
    check(mri.Polynomial([K, 0 * K, -M]), mri.Interval(50, 15000), squares.real**-0.5, 1e-8)


@both_routes
@pytest.mark.parametrize("speed", [25, 40])
def test_convection_dominates_diffusion(n, speed):
    lower, upper = -((n + 1) ** 2) + np.array([-1, 1]) * speed * (n + 1) / 2
    A = sp.diags_array([lower, 2 * (n + 1) ** 2, upper], offsets=[-1, 0, 1], shape=(n, n))
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    values = 2 * (n + 1) ** 2 - 2 * np.sqrt(lower * upper) * np.cos(angles)
    check(mri.Polynomial([A, -sp.eye_array(n)]), mri.Disk(values[2], 200), values)


def test_eigenvectors_that_convection_does_not_reach_stay_accurate():
    """Ginzburg-Landau: a similarity that made T symmetric would span 35 orders of magnitude."""
    x, h = np.linspace(-40, 40, 800, retstep=True)
    diagonals = [-1 / h**2 - 1 / h, 2 / h**2 + x**2 / 25, -1 / h**2 + 1 / h]
    A = sp.diags_array(diagonals, offsets=[-1, 0, 1], shape=(800, 800))
    values = la.eigvalsh_tridiagonal(diagonals[1], np.full(799, np.sqrt(h**-4 - h**-2)))
    result = mri.solve(mri.Polynomial([A, -sp.eye_array(800)]), mri.Disk(1.8, 0.9))
    assert mismatch(result.eigenvalues, values[np.abs(values - 1.8) < 0.9], 1e-9) is None
    assert result.residuals.max() < 1e-6


def feedback(n):
    """A delay in one row, which e⁻ᶻ makes 1e20 times the others at the region's left edge."""
    rates, first = 1 + np.arange(n) ** 2, sp.diags_array(np.eye(n)[0])
    mixing = sp.eye_array(n) + 0.3 * sp.eye_array(n, k=1)
    matrices = [sp.diags_array(1.0 * rates), sp.eye_array(n), 3 * first]
    T = mri.Split([m @ mixing for m in matrices], [1, lambda z: z, lambda z: np.exp(-z)])
    values = np.append(lambertw(-3 * np.e, np.arange(-5, 5)) - 1, -rates[1:])
    return T, mri.Rectangle(-55 - 9j, 2 + 10j), values


@pytest.mark.parametrize("n", [10, 500])
def test_a_row_that_grows_exponentially_excuses_nothing(n):
    T, region, values = feedback(n)
    result = mri.solve(T, region)
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, values[region.contains(values)], 1e-8) is None
    near = np.abs(result.eigenvalues) < 9
    assert result.residuals[near].max() < 1e-9 * n**2
    for z in (1 + 1j, -20 + 3j):
        exact = np.linalg.solve(T(z).toarray(), result.surrogate.rhs)
        assert np.linalg.norm(result.surrogate(z) - exact) < 1e-2 * np.linalg.norm(exact)


def test_eigenvectors_do_not_depend_on_how_far_the_region_reaches():
    """A dielectric slab's transfer matrix, whose first column reaches 1e15."""

    def T(k):
        c, s = np.cos(3.5 * k), np.sin(3.5 * k)
        return np.array([[c - 1j * s / 3.5, -1], [-3.5 * s - 1j * c, -1j]])

    result = mri.solve(T, mri.Rectangle(0.1 - 10j, 3 + 1j))
    assert np.allclose(result.eigenvalues, (np.pi * np.arange(1, 4) + 1j * np.log(2.5 / 4.5)) / 3.5)
    assert result.residuals.max() < 1e-8


def test_a_solver_whose_response_is_mostly_that_to_its_constraints():
    n = 100
    K, B = (n + 1) ** 2 * tridiagonal(n, -1, 2).toarray(), np.array([np.eye(n)[33], np.ones(n) / n])
    saddle, mass = np.block([[K, B.T], [B, np.zeros((2, 2))]]), np.diag([1.0] * n + [0, 0])
    solver = mri.Solver(lambda z, rhs: np.linalg.solve(saddle - z * mass, rhs), n + 2)
    result = mri.solve(solver, mri.Interval(0, 2000), budget=500)
    values = la.eigvalsh(la.null_space(B).T @ K @ la.null_space(B))
    assert mismatch(result.eigenvalues, values[values < 2000], 1e-6) is None


@pytest.mark.parametrize(("n", "gap"), [(500, 1e-8), (5000, 5e-7)])
def test_a_stiff_problems_eigenvalue_just_outside_stays_outside(n, gap):
    T, values = string(n, 1, 1)
    for region in mri.Interval, lambda a, b: mri.Rectangle(a - 10j, b + 10j):
        result = mri.solve(T, region(*values[[1, 8]] * (1 + gap)))
        assert mismatch(result.eigenvalues, values[2:9], 1e-7) is None


@pytest.mark.unshaken
def test_samples_of_format_1_keep_the_scales_that_they_were_made_with(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/checkpoint-1-units", tmp_path / "saved")
    (T, values), region = string(20, 1e4, 1), mri.Interval(0, 100)
    for budget in (1, 2):  # The second run reads what the first has migrated.
        with pytest.warns(mri.IncompleteWarning):
            mri.solve(T, region, budget=budget, checkpoint=folder)
    result = check(T, region, values, checkpoint=folder)
    assert result.factorizations < mri.solve(T, region).factorizations
    rhs = result.surrogate.rhs
    assert np.allclose(T(20) @ result.surrogate(20), rhs, rtol=1e-5, atol=0)


@pytest.mark.parametrize("cells", [300, 1000])
def test_errors_include_rounding_on_a_stiff_beam(cells):
    """With damping proportional to the mass, Re z is −1 whatever the rounding of K and M."""
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * 175.0
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 540
    unknowns = 2 * np.arange(cells)[:, None] + np.arange(4)
    places = np.repeat(unknowns, 4, axis=1).ravel(), np.tile(unknowns, 4).ravel()
    K, M = (
        sp.csr_array((np.tile(a.ravel(), cells), places))[2:, 2:] for a in (k * cells**3, m / cells)
    )
    result = mri.solve(mri.Polynomial([K, 2 * M, M]), mri.Rectangle(-100 - 10j, 100 + 1e4j))
    assert len(result.eigenvalues) == 8
    ratios = np.abs(result.eigenvalues.real + 1) / result.errors
    assert 0.01 < ratios.max() < 3


@pytest.mark.parametrize("seed", range(3))
def test_a_kernel_beside_the_region_makes_no_ritz_values_to_chase(seed):
    """Curl-curl on a grid: rounding errors in the snapshots mix gradients with short waves."""
    n = 40
    step, same = n * (sp.eye_array(n, n - 1) - sp.eye_array(n, n - 1, k=-1)), sp.eye_array(n)
    curl = sp.hstack([sp.kron(step, same), -1.00001 * sp.kron(same, step)])
    waves = 2 * n * np.sin(np.pi * np.arange(n) / (2 * n))
    T = mri.Polynomial([curl.T @ curl, 0 * curl.T @ curl, -sp.eye_array(curl.shape[1])])
    region, values = mri.Rectangle(0.5 - 1j, 10 + 1j), np.hypot(waves, 1.00001 * waves[:, None])
    result = mri.solve(T, region, seed=seed)
    assert mismatch(result.eigenvalues, values[region.contains(values)], 1e-9) is None
    assert len(result.surrogate.patches) == 1


def test_single_precision_is_named_as_a_cause():
    K = (1001 * tridiagonal(8, -1, 2).toarray()).astype("f4")
    with pytest.warns(mri.IncompleteWarning, match="single precision"):
        mri.solve(lambda z: K - z * np.eye(8, dtype="f4"), mri.Interval(0, 500), budget=20)

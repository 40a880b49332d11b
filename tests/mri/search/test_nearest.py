"""`mri.Nearest`, against QZ and closed forms."""

import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.special import lambertw

import mri
from tests.gallery import cantilever, mismatch
from tests.mri.search import boxes
from tests.support import needs_dolfinx, python


def check(problem, wanted, spectrum, **options):
    """The result, which must have the nearest of the spectrum, with their ties."""
    result = mri.solve(problem, wanted, **options)
    distances = np.abs(np.asarray(spectrum) - wanted.target)
    expected = np.asarray(spectrum)[
        distances <= np.sort(distances)[wanted.count - 1] * (1 + 1e-7) + 1e-9
    ]
    assert mismatch(result.eigenvalues, expected, 1e-7 * np.abs(expected) + 1e-7) is None
    assert result.completeness != "incomplete"
    assert result.region.contains(result.eigenvalues).all()
    return result


@pytest.mark.parametrize("seed", range(12))
def test_random_quadratics_with_conjugate_ties_and_multiples(seed):
    rng = np.random.default_rng(seed)
    n, copies, unit = rng.integers(2, 7), rng.integers(1, 4), 10.0 ** rng.integers(-5, 6)
    K, C, M = (np.kron(np.eye(copies), a) for a in rng.normal(size=(3, n, n)))
    one, zero = np.eye(len(K)), 0 * K
    spectrum = la.eigvals(np.block([[zero, one], [-K, -C]]), la.block_diag(one, M))
    target = rng.normal() + 1j * rng.normal() * (seed % 2)
    wanted = mri.Nearest(target * unit, int(rng.integers(1, len(spectrum))))
    check(mri.Polynomial([K, C / unit, M / unit**2]), wanted, spectrum * unit)


K, M, VALUES = boxes.box((24, 24), (1, 1))


@pytest.mark.parametrize(
    ("problem", "wanted", "spectrum"),
    [
        (mri.Polynomial([K, -M]), mri.Nearest(0, 5), VALUES),
        (mri.Polynomial([K, -M]), mri.Nearest(VALUES[40], 7), VALUES),
        (mri.Polynomial([M, -K]), mri.Nearest(1, 2), 1 / VALUES),
        (lambda z: K - z * M, mri.Nearest(-3, 5), VALUES),
        (mri.Polynomial([K, 0 * M, -M]), mri.Nearest(0, 3), np.outer([1, -1], VALUES**0.5).ravel()),
        (mri.Polynomial([K, 0 * M, -M]), mri.Nearest(0, 2, mri.HalfPlane()), VALUES**0.5),
    ],
)
def test_a_hermitian_pencil_stays_on_the_real_axis(problem, wanted, spectrum):
    result = check(problem, wanted, spectrum)
    assert result.region.is_real
    assert np.isrealobj(result.samples)


def test_a_symmetric_problem_leaves_the_axis_if_its_eigenvalues_do():
    roots = np.outer([1, -1], np.sqrt(VALUES - 30 + 0j)).ravel()
    result = check(mri.Polynomial([K - 30 * M, 0 * M, -M]), mri.Nearest(0, 2), roots)
    assert np.abs(result.eigenvalues.imag).min() > 3


def test_a_function_that_looks_linear_near_the_target_is_not_taken_for_it():
    check(lambda z: 1e-15 * z * z + 1e-8 * z + 1, mri.Nearest(0, 2), np.roots([1e-15, 1e-8, 1]))


@pytest.mark.parametrize("delay", [1, 1e3, 1e-4])
def test_a_delay_equation_whose_slope_vanishes_at_the_target(delay):
    roots = lambertw(-1, np.arange(-3, 3)) / delay
    check(lambda z: z * delay + np.exp(-z * delay), mri.Nearest(0, 2), roots)


def test_a_damped_problem_and_a_solver():
    roots = (-0.2 + np.outer([1j, -1j], np.sqrt(VALUES - 0.04))).ravel()
    problem = mri.Polynomial([K, 0.4 * M, M])
    check(problem, mri.Nearest(9j, 5), roots)
    solver = mri.Solver(lambda z, rhs: splu(sp.csc_array(problem(z + 0j))).solve(rhs + 0j), 576)
    check(solver, mri.Nearest(4j, 1), roots)


def test_rigid_modes_on_the_target():
    K, M = cantilever(220, clamped=False)
    result = mri.solve(mri.Polynomial([K, -M]), mri.Nearest(0, 4))
    assert result.eigenvalues == pytest.approx([0, 0, 500.564, 3803.54], rel=1e-4, abs=0.1)


@pytest.mark.parametrize(
    "within",
    [
        mri.Interval(0.5, 1e4),
        mri.HalfPlane(0.5),
        mri.Rectangle(0.5 - 9j, 1e4 + 9j),
        mri.Disk(200.5, 200),
        mri.Polygon((0.5 - 5j, 300 - 5j, 200, 300 + 5j, 0.5 + 5j)),
    ],
)
@pytest.mark.slow
def test_within_keeps_the_search_from_a_cut(within):
    def T(z):
        assert within.contains(z, 1e-9)
        return np.sin(np.sqrt(z))

    check(T, mri.Nearest(-2, 3, within), (np.pi * np.arange(1, 6)) ** 2)


@pytest.mark.parametrize(
    ("problem", "within", "number"),
    [
        (mri.Polynomial([np.diag([1.0, 2, 3]), -np.eye(3)]), None, 3),
        (mri.Polynomial([np.diag([1.0, 2, 3]), -np.diag([1, 1, 0])]), None, 2),
        (lambda z: z * z + 1, None, 2),
        (np.sin, mri.Disk(0, 4), 3),
    ],
)
def test_it_says_when_there_are_too_few(problem, within, number):
    result = mri.solve(problem, mri.Nearest(0.3, 5, within))
    assert len(result.eigenvalues) == number
    assert f"only {number} of the 5 wanted" in result.summary


@pytest.mark.slow
def test_a_cut_that_is_nearer_than_the_eigenvalues_makes_it_incomplete():
    with pytest.warns(mri.IncompleteWarning, match="of the 3 wanted.*branch cut"):
        mri.solve(lambda z: np.sqrt(z) - 1.2, mri.Nearest(1, 3))


def test_the_budget_and_the_checkpoint_span_all_rounds(tmp_path):
    problem, wanted = mri.Polynomial([K, 0.4 * M, M]), mri.Nearest(9j, 9)
    with pytest.warns(mri.IncompleteWarning, match="budget"):
        assert mri.solve(problem, wanted, budget=2).factorizations <= 2
    first, again = (mri.solve(problem, wanted, checkpoint=tmp_path) for _ in range(2))
    assert np.array_equal(first.eigenvalues, again.eigenvalues)
    assert again.solves < first.solves / 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((np.nan, 1), "target"), ((0, 0), "count"), ((0, 2.5), "count"), ((0, 1, 3), "within")],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(mri.InputError, match=f"Nearest: {cause}"):
        mri.Nearest(*arguments)


@needs_dolfinx
def test_on_two_ranks():
    outcome = json.loads(python(boxes.__file__, "nearest", ranks=2).stdout)
    assert outcome["verdict"] != "incomplete"
    assert max(outcome["error"], outcome["residual"]) < 1e-9


@pytest.mark.parametrize("size", [50, 500])
def test_a_penalty_constraint_does_not_set_the_scale(size):
    K = 1e9 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tolil()
    K[0, 0] = 1e36
    result = mri.solve(mri.Polynomial([K, -sp.eye_array(size)]), mri.Nearest(0, 6), budget=100)
    exact = 4e9 * np.sin(np.arange(1, 7) * np.pi / 2 / size) ** 2
    np.testing.assert_allclose(result.eigenvalues, exact, 1e-8)
    assert result.completeness != "incomplete"

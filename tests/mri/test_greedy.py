import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mri
from tests.support import ROOT, python

UNIT = mri.Interval(-1, 1)
seeded = settings(derandomize=True, max_examples=25, deadline=None, database=None)
seeds, normalizations = st.integers(0, 2**32), st.sampled_from(["euclidean", "sum"])


def pencil(seed, shape=(30,)):
    """T(z) = A − zB, a right-hand side v and the response u."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(30, 30)), np.eye(30) + 0.1 * rng.normal(size=(30, 30))
    v = rng.normal(size=shape)
    return (lambda z: a - z * b), v, (lambda z: np.linalg.solve(a - z * b, v))


@pytest.mark.parametrize(
    ("pole", "weights", "chosen"), [(0.5, [3 / 4, 1 / 4], 0.5), (-2, [-1 / 2, 3 / 2], 3**0.5 - 2)]
)
def test_next_points_of_the_papers_first_figure(pole, weights, chosen):
    fit = mri.greedy(lambda z: 1 / (z - pole), UNIT, 3, candidates=200_000, normalization="sum")
    assert_allclose(fit.truncated(2).weights, weights)
    assert_allclose(fit.points, [-1, 1, chosen], atol=1e-5)


@pytest.mark.parametrize("normalization", ["euclidean", "sum"])
def test_residual_times_denominator_is_constant_for_a_linear_pencil(normalization):
    t, v, u = pencil(0)
    fit = mri.greedy(u, UNIT, 6, normalization=normalization)
    z = np.linspace(-2, 2, 17) + 0.05j
    d = (fit.weights / (z[:, None] - fit.points)).sum(axis=1)
    product = np.abs(d) * [np.linalg.norm(t(each) @ fit(each) - v) for each in z]
    assert_allclose(product, product[0], rtol=1e-9)
    assert_allclose(fit.indicator(z), 1 / np.abs(d))


def test_true_residual_chooses_the_same_points_for_a_linear_pencil():
    t, v, u = pencil(1)
    cheap = mri.greedy(u, UNIT, 7, candidates=60)
    true = mri.greedy(u, UNIT, 7, candidates=60, residual=lambda z, x: t(z) @ x - v)
    assert_allclose(true.points, cheap.points)
    z = true.points[-1]
    assert true.history[-1] == pytest.approx(np.linalg.norm(t(z) @ true.truncated(6)(z) - v))


def test_true_residual_drives_the_choice():
    fit = mri.greedy(pencil(1)[2], UNIT, 4, candidates=21, residual=lambda z, x: 9 - abs(z - 0.32))
    assert_allclose(fit.points, [-1, 1, 0.3, 0.4])


def test_history_and_truncation_replay_the_run():
    calls, u = [], pencil(2)[2]
    fit = mri.greedy(lambda z: calls.append(z) or u(z), UNIT, 9)
    assert np.isnan(fit.history[:2]).all()
    for count in range(2, 9):
        largest = fit.truncated(count).indicator(UNIT.candidates(2000)).max()
        assert fit.history[count] == pytest.approx(largest)
    assert_allclose(fit.truncated(5).poles(), mri.greedy(u, UNIT, 5).poles())
    assert calls == list(fit.points)
    assert {type(z) for z in calls} == {float}
    assert fit(0.3).dtype == float


@pytest.mark.parametrize(
    "region",
    [
        mri.Interval(-0.2, 2.2),
        mri.Interval(2.2 + 0.1j, -0.2),
        mri.Disk(1, 1.2),
        mri.Rectangle(-0.2 - 1j, 2.2 + 1j),
        mri.Ellipse.bernstein(0, 2, 1.5),
        mri.Polygon([-1 - 1j, 3 - 1j, 1 + 2j]),
    ],
)
def test_nonlinear_eigenpairs_in_every_kind_of_region(region):
    levels = np.exp(np.arange(40.0) / 2 + 0.1)
    fit = mri.greedy(lambda z: levels / (levels - np.exp(z)), region, 28)
    assert region.contains(fit.points, 1e-12).all()
    for index in range(4):
        nearest = np.abs(fit.poles() - np.log(levels[index])).argmin()
        assert fit.poles()[nearest] == pytest.approx(np.log(levels[index]), abs=1e-6)
        assert_allclose(fit.residues()[nearest], -np.eye(40)[index], atol=1e-4)


def test_block_with_a_mass_matrix_is_the_plain_fit_of_its_weighted_entries():
    u, root = pencil(3, (30, 3))[2], np.diag(np.linspace(1, 9, 30)) + np.eye(30, k=1)
    block = mri.greedy(u, UNIT, 8, inner=root.T @ root)
    flat = mri.greedy(lambda z: (root @ u(z)).ravel(), UNIT, 8)
    z = np.array([[0.1, 0.2j], [3, block.points[4]]])
    assert block(z).shape == (2, 2, 30, 3)
    assert_allclose(block.points, flat.points)
    assert_allclose((root @ block(z)).reshape(2, 2, -1), flat(z), atol=1e-9)
    assert_allclose(block.norm(z), np.linalg.norm(flat(z), axis=-1))


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("solve", [np.linalg.solve, lambda a, b: b / np.diag(a)])
def test_samples_that_land_on_poles_step_aside(solve):
    levels = np.arange(1.0, 6)
    fit = mri.greedy(
        lambda z: solve(np.diag(levels - z), np.ones(5)), mri.Interval(1, 5), 6, candidates=9
    )
    assert_allclose(fit.poles(), levels, atol=1e-10)


@seeded
@given(seeds, st.integers(1, 12), st.integers(1, 15), normalizations)
def test_any_data_are_interpolated(seed, count, length, normalization):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 2)) @ [1, 1j]
    values = rng.normal(size=(count, length, 2)) @ [1, 1j]
    fit = mri.interpolate(
        dict(zip(points, values, strict=True)).get, points, normalization=normalization
    )
    assert_allclose(fit(points), values, atol=1e-13)
    # Continuity: the value on a node is not merely a special case in the code.
    assert_allclose(fit(points + 1e-14), values, atol=1e-6)
    assert_allclose(fit.norm(points), np.linalg.norm(values, axis=1))


@seeded
@given(
    seeds,
    st.complex_numbers(max_magnitude=100),
    st.integers(-12, 12),
    st.integers(-150, 150),
    st.floats(0, 6.28),
    normalizations,
)
def test_fit_is_invariant_under_shifting_and_scaling(seed, shift, zoom, gain, turn, normalization):
    u, a, c = pencil(seed)[2], 10.0**zoom * np.exp(1j * turn), 10.0**gain * np.exp(2j * turn)
    fit = mri.greedy(u, UNIT, 7, normalization=normalization)
    region = mri.Interval(a * (shift - 1), a * (shift + 1))
    moved = mri.greedy(lambda z: c * u(z / a - shift), region, 7, normalization=normalization)
    assert_allclose(moved.points / a - shift, fit.points, atol=1e-12)
    assert_allclose(moved(a * (shift + 0.3j)) / c, fit(0.3j), atol=1e-7 * fit.norm(0.3j))
    gaps = np.abs((moved.poles() / a - shift)[:, None] - fit.poles())
    assert np.all(gaps.min(axis=0) < 1e-7 * (1 + np.abs(fit.poles()) ** 2))


def fine(z):
    return 1 / (z - np.array([0.3, 2, 3]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": [0, 1, 0]}, "0.0 is repeated.*derivative"),
        ({"u": lambda z: fine(z) * (np.nan if abs(z) < 1 else 1)}, r"u\(.*\) contains NaN"),
        ({"u": lambda z: [np.inf]}, "infinity"),
        ({"u": lambda z: np.ones(2 + (z > 0))}, r"u\(1.0\) has shape \(3,\).*\(2,\)"),
        ({"u": lambda z: None}, "array of numbers, not NoneType"),
        ({"u": lambda z: []}, "empty"),
        ({"u": np.ones(3)}, "function of z"),
        ({"budget": 1}, "budget of 1 is below the 2 initial points"),
        ({"budget": 2.5}, "whole number"),
        ({"candidates": 5}, "needs 18 candidates.*there are 3"),
        ({"candidates": [0, 2]}, "2.0 is outside"),
        ({"initial": [np.nan]}, "finite"),
        ({"initial": []}, "one or more"),
        ({"region": (0, 1)}, "mri.Interval"),
        ({"region": mri.HalfPlane()}, "unbounded"),
        ({"normalization": "max"}, "'euclidean' or 'sum'"),
        ({"residual": lambda z, x: np.nan}, "residual.*NaN"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(mri.InputError, match=message):
        mri.greedy(**{"u": fine, "region": UNIT, **change})


def test_repeated_points_are_refused_before_any_sample():
    with pytest.raises(mri.InputError, match="repeated"):
        mri.interpolate(lambda z: pytest.fail("u was called"), [1, 2, 1])


def test_fit_cannot_be_changed_through_its_arrays():
    fit = mri.greedy(fine, UNIT, 4)
    fit.poles()[:] = 0
    assert fit.poles()[0] == pytest.approx(0.3)
    with pytest.raises(ValueError, match="read-only"):
        fit.weights[0] = 1


EXAMPLE = ROOT / "examples" / "eigenvector_nonlinearity.py"


def test_eigenvector_nonlinearity_agrees_with_newtons_method():
    example = runpy.run_path(str(EXAMPLE))
    a, g = example["A"], example["beta"] * example["n"]
    values, vectors = np.linalg.eigh(a)
    assert len(example["states"]) == 3
    # Newton's method on (w, λ) with ‖w‖ = 1, started from the linear problem and not the fit.
    for (pole, state), value, w in zip(example["states"], values, vectors.T, strict=False):
        for _ in range(20):
            jacobian = np.block([[a + np.diag(3 * g * w**2 - value), -w[:, None]], [2 * w, 0]])
            step = np.linalg.solve(jacobian, np.append(a @ w + g * w**3 - value * w, w @ w - 1))
            w, value = w - step[:-1], value - step[-1]
        assert pole == pytest.approx(value, rel=1e-7)
        assert_allclose(state, w * np.sign(w[0]), atol=1e-5)


@pytest.mark.slow
def test_eigenvector_nonlinearity_draws_its_picture(tmp_path):
    pytest.importorskip("matplotlib")
    run = python(EXAMPLE, tmp_path / "states.png")
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "states.png").read_bytes().startswith(b"\x89PNG")

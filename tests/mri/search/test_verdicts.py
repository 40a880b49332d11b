"""What `completeness` claims, and how searches end that cannot be completed."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from mri.search.ledger import Ledger
from tests import gallery

both_routes = pytest.mark.parametrize("n", [4, 450])


def padded(function, n):
    return lambda z: sp.diags_array(np.append(function(z), z - 10.0 - np.arange(n - 1)))


def incomplete(cause, *arguments, **options):
    with pytest.warns(mri.IncompleteWarning, match=cause):
        result = mri.solve(*arguments, **options)
    assert result.completeness == "incomplete"
    return result


@pytest.mark.parametrize("n", [8, 25])
def test_a_definite_pencil_is_counted_by_inertia(n):
    L = sp.kronsum(*[gallery.tridiagonal(n, -1, 2)] * 2)
    mass = sp.kron(*[gallery.tridiagonal(n, 1, 4)] * 2)  # Definite, but not diagonally dominant.
    result = mri.solve(lambda z: L - z * mass, mri.Interval(0, 0.03))
    assert (result.completeness, "inertia" in result.reason) == ("counted", True)
    assert len(result.eigenvalues) > 2


@both_routes
def test_inertia_is_not_trusted_where_eigenvalues_cross_both_ways(n):
    T = padded(lambda z: z**2 - 0.25, n)
    for count in ("auto", "inertia"):  # Even if the caller promises otherwise.
        result = mri.solve(T, mri.Interval(-1, 1), count=count)
        assert result.eigenvalues == pytest.approx([-0.5, 0.5])
        assert result.completeness == "probable"


@both_routes
def test_an_indefinite_slope_is_not_counted(n):
    result = mri.solve(padded(lambda z: 0.5 - z, n), mri.Interval(-1, 1))
    assert (len(result.eigenvalues), result.completeness) == (1, "probable")


@both_routes
def test_the_winding_number_counts_when_asked(n):
    T, disk = padded(lambda z: np.sin(4 * z), n), mri.Disk(0, 1)
    assert mri.solve(T, disk, count="probes").completeness == "probable"
    result = mri.solve(T, disk, count="winding")
    assert (len(result.eigenvalues), result.completeness) == (3, "counted")


@both_routes
def test_a_search_frees_its_snapshots_without_the_garbage_collector(n):
    gc.collect()
    gc.disable()
    try:
        before = sum(type(item) is Ledger for item in gc.get_objects())
        mri.solve(padded(lambda z: z - 0.3, n), mri.Disk(0, 1))
        assert sum(type(item) is Ledger for item in gc.get_objects()) == before
    finally:
        gc.enable()


HOPELESS = {
    "zero": (lambda z: 0.0, mri.Disk(0, 1), "singular for every z"),
    "abs": (lambda z: abs(z) - 0.5, mri.Disk(0, 1), "not analytic at"),
    "real": (lambda z: z.real - 0.5, mri.Disk(0, 1), "not analytic at"),
    "kink": (lambda z: abs(z) - 0.5, mri.Interval(-1, 1), "kink"),
    "cut": (lambda z: np.sqrt(z) - 0.5, mri.Disk(0, 1), "branch cut"),
    "accumulation": (lambda z: np.sin(1 / z), mri.Interval(-1, 1), "infinitely many"),
}


@pytest.mark.parametrize(
    ("name", "n"),
    [(name, 1) for name in HOPELESS if name != "accumulation"]
    + [(name, 450) for name in ("zero", "abs", "real")]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [("accumulation", 1), ("cut", 450), ("kink", 450)]
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_hopeless_problem_names_its_likely_cause(name, n):
    function, region, cause = HOPELESS[name]
    result = incomplete(cause, padded(function, n), region)
    assert all(abs(function(z)) < 1e-6 for z in result.eigenvalues)
    if name in ("kink", "cut", "accumulation"):  # The eigenvalues away from the trouble are kept.
        assert len(result.eigenvalues) >= {"kink": 2, "cut": 1, "accumulation": 6}[name]


@pytest.mark.parametrize(("n", "kink"), [(4, 0.2739), (4, -0.9669), (450, -0.4604), (450, 0.97)])
@pytest.mark.slow
def test_a_kink_is_noticed_wherever_it_lies(n, kink):
    first = sp.diags_array(np.eye(n)[0])
    T = mri.Split([sp.eye_array(n), first], [1, lambda z: abs(z - kink) - 1.3])
    result = incomplete("kink", T, mri.Interval(-1, 1))
    assert np.allclose(np.abs(result.eigenvalues - kink), 0.3)


@pytest.mark.parametrize("n", [6, pytest.param(450, marks=pytest.mark.slow)])
def test_a_matrix_singular_only_to_rounding_error(n):
    rng = np.random.default_rng(0)
    A, B, thin = (
        rng.normal(size=(n, n - 1)),
        rng.normal(size=(n, n - 1)),
        rng.normal(size=(n - 1, n)),
    )
    result = incomplete(
        "singular for every z", mri.Polynomial([A @ thin, B @ thin]), mri.Disk(0, 0.1)
    )
    assert len(result.eigenvalues) == 0


def test_a_half_plane_with_infinitely_many_eigenvalues():
    result = incomplete("infinitely many", lambda z: 1 - 2 * np.exp(-z), mri.HalfPlane())
    assert np.allclose(np.exp(result.eigenvalues), 2)
    assert len(result.eigenvalues) > 0


@pytest.mark.parametrize("name", ["hadeler", "square_membrane"])
def test_a_small_budget_is_kept_and_gives_only_true_pairs(name):
    T, expected = gallery.build(name, None), np.array(gallery.SPECTRA[name]["eigenvalues"])[:, 0]
    needed = mri.solve(T, gallery.REGIONS[name]).factorizations
    for budget in (1, needed - 3):
        result = incomplete("budget", T, gallery.REGIONS[name], budget=budget)
        assert result.factorizations <= budget
        assert np.all(np.abs(result.eigenvalues[:, None] - expected).min(axis=1) < 1e-8)
    assert len(result.eigenvalues) > 0


def test_the_log_tells_each_pieces_fate(caplog):
    with caplog.at_level("INFO", "mri"):
        mri.solve(np.sin, mri.Interval(-200, 200))
    assert "split: " in caplog.messages[0]
    assert "found, complete by" in caplog.messages[-1]


def test_a_breakdown_of_lapack_is_a_verdict(monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr("scipy.linalg.eig", fail)
    incomplete("broke down: no convergence", lambda z: z - 0.3, mri.Disk(0, 1))

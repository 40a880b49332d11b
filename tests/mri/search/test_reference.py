"""The problems with known spectra, as plain callables and with default arguments."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests import gallery, planted
from tests.support import reference_data


@pytest.mark.parametrize("name", gallery.REGIONS)
def test_reference_spectrum(name):
    T = gallery.build(name, reference_data)
    result = mri.solve(T, gallery.REGIONS[name])
    assert result.completeness != "incomplete"
    assert gallery.reference_mismatch(name, result.eigenvalues) is None
    assert np.allclose(np.linalg.norm(result.eigenvectors, axis=0), 1)
    typical = abs(sp.csr_array(T(gallery.REGIONS[name].boundary(0.4)))).max()
    for value, vector, reported in zip(
        result.eigenvalues, result.eigenvectors.T, result.residuals, strict=True
    ):
        residual = np.linalg.norm(T(value) @ vector)
        assert residual <= 1e-9 * typical
        assert reported == pytest.approx(residual, rel=0.01, abs=1e-14 * typical)


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_planted_spectra_are_right(first):
    outcomes = [planted.outcome(seed) for seed in range(first, first + 10)]
    assert [details for verdict, details in outcomes if verdict != "right"] == []


@pytest.mark.parametrize("kind", planted.special.KINDS)
def test_each_special_kind_is_right(kind):
    outcomes = [planted.outcome(seed, kind) for seed in range(5)]
    assert [details for verdict, details in outcomes if verdict != "right"] == []


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("general", 203524),
        ("general", 304644),
        ("general", 400300),
        ("general", 410144),
        ("half_plane", 203141),
        ("half_plane", 200753),
        ("cancellation", 110),
        ("half_plane", 16),
        ("stiff", 57),
        ("stiff", 75),
        ("stiff", 78),
    ]
    + [
        pytest.param("general", seed, marks=pytest.mark.slow)
        for seed in (303362, 303674, 410058, 411330, 423164, 424750)
    ]
    + [pytest.param("solver", seed, marks=pytest.mark.slow) for seed in (3, 9, 22)],
)
def test_noise_neither_hides_an_eigenvalue_nor_makes_it_defective(kind, seed):
    verdict, details = planted.outcome(seed, kind)
    assert verdict == "right", details


@pytest.mark.parametrize(
    "seed", [2892, 7551, 29169, 29701, 42299, 304002, pytest.param(50089, marks=pytest.mark.slow)]
)
def test_ill_conditioned_clusters_are_right_or_flagged(seed):
    verdict, details = planted.outcome(seed)
    assert verdict != "wrong", details
    assert "Found no eigenvalues" not in details


@pytest.mark.parametrize(
    "seed", [85, 471, 513, 533, 624, 789, 1265, 1693, 2083, 2131, 3365, 4680, 10659]
)
def test_clusters_at_the_boundary_are_not_merged_lost_or_drawn_in(seed):
    verdict, details = planted.outcome(seed)
    assert verdict == "right", details


@pytest.mark.parametrize("seed", [2329, 24251, 30339, 50488])
def test_a_pole_that_rounding_errors_hide_or_invent_is_not_passed_over(seed):
    verdict, details = planted.outcome(seed)
    assert verdict == "right", details


@pytest.mark.parametrize(
    "seed",
    [
        169,
        2986,
        6358,
        6392,
        13546,
        20737,
        22571,
        23126,
        pytest.param(10719, marks=pytest.mark.slow),
        26523,
        27928,
        29650,
        46217,
    ],
)
def test_close_poles_are_told_from_one_of_higher_order(seed):
    verdict, details = planted.outcome(seed)
    assert verdict == "right", details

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
def test_planted_spectra_are_never_silently_wrong(first):
    outcomes = [planted.outcome(seed) for seed in range(first, first + 10)]
    assert [details for verdict, details in outcomes if verdict != "right"] == []


@pytest.mark.parametrize(
    "seed", [85, 471, 513, 533, 624, 789, 1265, 1693, 2083, 2131, 3365, 4680, 10659]
)
def test_clusters_at_the_boundary_are_not_merged_lost_or_drawn_in(seed):
    verdict, details = planted.outcome(seed)
    assert verdict != "wrong", details


@pytest.mark.parametrize("seed", [2329, 2892, 7551, 24251, 30339, 50488])
def test_a_pole_that_rounding_errors_hide_or_invent_is_not_passed_over(seed):
    verdict, details = planted.outcome(seed)
    assert verdict != "wrong", details


@pytest.mark.parametrize(
    "seed", [169, 2986, 6358, 6392, 10719, 13546, 20737, 22571, 23126, 26523, 27928, 29650, 46217]
)
def test_close_poles_are_told_from_one_of_higher_order(seed):
    verdict, details = planted.outcome(seed)
    assert verdict == "right", details


@pytest.mark.parametrize("name", ["hadeler", "time_delay"])
def test_a_disk_and_a_rectangle_agree(name):
    T = gallery.build(name, reference_data)
    disk = mri.Disk(0.1, 3)
    in_disk = mri.solve(T, disk).eigenvalues
    in_rectangle = mri.solve(T, mri.Rectangle(*disk.bounds())).eigenvalues
    assert len(in_disk) > 0
    assert gallery.mismatch(in_disk, in_rectangle[disk.contains(in_rectangle)], 1e-9) is None

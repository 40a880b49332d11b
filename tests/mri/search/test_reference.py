"""The problems with known spectra, as plain callables and with default arguments."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests import gallery, planted
from tests.planted import frozen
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
@pytest.mark.slow
def test_planted_spectra_are_right(first):
    outcomes = [planted.outcome(seed) for seed in range(first, first + 10)]
    assert [details for verdict, details in outcomes if verdict != "right"] == []


@pytest.mark.parametrize("kind", planted.special.KINDS)
@pytest.mark.slow
def test_each_special_kind_is_right(kind):
    outcomes = [planted.outcome(seed, kind) for seed in range(5)]
    assert [details for verdict, details in outcomes if verdict != "right"] == []


@pytest.mark.parametrize("name", frozen.PROBLEMS)
def test_a_problem_that_once_misled_the_search(name):
    verdict, details = planted.outcome_of(frozen.case(name))
    assert verdict != "wrong", details
    assert verdict == "right" or frozen.PROBLEMS[name].get("may_be_flagged"), details
    assert "Found no eigenvalues" not in details

"""An eigenspace that is too large to list is reported once, and the rest with their verdict."""

import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import mri
from tests.gallery import mismatch
from tests.mri.search import boxes
from tests.support import needs_dolfinx, python

K, M, VALUES = boxes.curl_curl(24)
SQUARES = VALUES[VALUES < 95]


@pytest.mark.parametrize(
    ("problem", "region", "expected", "place"),
    [
        (mri.Polynomial([K, -M]), mri.Interval(0, 95), SQUARES, 0),
        (mri.Polynomial([K, -M]), mri.Interval(-20, 95), SQUARES, 0),
        (mri.Polynomial([K, -M]), mri.Disk(40, 55), SQUARES, 0),
        (mri.Polynomial([K, 0 * M, -M]), mri.Interval(0, 95**0.5), SQUARES**0.5, 0),
        (lambda z: K - np.sinh(z) * M, mri.Interval(0, np.arcsinh(95)), np.arcsinh(SQUARES), 0),
        (mri.Polynomial([K + 7 * M, -M]), mri.Rectangle(-1j, 102 + 1j), SQUARES + 7, 7),
    ],
)
def test_a_kernel_is_reported_once(problem, region, expected, place):
    result = mri.solve(problem, region)
    assert mismatch(result.eigenvalues, expected, 1e-8) is None
    ((value, dimension),) = result.kernels
    assert value == pytest.approx(place, abs=1e-8)
    assert 40 < dimension <= 23**2
    assert "and 1 kernel" in result.summary
    assert "leaving out the points within" in result.reason


def test_a_kernel_just_outside_is_not_reported():
    result = mri.solve(mri.Polynomial([K, 0 * M, -M]), mri.Interval(1e-3, 95**0.5))
    assert mismatch(result.eigenvalues, SQUARES**0.5, 1e-8) is None
    assert result.kernels == ()


@pytest.mark.parametrize("count", ["auto", "probes"])
def test_an_eigenvalue_close_to_a_kernel_is_found(count):
    stiffness, mass = sp.block_diag([K, [[2e-3]]]), sp.block_diag([M, [[1]]])
    result = mri.solve(mri.Polynomial([stiffness, -mass]), mri.Interval(0, 95), count=count)
    assert mismatch(result.eigenvalues, np.append(SQUARES, 2e-3), 1e-8) is None
    assert result.completeness == ("counted" if count == "auto" else "probable")


@pytest.mark.parametrize("case", ["neighbour", "half lossy", "graded", "narrow"])
@pytest.mark.slow
def test_a_kernel_that_is_hard_to_set_apart(case):
    K, M, values = boxes.curl_curl(16)
    weights, region = np.ones(K.shape[0]), mri.Interval(0, 7)
    if case == "neighbour":
        K, M = sp.block_diag([K, [[25e-6]]]), sp.block_diag([M, [[1]]])
        problem, expected = mri.Polynomial([K, 0 * M, -M]), np.append(5e-3, values**0.5)
    elif case == "half lossy":
        weights[::2], region = 0, mri.Rectangle(-0.1 - 0.3j, 5 + 0.1j)
        problem = mri.Polynomial([K, -1j * sp.diags_array(weights), -M])
        blocks = [[0 * M, M], [-K, sp.diags_array(weights)]]
        expected = -1j * la.eigvals(sp.block_array(blocks).toarray())
    elif case == "graded":
        weights[:60], region = np.logspace(-8, 0, 60), mri.Interval(0, 25)
        problem = mri.Polynomial([K, -sp.diags_array(weights)])
        expected = 1 / la.eigvalsh(np.diag(weights), (K + sp.diags_array(weights)).toarray()) - 1
    else:
        problem, region, expected = mri.Polynomial([K, 0 * M, -M]), mri.Interval(0, 0.05), values
    result = mri.solve(problem, region)
    expected = expected[region.contains(expected) & (np.abs(expected) > 1e-3)]
    assert mismatch(result.eigenvalues, expected, 1e-6) is None
    assert len(result.kernels) == 1
    assert result.completeness != "incomplete"


@pytest.mark.slow
def test_eigenvalues_that_a_huge_region_dwarfs_are_no_kernel():
    diagonal = np.append(np.arange(1.0, 91), 1e3 * np.arange(1.0, 400))
    problem = mri.Polynomial([sp.diags_array(diagonal), -sp.eye_array(len(diagonal))])
    result = mri.solve(problem, mri.Interval(0, 1e13))
    assert mismatch(result.eigenvalues, diagonal, 1e-8 * diagonal) is None
    assert result.kernels == ()


@pytest.mark.parametrize("copies", [6, 40])
def test_a_smaller_eigenspace_is_listed(copies):
    diagonal = np.append(np.zeros(copies), np.arange(1.0, 600))
    problem = mri.Polynomial([sp.diags_array(diagonal), -sp.eye_array(len(diagonal))])
    result = mri.solve(problem, mri.Interval(0, 3.5))
    assert mismatch(result.eigenvalues, diagonal[diagonal < 3.5], 1e-8) is None
    assert result.kernels == ()


def test_kernels_are_saved_and_resumed(tmp_path):
    problem, region, _ = boxes.case("kernel")
    first = mri.solve(problem, region, checkpoint=tmp_path / "saved")
    again = mri.solve(problem, region, checkpoint=tmp_path / "saved")
    first.save(tmp_path / "result")
    assert again.factorizations == 0
    assert again.kernels == mri.load(tmp_path / "result").kernels == first.kernels != ()


@needs_dolfinx
def test_on_two_ranks():
    outcome = json.loads(python(boxes.__file__, "kernel", ranks=2).stdout)
    assert [value for value, _ in outcome["kernels"]] == [0]
    assert outcome["verdict"] != "incomplete"
    assert outcome["error"] < 1e-9

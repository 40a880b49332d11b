"""Searches for many eigenvalues: on groups of ranks at once, and never in silence."""

import json
import time

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.mri.search import boxes
from tests.support import needs_dolfinx, python


def launch(*arguments, ranks):
    run = python(boxes.__file__, "many", *arguments, ranks=ranks)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@needs_dolfinx
@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.slow
def test_groups_give_whole_pairs_and_a_surrogate(ranks):
    outcome = launch(ranks=ranks)
    assert outcome["verdict"] != "incomplete"
    assert max(outcome["error"], outcome["residual"]) < 1e-9
    assert outcome["response"] < 1e-3


@needs_dolfinx
@pytest.mark.slow
@pytest.mark.both_builds
def test_a_signal_stops_all_groups_and_keeps_the_finished_pieces(tmp_path):
    assert launch(tmp_path, 5, ranks=2) == {"verdict": "interrupted"}
    resumed = launch(tmp_path, ranks=1)
    assert resumed["verdict"] == "counted"
    assert max(resumed["error"], resumed["residual"]) < 1e-9


def test_eigenvalues_on_both_ends():
    K, M, values = boxes.box((60, 60), (61, 61))
    result = mri.solve(mri.Polynomial([K, -M]), mri.Interval(values[1], values[60]))
    assert result.completeness != "incomplete"
    assert result.eigenvalues == pytest.approx(values[1:62], rel=1e-9)


def test_a_long_search_says_so_at_the_start(caplog):
    K, M, values = boxes.box((80, 75))
    with pytest.warns(mri.IncompleteWarning):
        mri.solve(mri.Polynomial([K, -M]), mri.Interval(0, values[4999:5001].mean()), budget=2)
    assert "counts 5000 eigenvalues, so this search will be long" in caplog.text


def test_a_half_plane_of_a_large_black_box_says_so_at_the_start(caplog):
    problem = mri.Polynomial([sp.diags_array(np.arange(1.0, 600)), sp.eye_array(599)])
    with pytest.warns(mri.IncompleteWarning):
        mri.solve(lambda z: problem(z), mri.HalfPlane(), budget=1)
    assert "half-plane takes hundreds of factorizations" in caplog.text


def test_progress_is_reported_while_a_slow_t_is_sampled(monkeypatch):
    now, reports = [0.0], [0.0]

    def slow(z):
        now[0] += 1
        return np.sin(z)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    mri.solve(slow, mri.Disk(0, 7), progress=lambda state: reports.append(now[0]))
    assert now[0] > 20
    assert np.diff([*reports, now[0]]).max() <= 5

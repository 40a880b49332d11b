"""Distributed problems, sample parallelism and MUMPS's failures, under a real mpirun."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx
SCRIPT = Path(__file__).with_name("distributed.py")


@functools.cache
def run(task, ranks, options=""):
    done = python(SCRIPT, task, ranks=ranks, env={"PETSC_OPTIONS": options}, timeout=250)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
@pytest.mark.slow
@pytest.mark.both_builds
def test_every_kind_of_problem_is_the_same_on_any_ranks(ranks):
    serial, parallel = run("problems", 1), run("problems", ranks)
    assert parallel.keys() == serial.keys() != set()
    for name, result in parallel.items():
        assert len(result["values"]) > 1, name
        assert np.allclose(result["values"], serial[name]["values"], rtol=0, atol=1e-9), name
        assert result["residual"] < 1e-9, name
        assert result["completeness"] != "incomplete", name
        assert result["same everywhere"], name


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_mumps_gets_more_workspace_and_survives_a_singular_matrix(ranks):
    outcome = run("factors", ranks, "-mat_mumps_icntl_14 1")
    assert outcome["hollow"] < 1e-6
    assert outcome["hollow workspace"] > 1
    assert "singular" in outcome["singular"]
    assert outcome["sound"] < 1e-12


@pytest.mark.parametrize("ranks", [1, 2])
def test_unstable_pivots_are_chosen_again(ranks):
    plain, reordered = run("pivots", ranks)
    assert reordered["completeness"] != "incomplete"
    assert len(plain["values"]) > 1
    assert np.allclose(reordered["values"], plain["values"], rtol=0, atol=1e-9)


def test_mumps_out_of_memory_says_what_to_reduce():
    outcome = run("factors", 1, "-mat_mumps_icntl_23 1")
    assert "reduce the number of unknowns" in outcome["hollow"]


@pytest.mark.slow
def test_another_direct_solver_can_be_chosen():
    outcome = run("problems", 2, "-pc_factor_mat_solver_type superlu_dist")
    assert np.allclose(
        outcome["split 600 1"]["values"], run("problems", 1)["split 600 1"]["values"]
    )
    unknown = python(
        SCRIPT, "problems", ranks=2, env={"PETSC_OPTIONS": "-pc_factor_mat_solver_type nothing"}
    )
    assert unknown.returncode == 1 and "cannot factorize with 'nothing'" in unknown.stderr


def test_an_exception_on_one_rank_ends_all():
    done = python(SCRIPT, "failure", ranks=2, timeout=60)
    assert done.returncode != 0
    assert "only here" in done.stderr

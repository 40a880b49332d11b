"""Any mix of ranks, groups, budgets and resumes ends, with the serial answer or a clear error.

The sizes lie on both sides of those at which the route and the direct solver change. Each run is
a new process, since what it has already loaded matters.
"""

import itertools
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import strings
from tests.support import needs_dolfinx, python

pytestmark = [needs_dolfinx, pytest.mark.slow]


@pytest.mark.parametrize(
    ("size", "ranks", "seed"),
    [
        *itertools.product([400, 401, 5000, 5001], [1, 2, 3], [0, 1]),
        (400, 2, 2),
        (401, 3, 2),
        (5001, 2, 2),
    ],
)
def test_a_run_and_its_resume_end_with_the_answer(tmp_path, size, ranks, seed):
    draw, exact = random.Random(f"{size} {ranks} {seed}"), strings.spectrum(size)
    solve = (*strings.write(tmp_path, size), "--seed", seed, "--checkpoint", tmp_path / "saved")
    solve += ("--method", "interpolation") * (seed == 2)

    def run(ranks, groups, budget):
        flags = ["--groups", groups] * bool(groups) + ["--budget", budget] * bool(budget)
        done = python(*solve, "--quiet", *flags, ranks=ranks, timeout=90)
        context = f"{ranks} ranks, {flags}: {done.stderr}"
        if groups and ranks % groups:
            assert done.returncode == 2, context
            assert done.stderr.startswith("error: --groups") and done.stderr.count("\n") == 1
            return
        record, found = strings.results(tmp_path)
        assert done.returncode == 3 * (record["completeness"] == "incomplete"), context
        assert record["ranks"] == ranks and record["factorizations"] <= (budget or np.inf)
        if done.returncode:
            assert budget and "budget" in done.stderr, context
            assert all(np.abs(exact / z - 1).min() < 1e-7 for z in found), context
        else:
            assert_allclose(found, exact, rtol=1e-7, err_msg=context)

    # The first seed has as many groups as ranks, which leaves some idle on a small budget.
    run(ranks, draw.choice([None, 1, 2, 3]) if seed else ranks, draw.choice([1, 1, 2, 3, 8, None]))
    ranks = draw.randint(1, 3)
    run(ranks, draw.choice([None, 1, ranks]), None)

"""Problems in which z touches a small part of the unknowns, on one to three ranks.

Run as a script, this file does the work and prints what it saw; the tests judge that.
"""

import functools
import json
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, splu

import mri
from mri.check.reasons import Cause, OutOfBudget
from mri.linalg import condensation
from tests.gallery import mismatch, tridiagonal
from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx

WIDE, LONG, STRIP = 40, 130, 20
LINE, DISK = mri.Interval(0.01, 0.3), mri.Disk(0.15, 0.14)


def matrices(kind):
    """K and M of K − sinh(z) M on a grid, where M is zero but for a strip at one end."""
    K = sp.kronsum(tridiagonal(WIDE, -1, 2), tridiagonal(LONG, -1, 2), "csr")
    strip = 1.0 * (np.arange(WIDE * LONG) >= WIDE * (LONG - STRIP))
    body, skew = sp.diags_array(1 - strip), sp.triu(K, 1) - sp.tril(K, -1)
    # The lowest eigenvalue of the body's own block.
    resonance = 4 - 2 * np.cos(np.pi / (WIDE + 1)) - 2 * np.cos(np.pi / (LONG - STRIP + 1))
    change = {
        "indefinite": -0.05 * body,
        "drift": 0.02 * skew,
        "absorbing": -(0.05 + 0.01j) * body,
        "hermitian": 0.02j * skew - 0.05 * body,
        "resonant": -resonance * body,
    }[kind]
    return sp.csr_array(K + change), sp.diags_array(strip).tocsr()


CASES = {
    "indefinite": (LINE, "inertia"),
    "hermitian": (LINE, "inertia"),
    "drift": (DISK, "auto"),
    "absorbing": (DISK, "auto"),
    "resonant": (LINE, "inertia"),
}


def problem(kind, black_box=False):
    K, M = matrices(kind)
    split = mri.Split([K / 2, M], [lambda z: 2, lambda z: -np.sinh(z)])
    return (lambda z: split(z)) if black_box else split


@functools.cache
def spectrum(kind):
    """By ARPACK, with no condensation."""
    K, M = matrices(kind)
    factors = splu(sp.csc_array(K - 0.15 * M, dtype=complex))
    inverse = LinearOperator(K.shape, lambda x: factors.solve(M @ x), dtype=complex)
    values = np.arcsinh(0.15 + 1 / eigs(inverse, 40, v0=np.arange(K.shape[0]) ** 0.5 % 1)[0])
    assert not DISK.contains(values).all()
    return values[CASES[kind][0].contains(values, 1e-9)]


def search(kind, black_box=False, **options):
    from mpi4py import MPI

    comm, kept = MPI.COMM_WORLD, []
    condense = condensation.Condenser.condense

    def watched(*arguments):
        kept.append(condense(*arguments))
        return kept[-1]

    T, (region, count) = problem(kind, black_box), CASES[kind]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(condensation.Condenser, "condense", watched)
        result = mri.solve(T, region, count=count, comm=comm, **options)
    summary = {"verdict": result.completeness, "solves": result.solves}
    summary["kept"] = max(c.layout.size for c in kept)
    if not result.surrogate.patches:
        return summary
    vectors, rhs, response = (
        np.concatenate(comm.allgather(rows))
        for rows in (result.eigenvectors, result.surrogate.rhs, result.surrogate(0.123))
    )
    pairs = zip(result.eigenvalues, vectors.T, strict=True)
    return {
        "values": [[z.real, z.imag] for z in result.eigenvalues],
        "residual": max([np.linalg.norm(T(z) @ w) for z, w in pairs], default=0),
        "surrogate": np.linalg.norm(T(0.123) @ response - rhs) / np.linalg.norm(rhs),
        "norm": result.surrogate.norm(0.123) / np.linalg.norm(response),
        **summary,
    }


def out_of_budget(*arguments):
    raise OutOfBudget(Cause.BUDGET.at(budget="the test"))


def work(task, *arguments):
    if task == "all":
        cases = [(kind, box) for kind in CASES for box in (False, True)]
        return {f"{kind} {box}": search(kind, box) for kind, box in cases}
    folder, stop, style = arguments
    if style == "whole":
        condensation.SUPERLU_LIMIT = np.inf
    with pytest.MonkeyPatch.context() as patch:
        if stop == "early":  # As when a budget runs out with the basis all but grown.
            patch.setattr("mri.check.projected.Gate.judge", out_of_budget)
        return search("indefinite", True, checkpoint=folder)


@functools.cache
def run(ranks, *arguments):
    done = python(__file__, *arguments, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def check(outcome, kind):
    assert len(spectrum(kind)) > 5
    assert mismatch(np.array(outcome["values"]) @ [1, 1j], spectrum(kind), 1e-10) is None
    assert outcome["residual"] < 1e-9
    assert outcome["surrogate"] < 1e-3
    assert outcome["norm"] == pytest.approx(1)
    assert outcome["verdict"] != "incomplete"


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
@pytest.mark.both_builds
def test_condensed_problems_have_the_whole_ones_eigenpairs(ranks):
    for name, outcome in run(ranks, "all").items():
        kind = name.split()[0]
        check(outcome, kind)
        if ranks == 1:
            assert (outcome["verdict"] == "counted") == (CASES[kind][1] == "inertia"), name
            # A singular block must not be eliminated.
            assert outcome["kept"] == WIDE * (LONG if kind == "resonant" else STRIP), name
        else:
            assert outcome["kept"] == WIDE * (STRIP + 2), name


@pytest.mark.parametrize(
    ("before", "style", "after"), [(1, "whole", 1), (1, "condensed", 3), (2, "condensed", 1)]
)
@pytest.mark.slow
def test_snapshots_serve_whatever_was_condensed(tmp_path, before, style, after):
    first = run(before, "resume", tmp_path, "early", style)
    second = run(after, "resume", tmp_path, "never", "condensed")
    assert first["kept"] != second["kept"] < WIDE * LONG / 2
    check(second, "indefinite")
    assert first["verdict"] == "incomplete"
    assert second["solves"] < run(1, "all")["indefinite True"]["solves"] - first["solves"] / 2


def test_a_small_remainder_is_still_counted_where_pivots_vanish():
    from mri.linalg.petsc import REAL_BUILD

    K, M = matrices("indefinite")
    T = mri.Split([M, K, M], [1e-300, 1e12, lambda z: -1e12 * z])
    result = mri.solve(T, mri.Interval(2.7, 3), count="inertia")
    assert result.completeness == ("counted" if REAL_BUILD else "probable")
    assert len(result.eigenvalues) > 20


if __name__ == "__main__":
    from mpi4py import MPI

    seen = work(*sys.argv[1:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(seen))

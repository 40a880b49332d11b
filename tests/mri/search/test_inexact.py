"""Inexact factors and iterative solvers give the pairs that exact factors do, or say why not."""

import json

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.gallery import cantilever, mismatch
from tests.mri.search import boxes
from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx


@pytest.fixture
def options():
    """Sets PETSc's options for one test."""
    from mpi4py import MPI  # noqa: F401

    from petsc4py import PETSc

    names = []

    def give(**values):
        names.extend(values)
        for name, value in values.items():
            PETSc.Options()[name] = value

    yield give
    for name in set(names):
        del PETSc.Options()[name]


def check(problem, region, expected, verdict="probable"):
    result = mri.solve(problem, region)
    assert result.completeness == verdict
    assert mismatch(result.eigenvalues, expected, 1e-9 * np.abs(expected) + 1e-9) is None
    assert result.residuals.max() < 1e-9 * abs(problem(1.0)).max()
    return result


def test_single_precision_factors_give_double_precision_pairs(options, caplog):
    options(pc_precision="single")
    with caplog.at_level("INFO", "mri"):
        check(*boxes.case("damped"))
    assert "exact factors" not in caplog.text


def test_inertia_is_taken_from_exact_factors(options):
    """In single precision the end could not be told from the eigenvalue just beyond it."""
    K, M, values = boxes.box((19, 18, 16))
    options(pc_precision="single")
    check(mri.Polynomial([K, -M]), mri.Interval(0, values[4] * (1 - 2e-8)), values[:4], "counted")


def test_exact_factors_replace_those_that_are_of_no_use(options, caplog):
    K, M = cantilever(2600)
    problem, region = mri.Polynomial([K, 0 * M, -M]), mri.Interval(10, 130)
    options(pc_precision="single")
    with caplog.at_level("INFO", "mri"):
        result = mri.solve(problem, region)
    assert "exact factors replace" in caplog.text
    assert result.eigenvalues == pytest.approx([22.0345, 61.6972, 120.902], rel=1e-2)


@pytest.mark.parametrize("method", [{}, {"ksp_type": "cg"}])
@pytest.mark.parametrize("form", ["plain", "negated", "mirrored", "squared", "function"])
def test_multigrid_solves_a_definite_pencil(options, form, method):
    K, M, values = boxes.box((12, 11, 10))
    top, inside = values[5:7].mean(), values[1:6]
    bottom = values[:2].mean()
    options(pc_type="gamg", **method)
    check(
        *{
            "plain": (mri.Polynomial([K, -M]), mri.Interval(bottom, top), inside),
            "negated": (mri.Polynomial([-K, M]), mri.Interval(bottom, top), inside),
            "mirrored": (mri.Polynomial([K, M]), mri.Interval(-top, -bottom), -inside),
            "squared": (
                mri.Polynomial([K, 0 * M, -M]),
                mri.Interval(0, top**0.5),
                values[:6] ** 0.5,
            ),
            "function": (lambda z: K - z * M, mri.Interval(0, values[5]), values[:6]),
        }[form]
    )


def test_multigrid_finds_more_copies_than_it_starts_with(options):
    K, M, values = boxes.box((14, 13))
    K, M = sp.block_diag([K] * 11, "csr"), sp.block_diag([M] * 11, "csr")
    options(pc_type="gamg")
    result = check(mri.Polynomial([K, -M]), mri.Interval(0, values[:2].mean()), [values[0]] * 11)
    assert np.linalg.matrix_rank(result.eigenvectors, 0.1) == 11


def test_an_iterative_solver_serves_a_damped_problem(options):
    K, M, values = boxes.box((12, 11, 10))
    roots = -0.2 + 1j * np.sqrt(values[:2] - 0.04)
    options(ksp_type="gmres", pc_type="ilu", pc_factor_levels=3, ksp_gmres_restart=100)
    check(mri.Polynomial([K, 0.4 * M, M]), mri.Rectangle(-1 + 1j, 8.1j), roots)


@pytest.mark.parametrize("damping", [0, 0.4])
def test_a_preconditioner_that_fails_is_named(options, damping):
    K, M = cantilever(600)
    options(pc_type="none")
    region = mri.Rectangle(-1 + 1j, 30j) if damping else mri.Interval(1, 30)
    with pytest.warns(mri.IncompleteWarning, match="preconditioner fails.* -pc_type none"):
        result = mri.solve(mri.Polynomial([K, damping * M, M if damping else -M]), region)
    assert len(result.eigenvalues) == 0


def test_an_unknown_preconditioner_is_refused(options):
    options(pc_type="nothing")
    with pytest.raises(mri.InputError, match="-pc_type nothing"):
        mri.solve(*boxes.case("lowest")[:2])


def test_options_for_a_direct_solve_change_nothing(options):
    options(ksp_type="preonly", pc_type="lu")
    check(*boxes.case("lowest"), "counted")


@pytest.mark.parametrize(
    ("name", "given"), [("lowest", "-pc_type gamg"), ("damped", "-pc_precision single")]
)
@pytest.mark.slow
def test_on_two_ranks(name, given):
    run = python(boxes.__file__, name, ranks=2, env={"PETSC_OPTIONS": given})
    outcome = json.loads(run.stdout)
    assert outcome["verdict"] == "probable"
    assert max(outcome["error"], outcome["residual"]) < 1e-9

import csv
import json

import numpy as np
import pytest

import mri
from helmholtz_resonator import levels
from helmholtz_resonator.levels import Level
from tests.resonator.test_command import resonator
from tests.support import ROOT, needs_dolfinx

LOW = ("--wavenumber", 3)
RANGE = mri.Interval(1, 2.5)  # No resonance at k = 3 is near these ends.


def written(out):
    record, accuracy = (
        json.loads((out / f"{n}.json").read_text()) for n in ("results", "accuracy")
    )
    rows = record["eigenvalues"]
    return record, accuracy, *(np.array([row[n] for row in rows]) for n in ("re", "mesh_error"))


def estimated(model, region):
    from helmholtz_resonator import fields
    from helmholtz_resonator.estimator import Estimator

    result, estimator = mri.solve(model.problem, region), Estimator(model)
    modes = [fields.real_mode(vector, model.comm) for vector in result.eigenvectors.T]
    return result.eigenvalues, np.array(
        [e.error for e in map(estimator, result.eigenvalues, modes)]
    )


@pytest.fixture(scope="module")
def finer():
    """The resonances at k = 3, with errors far below those that they are compared with."""
    from helmholtz_resonator import Resonator

    widths = mri.solve(Resonator(3, 0.2, 4).problem, RANGE).eigenvalues
    assert len(widths) > 1
    return widths


@needs_dolfinx
@pytest.mark.parametrize(("degree", "size", "most"), [(1, 0.12, 5), (2, 0.2, 10), (3, 0.5, 5)])
def test_estimates_are_a_little_above_the_errors(finer, degree, size, most):
    from helmholtz_resonator import Resonator

    widths, errors = estimated(Resonator(3, size, degree), RANGE)
    ratios = errors / np.abs(widths - finer)
    assert 1 < ratios.min() <= ratios.max() < most


@needs_dolfinx
def test_resonance_that_the_mesh_pushes_over_an_end_is_found(finer):
    from helmholtz_resonator import Resonator, ends
    from helmholtz_resonator.estimator import Estimator

    # Straight cells make the domain too large, and low degrees make it too stiff.
    for model, sign in [(Resonator(3, 0.2, 2), -1), (Resonator(3, 0.12, 1), 1)]:
        true, (z, *_) = finer[0], mri.solve(model.problem, RANGE).eigenvalues
        assert sign * (z - true) > 0
        for distance, expected in [(0.25, [z]), (-0.25, []), (20, [])]:
            end = z + distance * (true - z)
            region = mri.Interval(*sorted([end, end - sign * 0.1]))
            found = [each.z for each in ends.outsiders(model, Estimator(model), region)]
            near = [value for value in found if abs(value - z) < 2 * abs(true - z)]
            assert near == pytest.approx(expected, abs=0.05 * abs(true - z))


@needs_dolfinx
@pytest.mark.slow
def test_five_decimals_of_the_twenty_resonances(tmp_path, spectrum):
    run = resonator(tmp_path, "--accuracy", 1e-5)
    _, accuracy, widths, errors = written(tmp_path)
    assert accuracy["reached"]
    assert "warning" not in run.stderr
    assert np.abs(widths - spectrum[0]).max() < 1e-5
    assert np.all((np.abs(widths - spectrum[0]) / 3 < errors) & (errors <= 1e-5))


@needs_dolfinx
@pytest.mark.slow
def test_budget_covers_all_levels_and_another_number_of_ranks_resumes(tmp_path, finer):
    from helmholtz_resonator import Resonator

    budget = mri.solve(Resonator(3, 0.3).problem, RANGE, count="inertia").factorizations + 1
    flags = *LOW, "--range", RANGE.a, RANGE.b, "--degree", 2, "--mesh-size", 0.3
    flags += "--accuracy", 1e-4, "--checkpoint", tmp_path / "saved"
    run = resonator(tmp_path, *flags, "--budget", budget, code=3)
    record, accuracy, widths, _ = written(tmp_path)
    assert f"--budget {budget} is spent" in run.stderr
    assert record["factorizations"] <= budget
    assert (record["inputs"]["degree"], len(widths), accuracy["reached"]) == (2, len(finer), False)

    resonator(tmp_path, *flags, ranks=2)
    _, accuracy, widths, errors = written(tmp_path)
    assert accuracy["levels"][0]["factorizations"] == 0
    assert np.all((np.abs(widths - finer) < errors) & (errors <= 1e-4))
    with (tmp_path / "eigenvalues.csv").open() as file:
        assert [float(row["mesh_error"]) for row in csv.DictReader(file)] == errors.tolist()


@needs_dolfinx
@pytest.mark.slow
def test_ends_at_the_true_resonances_are_both_in_doubt(tmp_path, finer):
    flags = "--accuracy", 0.1, "--degree", 2, "--mesh-size", 0.2, "--range", finer[0], finer[-1]
    run = resonator(tmp_path, *LOW, *flags, ranks=2)
    record, accuracy, *_ = written(tmp_path)
    (beyond,) = accuracy["maybe_in_range"]
    assert abs(beyond["re"] - finer[0]) < beyond["mesh_error"]
    assert len(record["eigenvalues"]) == len(finer) - 1
    assert record["eigenvalues"][-1]["in_range"] == "maybe"
    assert run.stderr.count("may lie outside") == run.stderr.count("may lie in the range") == 1


@needs_dolfinx
@pytest.mark.slow
def test_unreachable_accuracy_exits_3_with_the_best_result(tmp_path):
    mesh = ROOT / "meshes" / "resonator.msh"
    flags = "--wavenumber", 2.5, "--mesh", mesh, "--degree", 8, "--accuracy", 1e-12, "--quiet"
    run = resonator(tmp_path, *flags, code=3)
    _, accuracy, widths, errors = written(tmp_path)
    (line,) = run.stderr.splitlines()
    assert "not confirmed: degree 8 is the highest" in line
    assert not accuracy["reached"]
    assert len(widths) > 0
    assert errors.min() > 1e-12


def test_walls_take_a_finer_mesh_and_waves_a_higher_degree():
    last = Level(4, 0.2)
    assert levels.following(last, 0, 1e-5, 1e-6, 10, 1e6).mesh_size < 0.2 / 10**0.25
    assert levels.following(last, 1e-3, 0, 1e-8, 10, 1e6).degree > 4


def test_refinement_stays_within_its_room_and_then_stops():
    best = levels.following(Level(4, 0.2), 1e-4, 1e-5, 1e-15, 10, 50_000)
    assert 25_000 < best.unknowns <= 50_000
    assert levels.following(best, 1e-8, 1e-7, 1e-15, 10, 50_000) is None


@needs_dolfinx
@pytest.mark.parametrize(
    ("z", "error", "count"),
    [(1.2, 4e-3, 3), (1.2, 6e-3, 2), (0.12, 4e-3, 2), (12, 4e-3, 4), (1, np.nan, 0), (1, 0, 10)],
)
def test_digits_that_hold(z, error, count):
    from helmholtz_resonator.digits import holding

    assert holding(z, error) == count

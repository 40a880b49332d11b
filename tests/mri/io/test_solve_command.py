"""`python -m mri`, from the problem file to the files that it writes."""

import csv
import importlib.util
import json
import os
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import mri
from mri.io.problem_file import read_problem
from tests.support import needs_dolfinx, python, reference_data

ONE_AND_TWO = [None, pytest.param(2, marks=needs_dolfinx)]
# fmt: off
GUN = [
    22345.1167838 + 0.644998598459j, 43857.600898 + 20.5255323961j, 44259.4185751 + 3.57598695161j,
    48142.068587 + 41.891613045j, 48788.7319873 + 6.32394015115j, 54550.139154 + 459.517161027j,
    75402.8531076 + 4948.34881845j, 77240.7903496 + 143.901392556j, 80991.8564222 + 32.3870783925j,
    83158.7830407 + 458.866909993j, 86832.8917008 + 45.6573769576j, 87004.08355 + 28115.9999579j,
    87407.3563175 + 35.9815325945j, 87627.5106065 + 32.1306945256j, 88394.7704707 + 298.729364484j,
    96968.2718527 + 27532.6034593j, 98263.2633396 + 186.12717548j, 106301.431464 + 86.1611658402j,
    106625.99874 + 27.035750872j, 109835.027487 + 133.732041692j, 109910.145854 + 998.046489432j,
]
WAVEGUIDE = [
    -8045.94689259, -6035.82734589, -5952.10079108, -2140.97652899, -1712.81158794, -1205.61831483,
    348.976567008, 2956.40726509,
]
# fmt: on


def solve(folder, *flags, ranks=None):
    done = python(
        "-m", "mri", "solve", "problem.toml", *flags, cwd=folder, ranks=ranks, timeout=280
    )
    assert done.returncode in (0, 3), done.stderr
    record = json.loads((folder / "results/results.json").read_text(), parse_constant=pytest.fail)
    return done, record, np.array([complex(e["re"], e["im"]) for e in record["eigenvalues"]])


def write(folder, center, radius, terms):
    text = f'[region]\nshape = "disk"\ncenter = {center}\nradius = {radius}\n'
    text += "".join(f"[[term]]\nmatrix = '{a}'\nfunction = '{f}'\n" for a, f in terms)
    (folder / "problem.toml").write_text(text)


@pytest.fixture(scope="module")
def written_example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert python("-m", "mri", "example", folder).returncode == 0
    return folder


@pytest.fixture
def example(written_example, tmp_path):
    return shutil.copytree(written_example, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
@pytest.mark.slow
def test_the_example_and_all_its_files(example, ranks):
    done, record, values = solve(example, ranks=ranks)
    a, b, c = (matrix.toarray() for matrix in read_problem(example / "problem.toml").matrices)
    a, b = a * 50, b / 300
    # (z - 1) T(z) is quadratic, so QZ on its companion pencil gives an independent answer.
    zero, one = 0 * a, np.eye(50)
    pencil = np.block([[zero, one], [-a, a + b + c]]), np.block([[one, zero], [zero, b]])
    exact = np.sort(scipy.linalg.eigvals(*pencil).real)
    np.testing.assert_allclose(values, exact[(exact >= 4) & (exact <= 400)], rtol=1e-8)

    assert (done.returncode, record["completeness"]) == (0, "counted")
    assert (record["format_version"], record["unknowns"], record["ranks"]) == (1, 50, ranks or 1)
    assert record["factorizations"] > 0 and set(record["seconds"]) == {"setup", "solve"}
    assert record["inputs"]["tol"] == 1e-10 and record["versions"]["numpy"] == np.__version__
    assert done.stdout.count(record["reason"]) == 1 and "Searching" in done.stderr

    out = example / "results"
    assert sorted(os.listdir(out)) == sorted([*record["files"], "results.json"])
    assert (out / "eigenvalues.png").exists() == bool(importlib.util.find_spec("matplotlib"))
    rows = csv.DictReader((out / "eigenvalues.csv").read_text().splitlines())
    assert [float(row["re"]) for row in rows] == list(values.real)
    np.testing.assert_array_equal(mri.load(out / "eigenpairs.npz").eigenvalues, values)
    with np.load(out / "eigenpairs.npz") as archive:
        for saved in (archive, scipy.io.loadmat(out / "eigenpairs.mat")):
            for z, w in zip(saved["eigenvalues"].ravel(), saved["eigenvectors"].T, strict=True):
                assert np.linalg.norm(w) == pytest.approx(1)
                assert np.linalg.norm((a - z * b + z / (z - 1) * c) @ w) < 1e-7


def test_the_example_overwrites_no_edited_file(example):
    (example / "problem.toml").write_text("mine")
    assert python("-m", "mri", "example", example).returncode == 2
    assert (example / "problem.toml").read_text() == "mine"


def test_too_small_a_budget_exits_3_and_still_writes(example):
    done, record, _ = solve(example, "--budget", "1", "--quiet")
    assert (done.returncode, done.stdout, record["completeness"]) == (3, "", "incomplete")
    assert done.stderr.count(record["reason"]) == 1


def test_an_empty_region_is_a_success(tmp_path):
    write(tmp_path, 0, 1, [("identity", "z - 5")])
    done, _, values = solve(tmp_path)
    assert (done.returncode, len(values)) == (0, 0)


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_a_bad_file_gets_one_line_and_exit_2(tmp_path, ranks):
    write(tmp_path, 0, 1, [("missing.mtx", "z")])
    done = python("-m", "mri", "solve", "problem.toml", cwd=tmp_path, ranks=ranks)
    assert (done.returncode, os.listdir(tmp_path)) == (2, ["problem.toml"])
    assert done.stderr == "error: problem.toml: term 1: missing.mtx: No such file or directory\n"


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
@pytest.mark.slow
def test_waveguide(tmp_path, ranks):
    terms = [(reference_data("bfw62a.petsc"), "1"), (reference_data("bfw62b.petsc"), "-z")]
    write(tmp_path, 0, 10000, terms)
    done, _, values = solve(tmp_path, ranks=ranks)
    assert done.returncode == 0
    np.testing.assert_allclose(values, WAVEGUIDE, rtol=1e-7)


@needs_dolfinx
@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gun(tmp_path, ranks):
    terms = {"K": "1", "M": "-z", "W1": "1i * sqrt(z)", "W2": "1i * sqrt(z - 108.8774^2)"}
    path = reference_data("gun.mat")
    write(tmp_path, 62500, 50000, [(f"{path}:{name}", f) for name, f in terms.items()])
    done, _, values = solve(tmp_path, ranks=ranks)
    assert done.returncode == 0
    np.testing.assert_allclose(values, GUN, rtol=1e-7)


def test_a_triangle_large_units_and_mass_normalised_modes(tmp_path):
    np.save(tmp_path / "k.npy", 1e14 * np.array([[2, -1, 0], [0, 3, -1], [0, 0, 1]]))
    np.save(tmp_path / "m.npy", 1e-16 * np.eye(3))
    write(tmp_path, 0, 2.5, [("k.npy", 1), ("m.npy", "-1e30 * z")])
    with (tmp_path / "problem.toml").open("a") as file:
        file.write("normalize = true")
    done, record, values = solve(tmp_path)
    np.testing.assert_allclose(values, [1, 2])
    assert "k.npy is triangular" in done.stderr.splitlines()[-1]
    assert "residuals are scaled" in done.stdout
    assert max(e["scaled_residual"] for e in record["eigenvalues"]) < 1e-10
    vectors = mri.load(tmp_path / "results/eigenpairs.npz").eigenvectors
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1e8)

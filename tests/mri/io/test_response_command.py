"""`python -m mri response`, and the files of vectors that it and `verify` read."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mri
from mri.io.problem_file import read_problem
from mri.io.vectors import read_columns, read_eigenpairs
from tests.support import python

TERMS = """
[[term]]
matrix = "K.npy"
function = "1 + 0.01i"
[[term]]
matrix = "identity"
function = "-z^2"
"""
STIFFNESS = np.diag([2.0, 3, 5]) + 0.5


def problem_file(folder, **keys):
    np.save(folder / "K.npy", STIFFNESS)
    keys = {"start": 0.1, "end": 10, "points": 9, "load": 1} | keys
    lines = [f"{key} = {value}" for key, value in keys.items()]
    (folder / "problem.toml").write_text("\n".join(["[response]", *lines, TERMS]))
    return folder / "problem.toml"


def test_the_command_writes_the_response(tmp_path):
    (tmp_path / "load.csv").write_text("force\n1\n0\n-2\n")
    keys = {"load": '"load.csv"', "outputs": [3, 1], "spacing": '"log"', "factor": '"z^2"'}
    done = python("-m", "mri", "response", problem_file(tmp_path, **keys), "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    points = np.geomspace(0.1, 10, 9)
    matrices = (1 + 0.01j) * STIFFNESS - points[:, None, None] ** 2 * np.eye(3)
    exact = points[:, None] ** 2 * np.linalg.solve(matrices, [1, 0, -2])[:, [2, 0]]
    table = np.genfromtxt(tmp_path / "response.csv", delimiter=",", names=True)
    assert_allclose(table["output2_load1_abs"], np.abs(exact[:, 1]))
    record = json.loads((tmp_path / "results.json").read_text())
    assert_allclose(record["values"]["im"], exact.imag[:, :, None])
    assert record["converged"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"load": 4}, "load: .* from 1 to 3, not 4"),
        ({"load": []}, "load: expected a file name"),
        ({"outputs": '"none.csv"'}, "outputs: .*none.csv: No such file"),
        ({"points": 0}, "points: expected a whole number"),
        ({"start": 0, "spacing": '"log"'}, "one side of 0"),
    ],
)
def test_a_bad_table_is_named(tmp_path, keys, message):
    with pytest.raises(mri.InputError, match=message):
        read_problem(problem_file(tmp_path, **keys), "response")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("dense.mtx", scipy.io.mmwrite),
        ("sparse.mtx", lambda path, block: scipy.io.mmwrite(path, sp.coo_array(block))),
        ("rows.txt", lambda path, block: np.savetxt(path, block.T)),
        ("loads.mat", lambda path, block: scipy.io.savemat(path, {"F": block})),
    ],
)
def test_columns_are_read(tmp_path, name, write):
    block = np.array([[1.5, 0], [0, 2j], [-3, 4]])
    write(tmp_path / name, block)
    assert_allclose(read_columns(tmp_path / name, None, 3), block)
    with pytest.raises(mri.InputError, match="needs 5 entries"):
        read_columns(tmp_path / name, None, 5)


def test_two_columns_may_be_one_vector(tmp_path):
    (path := tmp_path / "load.csv").write_text("Real,Imag\n1,0\n0,2\n3,4\n")
    assert_allclose(read_columns(path, None, 3), [[1], [2j], [3 + 4j]])
    path.write_text("1,50\n0,00\n2,25\n")
    with pytest.raises(mri.InputError, match="decimal comma"):
        read_columns(path, None, 3)


def test_eigenpairs_are_read_as_matlab_gives_them(tmp_path):
    pairs = {"eigenvalues": np.diag([1.0, 2]), "eigenvectors": np.eye(3, 2)}
    scipy.io.savemat(tmp_path / "pairs.mat", pairs)
    assert_allclose(read_eigenpairs(tmp_path / "pairs.mat", 3)[0], [1, 2])
    with pytest.raises(mri.InputError, match="is 3 × 2, but must be 4 × 2"):
        read_eigenpairs(tmp_path / "pairs.mat", 4)


@pytest.mark.slow
@pytest.mark.parametrize(("given", "code"), [(3, 0), (2, 3)])
def test_verify_tells_whether_the_pairs_are_all(tmp_path, given, code):
    path = problem_file(tmp_path)
    path.write_text(path.read_text() + '[region]\nshape = "disk"\ncenter = 2\nradius = 1.5\n')
    squares, vectors = np.linalg.eigh(STIFFNESS)
    values = np.sqrt((1 + 0.01j) * squares)
    np.savez(tmp_path / "pairs.npz", eigenvalues=values[:given], eigenvectors=vectors[:, :given])
    done = python("-m", "mri", "verify", path, tmp_path / "pairs.npz", "--out", tmp_path)
    assert done.returncode == code, done.stderr
    verdict = json.loads((tmp_path / "results.json").read_text())["verification"]
    assert [pair["valid"] for pair in verdict["given"]] == [True] * given
    assert_allclose([z["re"] for z in verdict["missing"]], values[given:].real)
    assert done.stdout.count("missing: ") == 3 - given

import json
import re
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri
from helmholtz_resonator import limits
from tests.support import ROOT, needs_dolfinx, python

OTHER_CASES = [(0.5, 0), (3, 1), (5, 3), (7.5, 4)]
SMALL = ("--wavenumber", 5, "--mesh-size", 0.14)


def resonator(out, *flags, code=0, **options):
    run = python("-m", "helmholtz_resonator", *flags, "--out", out, **options)
    assert run.returncode == code, run.stdout + run.stderr
    return run


def results(out):
    record = json.loads((out / "results.json").read_text())
    return record, {
        name: [row[name] for row in record["eigenvalues"]]
        for name in ("re", "residual", "symmetry")
    }


def verdicts(ranks):
    """A distributed factorization gives the inertia only with real scalars."""
    from mpi4py import MPI  # noqa: F401

    from dolfinx import default_scalar_type

    return ["counted"] + ["probable"] * (ranks > 1 and np.iscomplexobj(default_scalar_type(0)))


def read_vtu(path):
    head, data = path.read_bytes().split(b'<AppendedData encoding="raw">_', 1)
    arrays = {}
    for entry in ElementTree.fromstring(head + b"</VTKFile>").iter("DataArray"):
        start = int(entry.get("offset")) + 8
        size = int.from_bytes(data[start - 8 : start], "little")
        arrays[entry.get("Name")] = np.frombuffer(data[start:][:size], entry.get("type").lower())
    return arrays


@needs_dolfinx
def test_default_run_finds_the_twenty_resonances(tmp_path, spectrum):
    run = resonator(tmp_path)
    record, found = results(tmp_path)
    assert record["completeness"] == "counted"
    assert_allclose(found["re"], spectrum[0], rtol=0, atol=2.5e-3)
    assert found["symmetry"] == spectrum[1]
    assert max(found["residual"]) <= 1e-9
    assert "digits are those of this mesh. About 3" in run.stdout
    ratios = [row["mesh_error"] for row in record["eigenvalues"]] / abs(found["re"] - spectrum[0])
    assert 1 < ratios.min() <= ratios.max() < 10
    assert "warning" not in run.stderr
    assert len((tmp_path / "eigenvalues.csv").read_text().splitlines()) == 21
    for name in ("response.png", "modes.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@needs_dolfinx
@pytest.mark.slow
def test_the_papers_finder_agrees_with_the_default_one(tmp_path):
    from helmholtz_resonator import Resonator

    flags = "--mesh-size", 0.1, "--method", "interpolation", "--verbose"
    run = resonator(tmp_path, *flags, ranks=2)
    record, found = results(tmp_path)
    default = mri.solve(Resonator(mesh_size=0.1).problem, mri.Interval(1, 3), count="inertia")
    assert record["completeness"] != "incomplete"
    assert_allclose(found["re"], default.eigenvalues, rtol=1e-9)
    assert default.factorizations < record["factorizations"]
    assert run.stderr.count("20 found, complete by") == 1


@needs_dolfinx
@pytest.mark.slow
def test_degree_four_on_curved_cells_has_five_decimals(tmp_path, spectrum):
    run = resonator(tmp_path, "--degree", 4, "--mesh-size", 0.12, "--quiet")
    assert run.stdout + run.stderr == ""
    assert_allclose(results(tmp_path)[1]["re"], spectrum[0], rtol=0, atol=1e-5)


@needs_dolfinx
@pytest.mark.slow
def test_ranks_agree_on_eigenvalues_and_on_the_modes_for_paraview(tmp_path):
    seen = []
    for ranks in (1, 2, 3):
        out = tmp_path / str(ranks)
        resonator(out, *SMALL, ranks=ranks)
        record, found = results(out)
        assert record["ranks"] == ranks
        assert record["completeness"] in verdicts(ranks)
        steps = [step.get("file") for step in ElementTree.parse(out / "modes.pvd").iter("DataSet")]
        assert len(steps) == len(found["re"]) > 0
        grid, z = read_vtu(out / steps[0]), found["re"][0]
        cells = grid["connectivity"].reshape(-1, 6)
        x, y, _ = grid["points"].reshape(-1, 3).T
        assert grid["neck_width"] == pytest.approx(z)
        assert np.ptp(y[np.abs(x - 1) < 0.01]) == pytest.approx(z, rel=1e-3)
        # A sum over cells does not depend on how the nodes are numbered.
        moment = np.sum((grid["pressure"] ** 2 * (x + y))[cells])
        seen.append((found["re"], found["symmetry"], moment))
    for values, symmetries, moment in seen[1:]:
        assert_allclose(values, seen[0][0], rtol=0, atol=1e-8)
        assert symmetries == seen[0][1]
        assert moment == pytest.approx(seen[0][2], rel=1e-5)


@needs_dolfinx
@pytest.mark.parametrize("degree", [3, 4])
def test_paraview_gets_equispaced_nodes_with_the_fields_values_there(tmp_path, degree):
    from helmholtz_resonator import Resonator, paraview

    model = Resonator(mesh_size=0.5, degree=degree)
    x, y, _ = model.space.tabulate_dof_coordinates().T
    paraview.write(tmp_path, model, np.array([2.0]), [x * y])
    grid = read_vtu(tmp_path / "modes/mode_001.vtu")
    cells = grid["connectivity"].reshape(len(grid["types"]), -1)
    points = grid["points"].reshape(-1, 3)
    straight = cells[points[cells, 0].min(axis=1) > 2.1]
    # A cell lists its three corners, and then the nodes on the edge between the first two.
    edges = points[straight[:, [0, *range(3, degree + 2), 1]]]
    assert len(edges) > 10
    assert_allclose(np.diff(edges, 2, axis=1), 0, atol=1e-5)
    assert_allclose(grid["pressure"][straight], points[straight, :2].prod(axis=2), atol=1e-4)


@needs_dolfinx
@pytest.mark.parametrize(
    ("wavenumber", "seed"),
    [(5, 2), *(pytest.param(*case, marks=pytest.mark.slow) for case in OTHER_CASES)],
)
def test_count_is_that_of_the_inertia_for_any_seed_and_wavenumber(wavenumber, seed):
    from helmholtz_resonator import Resonator

    problem = Resonator(wavenumber, 0.25).problem
    # Neither side knows the other: the search is not told that it may count.
    result = mri.solve(problem, mri.Interval(1, 3), seed=seed)
    low, high = (np.sum(np.linalg.eigvalsh(problem.rows(z).toarray().real) < 0) for z in (1, 3))
    assert len(result.eigenvalues) == high - low
    assert result.completeness != "incomplete"


@needs_dolfinx
@pytest.mark.filterwarnings("ignore::mri.IncompleteWarning")
@pytest.mark.slow
def test_a_budget_is_kept_and_too_small_a_one_exits_3(tmp_path):
    from helmholtz_resonator import Resonator

    search = partial(
        mri.solve, Resonator(mesh_size=0.2).problem, mri.Interval(1, 3), count="inertia"
    )
    whole = search()
    # The count takes two factorizations, and the second can then serve the whole search.
    for budget, code in [(1, 3), (2, 0)]:
        resonator(tmp_path, "--mesh-size", 0.2, "--budget", budget, code=code)
        record, found = results(tmp_path)
        assert (record["completeness"] == "incomplete") == bool(code)
        assert record["factorizations"] <= budget
    assert np.abs(whole.eigenvalues[:, None] - found["re"]).min(axis=0).max() < 1e-8


@needs_dolfinx
def test_empty_range_is_a_success_and_a_coarse_mesh_gets_a_warning(tmp_path):
    run = resonator(tmp_path, "--mesh-size", 0.15, "--range", 1.8, 1.81)
    assert "too coarse for wavenumber 10" in run.stderr.splitlines()[-1]
    record, found = results(tmp_path)
    assert (found["re"], record["completeness"]) == ([], "counted")


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_mesh_size_that_the_warning_advises_silences_it(degree):
    advised = float(re.search(r"below (\S+)", limits.coarseness(30, 0.5, degree, 4))[1])
    assert limits.coarseness(30, advised, degree, 4) is None
    assert limits.coarseness(30, 1.2 * advised, degree, 4) is not None


@needs_dolfinx
def test_users_mesh_on_two_ranks(tmp_path):
    from helmholtz_resonator import Resonator

    mesh = ROOT / "meshes" / "resonator.msh"
    resonator(tmp_path, "--mesh", mesh, "--wavenumber", 2.5, ranks=2)
    record, found = results(tmp_path)
    expected = mri.solve(Resonator(2.5, 0.25).problem, mri.Interval(1, 3)).eigenvalues
    assert record["completeness"] in verdicts(2)
    assert len(expected) > 0
    assert_allclose(found["re"], expected, atol=2e-3)


@needs_dolfinx
def test_missing_group_stops_all_ranks_with_one_line(tmp_path):
    mesh = tmp_path / "bottle.msh"
    mesh.write_text((ROOT / "meshes" / "resonator.msh").read_text().replace("wall", "rim"))
    run = resonator(tmp_path / "out", "--mesh", mesh, ranks=2, code=2, timeout=60)
    (line,) = run.stderr.splitlines()
    assert re.search("bottle.msh.*named 'wall'; groups found:.*'rim'", line)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--range", 0, 2], "must be positive"),
        (["--range", -1, 2], "must be positive"),
        (["--range", 3, 1], "below the second"),
        (["--wavenumber", "nan"], "finite"),
        (["--accuracy", 0], "must be positive"),
        (["--accuracy", 1e-20], "apart"),
        (["--mesh", "a.msh", "--mesh-size", 0.1], "not allowed with"),
        pytest.param(["--mesh-size", 1e-5], "memory", marks=needs_dolfinx),
        pytest.param(["reproduce", "--mesh-size", 1e-5], "memory", marks=needs_dolfinx),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_line_and_writes_nothing(tmp_path, flags, cause):
    run = resonator(tmp_path / "out", *flags, code=2)
    (line,) = run.stderr.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_unwritable_output_gets_one_line(tmp_path):
    (tmp_path / "file").touch()
    run = resonator(tmp_path / "file" / "out", code=2)
    (line,) = run.stderr.splitlines()
    assert "cannot write" in line


@needs_dolfinx
@pytest.mark.slow
def test_exception_on_one_rank_ends_all(tmp_path):
    script = """
import sys
from mpi4py import MPI
from helmholtz_resonator import __main__, geometry
if MPI.COMM_WORLD.rank == 1:
    geometry.helmholtz_form = lambda *_: 1 / 0
sys.exit(__main__.main(sys.argv[1:]))
"""
    run = python("-c", script, *SMALL, "--out", tmp_path, ranks=2, timeout=60)
    assert run.returncode == 1
    assert run.stderr.count("error: ZeroDivisionError") == 1


@pytest.mark.parametrize(
    ("flags", "code", "text"),
    [
        ([], 2, "pip install"),
        (["--help"], 0, "--wavenumber K"),
        (["--version"], 0, mri.__version__),
    ],
)
def test_without_the_extras(tmp_path, flags, code, text):
    script = """
import runpy, sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "gmsh", "matplotlib"]))
runpy.run_module("helmholtz_resonator", run_name="__main__")
"""
    run = python("-c", script, *flags, cwd=tmp_path)
    assert run.returncode == code, run.stderr
    assert text in run.stdout + run.stderr

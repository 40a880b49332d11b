"""Checkpoints: continuing, refusing, and surviving a kill."""

import json
import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import mri
from tests.gallery import cantilever, tridiagonal
from tests.support import needs_dolfinx, python

LINE = mri.Interval(0, 1)
HERE = Path(__file__).parent


def string(n, stiffness=1.0):
    K = stiffness * (n / 60) ** 2 * tridiagonal(n, -1, 2).tocsr()
    return mri.Split([K, sp.eye_array(n)], [1, lambda z: -np.sinh(z)])


def spectrum(n):
    values = np.arcsinh((n / 30 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2)
    return values[values <= 1]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("kind", ["small", "large", "black box", "solver"])
def test_a_larger_budget_continues_and_a_finished_search_costs_nothing(tmp_path, kind):
    n = 60 if kind == "small" else 900
    T = string(n)
    problem = {
        "black box": lambda z: T(z),
        "solver": mri.Solver(lambda z, b: splu(T(z).tocsc()).solve(b), n),
    }.get(kind, T)
    # Without a count, one factorization would finish the black box.
    solve = partial(mri.solve, problem, LINE, count="inertia" if kind == "black box" else "auto")
    whole = solve()
    with pytest.warns(mri.IncompleteWarning):
        budget = whole.factorizations // 3 if kind in ("small", "solver") else 1
        first = solve(budget=budget, checkpoint=tmp_path)
    second = solve(checkpoint=tmp_path)
    assert second.solves < whole.solves - first.solves / 2
    third = solve(checkpoint=tmp_path)
    assert (third.solves, third.factorizations) == (0, kind == "solver")
    for result in (second, third):
        assert result.completeness == whole.completeness
        assert result.eigenvalues == pytest.approx(spectrum(n), abs=1e-9)
    assert np.array_equal(third.eigenvectors, second.eigenvectors)
    assert np.allclose(third.surrogate(0.3), second.surrogate(0.3))


def test_a_tighter_tolerance_builds_on_the_saved_snapshots(tmp_path):
    T = string(900)
    rough = mri.solve(T, LINE, tol=1e-4, checkpoint=tmp_path)
    sharp = mri.solve(T, LINE, tol=1e-13, checkpoint=tmp_path)
    assert sharp.residuals.max() < min(1e-10, rough.residuals.max())
    assert 0 < sharp.solves < mri.solve(T, LINE, tol=1e-13).solves / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": string(61)}, "60 unknowns"),
        ({"problem": string(60, 1 + 1e-9)}, "another problem"),
        ({"region": mri.Interval(0, 2)}, "another region"),
        ({"seed": 1}, "seed 0"),
    ],
)
@pytest.mark.unshaken
def test_another_search_is_refused(tmp_path, change, message):
    search = {"problem": string(60), "region": LINE, "checkpoint": tmp_path}
    mri.solve(**search)
    before = contents(tmp_path)
    with pytest.raises(mri.InputError, match=f"{tmp_path}.*{message}.*untouched"):
        mri.solve(**search | change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("given", "spring", "damping"),
    [("split", 0, -0.1), ("function", 0, -0.1), ("split", 0.01, 0.1)],
)
def test_stiffness_does_not_hide_a_change_of_the_problem(tmp_path, given, spring, damping):
    K, M = cantilever(500)
    tip = sp.diags_array(1.0 * (np.arange(1000) == 998))

    def search(spring, damping):
        T = mri.Split([K, tip, M], [1, spring, lambda z: z * z + damping * z])
        problem = T if given == "split" else lambda z: T(z)
        return mri.solve(problem, mri.Rectangle(-1 + 1j, 5 + 100j), checkpoint=tmp_path)

    search(0, 0.1)
    assert search(0, 0.1).solves == 0
    with pytest.raises(mri.InputError, match="another problem"):
        search(spring, damping)


@pytest.mark.parametrize("region", [mri.Rectangle(-3 - 20j, 200 + 20j), mri.Disk(97, 100)])
def test_a_term_that_shows_at_one_edge_only_tells_problems_apart(tmp_path, region):
    mri.solve(lambda z: z + 0.5 + 0.2 * np.exp(-z), region, checkpoint=tmp_path)
    with pytest.raises(mri.InputError, match="another problem"):
        mri.solve(lambda z: z + 0.5 + 3 * np.exp(-z), region, checkpoint=tmp_path)


def test_the_same_problem_may_be_given_in_another_way(tmp_path):
    T = string(60)
    mri.solve(T, LINE, checkpoint=tmp_path)
    assert mri.solve(lambda z: T(z), LINE, checkpoint=tmp_path).solves == 0


@pytest.mark.parametrize("pattern", ["checkpoint.json", "data-*"])
@pytest.mark.parametrize("damage", ["cut", "flip", "delete"])
def test_a_damaged_checkpoint_is_refused(tmp_path, pattern, damage):
    mri.solve(string(60), LINE, checkpoint=tmp_path)
    victim = min(tmp_path.glob(pattern))
    data = bytearray(victim.read_bytes())
    # In the text it hits a name, since a float's last digit can change without changing the float.
    data[data.index(b'"identity"') + 1 if victim.suffix == ".json" else len(data) // 2] ^= 1
    victim.write_bytes(data[: len(data) // 3] if damage == "cut" else data)
    if damage == "delete":
        victim.unlink()
    before = contents(tmp_path)
    with pytest.raises(mri.InputError, match=f"damaged: {victim.name}"):
        mri.solve(string(60), LINE, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "checkpoint.json").write_text('{"format_version": 99}')
    with pytest.raises(mri.InputError, match="format version 99"):
        mri.solve(string(60), LINE, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("version", "n"), [(1, 20), (1, 410), (2, 410), (3, 20), (4, 20), (4, 410), (5, 20), (5, 410)]
)
@pytest.mark.unshaken
def test_released_formats_still_open(tmp_path, version, n):
    folder = shutil.copytree(
        HERE.parent.parent / "formats" / f"checkpoint-{version}-{n}", tmp_path / "saved"
    )
    region = mri.Interval(0, 0.02)
    result = mri.solve(string(n), region, checkpoint=folder)
    assert result.eigenvalues == pytest.approx(spectrum(n)[spectrum(n) <= 0.02])
    assert result.solves == 0
    sharper = mri.solve(string(n), region, tol=1e-11, checkpoint=folder)
    assert sharper.solves < mri.solve(string(n), region, tol=1e-11).solves


@pytest.mark.parametrize("kind", ["dense", "projection", "solver"])
@pytest.mark.unshaken
@pytest.mark.parametrize("version", [3, 4])
def test_an_unfinished_search_of_an_earlier_format_is_continued(tmp_path, kind, version):
    saved = HERE.parent.parent / "formats" / f"checkpoint-{version}-unfinished-{kind}"
    n, region = 20 if kind == "dense" else 410, mri.Interval(0, 0.02)
    T = string(n)
    problem = mri.Solver(lambda z, b: splu(T(z).tocsc()).solve(b), n) if kind == "solver" else T
    result = mri.solve(problem, region, checkpoint=shutil.copytree(saved, tmp_path / "saved"))
    assert result.completeness != "incomplete"
    assert result.eigenvalues == pytest.approx(spectrum(n)[spectrum(n) <= 0.02])
    if kind != "dense":
        assert result.solves < mri.solve(problem, region).solves


def launch(folder, n, ranks, moment="never", nth=0, name="SIGKILL"):
    done = python(HERE / "resumable.py", folder, n, moment, nth, name, ranks=ranks)
    return json.loads(done.stdout) if done.returncode == 0 else None


@needs_dolfinx
@pytest.mark.parametrize(
    ("n", "moment", "nth", "before", "after"),
    [
        (900, "search", 2, 1, 2),
        (900, "search", 4, 2, 1),
        (900, "data", 31, 2, 3),
        (900, "commit", 15, 1, 2),
        (60, "commit", 12, 2, 1),
    ],
)
@pytest.mark.slow
def test_a_killed_search_resumes_on_other_ranks(tmp_path, n, moment, nth, before, after):
    assert launch(tmp_path, n, before, moment, nth) is None
    resumed = launch(tmp_path, n, after)
    assert resumed["verdict"] == "probable"
    assert resumed["values"] == pytest.approx(spectrum(n), abs=1e-9)
    if nth > 2:
        assert resumed["solves"] < mri.solve(string(n), LINE).solves


@needs_dolfinx
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
@pytest.mark.slow
def test_a_signal_on_one_rank_saves_and_stops_all(tmp_path, name):
    assert launch(tmp_path, 900, 2, "search", 4, name) == {"signal": signal.Signals[name]}
    resumed = launch(tmp_path, 900, 1)
    assert resumed["values"] == pytest.approx(spectrum(900), abs=1e-9)
    assert resumed["solves"] < mri.solve(string(900), LINE).solves

"""The failures that cluster users meet, on real processes."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from mri.command import launch
from mri.parallel import SERIAL
from tests.support import ROOT, finish, mpirun, needs_dolfinx, python, start

DRIVER = Path(__file__).with_name("driver.py")
ONE_AND_TWO = [None, pytest.param(2, marks=needs_dolfinx)]
HASTE = {"DRIVER_IN_HASTE": "1"}
"""Shortens the waits for other tasks, in tests whose outcome does not depend on them."""


def without(module):
    """Python's arguments to run the driver as if the module were not installed."""
    code = f"import runpy, sys; sys.modules[{module!r}] = None; "
    return "-c", code + f"runpy.run_path({str(DRIVER)!r}, run_name='__main__')"


@pytest.fixture
def earlier(tmp_path):
    """An output folder with results in it, which must come through unharmed."""
    (tmp_path / "data.json").write_text("earlier")
    yield tmp_path
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"data.json": "earlier"}


@needs_dolfinx
@pytest.mark.parametrize(
    ("failing", "error", "code"),
    [([1], "bug", 1), ([0], "solver", 1), ([1, 2], "input", 2), ([0, 1, 2], "input", 2)],
)
@pytest.mark.slow
def test_any_ranks_failing_end_all_with_one_message(earlier, failing, error, code):
    flags = "--out", earlier, "--error", error, "--ranks", *failing
    done = python(DRIVER, "fail", *flags, ranks=3, env=HASTE if len(failing) == 1 else {})
    assert done.returncode == code
    lines = done.stderr.splitlines()
    assert sum(line.startswith("error: ") for line in lines) == 1
    assert "planted failure" in lines[-1]
    assert ("Traceback" in done.stderr) if error == "bug" else (len(lines) == 1)


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_a_full_disk_ends_all_ranks(earlier, ranks):
    flags = "--out", earlier, "--ranks", (ranks or 1) - 1
    done = python(DRIVER, "fill", *flags, ranks=ranks, env=HASTE)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "disk or quota is full" in line


def test_running_out_of_memory_says_what_to_reduce(earlier):
    done = python(DRIVER, "memory", "--out", earlier)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: out of memory") and line.endswith("use less")


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        pytest.param(None, ("--out", "/proc/results"), marks=pytest.mark.slow),
        pytest.param(None, ("--groups", "3"), marks=pytest.mark.slow),
        (None, ("--tol", "0")),
        pytest.param(2, ("--out", "/proc/results"), marks=needs_dolfinx),
        pytest.param(2, ("--groups", "3"), marks=needs_dolfinx),
        pytest.param(2, ("--tol", "0"), marks=[needs_dolfinx, pytest.mark.slow]),
    ],
)
def test_bad_flags_stop_before_the_work(tmp_path, ranks, flags):
    done = python(DRIVER, "write", *flags, ranks=ranks, cwd=tmp_path)
    assert (done.returncode, done.stdout, os.listdir(tmp_path)) == (2, "", [])
    (line,) = done.stderr.splitlines()
    assert flags[0] in line


@needs_dolfinx
def test_the_version_is_printed_once():
    done = python(DRIVER, "--version", ranks=2)
    assert (done.returncode, done.stdout.count("mri-eigensolver")) == (0, 1)


def test_a_foreign_launcher_is_refused_before_anything_is_written(tmp_path):
    env = HASTE | {"SLURM_STEP_NUM_TASKS": "2"}
    tasks = [start(DRIVER, "write", cwd=tmp_path, env=env | {"SLURM_PROCID": n}) for n in "01"]
    first, second = map(finish, tasks)
    assert (first.returncode, second.returncode, second.stderr) == (2, 2, "")
    assert "srun started 2 tasks" in first.stderr
    assert "launch with" in first.stderr or "install" in first.stderr
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "variable", ["PMIX_RANK", pytest.param("PALS_RANKID", marks=pytest.mark.slow)]
)
def test_tasks_that_know_only_their_number_are_refused(tmp_path, variable):
    tasks = [start(DRIVER, "write", cwd=tmp_path, env=HASTE | {variable: n}) for n in "12"]
    first, second = map(finish, tasks)
    assert (first.returncode, second.returncode, second.stderr) == (2, 2, "")
    assert f"started several tasks ({variable})" in first.stderr
    assert os.listdir(tmp_path) == []


@needs_dolfinx
@pytest.mark.parametrize(("tasks", "code"), [("1", 0), ("2", 2)])
def test_a_pmix_launcher_does_not_crash_mpich(tmp_path, tasks, code):
    env = {"OMPI_COMM_WORLD_SIZE": tasks, "OMPI_COMM_WORLD_RANK": "0"}
    env |= {"PMIX_NAMESPACE": "job", "PMIX_RANK": "0", "PRTE_LAUNCHED": "1"}
    done = python(DRIVER, "write", "--quiet", cwd=tmp_path, env=env)
    assert (done.returncode, len(done.stderr.splitlines())) == (code, int(tasks) - 1)
    assert ("Open MPI's mpirun started 2 tasks" in done.stderr) == (code == 2)


@needs_dolfinx
def test_mpirun_without_mpi4py_is_refused(tmp_path):
    done = python(*without("mpi4py"), "write", ranks=2, cwd=tmp_path)
    assert (done.returncode, os.listdir(tmp_path)) == (2, [])
    assert done.stderr.count("mpi4py or its MPI library is missing") == 1


@pytest.mark.parametrize(
    ("variables", "refused"),
    [
        ("OMPI_COMM_WORLD_SIZE=4", True),
        ("PMI_SIZE=4", True),
        ("PMIX_RANK=1", True),
        ("PALS_RANKID=3", True),
        ("PMI_RANK=1", True),
        ("PMIX_RANK=0 PALS_RANKID=0", False),
        ("PALS_RANKID=1 PMI_SIZE=1", False),  # mpirun -n 1 inside a task
        ("SLURM_NTASKS=4 SLURM_PROCID=2", False),  # A farm, with SLURM_STEP_NUM_TASKS unset.
        ("SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=4 SLURM_STEP_ID=0", True),
        ("SLURM_NTASKS=64 SLURM_PROCID=0", False),  # A batch script.
        ("SLURM_NTASKS=64 SLURM_STEP_NUM_TASKS=1", False),  # srun -n 1
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=1", False),  # mpirun -n 1 on four nodes
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1 terminal=yes", False),  # srun --pty bash
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", True),  # srun from that shell
        ("SLURM_STEP_NUM_TASKS=4 SLURM_STEP_ID=4294967290", False),  # The shell of salloc.
    ],
)
def test_a_serial_run_inside_an_allocation_is_legal(monkeypatch, variables, refused):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    monkeypatch.setattr(os, "isatty", lambda _: "terminal" in variables)
    assert (launch.mismatch(SERIAL) is not None) == refused


def test_blas_gets_one_thread_unless_the_user_chose(tmp_path):
    pytest.importorskip("threadpoolctl")
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    unset = dict.fromkeys(launch._THREAD_VARIABLES, "")
    for env, threads in [(unset, [1]), (unset | {"OMP_NUM_THREADS": "2"}, [2])]:
        assert json.loads(python(DRIVER, "threads", env=env, cwd=tmp_path).stdout) == threads


@needs_dolfinx
def test_petsc_options_arrive_and_the_command_line_wins(tmp_path):
    env = {"PETSC_OPTIONS": "-mat_mumps_icntl_14 20 -mat_mumps_icntl_7 5"}
    flags = ["-mat_mumps_icntl_14", "50", "-mat_mumps_cntl_3", "-1e-3"]
    done = python(DRIVER, "petsc", *flags, env=env, ranks=2, cwd=tmp_path)
    seen = json.loads(done.stdout.splitlines()[0])
    expected = {"mat_mumps_icntl_14": "50", "mat_mumps_icntl_7": "5", "mat_mumps_cntl_3": "-1e-3"}
    assert expected.items() <= seen.items()


def test_a_missing_library_is_named_with_its_install_command(tmp_path):
    done = python(*without("petsc4py"), "petsc", cwd=tmp_path)
    assert done.returncode == 2
    assert "pip install '.[real]'" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_a_log_gets_a_few_plain_lines_from_one_rank(tmp_path, ranks):
    done = python(
        DRIVER, "write", "--out", tmp_path, ranks=ranks, env={"PYTHONIOENCODING": "ascii"}
    )
    lines = done.stderr.splitlines()
    assert done.returncode == 0 and done.stdout.count("is ready") == 1
    assert 5 <= len(lines) == len(set(lines)) <= 12 and "|" not in done.stderr
    assert json.loads((tmp_path / "data.json").read_text())["ranks"] == (ranks or 1)


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_a_terminal_gets_a_bar(tmp_path, ranks):
    pytest.importorskip("tqdm")
    launcher = [mpirun(), "-n", str(ranks)] if ranks else []
    screen, terminal = pty.openpty()
    subprocess.run(
        [*launcher, sys.executable, DRIVER, "write", "--out", tmp_path],
        env={**os.environ, "PYTHONPATH": str(ROOT), "TERM": "xterm"},
        stdin=subprocess.DEVNULL,
        stderr=terminal,
        timeout=60,
        check=True,
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as file:
        while chunk := file.read(4096):
            shown += chunk
    assert b"\rWorking   0%|" in shown


def test_a_closed_pipe_loses_no_files(tmp_path):
    process = start(DRIVER, "write", "--out", tmp_path)
    process.stdout.close()
    assert finish(process).returncode == 0
    assert os.listdir(tmp_path) == ["data.json"]


def test_without_matplotlib_plots_are_skipped_with_a_note(tmp_path):
    done = python(*without("matplotlib"), "write", "--plot", "--quiet", "--out", tmp_path)
    assert (done.returncode, done.stdout, os.listdir(tmp_path)) == (0, "", ["data.json"])
    (line,) = done.stderr.splitlines()
    assert "pip install matplotlib" in line


def test_plots_need_no_writable_home(tmp_path):
    pytest.importorskip("matplotlib")
    env = dict.fromkeys(["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"], "")
    env |= {"HOME": "/proc/nobody", "TMPDIR": str(tmp_path)}
    done = python(DRIVER, "write", "--plot", "--quiet", cwd=tmp_path, env=env)
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "results/figure.png").read_bytes().startswith(b"\x89PNG")

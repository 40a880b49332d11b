"""Closed pipes and SIGTERM, in both commands, with PETSc and Gmsh loaded."""

import os
import signal

import pytest

from tests import strings
from tests.support import finish, needs_dolfinx, python, start

pytestmark = needs_dolfinx

# Runs a command, one rank of which sends itself SIGTERM on calling the given function.
TRIPPED = """
import pkgutil, runpy, signal, sys
from mri import mirror
mirror._GRACE = 0.5
place, name, _, module, *sys.argv[1:] = sys.argv[1:]
owner = pkgutil.resolve_name(place)
function = getattr(owner, name)

def tripped(*arguments, **keywords):
    from mpi4py import MPI
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        signal.raise_signal(signal.SIGTERM)
    return function(*arguments, **keywords)

setattr(owner, name, tripped)
runpy.run_module(module, run_name="__main__")
"""
SEARCHING = "-c", TRIPPED, "mri.command.progress:Progress", "__call__"
WRITING = "-c", TRIPPED, "mri.command:Run", "report"


def resonator(folder):
    flags = "--wavenumber", 2.5, "--mesh-size", 0.2, "--out", folder / "results"
    return "-m", "helmholtz_resonator", *flags


def matrices(folder):
    return strings.write(folder, 5001)


def assert_published(folder):
    record, found = strings.results(folder)
    assert len(found) > 0 and record["completeness"] != "incomplete"
    assert not list(folder.rglob(".partial-*"))


@pytest.mark.parametrize(
    ("command", "ranks"),
    [(resonator, None), pytest.param(matrices, None, marks=pytest.mark.slow), (matrices, 2)],
)
@pytest.mark.slow
def test_head_loses_no_files(tmp_path, command, ranks):
    process = start(*command(tmp_path), ranks=ranks)
    assert "unknowns" in process.stdout.readline()
    process.stdout.close()
    if ranks is None:
        process.stderr.close()
    # mpirun writes to the pipe itself, and has its own exit code for that.
    assert finish(process).returncode == 0 or ranks
    assert_published(tmp_path)


@pytest.mark.parametrize(("command", "ranks"), [(resonator, None), (matrices, 2)])
def test_sigterm_in_a_search_exits_143_with_one_line(tmp_path, command, ranks):
    done = python(*SEARCHING, *command(tmp_path), "--quiet", ranks=ranks, timeout=60)
    assert done.returncode == 143, done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith("stopped by SIGTERM; --checkpoint DIR")
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_sigterm_for_mpirun_saves_and_exits_143(tmp_path):
    saved = "--checkpoint", tmp_path / "saved"
    # The search waits at its first report, until the launcher has passed the signal on.
    waiting = """
import os, runpy, signal, sys
from mri.command.progress import Progress

def wait(*_):
    Progress.__call__ = lambda *_: None
    arrived, wakeup = os.pipe2(os.O_CLOEXEC)
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)
    os.write(2, b"waiting\\n")
    os.read(arrived, 1)

Progress.__call__ = wait
sys.argv[:3] = ["mri"]
runpy.run_module("mri", run_name="__main__")
"""
    process = start("-c", waiting, *matrices(tmp_path), *saved, ranks=2)
    assert [process.stderr.readline() for _ in range(2)] == ["waiting\n"] * 2
    os.kill(process.pid, signal.SIGTERM)
    done = finish(process, 60)
    assert done.returncode == 143, done.stderr
    assert done.stderr.count("run the same again to continue") == 1
    assert python(*matrices(tmp_path), *saved).returncode == 0
    assert_published(tmp_path)


def test_sigterm_after_the_search_loses_no_files(tmp_path):
    done = python(*WRITING, *matrices(tmp_path), ranks=2, timeout=60)
    assert done.returncode == 0, done.stderr
    assert_published(tmp_path)

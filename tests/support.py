"""What tests share: MPI launches with a time-out, and the optional reference matrices."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

needs_dolfinx = pytest.mark.skipif(
    importlib.util.find_spec("dolfinx") is None, reason="needs DOLFINx, PETSc and MPI"
)


def mpirun():
    """The launcher that belongs to this Python."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which("mpirun", path=path)


def start(*arguments, ranks=None, env=None, cwd=None, launcher=()):
    """Start Python with these arguments, under mpirun if `ranks` is given, or under `launcher`."""
    if ranks is not None:
        launcher = [mpirun(), "-n", ranks]
    usual = {
        "PYTHONPATH": str(ROOT),
        # With more ranks than cores, waiting ranks should sleep.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        # Hundreds of processes would each compile the sources again.
        "PYTHONDONTWRITEBYTECODE": "",
        # Output is buffered for users, so that a closed pipe shows late.
        "PYTHONUNBUFFERED": "",
    }
    return subprocess.Popen(
        list(map(str, [*launcher, sys.executable, *arguments])),
        env={**os.environ, **usual, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    """Wait for a started process. A hang fails the test and leaves nothing running."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"no exit within {timeout} s: {process.args}\n{process.communicate()}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, timeout=120, **options):
    """Run Python to its end; see `start`."""
    return finish(start(*arguments, **options), timeout)


def reference_data(name):
    """The path of a reference matrix file, which is not ours to ship."""
    folder = os.environ.get("MRI_REFERENCE_DATA")
    if not folder:
        pytest.skip("set MRI_REFERENCE_DATA to the folder with the NLEVP and SLEPc matrices")
    return Path(folder) / name

"""Open MPI, which unlike MPICH counts a message's bytes in 32 bits, and launches through PMIx."""

import ctypes.util
import os
import shutil

import pytest

from tests.support import needs_dolfinx, python

MPIRUN = shutil.which("mpirun.openmpi")
LAUNCHER = [MPIRUN, "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "-n", 2]
pytestmark = [
    needs_dolfinx,
    pytest.mark.slow,
    pytest.mark.skipif(MPIRUN is None, reason="needs Debian's openmpi-bin"),
]

SAVE = """
import dataclasses, sys
from mpi4py import MPI
import numpy as np
import mri
from mri.parallel import on_root

comm, rows = MPI.COMM_WORLD, 2**28 + 1
assert MPI.get_vendor()[0] == "Open MPI"
vector = np.zeros((rows if comm.rank else 1, 1))
vector[-1] = 1 + comm.rank
small = mri.solve(lambda z: z - 1, mri.Interval(0, 2))
dataclasses.replace(small, eigenvectors=vector, comm=comm).save(sys.argv[1])
saved = on_root(comm, lambda: mri.load(sys.argv[1]).eigenvectors)
assert (len(saved), saved[0, 0], saved[-1, 0]) == (rows + 1, 1, 2)
"""


def test_more_than_2_gib_are_saved_and_broadcast(tmp_path):
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") < 12 * 2**30:
        pytest.skip("needs 12 GiB of memory")
    path, env = tmp_path / "large.npz", {"MPI4PY_LIBMPI": ctypes.util.find_library("mpi")}
    try:
        done = python("-m", "mpi4py", "-c", SAVE, path, launcher=LAUNCHER, env=env, timeout=240)
    finally:
        path.unlink(missing_ok=True)
    assert done.returncode == 0, done.stderr


def test_its_mpirun_is_refused_when_mpi4py_uses_mpich(tmp_path):
    done = python("-m", "mri", "example", launcher=LAUNCHER, cwd=tmp_path, timeout=60)
    assert (done.returncode, os.listdir(tmp_path)) == (2, [])
    assert done.stderr.count("Open MPI's mpirun started 2 tasks") == 1

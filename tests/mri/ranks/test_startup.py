"""MPI and PETSc start collectively, though only some ranks may need them."""

import subprocess

import pytest
from numpy.testing import assert_allclose

from tests import strings
from tests.support import mpirun, needs_dolfinx, python

pytestmark = needs_dolfinx
LARGE = 5001
SOLVE = """
import numpy as np
import mri
from tests import strings

def solve(n, **options):
    found = mri.solve(strings.problem(n), strings.REGION, **options).eigenvalues
    np.testing.assert_allclose(found, strings.spectrum(n), rtol=1e-7)
"""


@pytest.mark.slow
def test_idle_groups_and_a_resume_do_not_hang(tmp_path):
    solve = (*strings.write(tmp_path, LARGE), "--checkpoint", tmp_path / "saved")
    for flags, code in [(("--budget", 1), 3), ((), 0)]:
        done = python(*solve, *flags, ranks=2, timeout=60)
        assert done.returncode == code, done.stderr
    assert_allclose(strings.results(tmp_path)[1], strings.spectrum(LARGE), rtol=1e-7)


@pytest.mark.slow
def test_three_groups_do_not_hang_and_petsc_reports_once(tmp_path):
    done = python(*strings.write(tmp_path, LARGE), "--groups", 3, "-no_such", ranks=3, timeout=60)
    assert (done.returncode, done.stdout.count("name:-no_such")) == (0, 1), done.stderr
    assert_allclose(strings.results(tmp_path)[1], strings.spectrum(LARGE), rtol=1e-7)


def test_ranks_solve_alone_and_then_together_and_then_use_petsc():
    script = f"""{SOLVE}
from mpi4py import MPI
world = MPI.COMM_WORLD
solve([{LARGE}, 50][world.rank])
solve(600, comm=world, groups=1)
from petsc4py import PETSc
assert PETSc.COMM_WORLD.size == 2
ones = PETSc.Vec().createMPI((1, None))
ones.set(1)
assert ones.sum() == 2
ones.destroy()
"""
    hydra = b"HYDRA" in subprocess.check_output([mpirun(), "--version"], timeout=60)
    launcher = [mpirun(), *(["-v"] if hydra else []), "-n", 2]
    done = python("-m", "mpi4py", "-c", script, launcher=launcher, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    # Open MPI fails if a rank exits without finalizing. MPICH's Hydra shows it only in its log.
    if hydra:
        assert done.stdout.count("cmd=finalize\n") == 2


def test_tasks_that_never_started_mpi_solve_alone():
    script = f"""{SOLVE}
import os
rank = int(os.getenv("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
solve([{LARGE}, 50][rank])
"""
    done = python("-c", script, ranks=2, timeout=60)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("import mpi4py.MPI on every task") == 1


@pytest.mark.parametrize("env", [{}, {"PMIX_RANK": "0"}], ids=["plain", "PMIx"])
def test_a_serial_solve_starts_petsc_and_keeps_the_signal_handlers(env):
    script = f"""{SOLVE}
import signal, sys
caught = []
signal.signal(signal.SIGTERM, lambda *_: caught.append("TERM"))
signal.signal(signal.SIGHUP, signal.SIG_IGN)
solve({LARGE})
for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM):
    signal.raise_signal(number)
print(caught, "petsc4py.PETSc" in sys.modules)
"""
    done = python("-c", script, env=env, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "['TERM'] True\n", "")

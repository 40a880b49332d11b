"""PETSc's start and its options, each in a process of its own."""

import pytest

from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx
PRELUDE = """
import numpy as np
import scipy.sparse as sp
import mri
from mri.linalg.factor import Factor, wants_iteration
from mri.linalg.layout import Layout
from mri.parallel import SERIAL

def error(comm=SERIAL, inexact=False):
    layout = Layout.of(comm, 200 // comm.size)
    A = sp.diags_array([-1, 3.1, -1.2], offsets=[-1, 0, 1], shape=(200, 200), format="csr")
    x, factor = np.cos(np.arange(200.0))[:, None], Factor(layout, small=0)
    try:
        factor.factorize(A[layout.owned], inexact=inexact)
        return np.abs(layout.whole(factor.solve((A @ x)[layout.owned])) - x).max()
    finally:
        factor.close()
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_refused_set_up_is_an_error_and_a_missing_precision_becomes_double(ranks):
    script = f"""{PRELUDE}
import pytest
from mpi4py import MPI
from mri.linalg import mumps
from mri.linalg.petsc import overridden

world = MPI.COMM_WORLD
for precision in ("bfloat16", "nonsense"):
    with overridden(pc_precision=precision), pytest.raises(mri.InputError, match="or double"):
        error(world, inexact=True)
with overridden(mat_mumps_icntl_20=3), pytest.raises(mri.SolverError, match="ICNTL.20.=3"):
    error(world)
assert error(world, inexact=True) < 1e-4
# PETSc refuses this precision at the point where it refuses single, if MUMPS lacks that.
mumps._SINGLE = "bfloat16"
assert error(world, inexact=True) < 1e-12
"""
    done = python("-c", script, ranks=ranks, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")


def test_threads_start_petsc_once_and_keep_their_own_precision():
    script = f"""{PRELUDE}
import sys
from concurrent.futures import ThreadPoolExecutor

sys.setswitchinterval(1e-6)
with ThreadPoolExecutor(4) as pool:
    errors = list(pool.map(lambda k: error(inexact=bool(k % 2)), range(40)))
assert max(errors[::2]) < 1e-12 and max(errors) < 1e-4, errors
"""
    done = python("-c", script, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("file", "env"),
    [
        ("options", {"PETSC_OPTIONS": "-options_file options"}),
        ("home/.petscrc", {}),
        (".petscrc", {}),
        pytest.param("petscrc", {}, marks=pytest.mark.slow),
        pytest.param("unread", {"PETSC_OPTIONS_YAML": "pc_type: gamg"}, marks=pytest.mark.slow),
    ],
)
def test_options_are_found_before_petsc_has_started(tmp_path, file, env):
    (tmp_path / "home").mkdir()
    (tmp_path / file).write_text("-pc_type gamg\n")
    env = env | {"HOME": str(tmp_path / "home")}
    done = python("-c", f"{PRELUDE}print(wants_iteration(SERIAL))", env=env, cwd=tmp_path)
    assert done.stdout == "True\n", done.stderr

import pytest

from tests.support import needs_dolfinx, python

SCRIPT = """
from mpi4py import MPI
import numpy as np
from numpy.testing import assert_allclose
import mri

comm = MPI.COMM_WORLD
rng = np.random.default_rng(0)
a, v = rng.normal(size=(30, 30)) + 0j, rng.normal(size=(30, 2))
mass = 3 * np.eye(30) + np.eye(30, k=1) + np.eye(30, k=-1)
cuts = [0, 11, 30, 30]  # a third rank has no rows
mine = slice(cuts[comm.rank], cuts[comm.rank + 1])
t = lambda z: a - np.sinh(z) * np.eye(30)
u = lambda z: np.linalg.solve(t(z), v)
whole = lambda x: np.concatenate(comm.allgather(x))

for region, serial, spread in [
    (mri.Interval(-1, 1), {}, {}),
    (mri.Disk(0, 1), {"inner": mass}, {"inner": lambda x: mass[mine] @ whole(x)}),
    (
        mri.Interval(-1, 1),
        {"residual": lambda z, x: t(z) @ x - v},
        {"residual": lambda z, x: t(z)[mine] @ whole(x) - v[mine]},
    ),
]:
    one = mri.greedy(u, region, 8, candidates=20, **serial)
    many = mri.greedy(lambda z: u(z)[mine], region, 8, candidates=20, comm=comm, **spread)
    assert np.array_equal(many.points, one.points)
    assert_allclose(many.weights, one.weights, atol=1e-9)
    assert_allclose(np.poly(many.poles()), np.poly(one.poles()), rtol=1e-8)
    assert_allclose(many(0.3j), one(0.3j)[mine], atol=1e-10)
    assert_allclose(many.norm(0.3j), one.norm(0.3j))
    assert_allclose(many.residues().sum(axis=0), one.residues().sum(axis=0)[mine], atol=1e-8)
    assert len(set(comm.allgather(many.weights.tobytes() + many.poles().tobytes()))) == 1

for faulty in [lambda z: [np.nan], lambda z: np.ones(2 + (z > 0)), lambda z: {}[z]]:
    try:
        mri.greedy(faulty if comm.rank == 1 else lambda z: [1.0], mri.Interval(-1, 1), comm=comm)
    except (mri.InputError, KeyError):
        continue
    raise SystemExit("a fault on rank 1 went unnoticed")
"""


@needs_dolfinx
@pytest.mark.parametrize("ranks", [2, 3])
def test_distributed_fit_is_the_serial_fit_and_faults_reach_every_rank(ranks):
    run = python("-m", "mpi4py", "-c", SCRIPT, ranks=ranks, timeout=60)
    assert run.returncode == 0, run.stderr

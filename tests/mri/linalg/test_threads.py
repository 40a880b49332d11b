"""Which pools are wide when. Stand-ins take the place of the libraries and of the machine."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from mri import cores
from mri.linalg import threads
from mri.linalg.factor import Factor
from mri.linalg.layout import Layout
from mri.parallel import SERIAL
from tests.support import needs_dolfinx


class Pool:
    def __init__(self, name, layer=""):
        self.internal_api = self.filepath = name
        self.user_api = "openmp" if name == "openmp" else "blas"
        self.threading_layer, self.counts = layer, [8]

    def get_num_threads(self):
        return self.counts[-1]

    def set_num_threads(self, count):
        self.counts.append(count)


def counts(pools):
    return [pool.get_num_threads() for pool in pools]


@pytest.fixture
def fresh(monkeypatch):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    for name, value in {"_pools": [], "_modules": None, "_defaults": {}}.items():
        monkeypatch.setattr(threads, name, value)
    monkeypatch.setattr(cores, "spare", lambda: 4)
    monkeypatch.setattr(cores, "allowed", lambda: frozenset(range(8)))


@pytest.fixture
def pools(fresh, monkeypatch):
    loaded = [Pool("openblas", "pthreads")]
    module = SimpleNamespace(ThreadpoolController=lambda: SimpleNamespace(lib_controllers=loaded))
    monkeypatch.setitem(sys.modules, "threadpoolctl", module)
    return loaded


@pytest.mark.parametrize(
    ("blas", "variables", "usual", "heavy"),
    [
        ("openblas pthreads", "", [1, 1], [4, 1]),
        ("openblas openmp", "", [1, 1], [4, 4]),
        ("blis pthreads", "", [1, 1], [1, 1]),
        ("blis pthreads", "OMP=2", [1, 2], [1, 2]),
        ("blis pthreads", "OMP=2 BLIS=3", [3, 1], [3, 1]),
        ("openblas pthreads", "OMP=1", [1, 1], [1, 1]),
        ("openblas pthreads", "OMP=1 OPENBLAS=64", [8, 1], [8, 1]),
        ("openblas openmp", "OMP=2,2 MKL=5", [2, 2], [2, 2]),
        ("openblas pthreads", "OMP= OPENBLAS=many", [1, 1], [4, 1]),
    ],
)
def test_one_kind_of_pool_is_wide(pools, monkeypatch, blas, variables, usual, heavy):
    pools[:] = Pool(*blas.split()), Pool("openmp")
    for name, value in (pair.split("=") for pair in variables.split()):
        monkeypatch.setenv(f"{name}_NUM_THREADS", value)
    with threads.sized(True):
        assert counts(pools) == [8, 8]
    with threads.managed(), threads.managed():
        with threads.sized(False):
            assert counts(pools) == [1, 1]
        with pytest.raises(KeyError), threads.sized(True):
            assert counts(pools) == heavy
            raise KeyError
        assert counts(pools) == usual
    assert counts(pools) == [8, 8]


def test_the_commands_variables_are_not_the_users(pools, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    threads.set_defaults({"OMP_NUM_THREADS": "1"})
    with threads.managed(), threads.sized(True):
        assert counts(pools) == [4]


def test_a_library_that_is_loaded_during_the_call_is_managed(pools, monkeypatch):
    with threads.managed():
        pools.append(Pool("openmp"))
        monkeypatch.setitem(sys.modules, "newly_imported", sys)
        with threads.sized(False):
            assert counts(pools) == [1, 1]
    assert counts(pools) == [8, 8]


def test_the_last_of_two_python_threads_restores_the_real_pools(fresh):
    threadpoolctl = pytest.importorskip("threadpoolctl")
    found = threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")
    real = found.select(internal_api="openblas").lib_controllers
    before, second = counts(real), threads.managed()
    with ThreadPoolExecutor(1) as other:
        with threads.managed():
            other.submit(second.__enter__).result()
            with threads.sized(True):
                crowded = counts(real)
        alone = counts(real)
        other.submit(second.__exit__, None, None, None).result()
    assert crowded == alone == [1] * len(real)
    assert counts(real) == before


def test_threadpoolctl_is_optional(fresh, monkeypatch):
    monkeypatch.setitem(sys.modules, "threadpoolctl", None)
    with threads.managed(), threads.sized(True):
        result = mri.solve(mri.Polynomial([np.diag([1.0, 5.0]), -np.eye(2)]), mri.Interval(0, 2))
    assert np.allclose(result.eigenvalues, [1])


@needs_dolfinx
@pytest.mark.parametrize(("thin", "widenings"), [(True, 0), (False, 2)])
def test_factors_and_block_solves_widen_unless_thin(pools, monkeypatch, thin, widenings):
    from mri.linalg.factor import has_mumps

    assert has_mumps(SERIAL)
    for name in ("_HEAVY_MATRIX", "_HEAVY_FACTORS"):
        monkeypatch.setattr(f"mri.linalg.mumps.{name}", 1000)
    monkeypatch.setattr("mri.linalg.mumps.is_thin", lambda *_: thin)
    rows = sp.diags_array([-1, 3.1, -1.2], offsets=[-1, 0, 1], shape=(6000, 6000), format="csr")
    factor = Factor(Layout.of(SERIAL, rows.shape[0]))
    with threads.managed():
        factor.factorize(rows)
        for columns in (1, 16):
            factor.solve(np.ones((rows.shape[0], columns)))
    # With this control on, a MUMPS with OpenMP refuses a change in the number of threads.
    assert thin or factor._backend._factor.getMumpsIcntl(48) == 0
    factor.close()
    assert pools[0].counts.count(4) == widenings


@pytest.mark.parametrize(
    ("ranks", "mine", "quota", "idle", "expected"),
    [
        ("1", 16, 99, 15, 16),
        ("4(x20),3", 16, 99, 12, 4),
        ("32", 16, 99, 0, 1),
        ("2", 2, 99, np.inf, 2),
        ("2", 16, 6.5, 14, 3),
        ("1", 16, 99, 1.9, 3),
    ],
)
def test_a_ranks_share_of_sixteen_cores(monkeypatch, ranks, mine, quota, idle, expected):
    monkeypatch.setattr(os, "environ", {"SLURM_STEP_TASKS_PER_NODE": ranks})
    monkeypatch.setattr(os, "getppid", lambda: 1)
    monkeypatch.setattr(cores, "allowed", lambda parent=0: frozenset(range(16 if parent else mine)))
    monkeypatch.setattr(cores, "_physical", len)
    monkeypatch.setattr(cores, "_quota", lambda: quota)
    monkeypatch.setattr(cores, "LOAD", SimpleNamespace(own=1, idle=idle, watch=lambda: None))
    assert cores.spare() == expected

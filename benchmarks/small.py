"""Time small problems: `python -m benchmarks.small`. Run nothing else meanwhile."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

import mri
from tests import scalars
from tests.gallery import mismatch

MUST_FAIL = {
    "cut across the region": (lambda z: np.sqrt(z) - 0.5, mri.Disk(0, 1)),
    "kink": (lambda z: abs(z) - 0.5, mri.Interval(-1, 1)),
    "not analytic": (lambda z: abs(z) - 0.5, mri.Disk(0, 1)),
    "singular": (lambda z: z * np.ones((3, 3)), mri.Disk(0, 1)),
    "accumulation point": (lambda z: np.sin(1 / z), mri.Interval(-1, 1)),
}


def seconds(work: Callable[[], object]) -> float:
    """The median of three runs."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def report(name: str, taken: float, target: float) -> bool:
    met = taken <= target
    print(f"{name:44} {taken:6.3f} s   target {target:5.2f} s   {'met' if met else 'MISSED'}")
    return met


def quadratic(n: int, share: float) -> bool:
    """Random matrices, in a disk that holds this share of the eigenvalues."""
    K, C, M = np.random.default_rng(n).normal(size=(3, n, n))
    pencil = np.block([[0 * K, np.eye(n)], [-K, -C]]), la.block_diag(np.eye(n), M)
    values = la.eigvals(*pencil)
    disk = mri.Disk(0, 1.001 * np.quantile(np.abs(values), share))
    search = partial(mri.solve, mri.Polynomial([K, C, M]), disk)
    if fault := mismatch(search().eigenvalues, values[disk.contains(values)], 1e-7):
        raise SystemExit(f"the quadratic problem of {n} unknowns: {fault}")
    qz = seconds(lambda: la.eig(*pencil))
    name = f"quadratic, n = {n}, {share:.0%}; QZ {qz:.3f} s"
    return report(name, seconds(search), max(3 * qz, 0.1))


def main() -> int:
    warnings.simplefilter("ignore", mri.IncompleteWarning)
    met = [quadratic(n, share) for n in (10, 50, 100, 200) for share in (0.1, 0.9)]
    for cases, target in (scalars.CASES, 2.0), (MUST_FAIL, 5.0):
        for name, (f, region, *_) in cases.items():
            met.append(report(name, seconds(partial(mri.solve, f, region)), target))
    return int(not all(met))


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())

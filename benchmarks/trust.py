"""Long runs that look for wrong answers: `python -m benchmarks.trust SUITE`."""

import argparse
import multiprocessing
import os
import re
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import mri
from benchmarks import nlevp
from mri.parallel import Comm
from tests import gallery, planted

Job = Callable[[], tuple[str, str]]
_SEEDS = {"planted": 1000, "large": 150, "solvers": 40, "reference": 20, "nlevp": 1}


def reference_outcome(name: str, seed: int) -> tuple[str, str]:
    problem = gallery.build(name, lambda file: Path(os.environ["MRI_REFERENCE_DATA"]) / file)
    start = time.perf_counter()
    result = mri.solve(problem, gallery.REGIONS[name], seed=seed)
    fault = gallery.reference_mismatch(name, result.eigenvalues)
    verdict = "flagged" if result.completeness == "incomplete" else "wrong" if fault else "right"
    seconds = time.perf_counter() - start
    return verdict, f"{name}, seed {seed}, {seconds:.2f} s: {fault}; {result.summary}"


class Late(BaseException):
    """The time is up. It is no `Exception`, which a search might take for a failure of T."""


def large_outcome(seed: int, limit: float, comm: Comm | None) -> tuple[str, str]:
    """A case that takes over `limit` seconds is flagged, and one that raises is wrong."""
    kind, start = planted.large_kind_of(seed), time.perf_counter()

    def alarm(*_: object) -> None:
        raise Late

    options = {} if comm is None else {"comm": comm}
    try:
        # A signal would stop ranks at different places, so they are only timed.
        if comm is None:
            signal.signal(signal.SIGALRM, alarm)
            signal.setitimer(signal.ITIMER_REAL, limit, 1)
        verdict, details = planted.outcome(seed, kind, **options)
        if verdict == "right" and time.perf_counter() - start > limit:
            return "flagged", f"over the time limit: {details}"
        return verdict, details
    except Late:
        verdict, remark = "flagged", "stopped at the time limit"
    except Exception as error:
        if comm is not None:  # The other ranks may be waiting, and this aborts them.
            error.add_note(f"in {kind} seed {seed}")
            raise
        verdict, remark = "wrong", f"raised {error!r}"
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return verdict, f"{kind} seed {seed}, {time.perf_counter() - start:.2f} s: {remark}"


def jobs(suite: str, seeds: range, limit: float, comm: Comm | None) -> list[Job]:
    if suite == "large":
        return [partial(large_outcome, seed, limit, comm) for seed in seeds]
    if suite == "nlevp":
        return [partial(nlevp.outcome, name, box) for box in (False, True) for name in nlevp.CASES]
    if suite == "reference":
        return [partial(reference_outcome, name, s) for name in gallery.REGIONS for s in seeds]
    kinds = ["solver" if suite == "solvers" else planted.kind_of(seed) for seed in seeds]
    return [partial(planted.outcome, *case) for case in zip(seeds, kinds, strict=True)]


def run(job: Job) -> tuple[str, str]:
    return job()


def in_workers(work: list[Job], processes: int) -> Iterator[tuple[str, str]]:
    """The outcomes in any order, from new processes with one BLAS thread each."""
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")})
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        yield from pool.imap_unordered(run, work)
        pool.close()
        pool.join()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=_SEEDS)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, help=f"how many (default: {_SEEDS})")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to use")
    parser.add_argument("--verbose", action="store_true", help="list the right answers too")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each large case")
    parser.add_argument("--ranks", action="store_true", help="share each large case under mpirun")
    options = parser.parse_args()
    if options.ranks and options.suite != "large":
        parser.error("only the suite large runs on several ranks")
    if not options.limit > 0:
        parser.error("the time limit must be positive")
    needed = {"nlevp": "MRI_NLEVP_DATA", "reference": "MRI_REFERENCE_DATA"}.get(options.suite)
    if needed and needed not in os.environ:
        parser.error(f"set {needed} to the folder that holds the matrices")
    seeds = range(options.first, options.first + (options.seeds or _SEEDS[options.suite]))
    counts = Counter({"right": 0, "flagged": 0, "wrong": 0})
    comm, excused = None, 0
    if options.ranks:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    work, speaks = jobs(options.suite, seeds, options.limit, comm), comm is None or comm.rank == 0
    for verdict, details in map(run, work) if options.ranks else in_workers(work, options.jobs):
        counts[verdict] += 1
        in_disks = re.search(r"(\d+) missing in stated disks", details)
        excused += int(in_disks[1]) if in_disks else 0
        if speaks and (verdict != "right" or in_disks or options.verbose):
            print(f"{verdict}: {details}", flush=True)
    if speaks:
        print(
            dict(counts), *[f"with {excused} eigenvalues missing in stated disks"] * bool(excused)
        )
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())

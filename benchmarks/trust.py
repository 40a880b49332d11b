"""Long runs that look for wrong answers: `python -m benchmarks.trust SUITE`."""

import argparse
import multiprocessing
import os
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mri
from benchmarks import nlevp
from tests import gallery, planted

Job = Callable[[], tuple[str, str]]
_SEEDS = {"planted": 1000, "solvers": 40, "reference": 20, "nlevp": 1}


def reference_outcome(name: str, seed: int) -> tuple[str, str]:
    problem = gallery.build(name, lambda file: Path(os.environ["MRI_REFERENCE_DATA"]) / file)
    start = time.perf_counter()
    result = mri.solve(problem, gallery.REGIONS[name], seed=seed)
    fault = gallery.reference_mismatch(name, result.eigenvalues)
    verdict = "flagged" if result.completeness == "incomplete" else "wrong" if fault else "right"
    seconds = time.perf_counter() - start
    return verdict, f"{name}, seed {seed}, {seconds:.2f} s: {fault}; {result.summary}"


def jobs(suite: str, seeds: range) -> list[Job]:
    if suite == "nlevp":
        return [partial(nlevp.outcome, name, box) for box in (False, True) for name in nlevp.CASES]
    if suite == "reference":
        return [partial(reference_outcome, name, s) for name in gallery.REGIONS for s in seeds]
    kinds = ["solver" if suite == "solvers" else planted.kind_of(seed) for seed in seeds]
    return [partial(planted.outcome, *case) for case in zip(seeds, kinds, strict=True)]


def run(job: Job) -> tuple[str, str]:
    return job()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=_SEEDS)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, help=f"how many (default: {_SEEDS})")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to use")
    parser.add_argument("--verbose", action="store_true", help="list the right answers too")
    options = parser.parse_args()
    needed = {"nlevp": "MRI_NLEVP_DATA", "reference": "MRI_REFERENCE_DATA"}.get(options.suite)
    if needed and needed not in os.environ:
        parser.error(f"set {needed} to the folder that holds the matrices")
    seeds = range(options.first, options.first + (options.seeds or _SEEDS[options.suite]))
    counts = Counter({"right": 0, "flagged": 0, "wrong": 0})
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        for verdict, details in pool.imap_unordered(run, jobs(options.suite, seeds)):
            counts[verdict] += 1
            if verdict != "right" or options.verbose:
                print(f"{verdict}: {details}", flush=True)
        pool.close()
        pool.join()
    print(dict(counts))
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())

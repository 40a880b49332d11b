"""Long runs that look for wrong answers: `python -m benchmarks.trust planted|reference`."""

import argparse
import multiprocessing
import os
import time
from collections import Counter
from pathlib import Path

import mri
from tests import gallery, planted


def reference_outcome(case: tuple[str, int]) -> tuple[str, str]:
    name, seed = case
    problem = gallery.build(name, lambda file: Path(os.environ["MRI_REFERENCE_DATA"]) / file)
    start = time.perf_counter()
    result = mri.solve(problem, gallery.REGIONS[name], seed=seed)
    fault = gallery.reference_mismatch(name, result.eigenvalues)
    verdict = "flagged" if result.completeness == "incomplete" else "wrong" if fault else "right"
    seconds = time.perf_counter() - start
    return verdict, f"{name}, seed {seed}, {seconds:.2f} s: {fault}; {result.summary}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["planted", "reference"])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, help="how many (default: 1000, or 20 per problem)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to use")
    parser.add_argument("--verbose", action="store_true", help="list the right answers too")
    options = parser.parse_args()
    is_planted = options.suite == "planted"
    seeds = range(options.first, options.first + (options.seeds or (1000 if is_planted else 20)))
    counts = Counter({"right": 0, "flagged": 0, "wrong": 0})
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        if is_planted:
            outcomes = pool.imap_unordered(planted.outcome, seeds)
        else:
            cases = [(name, seed) for name in gallery.REGIONS for seed in seeds]
            outcomes = pool.imap_unordered(reference_outcome, cases)
        for verdict, details in outcomes:
            counts[verdict] += 1
            if verdict != "right" or options.verbose:
                print(f"{verdict}: {details}", flush=True)
        pool.close()
        pool.join()
    print(dict(counts))
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())

"""One measurement in a process of its own: `python -m benchmarks.measure CASE SIDE`.

The clock runs from the compiled problem to pairs that have been checked against T.
"""

import argparse
import importlib
import json
import resource
import time
from typing import Any

from mpi4py import MPI

from benchmarks.cases import CASES, SIDES, Case


def measure(case: Case, side: str) -> dict[str, Any]:
    module, function = case.job.split(".")
    job = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    run = job(side, *case.arguments)
    comm = MPI.COMM_WORLD
    comm.barrier()
    start = time.perf_counter()
    answer = run()
    return {
        "seconds": time.perf_counter() - start,
        "megabytes": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "residual": float(max(answer.residuals, default=0)),
        "factorizations": answer.factorizations,
        "solves": answer.solves,
        "verdict": answer.verdict,
        "eigenvalues": [[z.real, z.imag] for z in answer.eigenvalues],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("side", choices=SIDES)
    options = parser.parse_args()
    case = CASES[options.case]
    if options.side not in ("mri", *case.rivals):
        parser.error(f"{options.case} has no side {options.side}")
    figures = measure(case, options.side)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()

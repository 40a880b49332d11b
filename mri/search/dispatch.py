"""Choose the search that answers the user's request: a region, or a number of eigenvalues."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from mri.analysis.left import eigenspaces
from mri.linalg.factor import wants_iteration
from mri.nearest import Nearest, Rightmost
from mri.parallel import Array
from mri.problems.pinned import pinned
from mri.problems.protocol import Problem
from mri.regions import Region
from mri.result import Result
from mri.search import nearest, rightmost
from mri.search.driver import Driver
from mri.search.options import Options
from mri.search.piece import Piece
from mri.search.teams import Workshop, sample_of


def answer(
    problem: Problem,
    region: Region | Nearest | Rightmost,
    options: Options,
    start: Array | None,
    workshop: Workshop | None,
) -> Result:
    """Search, and if that fails try again without the terms' common null vectors. Collective."""
    with closing(Driver(problem, options, start, workshop)) as driver:
        if isinstance(region, Nearest):
            result = nearest.search(problem, region, options, driver)
        elif isinstance(region, Rightmost):
            result = rightmost.search(problem, region, options, driver)
        else:
            result = driver.search(region, options.checkpoint)
    if result.completeness != "incomplete":
        return _with_rigid_modes_counted(result)
    budget = None if options.budget is None else options.budget - result.factorizations - 1
    is_spent = budget is not None and budget < 1
    if not problem.terms or wants_iteration(problem.layout.comm) or is_spent:
        return result
    # Null vectors that all terms share may be why the search has failed.
    regular = pinned(problem, sample_of(problem, Piece.sampling(result.region)))
    if regular is None:
        return result
    folder = options.checkpoint and Path(options.checkpoint) / "pinned"
    again = answer(regular, region, replace(options, checkpoint=folder, budget=budget), None, None)
    shared = "a null vector" if regular.count == 1 else f"{regular.count} null vectors"
    return replace(
        again,
        reason=f"{again.reason}; all terms share {shared}, set aside by fixing as many unknowns",
        samples=np.append(result.samples, again.samples),
        factorizations=result.factorizations + again.factorizations + 1,
        solves=result.solves + again.solves,
    )


def _with_rigid_modes_counted(result: Result) -> Result:
    """Add a remark if 0 is defective: in K − z²M a rigid motion would pass for two modes."""
    for value, columns, distinct, _ in eigenspaces(result):
        first, modes = columns.start, len(distinct)
        if result.defective[first] and abs(value) <= 3 * result.errors[first]:
            listed = f"z = 0 is listed {columns.stop - first} times"
            plural = "s" if modes > 1 else ""
            remark = f"{listed}, for {modes} independent mode{plural}"
            return replace(result, reason=f"{result.reason}; {remark}")
    return result

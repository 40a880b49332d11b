"""What tells one search from another, on any number of ranks, so that checkpoints never mix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.parallel import total
from mri.problems.callback import Solver
from mri.problems.rows import RowMatrix
from mri.regions import Region, describe
from mri.search.piece import Piece


def identify(problem: Any, region: Region, seed: int) -> dict[str, Any]:
    """The identity as JSON data. For a bare solver it costs one solve. Collective."""
    layout, whole = problem.layout, Piece.sampling(region)
    right, left = layout.gaussian(0, 4, range(2)).T
    bare = isinstance(problem, Solver)

    def signature(z: complex) -> list[float]:
        if bare:
            response = problem.solve(z, right[:, None])
            size = layout.norms(response)[0]
            sums = [total(layout.comm, left @ response[:, 0]) / size, np.log(size)]
        else:
            # Row by row, so that a change in a small equation shows as well as in a large one.
            rows = sp.csr_array(problem.rows(z))
            size = RowMatrix(layout, abs(rows)) @ np.abs(right)
            size[size == 0] = 1
            local = [left @ (RowMatrix(layout, rows) @ right / size), left @ np.log(size)]
            sums = list(total(layout.comm, np.array(local)) / np.sqrt(layout.size))
        return np.array(sums, complex).view(float).tolist()

    points = layout.comm.bcast(whole.generic(1 if bare else 3, np.random.default_rng(0)))
    return {
        "unknowns": layout.size,
        "region": describe(region),
        "seed": seed,
        "kind": "solver" if bare else "matrix",
        "signature": [whole.near(z, whole.radius / 20, signature)[1] for z in points],
    }


def objection(ours: dict[str, Any], saved: dict[str, Any]) -> str:
    """Why the saved identity is not ours, or nothing if it is."""
    if saved["unknowns"] != ours["unknowns"]:
        return f"is of another problem, with {saved['unknowns']} unknowns, not {ours['unknowns']}"
    if saved["region"] != ours["region"]:
        return "is of another region"
    if saved["seed"] != ours["seed"]:
        return f"was made with seed {saved['seed']}, not {ours['seed']}"
    rounding = 1e-8 if ours["kind"] == "solver" else 1e-12
    if saved["kind"] != ours["kind"] or not np.allclose(
        saved["signature"], ours["signature"], 0, rounding
    ):
        return "is of another problem: T(z) has the same size but other values"
    return ""

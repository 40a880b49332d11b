"""What tells one search from another, on any number of ranks, so that checkpoints never mix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix
from mri.linalg.scaling import extremes
from mri.parallel import on_root, total
from mri.regions import Region, describe
from mri.search.piece import Piece

_NOISE = 1e-7
"""A part of T is measured against itself plus this share of what its rounding errors come from."""


def identify(problem: Any, region: Region, seed: int) -> dict[str, Any]:
    """The identity as JSON data. For a bare solver it costs one solve. Collective."""
    layout, whole = problem.layout, Piece.sampling(region)
    bare = not problem.has_matrix

    def signature(z: complex) -> list[float]:
        if not bare:
            rows = sp.csr_array(problem.rows(z))
            return _project(layout, rows, abs(rows))
        right, left = layout.gaussian(0, 4, range(2)).T
        response = problem.solve(z, right[:, None])
        size = layout.norms(response)[0]
        return _floats([total(layout.comm, left @ response[:, 0]) / size, np.log(size)])

    points = layout.comm.bcast(whole.generic(1 if bare else 3, np.random.default_rng(0)))
    signatures = dict(whole.near(z, whole.radius / 20, signature) for z in points)
    return {
        "unknowns": layout.size,
        "region": describe(region),
        "seed": seed,
        "kind": "solver" if bare else "matrix",
        "signature": list(signatures.values()),
        "details": {} if bare else _details(problem, whole, next(iter(signatures))),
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
    details = saved.get("details", {})
    if not (
        saved["kind"] == ours["kind"]
        and _agree(saved["signature"], ours["signature"], rounding)
        and all(
            _agree(details[k], ours["details"][k], 1e-8) for k in details.keys() & ours["details"]
        )
    ):
        return "is of another problem: T(z) has other values, or its rows are in another order"
    return ""


def _details(problem: Any, whole: Piece, inside: complex) -> dict[str, list[list[float]]]:
    """Signatures of the parts of T, since a stiff part drowns the others in that of the whole.

    They are taken all round the edge, as a delay's term may show on one side only. The key tells
    which parts, so the same T can still be given in another way.
    """
    layout, step = problem.layout, whole.radius / 20
    half, signs = (whole.upper - whole.lower) / 2, np.array([-1, 0, 1])
    steps = half * signs if whole.flat else half.real * signs + 1j * half.imag * signs[:, None]
    edge = whole.region.nearest(whole.center + steps.ravel())
    points = layout.comm.bcast([whole.point(z + np.e / 1e4 * (inside - z)) for z in edge])
    if problem.terms:
        values = on_root(
            layout.comm,
            lambda: np.array([whole.near(z, step, problem.coefficients)[1] for z in points]),
        )
        sizes = np.abs(values).max(axis=0) + 1e-300
        return {
            "terms": [_project(layout, term, abs(term), _NOISE) for term in problem.terms],
            "functions": [_floats(row) for row in [*values / sizes, np.log(sizes)]],
        }
    separated = problem.separated()
    first = sp.csr_array(separated.rest(inside))

    def change(z: complex) -> list[float]:
        rows = sp.csr_array(separated.rest(z))
        difference = rows - first
        return _project(layout, difference, abs(difference) + _NOISE * abs(rows), _NOISE)

    kind = "changes" if separated.fixed is None else "form's changes"
    return {kind: [whole.near(z, step, change)[1] for z in points]}


def _project(
    layout: Layout, rows: sp.csr_array, magnitudes: sp.csr_array, floor: float = 0
) -> list[float]:
    """Row by row, so that a change in a small equation shows as well as in a large one.

    A row below the share `floor` of the largest counts for less, as it may be rounding error.
    """
    right, left = layout.gaussian(0, 4, range(2)).T
    size = RowMatrix(layout, magnitudes) @ np.abs(right)
    size += floor * extremes(layout, size)[1]
    size[size == 0] = 1
    local = [left @ (RowMatrix(layout, rows) @ right / size), left @ np.log(size)]
    return _floats(total(layout.comm, np.array(local)) / np.sqrt(layout.size))


def _floats(numbers: ArrayLike) -> list[float]:
    return np.array(numbers, complex).view(float).tolist()


def _agree(saved: list[Any], ours: list[Any], rounding: float) -> bool:
    return len(saved) == len(ours) and np.allclose(saved, ours, 0, rounding)

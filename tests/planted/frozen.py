"""The problems of frozen.toml, which no change of a generator can alter."""

import tomllib
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import mri
from tests.planted.case import Case
from tests.planted.general import conditioning

PROBLEMS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def case(name):
    given = PROBLEMS[name]
    size, unit, offset = (_numbers(given[key]) for key in ("size", "unit", "offset"))
    rates, slopes, U = (_numbers(given[key]) for key in ("rates", "slopes", "U"))
    V = _numbers(given["V"]) if "V" in given else U.T
    pole = _numbers(given["pole"]) if "pole" in given else None
    values, slots, copies = zip(*given["roots"], strict=True)
    roots, slots = np.repeat(_numbers(list(values)), copies), np.repeat(slots, copies)
    shape, *arguments = given["region"]
    region = getattr(mri, shape)(*map(_numbers, arguments))

    def diagonal(x):
        entries = np.exp(rates * x) * (1 - x * slopes)
        entries = entries.astype(np.result_type(entries, roots, x))
        np.multiply.at(entries, slots, 1.5 * (x - roots))
        entries[0] /= 1 if pole is None else x - pole
        return entries

    def T(z):
        return size * (U @ (sp.diags_array(diagonal(z / unit - offset)) @ V))

    values, allowed = unit * (offset + roots), unit * conditioning(roots, slots, diagonal)
    distances = region.distance(values)
    inside = distances <= 1e-11 * region.size
    return Case(
        mri.Solver(lambda z, b: np.linalg.solve(T(z), b), len(U)) if given.get("solver") else T,
        T,
        region,
        values[inside],
        allowed[inside],
        name,
        np.column_stack([values, allowed])[~inside & (distances < allowed)],
        unit * 2e-15 * (1 + abs(offset)),
        options={"seed": given["seed"]},
    )


def _numbers(item):
    """TOML has no complex numbers, so those are strings."""
    if isinstance(item, list):
        return np.array([_numbers(part) for part in item])
    return complex(item) if isinstance(item, str) else item

"""What the table and the files say about the errors of the discretisation."""

import math
from typing import Any

import mri
from helmholtz_resonator.refinement import Refined
from helmholtz_resonator.solution import Solution

_PRINTED = 10


def columns(found: Solution, region: mri.Interval) -> dict[str, list[Any]]:
    """Each eigenvalue's error, the digits that hold, and whether it is surely in the range."""
    pairs = list(zip(found.result.eigenvalues.real.tolist(), found.errors.tolist(), strict=True))
    start, end = region.a.real, region.b.real
    return {
        "mesh_error": [float(f"{error:.1e}") for _, error in pairs],
        "digits": [holding(z, error) for z, error in pairs],
        "in_range": ["yes" if start + e <= z <= end - e else "maybe" for z, e in pairs],
    }


def holding(z: float, error: float) -> int:
    """How many leading digits of z are good to half a unit of the last."""
    if not error < z:
        return 0
    decimals = math.floor(-math.log10(2 * max(error, 1e-300)))
    return max(0, min(_PRINTED, math.floor(math.log10(z)) + 1 + decimals))


def remarks(found: Solution, region: mri.Interval, hint: bool) -> list[str]:
    """Sentences to go under the table; with `hint`, one on what --accuracy would add."""
    table, lines = columns(found, region), []
    if table["digits"]:
        least, most = min(table["digits"]), max(table["digits"])
        reliable = f"{least} to {most}" if most > least else str(least)
        hold = "holds" if reliable == "1" else "hold"
        domain = "" if found.resonator.built_in else " on the domain that the cells cover"
        lines.append(
            f"The ten digits are those of this mesh. About {reliable} "
            f"{hold} for the continuous problem{domain}: mesh_error estimates the distance to it."
        )
    if hint:
        lines.append(
            "A resonance that this mesh puts just outside the range may belong in it; "
            "--accuracy A looks for those, and refines until the errors are below A."
        )
    return lines


def doubts(found: Solution, region: mri.Interval) -> list[str]:
    """A warning for each resonance whose error straddles an end of the range."""
    inside = zip(found.result.eigenvalues.real, found.errors, strict=True)
    verdicts = columns(found, region)["in_range"]
    return [
        f"the resonance at {z:.10g} ± {error:.1e} is listed, but may lie outside the range"
        for (z, error), verdict in zip(inside, verdicts, strict=True)
        if verdict == "maybe"
    ] + [
        f"a resonance at {z:.10g} ± {estimate.error:.1e} is not listed, but may lie in the range"
        for z, estimate in found.outsiders or []
    ]


def shortfall(refined: Refined, accuracy: float) -> str:
    """Why the accuracy was not reached, and what was."""
    best = refined.best
    errors = f", with errors of up to {best.worst:.1e}" if best.worst else ""
    return (
        f"--accuracy {accuracy:g} was not confirmed: {refined.obstacle}. The results are the best "
        f"so far, from {best.result.unknowns:,} unknowns of degree {best.resonator.degree}{errors}"
    )


def record(refined: Refined, accuracy: float) -> dict[str, Any]:
    """The content of `accuracy.json`."""
    beyond = refined.best.outsiders
    return {
        "accuracy": accuracy,
        "reached": refined.obstacle is None,
        "obstacle": refined.obstacle,
        "maybe_in_range": beyond and [{"re": z, "mesh_error": e.error} for z, e in beyond],
        "levels": refined.history,
    }

"""`--accuracy`: search on finer and finer discretisations until the errors are small enough."""

from dataclasses import dataclass, replace
from typing import Any

import mri
from helmholtz_resonator import ends, levels, limits, solution
from helmholtz_resonator.estimator import Estimator
from helmholtz_resonator.levels import Level
from helmholtz_resonator.model import Resonator
from helmholtz_resonator.solution import Solution
from mri.command import Run

_MOST_LEVELS = 8
_TIGHTEST_TOL = 1e-12
_ROUNDING = 1e-9  # Larger errors that fail to fall do so because a new resonance came in.


@dataclass(frozen=True)
class Refined:
    """The best solution, facts about each level, and why the accuracy was missed, if it was."""

    best: Solution
    history: list[dict[str, Any]]
    obstacle: str | None


def refine(run: Run, region: mri.Interval) -> Refined:
    """Refine as the flags ask. Collective."""
    options = run.options
    level = levels.first(options.wavenumber, region.b.real, options.degree, options.mesh_size)
    history: list[dict[str, Any]] = []
    best: Solution | None = None
    spent = solves = 0

    def affords(factorizations: int) -> bool:
        return options.budget is None or spent + factorizations <= options.budget

    def look_beyond_ends(found: Solution) -> None:
        nonlocal spent
        if found.outsiders is None and affords(ends.FACTORIZATIONS):
            found.outsiders = ends.outsiders(found.resonator, Estimator(found.resonator), region)
            spent += ends.FACTORIZATIONS

    while True:
        last = _search(run, region, level, spent)
        spent += last.result.factorizations
        solves += last.result.solves
        complete = last.result.completeness != "incomplete"
        if complete and last.worst <= options.accuracy:
            look_beyond_ends(last)
        history.append(_facts(last))
        if last.worst:
            where = f" at mesh size {level.mesh_size:g}" * last.resonator.built_in
            run.say(f"  largest estimated error{where}: {last.worst:.1e}")
        reached = last.worst <= options.accuracy
        stalled = best is not None and not reached and best.worst <= last.worst < _ROUNDING
        if best is None or (complete and not stalled):
            best = last

        obstacle = None
        if not complete and affords(1):
            obstacle = f"a search was incomplete: {last.result.reason.rstrip('.')}"
        elif complete and reached and last.outsiders is not None:
            break
        elif reached or not affords(1):
            obstacle = f"--budget {options.budget} is spent"
        elif len(history) == _MOST_LEVELS or stalled:
            obstacle = "the errors have all but stopped falling"
        else:
            room = max(levels.MOST_UNKNOWNS, 4 * history[0]["unknowns"])
            following = run.comm.bcast(_following(last, options.accuracy, room))
            if isinstance(following, Level):
                level = following
                continue
            obstacle = following
        break

    if best.result.completeness != "incomplete":
        look_beyond_ends(best)
    best.result = replace(best.result, factorizations=spent, solves=solves)
    return Refined(best, history, obstacle)


def _search(run: Run, region: mri.Interval, level: Level, spent: int) -> Solution:
    options = run.options
    resonator = Resonator(
        options.wavenumber, level.mesh_size, level.degree, run.comm, mesh_file=options.mesh
    )
    name = f"degree-{level.degree}" + f"-size-{level.mesh_size:g}" * resonator.built_in
    return solution.solve(
        run,
        resonator,
        region,
        tol=min(options.tol, max(_TIGHTEST_TOL, options.accuracy / (10 * region.b.real))),
        budget=options.budget and options.budget - spent,
        checkpoint=options.checkpoint and options.checkpoint / name,
    )


def _following(last: Solution, accuracy: float, room: float) -> Level | str:
    """The next level, or why there is none. Collective."""
    resonator = last.resonator
    level = Level(resonator.degree, resonator.mesh_size)
    room = min(room, limits.safe_unknowns(resonator.comm))
    full = f"much smaller errors would take more than the limit of about {room:,.0f} unknowns"
    if not resonator.built_in:
        if level.degree == limits.MAX_DEGREE:
            return f"degree {level.degree} is the highest, so the mesh must be finer"
        unknowns = resonator.problem.unknowns * (1 + 1 / level.degree) ** 2
        return level._replace(degree=level.degree + 1) if unknowns <= room else full
    estimates = [*last.estimates, *(outsider.estimate for outsider in last.outsiders or [])]
    elements = max(estimate.elements for estimate in estimates)
    walls = max(estimate.walls for estimate in estimates)
    return levels.following(level, elements, walls, accuracy, resonator.wavenumber, room) or full


def _facts(found: Solution) -> dict[str, Any]:
    resonator, result = found.resonator, found.result
    return {
        "degree": resonator.degree,
        "mesh_size": resonator.mesh_size if resonator.built_in else None,
        "unknowns": result.unknowns,
        "found": len(result.eigenvalues),
        "completeness": result.completeness,
        "factorizations": result.factorizations,
        "largest_error": found.worst,
    }

"""The numerical experiment of D. Pradovera, arXiv:2209.13205, section 3."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import mri
from helmholtz_resonator import defaults
from helmholtz_resonator.fields import Array
from helmholtz_resonator.model import Resonator
from mri.parallel import total

REGION = mri.Interval(*defaults.RANGE)
BUDGETS = (20, 40)
GRID = REGION.candidates(501)
"""Where the indicator is evaluated, and so where samples can be taken."""
VALIDATION = GRID[::5]
FIELD_WIDTHS = (2.0, 1.28)


@dataclass(frozen=True)
class Outcome:
    """One greedy run. `errors` are relative, at `VALIDATION`; `poles` are those in `REGION`."""

    fit: mri.Interpolant
    errors: Array
    poles: Array
    residuals: Array


@dataclass(frozen=True)
class Experiment:
    """The runs by budget, ‖u‖ at `VALIDATION`, and this rank's rows of u at `FIELD_WIDTHS`."""

    outcomes: dict[int, Outcome]
    norms: Array
    fields: list[Array]


def perform(resonator: Resonator, show: Callable[[float, str], None]) -> Experiment:
    """Run both budgets and validate them, solving at no point twice. Collective."""
    problem, wave = resonator.problem, resonator.inlet_wave()
    kept: dict[float, Array] = {}

    def norm(rows: Array) -> float:
        return float(np.sqrt(total(resonator.comm, np.vdot(rows, rows).real)))

    def solve(z: float) -> Array:
        if z in kept:
            return kept[z]
        show(problem.factorizations / (max(BUDGETS) + len(VALIDATION)), f"z = {z:.3f}")
        return problem.solve(z, wave).real

    def sample(z: float) -> Array:
        kept[z] = solve(z)
        return kept[z]

    # Greedy samples are nested, so the shorter run is the start of the longer.
    longest = mri.greedy(sample, REGION, max(BUDGETS), candidates=GRID, comm=resonator.comm)
    fits = [longest.truncated(budget) for budget in BUDGETS]
    fields = [sample(float(GRID[np.abs(GRID - z).argmin()])) for z in FIELD_WIDTHS]
    table = []
    for z in VALIDATION.tolist():
        exact = solve(z)
        table.append([norm(exact), *(norm(fit(z) - exact) for fit in fits)])
    norms, *errors = np.transpose(table)

    outcomes = {}
    for budget, fit, error in zip(BUDGETS, fits, errors, strict=True):
        inside = REGION.contains(fit.poles())
        poles, vectors = fit.poles()[inside].real, fit.residues()[inside].real
        residuals = [
            norm(problem.apply(z, w)) / norm(w) for z, w in zip(poles, vectors, strict=True)
        ]
        outcomes[budget] = Outcome(fit, error / norms, poles, np.array(residuals))
    return Experiment(outcomes, norms, fields)


def indicator_examples() -> list[tuple[Array, Array, float]]:
    """For each example of the paper's first figure: z, the indicator and the next point."""
    region, z = mri.Interval(-1, 1), np.linspace(-1, 1, 1000)

    def example(pole: float) -> tuple[Array, Array, float]:
        fit = mri.greedy(lambda z: 1 / (z - pole), region, 3, candidates=10**5, normalization="sum")
        return z, fit.truncated(2).indicator(z), fit.points[2]

    return [example(0.5), example(-2.0)]

"""The resonances of one discretisation, with the errors that it leaves in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import mri
from helmholtz_resonator import fields
from helmholtz_resonator.ends import Outsider
from helmholtz_resonator.estimator import Estimate, Estimator
from helmholtz_resonator.model import Resonator
from mri.command import Run


@dataclass
class Solution:
    """A search's result, and for each eigenvalue its real mode and its estimate.

    `outsiders` is None as long as nobody has looked beyond the ends of the range.
    """

    resonator: Resonator
    result: Any
    modes: list[fields.Array]
    estimates: list[Estimate]
    outsiders: list[Outsider] | None = None

    @property
    def errors(self) -> fields.Array:
        """Each eigenvalue's estimated distance from that of the continuous problem."""
        errors = np.array([estimate.error + abs(estimate.step) for estimate in self.estimates])
        return errors + self.result.errors

    @property
    def worst(self) -> float:
        """The largest error of a resonance that may be in the range."""
        beyond = [outsider.estimate.error for outsider in self.outsiders or []]
        return float(np.max([*self.errors, *beyond], initial=0))


def solve(run: Run, resonator: Resonator, region: mri.Interval, **options: Any) -> Solution:
    """Search, and estimate the errors. `options` override the flags. Collective."""
    ranks = "1 rank" if run.comm.size == 1 else f"{run.comm.size} ranks"
    run.say(
        f"Neck widths from {region.a:g} to {region.b:g} at wavenumber {resonator.wavenumber:g}: "
        f"{resonator.problem.unknowns:,} unknowns of degree {resonator.degree} on {ranks}"
    )
    result = find(run, resonator, region, **options)
    modes = [fields.real_mode(vector, run.comm) for vector in result.eigenvectors.T]
    estimates = list(map(Estimator(resonator), result.eigenvalues.real, modes)) if modes else []
    return Solution(resonator, result, modes, estimates)


def find(run: Run, resonator: Resonator, region: mri.Interval, **options: Any) -> Any:
    """All eigenpairs in the region, counted by inertia where that is valid. Collective."""
    count = "inertia" if resonator.grows else "auto"
    return run.solve(resonator.problem, region, count=count, **options)

"""What a search knows so far: the findings of each piece, and facts that cost factorizations."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mri.check.answers import Answer, Disk, Eigenvalue, Split
from mri.check.reasons import Reason
from mri.parallel import Array
from mri.surrogate import Patch


@dataclass(frozen=True)
class Findings:
    """The gate's answer for a piece. `vectors` has this rank's rows, and a column for each copy."""

    answer: Answer
    vectors: Array
    residuals: Array
    patches: list[Patch]

    @property
    def eigenvalues(self) -> tuple[Eigenvalue, ...]:
        return self.answer.pairs.eigenvalues

    @property
    def was_split(self) -> bool:
        return isinstance(self.answer, Split)

    def columns(self, index: int) -> Array:
        """Return the columns of `vectors` that belong to an eigenvalue."""
        first = sum(e.multiplicity for e in self.eigenvalues[:index])
        return first + np.arange(self.eigenvalues[index].multiplicity)


class Reach(NamedTuple):
    """How much of a half-plane is searched, and why that may not be enough."""

    radius: float
    flaw: Reason | None
    limit: float = 0.0
    """The half-plane is shown to be empty from `radius` out to this distance."""


@dataclass
class Facts:
    """Costly facts, which a checkpoint keeps. Ranks other than 0 have only the last three."""

    inertia: dict[float, int | None] = field(default_factory=dict)
    """The number of negative eigenvalues of T at each point, or None if that could not be had."""
    kernels: list[Disk] = field(default_factory=list)
    zero_is_measured: bool = False
    """Whether the eigenspace at z = 0 has been measured."""
    slope: int | None = None
    """The sign of a Hermitian pencil's definite term, or 0 if T has no such term."""
    counts: dict[str, int] = field(default_factory=dict)
    """By path, the counts of the pieces that were split for holding too many eigenvalues."""
    reach: Reach | None = None
    winding: dict[int, int | None] = field(default_factory=dict)
    """By the number of eigenvalues found, how many more the winding number of det T counts."""
    exact_factors: bool = False
    """Whether inexact factors have failed."""
    scales_from_inverse: bool | None = None
    """Whether T's scales were taken with its inverse. A saved surrogate needs the same choice."""
    scaled_probe: bool = False
    """Whether a small problem's surrogate has its probe divided by the scales, as in format 3."""

    def forget_region(self) -> None:
        """Keep only what holds for the problem in any region."""
        self.counts, self.reach, self.winding, self.slope = {}, None, {}, None

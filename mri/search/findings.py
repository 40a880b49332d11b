"""What the search of one piece yields, and the ways in which it can stop short."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mri.parallel import Array
from mri.result import Rejected
from mri.surrogate import Patch

OUTSIDE = "outside the region"
SINGULAR = "T(z) seems singular for every z, or too ill-conditioned for double precision"


class Unresolved(Exception):
    """This piece gave no trustworthy answer, but its halves may."""


class Rough(Unresolved):
    """No rational function fits the samples."""

    def __init__(self, z: complex) -> None:
        super().__init__(
            f"no answer could be trusted near z = {z:.6g}: T may have a branch cut, a kink or "
            "infinitely many eigenvalues there, not be analytic, or lose its digits to rounding"
        )


class Stuck(Exception):
    """Neither this piece nor its halves can give a complete answer, but other pieces may."""


class Hopeless(Stuck):
    """No further work can complete the search."""


class OutOfBudget(Hopeless):
    """The budget of factorizations is spent."""


class Eigenvalue(NamedTuple):
    """An eigenvalue with its algebraic multiplicity and estimated error."""

    value: complex
    multiplicity: int
    error: float


class Verdict(NamedTuple):
    """How the search of a piece ended: with no `flaw`, it holds no other eigenvalue."""

    flaw: str = ""
    split: bool = False
    hopeless: bool = False
    rough: bool = False
    counted: bool = False

    @classmethod
    def of(cls, error: Exception) -> "Verdict":
        stuck, hopeless, rough = (isinstance(error, kind) for kind in (Stuck, Hopeless, Rough))
        return cls(str(error), not stuck, hopeless, rough)


@dataclass(frozen=True)
class Findings:
    """The verified pairs of a piece. `vectors` has this rank's rows, a column for each copy."""

    eigenvalues: list[Eigenvalue]
    vectors: Array
    residuals: Array
    rejected: list[Rejected]
    patches: list[Patch]
    verdict: Verdict

    @classmethod
    def nothing(cls, verdict: Verdict, rows: int) -> "Findings":
        return cls([], np.zeros((rows, 0)), np.zeros(0), [], [], verdict)

    @property
    def values(self) -> Array:
        """The eigenvalues, repeated by multiplicity."""
        return np.array([e.value for e in self.eigenvalues for _ in range(e.multiplicity)], complex)

    def columns(self, indices: Sequence[int]) -> list[int]:
        """The columns of `vectors` that belong to these eigenvalues."""
        starts = np.cumsum([0, *(e.multiplicity for e in self.eigenvalues)])
        return [column for i in indices for column in range(starts[i], starts[i + 1])]

    def rank(self, index: int) -> int:
        """How many distinct vectors an eigenvalue has. Only for vectors that are not spread."""
        if self.eigenvalues[index].multiplicity == 1:
            return 1
        return np.unique(self.vectors[:, self.columns([index])], axis=1).shape[1]

    def select(self, indices: Sequence[int]) -> "Findings":
        """With only these eigenvalues, in this order."""
        columns = self.columns(indices)
        return replace(
            self,
            eigenvalues=[self.eigenvalues[i] for i in indices],
            vectors=self.vectors[:, columns],
            residuals=self.residuals[columns],
        )

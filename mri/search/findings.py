"""What the search of one piece yields, and the ways in which it can stop short."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mri.errors import IterationError, SingularError
from mri.parallel import Array
from mri.surrogate import Patch, Rejected

OUTSIDE = "outside the region"
SINGULAR = "T(z) seems singular for every z, or too ill-conditioned for double precision"


def crowded(copies: int, place: complex) -> str:
    """The flaw of a multiplicity beyond the number of probes."""
    return f"over {copies} eigenvalues coincide at z = {place:.6g}; keep it out of the region"


class Unresolved(Exception):
    """This piece gave no trustworthy answer, but its halves may."""


class Rough(Unresolved):
    """No rational function fits T, or its inverse, near `place`."""

    def __init__(self, place: complex, what: str = "T") -> None:
        super().__init__(
            f"no rational function fits {what} near z = {place:.6g}, as at a branch cut, a kink "
            "or infinitely many eigenvalues; keep that point out of the region"
        )
        self.place = place


class Stuck(Exception):
    """Neither this piece nor its halves can give a complete answer, but other pieces may."""


class Hopeless(Exception):
    """No further work can complete the search."""


class OutOfBudget(Hopeless):
    """The budget of factorizations is spent."""


FAILURES = (Unresolved, Stuck, Hopeless, IterationError, SingularError, np.linalg.LinAlgError)
"""All that ends a piece with a `Verdict` in place of an error."""


class Eigenvalue(NamedTuple):
    """`error` estimates how far from `value` each of its `multiplicity` copies may be."""

    value: complex
    multiplicity: int
    error: float
    defective: bool = False


class Verdict(NamedTuple):
    """How the search of a piece ended. With no `flaw`, `evidence` shows that nothing is missing.

    That is "inertia", "winding", "model" (a segment of a model of T) or "probes".
    """

    flaw: str = ""
    split: bool = False
    hopeless: bool = False
    evidence: str = ""
    place: complex | None = None
    """Where T is rough, if that is the flaw."""
    poles: bool = False
    """Whether T has poles in the piece."""

    @classmethod
    def of(cls, error: Exception) -> "Verdict":
        hopeless = isinstance(error, Hopeless | IterationError)
        stuck = hopeless or isinstance(error, Stuck)
        cause = "a dense computation broke down: " * isinstance(error, np.linalg.LinAlgError)
        return cls(cause + str(error), not stuck, hopeless, place=getattr(error, "place", None))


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

    def columns(self, index: int) -> range:
        """The columns of `vectors` that belong to an eigenvalue."""
        first = sum(e.multiplicity for e in self.eigenvalues[:index])
        return range(first, first + self.eigenvalues[index].multiplicity)

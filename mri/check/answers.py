"""What the gate says of a piece, and of the whole region. Only `check` makes these."""

from enum import Enum
from typing import NamedTuple

from mri.check.reasons import Reason


class Eigenvalue(NamedTuple):
    """`error` estimates how far from `value` each of its `multiplicity` copies may be."""

    value: complex
    multiplicity: int
    error: float
    defective: bool = False


class Pairs(NamedTuple):
    """Eigenvalues that have passed, and the values that were seen just outside the region.

    The vectors stay on their ranks, in a `Store`, under the `keys`.
    """

    eigenvalues: tuple[Eigenvalue, ...] = ()
    keys: tuple[int, ...] = ()
    outside: tuple[complex, ...] = ()


class Evidence(Enum):
    """What shows that a piece has no further eigenvalue."""

    INERTIA = "inertia"
    WINDING = "winding"
    MODEL = "model"
    """A small model has no further zero on a segment, where Rouché's theorem does not apply."""
    PROBES = "probes"
    """Any test by random vectors: see `probes`, `definite` and `prediction`."""


class Exclusion(Enum):
    """Why the evidence does not cover a disk."""

    KERNEL = "kernel"
    POLE = "pole"
    BRANCH_POINT = "branch point"
    ROUGH = "rough"
    WINDOW = "window"
    """The disk is searched afterwards, as a small piece of its own."""


class Disk(NamedTuple):
    center: complex
    radius: float
    why: Exclusion
    nullity: int = 0
    """For a kernel, the number of null vectors that were checked."""


class Accepted(NamedTuple):
    """These are all the eigenpairs of the piece, outside the `disks`."""

    pairs: Pairs
    evidence: Evidence
    disks: tuple[Disk, ...] = ()
    has_poles: bool = False


class Improve(NamedTuple):
    """What the finder must do better before it asks again."""

    points: tuple[complex, ...] = ()
    """Where the probes' residuals are too large."""
    values: tuple[complex, ...] = ()
    """The eigenvalues that are not accurate enough."""
    probes: int = 0
    """How many probes the evidence needs."""
    candidates: bool = False
    """Whether the surrogate has poles that are not among the candidates."""


class Split(NamedTuple):
    """The halves of the piece may do better. The pairs hold even so."""

    reason: Reason
    pairs: Pairs = Pairs()


class GiveUp(NamedTuple):
    """The piece stays incomplete. If that is `final`, no other piece is worth a search."""

    reason: Reason
    pairs: Pairs = Pairs()
    final: bool = False


Answer = Accepted | Split | GiveUp


class Verdict(NamedTuple):
    """As `Result.completeness` and `Result.reason`."""

    completeness: str
    reason: str

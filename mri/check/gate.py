"""The one gate: what a piece must pass before its eigenpairs are reported as all that it has.

1. Pairs. T itself is applied to each vector that will be returned. The residual must be small
   beside T's size at that eigenvalue (`is_null`).
2. Errors. Each value must be within the tolerance, or as good as T's own rounding errors allow.
   Values whose errors overlap are one multiple eigenvalue (`overlap`). A value is in the region
   unless its error says otherwise (`belongs`).
3. Vectors. Those of one eigenvalue must be independent, and it is defective if they are too few
   (`are_independent`).
4. Count. Inertia, a winding number or random probes must show that nothing is missing.
5. Disks. Where that evidence cannot see, as beside a pole or a kernel, a disk is left out. It is
   searched on its own, or else stated in the verdict.

These rules are the same for every finder. What differs is how T can be measured:

- `dense`: a small T, through a tested model of all its entries;
- `projected`: a large T, through the residuals of a surrogate on a given basis;
- `interpolated`: a T that is known by its solves, through fresh samples.

Each takes T and arrays, computes what it states, and ends in `answer`. `verdict` then joins the
pieces' answers. The constants are in `tolerances`.
"""

from collections.abc import Iterable

import numpy as np

from mri.check.answers import Accepted, Answer, Disk, Eigenvalue, Evidence, GiveUp, Pairs, Split
from mri.check.reasons import Cause, Hopeless, Reason, Trouble, Unresolved
from mri.check.tolerances import SAME
from mri.errors import IterationError, SingularError
from mri.parallel import Array
from mri.search.piece import Piece

FAILURES = (Trouble, IterationError, SingularError, np.linalg.LinAlgError)
"""All that ends a piece with an answer in place of an error."""

_SEAM = 1e-7
"""Neighbouring pieces both take an eigenvalue within this share of their radius of the seam."""


def is_null(residual: Array, size: float, noise: float, shift: Array, tol: float) -> bool:
    """Whether unit vectors with these residuals are eigenvectors.

    T's rows have the `size` at the eigenvalue, and its errors explain a residual of `noise`.
    T times each vector changes by `shift` over the distance to which the value can be known.
    """
    return bool(np.all(residual <= tol * size + noise + 3 * shift))


@np.errstate(over="ignore")
def overlap(values: Array, reaches: Array) -> Array:
    """Which two values may be one eigenvalue, if each may be so far from the true one."""
    distances = np.abs(values[:, None] - values)
    return distances <= reaches[:, None] + reaches + SAME * np.abs(values)


def belongs(piece: Piece, value: complex, reach: float, tol: float) -> bool:
    """Whether a piece reports a value that may be so far from the true one."""
    slack = max(reach, piece.accuracy(value, tol))
    return bool(piece.region.distance(value) <= slack and is_near(piece, value, slack))


def is_near(piece: Piece, value: complex, reach: float) -> bool:
    """Whether the value is in the piece or on a seam, or within `reach` of that."""
    return bool(piece.distance(value) <= reach + _SEAM * piece.radius)


def are_independent(gramian: Array) -> bool:
    """Whether unit vectors with this Gramian are near enough to orthonormal."""
    return bool(np.isfinite(gramian).all() and np.linalg.eigvalsh(gramian)[0] > 0.5)


def pairs(found: Iterable[tuple[Eigenvalue, int]], outside: Iterable[complex] = ()) -> Pairs:
    """Eigenvalues that have passed, each with the key of its vectors."""
    found = list(found)
    eigenvalues, keys = tuple(e for e, _ in found), tuple(key for _, key in found)
    return Pairs(eigenvalues, keys, tuple(map(complex, outside)))


def answer(
    found: Pairs,
    evidence: Evidence,
    flaw: Trouble | None = None,
    disks: Iterable[Disk] = (),
    has_poles: bool = False,
) -> Answer:
    """The pairs are all, by the evidence, unless there is a flaw."""
    if flaw is not None:
        return refuse(flaw, found)
    return Accepted(found, evidence, tuple(disks), has_poles)


def refuse(error: Exception, found: Pairs | None = None) -> Split | GiveUp:
    """The answer for a piece that one of the `FAILURES` has ended, with any pairs that passed."""
    found = found or Pairs()
    if isinstance(error, IterationError):
        return GiveUp(Cause.PRECONDITIONER.at(detail=error), found, final=True)
    if isinstance(error, Trouble) and not isinstance(error, Unresolved):
        return GiveUp(error.reason, found, final=isinstance(error, Hopeless))
    return Split(reason_of(error), found)


def reason_of(error: Exception) -> Reason:
    if isinstance(error, Trouble):
        return error.reason
    cause = Cause.BREAKDOWN if isinstance(error, np.linalg.LinAlgError) else Cause.SINGULAR
    return cause.at(detail=error)

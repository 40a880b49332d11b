"""The gate: what a piece must pass before its eigenpairs are reported as all that it has.

1. Pairs. T is applied to each vector that will be returned, and must annihilate it (`is_null`).
2. Errors. Each value must be within the tolerance, or as good as T's own rounding errors allow.
   Its *reach* is how far it may be from the true one. Values within reach of each other are one
   multiple eigenvalue (`overlap`), and one within reach of the region is in it (`belongs`).
3. Vectors. Those of one eigenvalue must be independent (`are_independent`).
4. Count. Inertia or a winding number ("counted"), or else random probes, fresh solves or a model
   of T ("probable"), must show that nothing is missing.
5. Disks. Where that evidence cannot see, as beside a pole or a kernel, a disk is left out. It is
   searched on its own, as a *window*, or else stated in the verdict.

`dense` applies these rules to a small T, `projected` to a large one, and `interpolated` to one that
is known by its solves. Each ends in `answer`, and `verdict` joins the pieces' answers. A *flaw* is
a reason to withhold acceptance. docs/verdict.md gives the argument, and `tolerances` the constants.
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
_INDEPENDENT = 0.5
"""Vectors are made orthonormal, so a Gramian with a lower eigenvalue shows a repeated one."""


def is_null(residual: Array, size: float, noise: float, shift: Array, tol: float) -> bool:
    """Whether unit vectors with these residuals are eigenvectors, by their backward error.

    `size` is that of T's rows at the eigenvalue, and `noise` the residual that T's errors explain.
    `shift` is ‖T′x‖ times the uncertainty of the value. Its factor 3 is an empirical margin.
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
    return bool(np.isfinite(gramian).all() and np.linalg.eigvalsh(gramian)[0] > _INDEPENDENT)


def pairs(found: Iterable[tuple[Eigenvalue, int]], outside: Iterable[complex] = ()) -> Pairs:
    """Collect the eigenvalues that have passed, each with the key of its vectors."""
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
    """Accept the pairs as all that the piece has, unless there is a flaw."""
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

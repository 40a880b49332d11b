"""Why a piece of the region could not be finished. Code reads the cause, and users the words."""

from enum import Enum
from typing import Any, NamedTuple

_SINGULAR = "T(z) seems singular for every z, or too ill-conditioned for double precision"
_BLUR = "rounding errors in T blur {copies} eigenvalues within {radius:.0e} of z = {z:.8g}"


class Cause(Enum):
    """Each value is the pattern of the message, in which z is the place."""

    BUDGET = "the budget of {budget} ran out"
    ROUGH = (
        "no rational function fits {what} near z = {z:.6g}, as at a branch cut, a kink or "
        "infinitely many eigenvalues; keep that point out of the region"
    )
    CUT = "T jumps at z = {z:.6g}, as across a branch cut; keep that cut out of the region"
    NOT_ANALYTIC = (
        "T is not analytic at z = {z:.6g}: does it use abs(z), z.real, z.imag or a conjugate?"
    )
    NOT_FINITE = "T overflows or is not defined: {detail}"
    UNEVEN = (
        "the size of {what} changes too quickly near z = {z:.6g}; divide T by what makes it grow"
    )
    SINGULAR = _SINGULAR + ": {detail}"
    SINGULAR_ZONE = (
        "T is singular to within its rounding errors round z = {z:.6g}, so its eigenvalues there "
        "are not defined; rescale or reformulate it, or leave that zone out"
    )
    BLURRED = _BLUR + "; they are too ill-conditioned for double precision"
    BLURRED_EDGE = _BLUR + ", which may all be outside the region; move its edge"
    MULTIPLICITY = "noise in T hides how many eigenvalues lie at z = {z:.8g}"
    NOT_CONVERGED = "the eigenvalue near z = {z:.8g} does not converge"
    MODEL = "no model of T is accurate near z = {z:.8g}"
    POLE = (
        "an eigenvalue cannot be told from the pole of T at z = {z:.8g}; multiply T by that "
        "pole's factor, or give it as a Split"
    )
    TOO_MANY = "too many eigenvalues lie near z = {z:.6g}"
    COINCIDENT = "over {copies} eigenvalues coincide at z = {z:.6g}; keep it out of the region"
    KERNEL = (
        "rounding errors spread a huge eigenspace at z = {z:.6g} over the points round it; widen "
        "the region, or keep it well away from there"
    )
    COUNT = "{method} counts {number} eigenvalues near z = {z:.6g}, but {found} were found"
    UNBOUNDED = (
        "far out in the half-plane det T does not settle: it may hold infinitely many "
        "eigenvalues, or T may overflow there; search a Rectangle"
    )
    CROWDED_EDGE = (
        "hundreds of eigenvalues lie along the half-plane's edge, out to about {radius:.1e}, as "
        "with light damping; search a Rectangle round those that matter"
    )
    PRECONDITIONER = "{detail}"
    NOISY_SOLVER = (
        "near z = {z:.6g} solves have a relative error of {error:.0e}, which could hide an "
        "eigenvalue; tighten the solver's tolerance, unless T is too ill-conditioned for that"
    )
    BREAKDOWN = "a dense computation broke down: {detail}"
    FAILED = "the search failed: {detail}"
    EARLIER = "an earlier release gave up here: {detail}"

    def at(self, place: complex | None = None, **details: Any) -> "Reason":
        return Reason(self, place, self.value.format(z=place, **details))


class Reason(NamedTuple):
    cause: Cause
    place: complex | None
    words: str

    def __str__(self) -> str:
        return self.words


class Trouble(Exception):
    """Ends the search of a piece. `gate.refuse` makes an answer of it."""

    @property
    def reason(self) -> Reason:
        return self.args[0]


class Unresolved(Trouble):
    """This piece gave no trustworthy answer, but its halves may."""


class Stuck(Trouble):
    """Neither this piece nor its halves can give a complete answer, but other pieces may."""


class Hopeless(Trouble):
    """No further work can complete the search."""


class OutOfBudget(Hopeless):
    """The budget of factorizations is spent."""

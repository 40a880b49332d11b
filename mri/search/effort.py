"""What the direct route is asked for, which differs between a problem and a projection of one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Effort(NamedTuple):
    """How closely to look."""

    prediction: float = 1e-8
    """Residues are of order 1 in the gauge, so a pole that a fit lacks shows far above this."""
    refine: bool = True
    """Whether to go on from the poles to verified eigenvalues."""
    slack: float = 0.0
    """How far outside the region an eigenvalue is still kept."""
    blur: Callable[[complex], float] | None = None
    """See `Zoom.blur`; for a T that has other errors than rounding."""
    is_pole_of_t: Callable[[complex], bool] = lambda z: False
    """Where errors in T's terms make false zeros."""
    is_ghost: Callable[[complex, float], bool] | None = None
    """Whether a faint pole, at this distance from the next, is one that only a projection has."""
    poles: int = 0
    """About how many poles a fit of the whole region needs, if that is known."""
    analytic: bool = False
    """Whether T is known to have no kink."""
    lenient: bool = False
    """Whether a fit may be provisional, since a count will follow."""
    checks: Sequence[complex] = ()
    """Points beside the poles of T, where an eigenvalue too faint for a fit shows."""

"""A periodic or Bloch condition, as users state it."""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.parallel import Array
from mri.problems.protocol import as_complex


@dataclass(frozen=True, eq=False)
class Periodic:
    """The condition u(x + shift) = phase · u(x) on two opposite sides, for `Form`.

    Parameters
    ----------
    shift
        The vector that takes one side to the other. The mesh must match there.
    phase
        A number; for a Bloch wave exp(i k · shift). A complex `dolfinx.fem.Constant` may stand for
        it on either build, so that one `Form` serves every k.

    Examples
    --------
    >>> sides = [mri.Periodic((1, 0), phase=np.exp(0.3j)), mri.Periodic((0, 1))]
    """

    shift: Any
    phase: Any = 1

    def __post_init__(self) -> None:
        shift = as_complex(self.shift)
        if (
            shift is None
            or np.iscomplexobj(shift)
            or shift.ndim > 1
            or shift.size > 3
            or not (np.isfinite(shift).all() and shift.any())
        ):
            raise InputError(
                f"Periodic: shift must be 1 to 3 real coordinates, not all zero: {self.shift!r}"
            )
        _ = self.factor

    @property
    def vector(self) -> Array:
        """The shift, with three coordinates."""
        shift = np.array(as_complex(self.shift), float, ndmin=1)
        return np.pad(shift, (0, 3 - len(shift)))

    @property
    def factor(self) -> complex:
        """The phase's present value."""
        value = getattr(self.phase, "value", self.phase)
        # UFL would convert an expression to its present value, which would then never change.
        number = None if type(value).__module__.startswith("ufl") else as_complex(value)
        if number is None or number.size != 1 or not (cmath.isfinite(z := number.item()) and z):
            raise InputError(
                f"Periodic: phase must be a number other than 0, or a Constant: {value!r}"
            )
        return complex(z)

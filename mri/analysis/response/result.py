"""The outcome of `mri.response`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.io import results
from mri.parallel import Array, Comm
from mri.problems.protocol import as_complex

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """A frequency response. Its arrays are the same on all ranks.

    Attributes
    ----------
    points
        As they were given.
    values
        outputsᵀ T(z)⁻¹ load, as [point, output, load]. A single vector has no axis. It is NaN where
        T is singular, and where the budget ran out before there was any value.
    residuals
        At each point the largest ‖v − T(z)u‖ / ‖v‖ among the loads v. For a `Solver` it is the
        estimated relative error, which is 0 at a sample.
    flagged
        Which points missed the tolerance, or lie on a resonance.
    summary
        The verdict in words.
    factorizations, solves
        How many factorizations the call made, and for how many right-hand sides it solved.
    """

    points: Array
    values: Array
    residuals: Array
    flagged: Array
    summary: str
    factorizations: int
    solves: int
    comm: Comm
    _solution: Callable[[complex], Array] = field(repr=False)
    _shape: tuple[int, int] = field(repr=False)
    """The numbers of outputs and of loads."""

    def __post_init__(self) -> None:
        for array in (self.points, self.values, self.residuals, self.flagged):
            array.setflags(write=False)

    @property
    def converged(self) -> bool:
        """Whether no point is flagged."""
        return not self.flagged.any()

    def solution(self, z: complex) -> Array:
        """This rank's rows of T(z)⁻¹ load, which `Form.function` accepts.

        Parameters
        ----------
        z
            At one of the `points` this needs no solve and no communication. Any other number
            costs a factorization of the problem as it is now, and is collective.
        """
        if (number := as_complex(z)) is None or number.ndim or not np.isfinite(number):
            raise InputError(f"z must be one finite number: {z!r}")
        return self._solution(complex(number) if number.imag else float(number.real))

    def plot(self, variable: str = "z") -> Any:
        """A matplotlib figure of the magnitude and the phase.

        Parameters
        ----------
        variable
            The name of z on the axis.
        """
        from mri.plots import bode

        return bode(self.points, self.values.reshape(-1, *self._shape), self.flagged, variable)

    def save(self, path: str | Path) -> None:
        """Write the arrays and the summary as one .npz file, for `numpy.load`. Collective."""
        names = "points", "values", "residuals", "flagged", "summary"
        arrays = {name: np.asarray(getattr(self, name)) for name in names}
        results.write(
            self.comm, Path(path), arrays | {"kind": np.array("response")}, FORMAT_VERSION
        )

    def __repr__(self) -> str:
        return self.summary

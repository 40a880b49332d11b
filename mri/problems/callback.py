"""A problem known only through a function that solves with T(z)."""

from collections.abc import Callable

import numpy as np

from mri.errors import InputError, SingularError
from mri.linalg.layout import Layout
from mri.linalg.rows import common_type, narrowed
from mri.parallel import SERIAL, Array, Comm, together
from mri.problems.protocol import call, require_finite


class Solver:
    """A problem with no matrix: `solve(z, rhs)` returns T(z)⁻¹ rhs. Collective.

    Parameters
    ----------
    solve
        Gets a two-dimensional `rhs` and returns an array of its shape. Where T(z) is singular
        it may raise `numpy.linalg.LinAlgError`, or return NaN or infinity.
    size
        The number of rows that this rank holds.
    comm
        The communicator over which the rows are spread, if they are.
    """

    def __init__(
        self, solve: Callable[[complex, Array], Array], size: int, comm: Comm | None = None
    ) -> None:
        if not callable(solve) or not isinstance(size, int | np.integer) or size < 0:
            raise InputError("Solver needs a function solve(z, rhs) and a number of rows")
        self._solve = solve
        self.layout = Layout.of(SERIAL if comm is None else comm, int(size))
        if self.layout.size == 0:
            raise InputError("Solver needs at least one row")

    def solve(self, z: complex, rhs: Array) -> Array:
        """T(z)⁻¹ rhs, checked for its shape and for NaN. Collective."""
        comm = self.layout.comm
        return common_type(comm, together(comm, lambda: self._checked(z, rhs)))

    def _checked(self, z: complex, rhs: Array) -> Array:
        try:
            solution = np.array(call(lambda z: self._solve(z, rhs.copy()), z))
        except (np.linalg.LinAlgError, RuntimeError) as error:
            # SuperLU reports a singular matrix with a plain RuntimeError.
            if isinstance(error, RuntimeError) and "singular" not in str(error):
                raise
            raise SingularError(f"T(z) is singular at z = {z}") from error
        if solution.shape == rhs.shape[:1] and rhs.shape[1] == 1:
            solution = solution[:, None]
        if solution.shape != rhs.shape or solution.dtype.kind not in "iufc":
            raise InputError(
                f"the solver must return numbers in the shape {rhs.shape} of its right-hand side, "
                f"but at z = {z} returned {solution.dtype} in the shape {solution.shape}"
            )
        require_finite(solution, z)
        return narrowed(solution)

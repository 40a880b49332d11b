"""A problem known only through a function that solves with T(z)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mri.errors import InputError, SingularError
from mri.linalg.layout import Layout
from mri.linalg.rows import common_type, narrowed
from mri.parallel import SERIAL, Array, Comm, together
from mri.problems.protocol import Problem, call, require_finite


class Solver(Problem):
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
    apply
        `apply(z, x)` returns T(z)x for a two-dimensional x. With it, checking an eigenpair of a
        large problem needs no solve.

    Examples
    --------
    >>> diagonal = np.arange(1.0, 101.0)[:, None]
    >>> problem = mri.Solver(lambda z, rhs: rhs / (diagonal - z), 100)
    >>> mri.solve(problem, mri.Interval(2.5, 4.5)).eigenvalues.round(6)
    array([3., 4.])
    """

    has_matrix = False

    def __init__(
        self,
        solve: Callable[[complex, Array], Array],
        size: int,
        comm: Comm | None = None,
        apply: Callable[[complex, Array], Array] | None = None,
    ) -> None:
        if not callable(solve) or not isinstance(size, int | np.integer) or size < 0:
            raise InputError("Solver needs a function solve(z, rhs) and a number of rows")
        if not (apply is None or callable(apply)):
            raise InputError("Solver's apply must be a function apply(z, x), or None")
        self._solve, self._apply, self.applies = solve, apply, apply is not None
        self.layout = Layout.of(SERIAL if comm is None else comm, int(size))
        if self.layout.size == 0:
            raise InputError("Solver needs at least one row")

    def solve(self, z: complex, rhs: Array) -> Array:
        """T(z)⁻¹ rhs, checked for its shape and for NaN. Collective."""
        return self._call(self._solve, "the solver", z, rhs)

    def apply(self, z: complex, x: Array) -> Array:
        """T(z) x, if `apply` was given. Collective."""
        if self._apply is None:
            raise InputError("this Solver was given no apply(z, x)")
        return self._call(self._apply, "apply", z, x)

    def _call(self, function: Callable[..., Any], name: str, z: complex, block: Array) -> Array:
        comm = self.layout.comm
        return common_type(comm, together(comm, lambda: self._checked(function, name, z, block)))

    @staticmethod
    def _checked(function: Callable[..., Any], name: str, z: complex, rhs: Array) -> Array:
        try:
            solution = np.array(call(lambda z: function(z, rhs.copy()), z))
        except (np.linalg.LinAlgError, RuntimeError) as error:
            # SuperLU reports a singular matrix with a plain RuntimeError.
            if isinstance(error, RuntimeError) and "singular" not in str(error):
                raise
            raise SingularError(f"T(z) is singular at z = {z}") from error
        if solution.shape == rhs.shape[:1] and rhs.shape[1] == 1:
            solution = solution[:, None]
        if solution.shape != rhs.shape or solution.dtype.kind not in "iufc":
            raise InputError(
                f"{name} must return numbers in the shape {rhs.shape} of the block that it gets, "
                f"but at z = {z} returned {solution.dtype} in the shape {solution.shape}"
            )
        require_finite(solution, z)
        return narrowed(solution)

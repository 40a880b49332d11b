"""A problem given as a plain function z -> matrix."""

from collections.abc import Callable
from typing import Any, TypeVar

from mri.errors import NotFiniteError
from mri.linalg.rows import Rows, common_type, stored
from mri.parallel import Comm, together
from mri.problems.lowrank import is_low_rank, template
from mri.problems.protocol import Problem, call, is_petsc, layout_of, local_rows, require_finite

T = TypeVar("T")


def at_float_or_complex(evaluate: Callable[[complex], T], z: complex) -> T:
    """NumPy's sqrt and log of a negative float are NaN; the user means the complex ones."""
    try:
        return evaluate(z)
    except NotFiniteError as error:
        if isinstance(z, complex):
            raise
        try:
            return evaluate(complex(z))
        except Exception:
            raise error from None


class MatrixFunction(Problem):
    """Adapts `function`, which is called at `z` to learn the size. All is collective."""

    def __init__(self, function: Callable[[complex], Any], z: complex, comm: Comm | None) -> None:
        self._function = function
        first = call(function, z) if comm is None else together(comm, lambda: call(function, z))
        self._petsc_comm = first.getComm() if is_petsc(first) else None
        self._first = first if is_petsc(first) else None  # Keeps that communicator alive.
        self.single = str(getattr(first, "dtype", "")) in ("float32", "complex64")
        self.low_rank = is_low_rank(first)
        """If so, only a `Combination` can evaluate the function."""
        self.layout = layout_of(template(first), comm, f"T(z) at z = {z}")

    def rows(self, z: complex) -> Rows:
        comm = self.layout.comm
        rows = at_float_or_complex(lambda z: together(comm, lambda: self._evaluate(z)), z)
        if self._petsc_comm is not None and comm.size > 1:
            from petsc4py import PETSc

            # petsc4py defers the destruction of parallel objects until it is told to.
            PETSc.garbage_cleanup(self._petsc_comm)
        return common_type(comm, rows)

    def _evaluate(self, z: complex) -> Rows:
        rows = local_rows(call(self._function, z), self.layout, f"T(z) at z = {z}")
        require_finite(stored(rows), z)
        return rows

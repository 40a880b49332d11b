"""Loads and outputs, from whatever users give to this rank's rows of a block of columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, NotFiniteError
from mri.linalg.rows import common_type, narrowed
from mri.parallel import Array, together
from mri.problems.protocol import Problem, as_complex, call


class Expanded(NamedTuple):
    """The block at the j-th point is `basis` @ `coordinates[j]`. The basis is orthonormal."""

    basis: Array
    coordinates: Array


class Vectors:
    """A block of columns that may depend on z. All is collective.

    `first` is a point at which to learn its shape. Outputs act on solutions, so a periodic
    condition changes them in another way than it changes loads.
    """

    def __init__(
        self, problem: Problem, given: Any, name: str, first: complex, are_outputs: bool = False
    ) -> None:
        self._plain, self._layout, self._name = problem.plain, problem.plain.layout, name
        self._are_outputs, self._padding = are_outputs, problem.layout.local - self._layout.local
        self._function: Callable[[complex], Array]
        if callable(given) and not _is_form(given):
            comm, self.varies = self._layout.comm, True
            self._function = lambda z: self._parse(together(comm, lambda: _called(given, z)))[0](z)
        else:
            self._function, self.varies = self._parse(given)
        self._shape: tuple[int, ...] | None = None
        self._first = self._evaluate(first)
        self.width, self.is_single = self._first.shape[1], self._shape == ()
        if not (self.varies or self._layout.comm.allreduce(int(self._first.any()))):
            raise InputError(f"{name} is zero, or acts only where the boundary conditions hold")

    def at(self, z: complex) -> Array:
        """With zeros on the rows of a low-rank problem's border."""
        return self._evaluate(z) if self.varies else self._first

    def expand(self, points: Array, accuracy: float, most: float = np.inf) -> Expanded | None:
        """Each column at each point, to this relative accuracy. None if the rank exceeds `most`."""
        layout, basis, found = self._layout, self._first[:, :0], []
        for z in points.tolist() if self.varies else [0.0]:
            block = self.at(z)
            sizes = layout.safe_norms(block)
            rest = block / np.where(sizes > 0, sizes, 1)
            while True:
                rest = rest - basis @ layout.inner(basis, rest)
                norms = layout.comm.bcast(layout.norms(rest))
                if norms.max() <= accuracy:
                    break
                if basis.shape[1] >= most:
                    return None
                new = rest[:, [norms.argmax()]]
                new = new - basis @ layout.inner(basis, new)
                basis = np.hstack([basis, new / layout.norms(new)])
            found.append(layout.inner(basis, block))
        coordinates = np.array([np.pad(c, [(0, basis.shape[1] - len(c)), (0, 0)]) for c in found])
        return Expanded(basis, np.broadcast_to(coordinates, (len(points), *coordinates.shape[1:])))

    def _evaluate(self, z: complex) -> Array:
        block, comm = self._function(z), self._layout.comm
        name = f"{self._name} at z = {z}" if self.varies else self._name
        shapes = set(comm.allgather(block.shape[1:]))
        if len(shapes) > 1 or self._shape not in (None, *shapes):
            raise InputError(f"{name} must have equally many columns at all points, on all ranks")
        if comm.allreduce(int(not np.isfinite(block).all())):
            raise InputError(f"{name} holds NaN or infinity")
        sizes = self._layout.safe_norms(block if block.ndim == 2 else block[:, None])
        if np.any(np.abs(np.log10(sizes[sizes > 0])) > 140):  # Their squares would be lost.
            raise InputError(f"{name} must have a length between 1e-140 and 1e140: rescale it")
        self._shape = block.shape[1:]
        block = common_type(comm, narrowed(block if block.ndim == 2 else block[:, None]))
        if self._are_outputs:
            block = self._plain.restricted(block.conj(), adjoint=True).conj()
        else:
            block = self._plain.restricted(block)
        return np.pad(block, [(0, self._padding), (0, 0)])

    def _parse(self, given: Any) -> tuple[Callable[[complex], Array], bool]:
        """What gives this rank's rows at z, and whether they depend on z."""
        listed = isinstance(given, list | tuple) and len(given) > 0
        if _is_form(given) or (listed and self._plain.is_blocked(given)):
            return self._plain.linear(given)
        if listed and all(_is_form(x) or getattr(x, "ndim", 0) == 1 for x in given):
            columns, varying = zip(*map(self._parse, given), strict=True)
            return lambda z: np.column_stack([column(z) for column in columns]), any(varying)
        rows = together(self._layout.comm, lambda: self._rows(given))
        return lambda z: rows, False

    def _rows(self, given: Any) -> Array:
        layout, name = self._layout, self._name
        if type(given).__module__.startswith("petsc4py"):
            given = getattr(given, "array_r", given)
        array = as_complex(given.toarray() if sp.issparse(given) else given)
        if array is None or array.ndim not in (1, 2) or 0 in array.shape[1:]:
            raise InputError(
                f"{name} must be a vector, a matrix of columns, a linear UFL form, or a function "
                "of z that returns one of those"
            )
        if len(array) not in (layout.size, layout.local):
            mine = f", of which this rank has {layout.local}" * (layout.comm.size > 1)
            raise InputError(
                f"{name} has {len(array)} rows, but the problem has {layout.size} unknowns{mine}"
            )
        return array[layout.owned] if len(array) == layout.size else array


def _called(function: Callable[[complex], Any], z: complex) -> Any:
    try:
        return call(function, z)
    except NotFiniteError as error:
        raise InputError(f"a load or an output is not finite at z = {z}") from error


def _is_form(given: Any) -> bool:
    return type(given).__module__.startswith("ufl")

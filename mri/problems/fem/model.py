"""A form with its spaces and conditions, and what else is assembled on them."""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.errors import InputError
from mri.linalg.petsc import REAL_BUILD
from mri.linalg.rows import common_type, narrowed
from mri.parallel import Array
from mri.problems.fem.assembly import Assembly, require_real
from mri.problems.fem.blocks import Block, blocks_of, spaces_of
from mri.problems.fem.constraints import Constraints
from mri.problems.fem.integrals import differentiated
from mri.problems.fem.periodic import Periodic
from mri.problems.fem.spaces import Spaces


class Model:
    """All that `Form` needs DOLFINx for. All is collective."""

    def __init__(
        self, form: Any, z: Any, bcs: Sequence[Any], maps: Sequence[Any], periodic: Sequence[Any]
    ) -> None:
        self._blocks, self._z = _checked(form, z, periodic), z
        self._spaces = Spaces(spaces_of(self._blocks), bcs, maps)
        self.constraints = Constraints(self._spaces, periodic)
        self.layout = self.constraints.layout
        # petsc4py keeps the parallel factors of dropped Forms until all ranks ask for this.
        PETSc.garbage_cleanup(self.layout.comm)
        if self.layout.dimension == 0:
            raise InputError("the boundary conditions fix every unknown")
        self._loaded: tuple[complex, ...] | None = None
        """The phases with which `vector` last moved a load from a side to the opposite one."""
        self.assembly = Assembly(self._blocks, z, self.constraints, hold=True)

    def matrix(self, form: Any) -> sp.csr_array:
        """That of another form, with z as it stands, and zero on the constrained rows."""
        if (blocks := self._on_spaces(form, 2)) is None:
            raise InputError(
                "a form that stands for a matrix must be bilinear, on the problem's space"
            )
        return Assembly(blocks, self._z, self.constraints, False).rows(self._z.value.item())

    def derivative(self, constant: Any) -> Callable[[complex], sp.csr_array] | None:
        """Gives the derivative with respect to a constant at z. None if the form lacks that."""
        if any(condition.phase is constant for condition in self.constraints.periodic):
            raise InputError(
                "change may not be a periodic phase: for a group velocity, take "
                "differences of the curves of mri.track"
            )
        if constant is self._z or not _holds(self._blocks, constant):
            return None
        if constant.ufl_shape:
            raise InputError("change must be a scalar Constant; write a vector as one of scalars")
        slopes = [Block(at, differentiated(f, constant, REAL_BUILD)) for at, f in self._blocks]
        blocks = [block for block in slopes if not block.form.empty()]
        return Assembly(blocks, self._z, self.constraints, False).rows

    def vector(self, form: Any) -> Array:
        if (blocks := self._on_spaces(form, 1)) is None:
            raise InputError("a right-hand side must be a linear UFL form on the problem's space")
        require_real(blocks)
        whole = self._spaces.assemble([(at[0], self._spaces.compile(f)) for at, f in blocks])
        if self._has_entries(whole, ~self.layout.free):
            self._loaded = self.constraints.phases()
        return self.constraints.restricted(common_type(self.layout.comm, narrowed(whole)))

    def factor(self, block: Array, adjoint: bool) -> Array:
        """That of a low-rank matrix, under the boundary conditions."""
        if (
            self._loaded not in (None, self.constraints.phases())
            and self._has_entries(block, self.constraints.sources)
            and not self._has_entries(block, ~self.layout.free)
        ):
            raise InputError(
                "a low-rank term was made by Form.vector under other periodic phases: make it "
                "again after each change of phase"
            )
        return self.constraints.restricted(block, adjoint)

    def _has_entries(self, block: Array, rows: Array) -> bool:
        return bool(self.layout.comm.allreduce(int(block[rows].any())))

    def function(self, vector: Array, phases: tuple[complex, ...] = ()) -> Any:
        if self.constraints.periodic:
            vector = self.constraints.prolonged(vector, phases)
        dtype = np.result_type(vector, PETSc.ScalarType)
        functions = tuple(dolfinx.fem.Function(space, dtype=dtype) for space in self._spaces.all)
        self._spaces.fill(functions, vector)
        return functions if len(functions) > 1 else functions[0]

    def _on_spaces(self, form: Any, arity: int) -> list[Block] | None:
        blocks, spaces = blocks_of(form, arity), dict(enumerate(self._spaces.all))
        fits = all(
            [v.ufl_function_space() for v in form.arguments()] == [spaces.get(i) for i in place]
            for place, form in blocks or []
        )
        return blocks if fits else None


def _holds(blocks: list[Block], constant: Any) -> bool:
    return any(c is constant for block in blocks for c in block.form.constants())


def _checked(form: Any, z: Any, periodic: Sequence[Any]) -> list[Block]:
    if (blocks := blocks_of(form, 2)) is None:
        raise InputError(
            "Form needs a bilinear UFL form, with a trial and a test function, or rows of such "
            "blocks, as it is before dolfinx.fem.form compiles it"
        )
    if not isinstance(z, dolfinx.fem.Constant) or z.ufl_shape:
        raise InputError("z must be a scalar dolfinx.fem.Constant, as in Constant(mesh, 1.0)")
    if not _holds(blocks, z):
        raise InputError(
            "the form does not contain z: write it with the Constant itself, "
            "not with z.value or a Python number"
        )
    if z.dtype != PETSc.ScalarType:
        raise InputError("z has the wrong type: use Constant(mesh, dolfinx.default_scalar_type(1))")
    for condition in periodic:
        if not isinstance(condition, Periodic):
            raise InputError(f"periodic must be a list of mri.Periodic, not of {condition!r}")
        if condition.phase is z:
            raise InputError("the phase of a periodic condition cannot be the eigenvalue")
    kinds = {(i.integral_type(), i.subdomain_id()) for _, f in blocks for i in f.integrals()}
    if periodic and ("interior_facet", "everywhere") in kinds:
        raise InputError(
            "the form integrates over all interior facets, but dS does not reach across periodic "
            "sides: use a conforming element"
        )
    return blocks

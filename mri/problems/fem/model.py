"""A form with its spaces and conditions, and what else is assembled on them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mri.errors import InputError
from mri.linalg.rows import common_type, narrowed
from mri.parallel import Array
from mri.problems.fem import derivatives, real
from mri.problems.fem.assembly import Assembly
from mri.problems.fem.blocks import Block, blocks_of, spaces_of
from mri.problems.fem.constraints import Constraints
from mri.problems.fem.expressions import shown
from mri.problems.fem.gradient import Gradient
from mri.problems.fem.periodic import Periodic
from mri.problems.fem.spaces import Spaces


class Model:
    """All that `Form` needs DOLFINx for. All is collective."""

    def __init__(
        self, form: Any, z: Any, bcs: Sequence[Any], maps: Sequence[Any], periodic: Sequence[Any]
    ) -> None:
        given, self.z = _checked(form, z, periodic), z
        self._spaces = Spaces(spaces_of(given), bcs, maps)
        self._blocks = derivatives.expanded(given)
        self.constraints = Constraints(self._spaces, periodic)
        self.layout = self.constraints.layout
        # petsc4py keeps the parallel factors of dropped Forms until all ranks ask for this.
        PETSc.garbage_cleanup(self.layout.comm)
        if self.layout.dimension == 0:
            raise InputError("the boundary conditions fix every unknown")
        self._loaded: tuple[complex, ...] | None = None
        """The phases with which `vector` last moved a load from a side to the opposite one."""
        self.assembly = Assembly(self._blocks, z, self.constraints, hold=True)
        real.warn_if_unconjugated([block.form for block in given], z)
        self._gradients: dict[Any, list[Gradient]] = {}

    def matrix(self, form: Any) -> sp.csr_array:
        """That of another form, with z as it stands, and zero on the constrained rows."""
        assembly = Assembly(self.bilinear(form), self.z, self.constraints, False)
        return assembly.rows(self.z.value.item())

    def bilinear(self, form: Any) -> list[Block]:
        """The blocks of another form on the same spaces."""
        if (blocks := self._on_spaces(form, 2)) is None:
            raise InputError(
                "a form that stands for a matrix must be bilinear, on the problem's space"
            )
        return blocks

    def derivative(self, constant: Any) -> Callable[[complex], sp.csr_array] | None:
        """Gives the derivative with respect to a constant at z. None if the form lacks that."""
        if any(condition.phase is constant for condition in self.constraints.periodic):
            raise InputError(
                "change may not be a periodic phase: for a group velocity, take "
                "differences of the curves of mri.track"
            )
        if constant is self.z or not _holds(self._blocks, constant):
            return None
        blocks = derivatives.by_scalar(self._blocks, constant)
        return Assembly(blocks, self.z, self.constraints, False).rows

    def gradients(self, field: Any) -> list[Gradient]:
        """The parts of the gradient for a `Function` or vector `Constant`, if the form has it.

        They are kept, since an optimiser asks for them at each step.
        """
        if not _holds(self._blocks, field):
            return []
        if field not in self._gradients:
            self._gradients[field] = list(self._gradient_parts(field))
        return self._gradients[field]

    def _gradient_parts(self, field: Any) -> Iterator[Gradient]:
        if isinstance(field, dolfinx.fem.Function):
            direction = dolfinx.fem.Function(field.function_space)
            blocks = derivatives.by_function(self._blocks, field, direction)
            yield Gradient(blocks, self.z, direction, self._spaces)
            return
        # The hat functions add up to 1, so their gradients add up to that of a constant.
        for domain in dict.fromkeys(block.form.ufl_domain() for block in self._blocks):
            mesh = dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)
            hats = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, field.ufl_shape))
            direction = dolfinx.fem.Function(hats)
            own = [block for block in self._blocks if block.form.ufl_domain() == domain]
            blocks = derivatives.by_vector(own, field, direction)
            yield Gradient(blocks, self.z, direction, self._spaces, summed=True)

    def vector(self, form: Any) -> Array:
        whole = self.linear(form)[0](self.z.value.item())
        if self._has_entries(whole, ~self.layout.free):
            self._loaded = self.constraints.phases()
        return self.constraints.restricted(whole)

    def linear(self, form: Any) -> tuple[Callable[[complex], Array], bool]:
        """Gives a linear form's vector at z, under no conditions; and whether z changes it."""
        if (blocks := self._on_spaces(form, 1)) is None:
            raise InputError("a right-hand side must be a linear UFL form on the problem's space")
        if (terminal := real.complex_terminal([block.form for block in blocks])) is not None:
            raise InputError(
                f"the linear form is complex in {shown(terminal)}: multiply its vector by any "
                f"scalar factor instead; {real.REMEDY}"
            )
        compiled = [(place[0], self._spaces.compile(f)) for place, f in blocks]
        varies = _holds(blocks, self.z)

        def at(z: complex) -> Array:
            before = self.z.value.copy()
            if varies and z.imag and not np.iscomplexobj(before):
                raise InputError(
                    "a real DOLFINx cannot assemble a linear form at a complex z: give a function "
                    "of z that multiplies Form.vector by the factor"
                )
            try:
                self.z.value = z if np.iscomplexobj(before) else z.real
                return common_type(self.layout.comm, narrowed(self._spaces.assemble(compiled)))
            finally:
                self.z.value = before

        return at, varies

    def is_blocked(self, forms: Sequence[Any]) -> bool:
        return len(forms) == len(self._spaces.all) > 1 and self._on_spaces(forms, 1) is not None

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
        return derivatives.expanded(blocks) if fits and blocks is not None else None


def _holds(blocks: list[Block], item: Any) -> bool:
    forms = [block.form for block in blocks]
    return any(c is item for form in forms for c in (*form.constants(), *form.coefficients()))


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

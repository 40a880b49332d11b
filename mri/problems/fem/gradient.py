"""The derivatives of yᴴT(z)x with respect to all entries of a field at once.

With y and x in place of the test and trial functions, the derivative of the form in the direction
of a field is a linear form in that direction. Its vector is the gradient.
"""

from functools import cache
from itertools import product
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch

from mri.errors import InputError
from mri.linalg.petsc import REAL_BUILD
from mri.parallel import Array, total
from mri.problems.fem.assembly import separated, z_set_to
from mri.problems.fem.blocks import Block
from mri.problems.fem.compiled import Compiled
from mri.problems.fem.expressions import holds, is_complex_number, rebuilt
from mri.problems.fem.spaces import Spaces

_REAL_VALUED = (
    *(classes.Abs, classes.Real, classes.Imag, classes.Atan2),
    *(classes.MinValue, classes.MaxValue, classes.Condition),
)
_CHOICES = {classes.MinValue: ufl.lt, classes.MaxValue: ufl.gt}
"""As conditionals, since UFL's shape derivative of these takes the real part of the argument."""


class Gradient:
    """That of blocks which are linear in the `Function` `direction`. All is collective.

    It has this rank's entries of the direction. If `summed`, it has one for each component instead.
    """

    def __init__(
        self, blocks: list[Block], z: Any, direction: Any, spaces: Spaces, summed: bool = False
    ) -> None:
        self._z, self._direction, self._spaces, self._summed = z, direction, spaces, summed
        self._tests, self._trials = (list(map(dolfinx.fem.Function, spaces.all)) for _ in range(2))
        self._conjugates: dict[Any, Any] = {}
        """A copy of each `Function` that the form conjugates."""
        steady, self._rest_blocks = separated(blocks, z)
        self._steady = {factor: list(map(self._compiled, part)) for factor, part in steady.items()}
        self._rest = list(map(self._compiled, self._rest_blocks))
        dofmap = direction.function_space.dofmap
        self._shape = dofmap.index_map.size_local, dofmap.index_map_bs

    def at(self, z: complex, test: Array, trial: Array) -> Array:
        """The gradient of testᵀT(z) trial."""
        for function, conjugate in self._conjugates.items():
            conjugate.x.array[:] = function.x.array.conj()
        gradient = np.zeros(self._shape, complex)
        for (a, test_part), (b, trial_part) in product(self._parts(test), self._parts(trial)):
            self._spaces.fill(self._tests, test_part)
            self._spaces.fill(self._trials, trial_part)
            for factor, forms in self._steady.items():
                gradient += a * b * factor.at(self._z, z) * self._assembled(forms)
            if self._rest:
                with z_set_to(z, self._z, self._rest_blocks):
                    gradient += a * b * self._assembled(self._rest)
        if self._summed:
            return total(self._spaces.layout.comm, gradient.sum(axis=0))
        return gradient.ravel()

    def _parts(self, vector: Array) -> list[tuple[complex, Array]]:
        """Weights, and vectors that this build can assemble with."""
        if not REAL_BUILD:
            return [(1, vector)]
        parts = [(1, vector.real), (1j, vector.imag)]
        return [
            (w, part) for w, part in parts if self._spaces.layout.comm.allreduce(int(part.any()))
        ]

    def _assembled(self, forms: list[Compiled]) -> Array:
        vector = dolfinx.fem.assemble_vector(forms[0].current())
        for form in forms[1:]:
            dolfinx.fem.assemble_vector(vector.array, form.current())
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: np.prod(self._shape)].reshape(self._shape)

    def _compiled(self, block: Block) -> Compiled:
        modes = self._tests[block.place[0]], self._trials[block.place[1]]
        integrals = [
            integral.reconstruct(integrand=self._linear(integral, modes))
            for integral in expand_derivatives(block.form).integrals()
        ]
        try:
            return self._spaces.compile(ufl.Form(integrals))
        except ArityMismatch as error:
            raise InputError(
                "UFL has no gradient with respect to the shape of a form that takes real or "
                "imaginary parts: give ufl.derivative a Function as its direction"
            ) from error

    def _linear(self, integral: Any, modes: tuple[Any, Any]) -> Any:
        """The integrand with the modes for its arguments, and an argument for the direction.

        On the complex build UFL refuses an argument that is conjugated only in some places. Its
        basis is real, so each conjugation is moved to the constants and functions beneath it.
        The argument is then never conjugated, which UFL allows of a trial function.
        """
        argument = ufl.TrialFunction(self._direction.function_space)

        @cache
        def visit(node: Any, conjugated: bool, needs_side: bool) -> Any:
            operands = node.ufl_operands
            if node is self._direction or isinstance(node, classes.SpatialCoordinate):
                node = argument if node is self._direction else node
                return node("+") if needs_side else node
            if isinstance(node, classes.Argument):
                return modes[node.number()]
            if not operands:
                return self._conjugate(node) if conjugated and not REAL_BUILD else node
            if isinstance(node, classes.Conj | classes.Variable):
                return visit(operands[0], conjugated != isinstance(node, classes.Conj), needs_side)
            if isinstance(node, classes.CoordinateDerivative):
                inside = visit(operands[0], conjugated, needs_side)
                return rebuilt(node, [inside, *(visit(o, False, False) for o in operands[1:])])
            if isinstance(node, classes.Real | classes.Imag) and holds(node, self._direction):
                plain, conjugate = (visit(operands[0], flip, needs_side) for flip in (False, True))
                is_real = isinstance(node, classes.Real)
                return (plain + conjugate) / 2 if is_real else (plain - conjugate) / 2j
            conjugated = conjugated and not isinstance(node, _REAL_VALUED)
            needs_side = needs_side and not isinstance(node, classes.Restricted)
            operands = [visit(operand, conjugated, needs_side) for operand in operands]
            if compare := _CHOICES.get(type(node)):
                return ufl.conditional(compare(*operands), *operands)
            return rebuilt(node, operands)

        return visit(integral.integrand(), False, integral.integral_type() == "interior_facet")

    def _conjugate(self, terminal: Any) -> Any:
        if not isinstance(terminal, ufl.Coefficient):
            return ufl.conj(terminal) if is_complex_number(terminal) else terminal
        if terminal not in self._conjugates:
            self._conjugates[terminal] = terminal.copy()
        return self._conjugates[terminal]

"""Forms with the mathematical functions that FFCx translates wrongly, or not at all.

It has no Bessel function I or K. It calls C's J and Y, which have integer orders, and those and
`erf` and `atan2` drop the imaginary part of an argument. So does a power whose base is real.
"""

from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from mri.errors import InputError
from mri.linalg.petsc import REAL_BUILD
from mri.problems.fem.expressions import rewritten, shown
from mri.problems.fem.jit import compile_form
from mri.problems.fem.scalars import is_scalar, value_of

_REAL_IN_C = classes.BesselFunction, classes.Erf, classes.Atan2


class Compiled:
    """A compiled form, in which SciPy evaluates such functions of constants. Collective."""

    def __init__(self, form: Any, entity_maps: list[Any] | None) -> None:
        form = compilable(form)
        self._evaluated = [c for c in form.constants() if isinstance(c, _Evaluated)]
        self._form = compile_form(form, entity_maps=entity_maps)

    def current(self) -> Any:
        """DOLFINx's form, for the present values of the constants."""
        for constant in self._evaluated:
            constant.update()
        return self._form


class _Evaluated(dolfinx.fem.Constant):
    """Stands for an expression in other constants."""

    def __init__(self, domain: Any, expression: Any) -> None:
        super().__init__(domain, dolfinx.default_scalar_type(0))
        self._expression = expression

    def update(self) -> None:
        for terminal in traverse_unique_terminals(self._expression):
            if isinstance(terminal, _Evaluated):
                terminal.update()
        self.value = value_of(self._expression, real=REAL_BUILD)


def compilable(form: Any) -> Any:
    """The form without what FFCx gets wrong. It is refused if that depends on the position."""
    return rewritten(form, partial(_mended, form.ufl_domain()))


def _mended(domain: Any, node: Any) -> Any:
    if isinstance(node, classes.Power) and _may_be_complex(node.ufl_operands[1]):
        base, exponent = node.ufl_operands
        return (dolfinx.fem.Constant(domain, np.complex128(1)) * base) ** exponent
    if (obstacle := _obstacle(node)) is None:
        return node
    if is_scalar(node):
        return _Evaluated(domain, node)
    name = type(node).__name__
    name = name.replace("Bessel", "bessel_") if "Bessel" in name else name.lower()
    raise InputError(
        f"the argument of ufl.{name} in {shown(node)} is more than numbers and Constants, "
        f"and FFCx {obstacle}"
    )


def _obstacle(node: Any) -> str | None:
    """Why FFCx cannot compile this operation, and the remedy."""
    interpolate = "interpolate SciPy's values into a Function"
    if isinstance(node, classes.BesselI | classes.BesselK):
        return f"lacks that function: {interpolate}"
    if isinstance(node, classes.BesselFunction) and float(node.ufl_operands[0]) % 1:
        return f"has only its integer orders: {interpolate}"
    if isinstance(node, _REAL_IN_C) and any(map(_may_be_complex, node.ufl_operands)):
        return f"would drop its imaginary part: wrap it in ufl.real if it is real, or {interpolate}"
    return None


def _may_be_complex(expression: Any) -> bool:
    if REAL_BUILD or isinstance(expression, classes.Real | classes.Imag | classes.Abs):
        return False
    if isinstance(expression, classes.ComplexValue | ufl.Constant | ufl.Coefficient):
        return True
    return any(map(_may_be_complex, expression.ufl_operands))

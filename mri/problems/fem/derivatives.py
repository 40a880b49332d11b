"""Symbolic derivatives of a bilinear form. Each keeps the form's own quadrature."""

from collections.abc import Callable
from typing import Any

import dolfinx
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type

from mri.errors import InputError
from mri.linalg.petsc import REAL_BUILD
from mri.problems.fem.blocks import Block
from mri.problems.fem.expressions import holds, replaced, shown, under_shape_derivatives
from mri.problems.fem.integrals import with_quadrature

_LENGTHS = (
    *(classes.CellDiameter, classes.Circumradius),
    *(classes.MinCellEdgeLength, classes.MaxCellEdgeLength),
    *(classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength),
)
"""UFL takes their shape derivatives to be zero."""


def expanded(blocks: list[Block]) -> list[Block]:
    """With `ufl.derivative` and `ufl.diff` carried out, so that scalar factors show.

    A shape derivative stays, since only the compiler can carry it out.
    """
    found = []
    for place, form in blocks:
        if extract_type(form, classes.CoefficientDerivative) or extract_type(
            form, classes.VariableDerivative
        ):
            form = expand_derivatives(form)
        for derivative in extract_type(form, classes.CoordinateDerivative):
            _check_shape_derivative(derivative)
        if not form.empty():
            found.append(Block(place, form))
    return found


def _check_shape_derivative(derivative: Any) -> None:
    """UFL would silently leave out a part of it."""
    integrand, _, directions, _ = derivative.ufl_operands
    for direction in directions.ufl_operands:
        if not isinstance(direction, classes.FormArgument):
            raise InputError(
                f"the direction of a shape derivative must be a Function, not {shown(direction)}: "
                "interpolate it into one"
            )
    for kind in _LENGTHS:
        if extract_type(integrand, kind):
            raise InputError(
                f"UFL has no shape derivative of {kind.__name__}: write a number or a Function "
                "in its place"
            )


def by_scalar(blocks: list[Block], constant: Any) -> list[Block]:
    """The derivative with respect to a scalar `Constant`."""
    variable = ufl.variable(constant)

    def slope(integrand: Any) -> Any:
        return ufl.diff(replaced(integrand, constant, variable), variable)

    return _differentiated(blocks, constant, slope)


def by_function(blocks: list[Block], function: Any, direction: Any) -> list[Block]:
    """The derivative with respect to a `Function`, in the direction of another."""
    return _differentiated(blocks, function, lambda e: ufl.derivative(e, function, direction))


def by_vector(blocks: list[Block], constant: Any, direction: Any) -> list[Block]:
    """The derivative with respect to a `Constant`, in the direction of a like `Function`."""
    shift = dolfinx.fem.Function(direction.function_space)

    def slope(integrand: Any) -> Any:
        # UFL differentiates only by Functions, so one is added to the constant and then set to 0.
        shifted = replaced(expand_derivatives(integrand), constant, constant + shift)
        derivative = expand_derivatives(ufl.derivative(shifted, shift, direction))
        return replaced(derivative, shift, ufl.zero(constant.ufl_shape))

    return _differentiated(blocks, constant, slope)


def _differentiated(blocks: list[Block], by: Any, slope: Callable[[Any], Any]) -> list[Block]:
    found = []
    for place, form in blocks:
        integrals = []
        for integral in with_quadrature(form, REAL_BUILD):
            if not holds(integral.integrand(), by):
                continue
            part = under_shape_derivatives(
                integral.integrand(), lambda integrand: expand_derivatives(slope(integrand))
            )
            if not isinstance(part, classes.Zero):
                integrals.append(integral.reconstruct(integrand=part))
        if integrals:
            found.append(Block(place, ufl.Form(integrals)))
    return found

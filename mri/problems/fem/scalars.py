"""The value of a UFL expression in numbers and constants, by NumPy and SciPy."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from mri.errors import InputError
from mri.problems.fem.expressions import holds, shown

STAND_IN = 0.7
"""Takes the place of each complex number where a form has to be real."""

_Table = dict[str, Callable[..., Any]]
"""By the name of UFL's class."""
_ANALYTIC: _Table = {
    **{"Sum": operator.add, "Product": operator.mul, "Division": operator.truediv},
    **{"Power": operator.pow, "Ln": np.log, "Erf": special.erf},
    **{"Sqrt": np.sqrt, "Exp": np.exp, "Sin": np.sin, "Cos": np.cos, "Tan": np.tan},
    **{"Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh},
    **{"Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan},
    **{"BesselJ": special.jv, "BesselY": special.yv, "BesselI": special.iv, "BesselK": special.kv},
}
_OF_REALS: _Table = {
    **{"Atan2": np.arctan2, "MinValue": np.minimum, "MaxValue": np.maximum},
    **{"LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal},
}
_NOT_ANALYTIC: _Table = {
    **_OF_REALS,
    **{"Abs": np.abs, "Real": np.real, "Imag": np.imag, "EQ": np.equal, "NE": np.not_equal},
    **{"AndCondition": np.logical_and, "OrCondition": np.logical_or},
    "NotCondition": np.logical_not,
}
_STRUCTURE = (
    *(classes.ScalarValue, classes.Zero, classes.Constant, classes.MultiIndex, classes.Label),
    *(classes.Variable, classes.Conj, classes.Indexed, classes.Conditional),
)


def is_scalar(expression: Any, z: Any = None) -> bool:
    """Whether `value_of` can evaluate it, as an analytic function of z."""

    def is_known(node: Any) -> bool:
        name = type(node).__name__
        if name in _NOT_ANALYTIC:
            return not holds(node, z)
        return name in _ANALYTIC or isinstance(node, _STRUCTURE)

    if expression.ufl_shape or expression.ufl_free_indices:
        return False
    return all(map(is_known, unique_pre_traversal(expression)))


@np.errstate(all="ignore")
def value_of(
    expression: Any,
    z: Any = None,
    point: complex = 0.0,
    conjugated: bool = False,
    real: bool = False,
    noise: float = 0.0,
) -> Any:
    """The value where the constant z is `point`. Conjugation leaves z alone.

    If `real`, it is what real arithmetic gives with `STAND_IN`, which may be NaN. Each operation
    makes the relative error `noise`.
    """

    def value(node: Any, conjugated: bool) -> Any:
        operands, name = node.ufl_operands, type(node).__name__
        if node is z:
            return np.asarray(point + 0.0)[()]
        if conjugated and not holds(node, z):
            return np.conj(value(node, False))
        if not operands:
            return _number(node, real)
        if isinstance(node, classes.Variable | classes.Conj):
            return value(operands[0], conjugated != isinstance(node, classes.Conj))
        if isinstance(node, classes.Indexed):
            return value(operands[0], conjugated)[tuple(map(int, operands[1]))]
        if isinstance(node, classes.Conditional):
            return value(operands[1 if value(operands[0], False) else 2], conjugated)
        values = [value(operand, conjugated) for operand in operands]
        if name in _OF_REALS:
            if np.imag(values).any():
                raise InputError(f"{shown(node, z)} is defined only for real numbers")
            return _OF_REALS[name](*np.real(values))
        if name in _NOT_ANALYTIC:
            return _NOT_ANALYTIC[name](*values)
        if isinstance(node, classes.BesselFunction):
            values[0] = float(operands[0])
        result = _ANALYTIC[name](*values)
        if np.isnan(result) and not real:  # As in the root of a negative float.
            result = _ANALYTIC[name](*values[:-1], values[-1] + 0j)
        return (result if result.imag else result.real) * (1 + noise)

    return value(expression, conjugated)


def _number(terminal: Any, real: bool) -> Any:
    if isinstance(terminal, classes.Zero):
        return np.zeros(terminal.ufl_shape)[()]
    is_constant = isinstance(terminal, ufl.Constant)
    number = np.asarray(terminal.value if is_constant else terminal.value()) + 0.0
    if real and np.iscomplexobj(number):
        return np.full(number.shape, STAND_IN)[()]
    return number[()]

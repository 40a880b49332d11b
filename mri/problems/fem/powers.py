"""The coefficients of a UFL expression that is a polynomial in z."""

from itertools import product
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

_HIGHEST = 4
"""Beyond this degree the powers of z are a worse basis than that of a fit."""
_LINEAR = (
    *(classes.Sum, classes.ListTensor, classes.Indexed, classes.ComponentTensor, classes.IndexSum),
    *(classes.Restricted, classes.Transposed, classes.Trace, classes.Sym, classes.Skew),
    *(classes.Deviatoric, classes.CompoundDerivative, classes.Conj),
)
"""Each is linear in all its operands together, indices aside."""
_BILINEAR = classes.Product, classes.Dot, classes.Inner, classes.Outer, classes.Cross
_CONJUGATES = {classes.Conj: 0, classes.Inner: 1, classes.Outer: 0}
"""Which operand an operator conjugates."""

Powers = dict[int, Any]


class _NotPolynomial(Exception):
    pass


def holds(expression: Any, z: Any) -> bool:
    return any(terminal is z for terminal in traverse_unique_terminals(expression))


def powers_of(expression: Any, z: Any) -> Powers | None:
    """The expression that multiplies each power of z, or None if it is not plainly a polynomial."""
    try:
        return _expand(expression, z, False)
    except (_NotPolynomial, ValueError):  # UFL refuses, for one, the gradient of a bare number.
        return None


def _expand(expression: Any, z: Any, conjugated: bool) -> Powers:
    if not holds(expression, z):
        return {0: expression}
    if expression is z and not conjugated:
        return {1: ufl.as_ufl(1)}
    if isinstance(expression, classes.Variable):
        return _expand(expression.expression(), z, conjugated)
    operands, rebuild = expression.ufl_operands, expression._ufl_expr_reconstruct_
    flipped = _CONJUGATES.get(type(expression))
    parts = [_expand(o, z, conjugated != (i == flipped)) for i, o in enumerate(operands)]
    steady = [part.keys() == {0} for part in parts]
    if isinstance(expression, _BILINEAR) or (
        isinstance(expression, classes.Division) and steady[1]
    ):
        return _times(parts[0], parts[1], rebuild)
    if isinstance(expression, classes.Power) and operands[1] in range(1, _HIGHEST + 1):
        result = parts[0]
        for _ in range(int(operands[1]) - 1):
            result = _times(result, parts[0], classes.Product)
        return result
    if isinstance(expression, _LINEAR) or (
        isinstance(expression, classes.Conditional) and steady[0]
    ):
        return {
            k: rebuild(*(part.get(k, _absent(o)) for part, o in zip(parts, operands, strict=True)))
            for k in sorted({k for part in parts for k in part})
        }
    raise _NotPolynomial


def _times(first: Powers, second: Powers, multiply: Any) -> Powers:
    # Multiplied out, (z − s)² would cancel near s, where a fit loses nothing.
    if min(len(first), len(second)) > 1:
        raise _NotPolynomial
    result: Powers = {}
    for (i, a), (j, b) in product(first.items(), second.items()):
        if i + j > _HIGHEST:
            raise _NotPolynomial
        result[i + j] = multiply(a, b)
    return result


def _absent(operand: Any) -> Any:
    """What stands for an operand that lacks a power: zero, unless it is no value at all."""
    if isinstance(operand, classes.MultiIndex | classes.Condition):
        return operand
    return classes.Zero(operand.ufl_shape, operand.ufl_free_indices, operand.ufl_index_dimensions)

"""A UFL expression as a sum of scalar factors times expressions that are free of z.

A factor is a power of z. With real scalars DOLFINx can assemble neither a complex z nor a complex
number, so there any function of z and of constants is a factor too, and is evaluated here.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

STAND_IN = 0.7
"""Takes the place of each complex number where a form has to be real."""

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
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"Sum": operator.add, "Product": operator.mul, "Division": operator.truediv},
    **{"Power": operator.pow, "Ln": np.log, "Erf": special.erf},
    **{"Sqrt": np.sqrt, "Exp": np.exp, "Sin": np.sin, "Cos": np.cos, "Tan": np.tan},
    **{"Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh},
    **{f"A{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"Bessel{kind}": getattr(special, f"{kind.lower()}v") for kind in "JYIK"},
}
"""By the name of UFL's class."""
_LEAVES = classes.ScalarValue, classes.Zero, classes.Constant, classes.MultiIndex, classes.Label


class Scalar(NamedTuple):
    """An expression in z and constants. Conjugation leaves z alone, so that T stays analytic."""

    expression: Any
    conjugated: bool
    exponent: int = 1


class Factor(NamedTuple):
    """z to a power, times `functions` of z, times `weights` that are free of z."""

    power: int = 0
    functions: tuple[Scalar, ...] = ()
    weights: tuple[Scalar, ...] = ()

    def times(self, other: "Factor") -> "Factor":
        functions, weights = (
            tuple(sorted(a + b, key=str)) for a, b in zip(self[1:], other[1:], strict=True)
        )
        return Factor(self.power + other.power, functions, weights)

    def inverse(self) -> "Factor":
        functions, weights = (
            tuple(s._replace(exponent=-s.exponent) for s in scalars) for scalars in self[1:]
        )
        return Factor(-self.power, functions, weights)

    @property
    def is_monomial(self) -> bool:
        return not self.functions and 0 <= self.power <= _HIGHEST

    @np.errstate(all="ignore")
    def at(self, z: Any, point: complex, real: bool = False, noise: float = 0.0) -> Any:
        """The value where the constant z is `point`.

        If `real`, it is what DOLFINx computes with `STAND_IN`, which may be NaN. Each operation
        makes the relative error `noise`.
        """

        def value(node: Any, conjugated: bool) -> Any:
            if node is z:
                return np.asarray(point + 0.0)[()]
            if isinstance(node, classes.Variable | classes.Conj):
                return value(node.ufl_operands[0], conjugated != isinstance(node, classes.Conj))
            if isinstance(node, classes.Indexed):
                constant, index = node.ufl_operands
                return value(constant, conjugated)[tuple(map(int, index))]
            if node._ufl_is_terminal_:
                number = np.asarray(node.value if isinstance(node, ufl.Constant) else node(0)) + 0.0
                if real and np.iscomplexobj(number):
                    return np.full(number.shape, STAND_IN)[()]
                return number.conj()[()] if conjugated else number[()]
            *first, last = (value(operand, conjugated) for operand in node.ufl_operands)
            function = _FUNCTIONS[type(node).__name__]
            result = function(*first, last)
            if np.isnan(result) and not real:  # As in the root of a negative float.
                result = function(*first, last + 0j)
            return (result if result.imag else result.real) * (1 + noise)

        scalars = (*self.functions, *self.weights)
        values = [value(s.expression, s.conjugated) ** s.exponent for s in scalars]
        return np.prod([value(z, False) ** self.power, *values])


ONE = Factor()
Terms = dict[Factor, Any]


class _NotSeparable(Exception):
    pass


def holds(expression: Any, z: Any) -> bool:
    return any(terminal is z for terminal in traverse_unique_terminals(expression))


def is_complex_number(terminal: Any) -> bool:
    """Whether it is a complex literal or `Constant`."""
    return isinstance(terminal, classes.ComplexValue) or np.iscomplexobj(
        getattr(terminal, "value", 0.0)
    )


def terms_of(expression: Any, z: Any, real: bool) -> Terms | None:
    """The expression that multiplies each factor, if that is plain. `real` is the build's kind."""
    if _conjugates(expression, z):
        return None
    try:
        terms = _Expansion(z, real).of(expression, False)
    except (_NotSeparable, ValueError):  # UFL refuses, for one, the gradient of a bare number.
        return None
    return terms if real or all(factor.is_monomial for factor in terms) else None


class _Expansion(NamedTuple):
    z: Any
    real: bool

    def of(self, expression: Any, conjugated: bool) -> Terms:
        varies = holds(expression, self.z)
        if not (varies or self._is_complex(expression)):
            return {ONE: expression}
        if expression is self.z and (self.real or not conjugated):
            return {Factor(1): ufl.as_ufl(1)}
        if not (self.real and _is_scalar(expression)):
            return self._by_operands(expression, conjugated)
        scalar = (Scalar(expression, conjugated),)
        try:
            if varies:
                return self._by_operands(expression, conjugated)
        except _NotSeparable:
            return {Factor(functions=scalar): ufl.as_ufl(1)}
        return {Factor(weights=scalar): ufl.as_ufl(1)}

    def _is_complex(self, expression: Any) -> bool:
        return self.real and any(map(is_complex_number, traverse_unique_terminals(expression)))

    def _by_operands(self, expression: Any, conjugated: bool) -> Terms:
        if expression._ufl_is_terminal_:
            raise _NotSeparable
        if isinstance(expression, classes.Variable):
            return self.of(expression.expression(), conjugated)
        operands, rebuild = expression.ufl_operands, expression._ufl_expr_reconstruct_
        flips = [
            conjugated != (i == _CONJUGATES.get(type(expression))) for i in range(len(operands))
        ]
        for operand, flip in zip(operands, flips, strict=True):
            # In inner(v, 1j * u) one cannot tell whether conjugation is meant.
            if flip and _arguments(operand) == {1} and self._is_complex(operand):
                raise _NotSeparable
        parts = list(map(self.of, operands, flips))
        steady = [part.keys() == {ONE} for part in parts]
        if isinstance(expression, _BILINEAR):
            return _times(parts[0], parts[1], rebuild)
        if isinstance(expression, classes.Division) and len(parts[1]) == 1:
            return _times(parts[0], {f.inverse(): e for f, e in parts[1].items()}, rebuild)
        if isinstance(expression, classes.Power) and operands[1] in range(1, _HIGHEST + 1):
            result = parts[0]
            for _ in range(int(operands[1]) - 1):
                result = _times(result, parts[0], classes.Product)
            return result
        if isinstance(expression, _LINEAR) or (
            isinstance(expression, classes.Conditional) and steady[0]
        ):
            pairs = list(zip(parts, operands, strict=True))
            return {
                factor: rebuild(*(part.get(factor, _absent(operand)) for part, operand in pairs))
                for factor in dict.fromkeys(factor for part in parts for factor in part)
            }
        raise _NotSeparable


def _times(first: Terms, second: Terms, multiply: Any) -> Terms:
    sums = [part for part in (first, second) if len({factor[:2] for factor in part}) > 1]
    # Multiplied out, (z − s)² would cancel near s, where a fit loses nothing.
    if len(sums) == 2 and not all(_arguments(next(iter(part.values()))) for part in sums):
        raise _NotSeparable
    result: Terms = {}
    for (f, a), (g, b) in product(first.items(), second.items()):
        factor, term = f.times(g), multiply(a, b)
        result[factor] = result[factor] + term if factor in result else term
    return result


def _is_scalar(expression: Any) -> bool:
    """Whether `Factor.at` can evaluate it."""
    return not (expression.ufl_shape or expression.ufl_free_indices) and all(
        type(node).__name__ in _FUNCTIONS
        or isinstance(node, (*_LEAVES, classes.Variable, classes.Conj, classes.Indexed))
        for node in unique_pre_traversal(expression)
    )


def _conjugates(expression: Any, z: Any) -> bool:
    """Whether it has a conj(z) that does not come with a test or trial function from `inner`."""
    return any(
        isinstance(node, classes.Conj) and holds(node, z) and not _arguments(node)
        for node in unique_pre_traversal(expression)
    )


def _arguments(expression: Any) -> set[int]:
    """0 for a test function, and 1 for a trial function."""
    terminals = traverse_unique_terminals(expression)
    return {terminal.number() for terminal in terminals if isinstance(terminal, ufl.Argument)}


def _absent(operand: Any) -> Any:
    """What stands for an operand that lacks a factor: zero, unless it is no value at all."""
    if isinstance(operand, classes.MultiIndex | classes.Condition):
        return operand
    return classes.Zero(operand.ufl_shape, operand.ufl_free_indices, operand.ufl_index_dimensions)

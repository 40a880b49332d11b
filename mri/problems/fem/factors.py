"""A UFL expression as a sum of scalar factors times expressions that are free of z.

A factor is a power of z. With real scalars DOLFINx can assemble neither a complex z nor a complex
number, so there any function of z and of constants is a factor too.
"""

from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from mri.problems.fem.expressions import arguments_of, conjugations, has_complex_number, holds
from mri.problems.fem.scalars import is_scalar, value_of

MOST_FACTORS = 32
"""Each factor has a form of its own to compile, and a matrix to keep."""
_HIGHEST = 4
"""Beyond this degree the powers of z are a worse basis than that of a fit."""
_LINEAR = (
    *(classes.Sum, classes.ListTensor, classes.Indexed, classes.ComponentTensor, classes.IndexSum),
    *(classes.Restricted, classes.Transposed, classes.Trace, classes.Sym, classes.Skew),
    *(classes.Deviatoric, classes.CompoundDerivative, classes.Conj),
)
"""Each is linear in all its operands together, indices aside."""
_BILINEAR = classes.Product, classes.Dot, classes.Inner, classes.Outer, classes.Cross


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
        """The value where the constant z is `point`; see `value_of`."""
        values = [
            value_of(s.expression, z, point, s.conjugated, real, noise) ** s.exponent
            for s in (*self.functions, *self.weights)
        ]
        return np.prod([np.asarray(point + 0.0) ** self.power, *values])


ONE = Factor()
Terms = dict[Factor, Any]


class _NotSeparable(Exception):
    """Its argument is the smallest expression of which that is so."""


def terms_of(expression: Any, z: Any, real: bool) -> Terms | None:
    """The expression that multiplies each factor, if that is plain. `real` is the build's kind."""
    try:
        terms = _terms(expression, z, real)
    except _NotSeparable:
        return None
    return terms if real or all(factor.is_monomial for factor in terms) else None


def inseparable_part(expression: Any, z: Any) -> Any:
    """The part for which `terms_of` fails on the real build, or None."""
    try:
        _terms(expression, z, True)
    except _NotSeparable as error:
        return error.args[0]
    return None


def _terms(expression: Any, z: Any, real: bool) -> Terms:
    if isinstance(expression, classes.CoordinateDerivative):
        inside, *others = expression.ufl_operands
        return {f: type(expression)(e, *others) for f, e in _terms(inside, z, real).items()}
    for node in unique_pre_traversal(expression):
        # A conj(z) is meant, unless it comes with a test or trial function from `inner`.
        if isinstance(node, classes.Conj) and holds(node, z) and not arguments_of(node):
            raise _NotSeparable(node)
    try:
        return _Expansion(z, real).of(expression, False)
    except _NotSeparable:
        if not real:
            raise
    return _Expansion(z, real, keep_sums=True).of(expression, False)


class _Expansion(NamedTuple):
    z: Any
    real: bool
    keep_sums: bool = False
    """Whether a scalar such as 1 + i/z is one factor. Then one can divide by it."""

    def of(self, expression: Any, conjugated: bool) -> Terms:
        varies = holds(expression, self.z)
        if not (varies or self._is_complex(expression)):
            return {ONE: expression}
        if expression is self.z and (self.real or not conjugated):
            return {Factor(1): ufl.as_ufl(1)}
        if not (self.real and is_scalar(expression, self.z)):
            return self._expanded(expression, conjugated)
        scalar = (Scalar(expression, conjugated),)
        if not varies:
            return {Factor(weights=scalar): ufl.as_ufl(1)}
        with suppress(_NotSeparable):
            terms = self._expanded(expression, conjugated)
            if len(terms) == 1 or not self.keep_sums:
                return terms
        return {Factor(functions=scalar): ufl.as_ufl(1)}

    def _is_complex(self, expression: Any) -> bool:
        return self.real and has_complex_number(expression)

    def _expanded(self, expression: Any, conjugated: bool) -> Terms:
        try:
            terms = self._by_operands(expression, conjugated)
        except ValueError:  # UFL refuses, for one, the gradient of a bare number.
            terms = None
        if terms is None:
            raise _NotSeparable(expression)
        return terms

    def _by_operands(self, expression: Any, conjugated: bool) -> Terms | None:
        if expression._ufl_is_terminal_:
            return None
        if isinstance(expression, classes.Variable):
            return self.of(expression.expression(), conjugated)
        operands, rebuild = expression.ufl_operands, expression._ufl_expr_reconstruct_
        flips = conjugations(expression, conjugated)
        for operand, flip in zip(operands, flips, strict=True):
            # In inner(v, 1j * u) one cannot tell whether conjugation is meant.
            if flip and arguments_of(operand) == {1} and self._is_complex(operand):
                return None
        parts = list(map(self.of, operands, flips))
        steady = [part.keys() == {ONE} for part in parts]
        if isinstance(expression, _BILINEAR):
            return _times(parts[0], parts[1], rebuild)
        if isinstance(expression, classes.Division) and len(parts[1]) == 1:
            return _times(parts[0], {f.inverse(): e for f, e in parts[1].items()}, rebuild)
        if isinstance(expression, classes.Power) and operands[1] in range(1, _HIGHEST + 1):
            result: Terms | None = parts[0]
            for _ in range(int(operands[1]) - 1):
                result = result and _times(result, parts[0], classes.Product)
            return result
        if isinstance(expression, _LINEAR) or (
            isinstance(expression, classes.Conditional) and steady[0]
        ):
            pairs = list(zip(parts, operands, strict=True))
            return {
                factor: rebuild(*(part.get(factor, _absent(operand)) for part, operand in pairs))
                for factor in dict.fromkeys(factor for part in parts for factor in part)
            }
        return None


def _times(first: Terms, second: Terms, multiply: Any) -> Terms | None:
    sums = [part for part in (first, second) if len({factor[:2] for factor in part}) > 1]
    # Multiplied out, (z − s)² would cancel near s, where a fit loses nothing.
    if len(sums) == 2 and not all(arguments_of(next(iter(part.values()))) for part in sums):
        return None
    result: Terms = {}
    for (f, a), (g, b) in product(first.items(), second.items()):
        factor, term = f.times(g), multiply(a, b)
        result[factor] = result[factor] + term if factor in result else term
    return result


def _absent(operand: Any) -> Any:
    """What stands for an operand that lacks a factor: zero, unless it is no value at all."""
    if isinstance(operand, classes.MultiIndex | classes.Condition):
        return operand
    return classes.Zero(operand.ufl_shape, operand.ufl_free_indices, operand.ufl_index_dimensions)

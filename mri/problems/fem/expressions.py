"""Questions about UFL expressions, and substitution in them."""

import re
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.traversal import traverse_unique_terminals

_CONJUGATES = {classes.Conj: 0, classes.Inner: 1, classes.Outer: 0}
"""Which operand an operator conjugates."""
_LONGEST = 200
"""The most characters of an expression in a message."""
_COMPONENTWISE = re.compile(r"\{ A \| A_\{([^=]*)\} = ((?:(?!\{ A ).)*?) \}")
"""How UFL prints a scalar times a tensor: f * w is { A | A_{i_8} = f * w[i_8] }."""


def holds(expression: Any, terminal: Any) -> bool:
    return any(other is terminal for other in traverse_unique_terminals(expression))


def arguments_of(expression: Any) -> set[int]:
    """0 for a test function, and 1 for a trial function."""
    terminals = traverse_unique_terminals(expression)
    return {terminal.number() for terminal in terminals if isinstance(terminal, ufl.Argument)}


def is_complex_number(terminal: Any) -> bool:
    """Whether it is a complex literal or `Constant`."""
    value = getattr(terminal, "value", 0.0)
    return isinstance(terminal, classes.ComplexValue) or np.iscomplexobj(value)


def is_complex_function(terminal: Any) -> bool:
    return isinstance(terminal, ufl.Coefficient) and np.iscomplexobj(terminal.x.array)


def has_complex_number(expression: Any) -> bool:
    return any(map(is_complex_number, traverse_unique_terminals(expression)))


def conjugations(expression: Any, conjugated: bool) -> list[bool]:
    """Whether each operand is conjugated, given whether the expression is."""
    flipped = _CONJUGATES.get(type(expression))
    return [conjugated != (i == flipped) for i in range(len(expression.ufl_operands))]


def rewritten(item: Any, rule: Callable[[Any], Any]) -> Any:
    """A form or expression with the rule applied to each node, from the leaves up.

    Unlike `ufl.replace`, it passes through a shape derivative.
    """
    return map_integrand_dags(lambda node, *operands: rule(rebuilt(node, operands)), item)


def rebuilt(node: Any, operands: Any) -> Any:
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def replaced(item: Any, old: Any, new: Any) -> Any:
    """A form or expression with another in place of a terminal."""
    return rewritten(item, lambda node: new if node._ufl_is_terminal_ and node == old else node)


def under_shape_derivatives(integrand: Any, change: Callable[[Any], Any]) -> Any:
    """The integrand after a change that is made inside them, since UFL needs them outermost."""
    if not isinstance(integrand, classes.CoordinateDerivative):
        return change(integrand)
    inside, *others = integrand.ufl_operands
    inside = under_shape_derivatives(inside, change)
    return inside if isinstance(inside, classes.Zero) else type(integrand)(inside, *others)


def shown(expression: Any, z: Any = None) -> str:
    """For a message, with u and v for the trial and test functions, and z by that name."""
    names = {"v_0": "v", "v_1": "u", str(z): "z"}
    text = re.sub(r"\b[cv]_\d+\b", lambda name: names.get(name[0], name[0]), str(expression))
    text = _COMPONENTWISE.sub(_without_indices, text)
    return f"`{textwrap.shorten(text, _LONGEST, placeholder=' …')}`"


def _without_indices(tensor: re.Match[str]) -> str:
    indices, component = f"[{tensor[1]}]", tensor[2]
    return component.replace(indices, "") if component.count(indices) == 1 else tensor[0]

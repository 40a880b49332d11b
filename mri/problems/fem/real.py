"""What the real build of DOLFINx has to say about a form with complex numbers."""

import warnings
from collections.abc import Iterator
from typing import Any

from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from mri.errors import InputError
from mri.linalg.petsc import REAL_BUILD
from mri.problems.fem.expressions import (
    arguments_of,
    conjugations,
    has_complex_number,
    is_complex_function,
    is_complex_number,
    shown,
)
from mri.problems.fem.factors import MOST_FACTORS, inseparable_part

REMEDY = "this DOLFINx has real scalars: install the `complex` extra in an environment of its own"


def complex_terminal(forms: list[Any]) -> Any:
    """A complex number or `Function` in the forms that this build cannot assemble, or None."""
    for integrand in _integrands(forms) if REAL_BUILD else ():
        for terminal in traverse_unique_terminals(integrand):
            if is_complex_number(terminal) or is_complex_function(terminal):
                return terminal
    return None


def require_real(parts: list[Any], forms: list[Any], z: Any) -> None:
    """Refuse forms whose `parts`, which are left without the scalar factors, are still complex."""
    if (terminal := complex_terminal(parts)) is None:
        return
    if is_complex_function(terminal):
        cause = f"the Function {_located(terminal, forms, z)} is complex"
    else:
        cause = obstacle(forms, z)
    raise InputError(f"the form is complex in more than its scalar factors ({cause}), but {REMEDY}")


def obstacle(forms: list[Any], z: Any) -> str:
    """Say why the forms are not taken apart into scalar factors and real terms, and where."""
    for integrand in _integrands(forms):
        if (part := inseparable_part(integrand, z)) is not None:
            return f"no scalar factor can be taken out of {_located(part, forms, z)}"
    cause = f"it has over {MOST_FACTORS} different factors, too many to take out"
    if (terminal := complex_terminal(forms)) is None:
        return cause
    return f"{cause}, so {_located(terminal, forms, z)} stays inside"


def _located(part: Any, forms: list[Any], z: Any) -> str:
    """For a message: a part of the forms, and the first term that has it."""
    for integrand in _integrands(forms):
        if part in unique_pre_traversal(integrand):
            term = _term_with(part, integrand)
            if term != part:
                return f"{shown(part, z)} in the term {shown(term, z)}"
    return shown(part, z)


def _term_with(part: Any, expression: Any) -> Any:
    """The smallest subexpression that has the part, and also the trial and test functions."""
    arguments = arguments_of(expression)
    for operand in expression.ufl_operands:
        if arguments_of(operand) == arguments and part in unique_pre_traversal(operand):
            return _term_with(part, operand)
    return expression


def warn_if_unconjugated(forms: list[Any], z: Any) -> None:
    """The complex build refuses such a term. Here u·v is usual, so it may be meant."""
    for integrand in _integrands(forms) if REAL_BUILD else ():
        if (term := _unconjugated(integrand, False, integrand, set())) is not None:
            warnings.warn(
                f"the test function carries a complex factor that is not conjugated in the term "
                f"{shown(term, z)}: write ufl.inner(f(u), f(v)) for f(u) * f(v), or, if no "
                "conjugation is meant, put the factor with the trial function",
                RuntimeWarning,
                stacklevel=4,
            )
            return


def _unconjugated(node: Any, conjugated: bool, term: Any, seen: set[tuple[int, bool]]) -> Any:
    """The smallest term with such a test function. `term` is the last with both arguments."""
    if (id(node), conjugated) in seen or not has_complex_number(node):
        return None
    seen.add((id(node), conjugated))
    arguments = arguments_of(node)
    if 0 not in arguments:
        return None
    if 1 in arguments:
        term = node
    elif isinstance(node, classes.Product | classes.Division | classes.Dot | classes.Cross):
        factors = [operand for operand in node.ufl_operands if not arguments_of(operand)]
        if any(map(has_complex_number, factors)) and _has_plain_test(node, conjugated):
            return term
    for operand, flip in zip(node.ufl_operands, conjugations(node, conjugated), strict=True):
        if (found := _unconjugated(operand, flip, term, seen)) is not None:
            return found
    return None


def _has_plain_test(node: Any, conjugated: bool) -> bool:
    """Whether the test function is in it without conjugation."""
    if isinstance(node, classes.Argument):
        return not conjugated
    return any(map(_has_plain_test, node.ufl_operands, conjugations(node, conjugated)))


def _integrands(forms: list[Any]) -> Iterator[Any]:
    return (integral.integrand() for form in forms for integral in form.integrals())

"""Symbolic work on a UFL form: what depends on z, and what does not."""

from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes

from mri.errors import InputError
from mri.problems.fem.compiled import compilable
from mri.problems.fem.expressions import holds, is_complex_number, rewritten
from mri.problems.fem.factors import MOST_FACTORS, ONE, Factor, terms_of
from mri.problems.fem.quadrature import with_rules
from mri.problems.fem.scalars import STAND_IN


def separate(forms: list[Any], z: Any, real: bool) -> dict[Factor | None, dict[int, Any]]:
    """What multiplies each factor in each form, by the form's index. `real` is the build's kind.

    Unless all are separable, all that depends on z is left under None.
    """
    integrals = [(i, one) for i, form in enumerate(forms) for one in with_quadrature(form, real)]
    expanded: list[Any] = [terms_of(integral.integrand(), z, real) for _, integral in integrals]
    if None in expanded or len({factor for terms in expanded for factor in terms}) > MOST_FACTORS:
        halves = (_split(integral.integrand(), z) for _, integral in integrals)
        expanded = [{ONE: fixed, None: varying} for fixed, varying in halves]
    parts: dict[Factor | None, dict[int, list[Any]]] = {ONE: {}}
    for (i, integral), terms in zip(integrals, expanded, strict=True):
        for factor, part in terms.items():
            if not (part is None or isinstance(part, classes.Zero)):
                own = parts.setdefault(factor, {}).setdefault(i, [])
                own.append(integral.reconstruct(integrand=part))
    return {
        factor: {i: ufl.Form(own) for i, own in part.items()}
        for factor, part in parts.items()
        if part
    }


def covers(form: Any, other: Any) -> bool:
    """Whether a form's matrix plainly has every entry of another's on the same space."""
    ours, theirs = (
        {(i.integral_type(), i.subdomain_id()) for i in f.integrals()} for f in (form, other)
    )
    whole = ("cell", "everywhere") in ours
    return form.ufl_domain() == other.ufl_domain() and all(
        whole and kind in ("cell", "exterior_facet") for kind, _ in theirs - ours
    )


def with_tags(form: Any) -> Any:
    """The form with subdomain tags on every measure of a kind, such as dx, if one has them.

    DOLFINx takes them from the first measure for all, which a part of the form might lack.
    """
    tags: dict[tuple[Any, str], Any] = {}
    for integral in form.integrals():
        kind, own = integral.integral_type(), integral.subdomain_data()
        if own is not None and tags.setdefault((integral.ufl_domain(), kind), own) is not own:
            raise InputError(
                f"the form's {kind.replace('_', ' ')} integrals have different subdomain_data, "
                "but DOLFINx takes only one: give them all the same tags"
            )
    return ufl.Form(
        [
            i.reconstruct(subdomain_data=tags.get((i.ufl_domain(), i.integral_type())))
            for i in form.integrals()
        ]
    )


def undivided(form: Any, real: bool) -> Any:
    """The form as it was given, but for what DOLFINx would refuse.

    That is an untagged first measure, some functions and, if the build is `real`, complex numbers.
    """
    kinds = [tags for domain in form.subdomain_data().values() for tags in domain.values()]
    refused = any(tags[0] is None and any(t is not None for t in tags) for tags in kinds)
    form = with_tags(form) if refused else form
    return compilable(_with_stand_ins(form) if real else form)


def _with_stand_ins(form: Any) -> Any:
    def stand_in(node: Any) -> Any:
        if node._ufl_is_terminal_ and is_complex_number(node):
            return dolfinx.fem.Constant(form.ufl_domain(), np.full(node.ufl_shape, STAND_IN))
        return node

    return rewritten(form, stand_in)


def with_quadrature(form: Any, real: bool) -> list[Any]:
    """The integrals with the tags and quadrature rules that they have in the undivided form."""
    return with_rules(with_tags(form), partial(undivided, real=real))


def _split(expression: Any, z: Any) -> tuple[Any, Any]:
    if not holds(expression, z):
        return expression, None
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum):
        pairs = zip(*(_split(operand, z) for operand in operands), strict=True)
        fixed, varying = (a if b is None else b if a is None else a + b for a, b in pairs)
        return fixed, varying
    dependent = [i for i, operand in enumerate(operands) if holds(operand, z)]
    linear = isinstance(expression, classes.Product | classes.Conj) and len(dependent) == 1
    linear_in_first = isinstance(expression, classes.Division | classes.CoordinateDerivative)
    if linear or (linear_in_first and dependent == [0]):
        i = dependent[0]
        fixed, varying = (
            None if part is None else type(expression)(*operands[:i], part, *operands[i + 1 :])
            for part in _split(operands[i], z)
        )
        return fixed, varying
    return None, expression

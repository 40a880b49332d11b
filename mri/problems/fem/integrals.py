"""Symbolic work on a UFL form: what depends on z, and what does not."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.traversal import traverse_unique_terminals

from mri.errors import InputError
from mri.problems.fem.factors import ONE, STAND_IN, Factor, holds, is_complex_number, terms_of

_MOST_FACTORS = 32
"""Each has a form of its own to compile, and a matrix to keep."""
_DEGREES: dict[str, list[int]] = {}
"""By signature, since UFL never frees a form that it has analysed, nor its mesh's communicators."""


def is_complex(form: Any) -> bool:
    """Whether the form holds a complex number."""
    return any(
        is_complex_number(terminal)
        or np.iscomplexobj(getattr(getattr(terminal, "x", None), "array", 0.0))
        for integral in form.integrals()
        for terminal in traverse_unique_terminals(integral.integrand())
    )


def separate(forms: list[Any], z: Any, real: bool) -> dict[Factor | None, dict[int, Any]]:
    """What multiplies each factor in each form, by the form's index. `real` is the build's kind.

    Unless all are separable, all that depends on z is left under None.
    """
    integrals = [(i, one) for i, form in enumerate(forms) for one in _with_degrees(form, real)]
    expanded: list[Any] = [terms_of(integral.integrand(), z, real) for _, integral in integrals]
    if None in expanded or len({factor for terms in expanded for factor in terms}) > _MOST_FACTORS:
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


def differentiated(form: Any, constant: Any, real: bool) -> Any:
    """The derivative with respect to a scalar constant, with the form's own quadrature."""
    variable, integrals = ufl.variable(constant), []
    for integral in _with_degrees(form, real):
        if holds(integral.integrand(), constant):
            marked = ufl.replace(integral.integrand(), {constant: variable})
            slope = expand_derivatives(ufl.diff(marked, variable))
            integrals += [integral.reconstruct(integrand=slope)] * (
                not isinstance(slope, classes.Zero)
            )
    return ufl.Form(integrals)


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

    That is an untagged first measure and, if the build is `real`, a complex number.
    """
    kinds = [tags for domain in form.subdomain_data().values() for tags in domain.values()]
    refused = any(tags[0] is None and any(t is not None for t in tags) for tags in kinds)
    form = with_tags(form) if refused else form
    return _with_stand_ins(form) if real else form


def _with_stand_ins(form: Any) -> Any:
    def visit(node: Any, *operands: Any) -> Any:
        if not operands and is_complex_number(node):
            return dolfinx.fem.Constant(form.ufl_domain(), np.full(node.ufl_shape, STAND_IN))
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if same else node._ufl_expr_reconstruct_(*operands)

    return map_integrand_dags(visit, form) if is_complex(form) else form


def _with_degrees(form: Any, real: bool) -> list[Any]:
    """The integrals with the tags and quadrature degrees that they have in the undivided form."""
    settings, form = {"quadrature_degree", "quadrature_rule"}, with_tags(form)
    chosen = [integral for integral in form.integrals() if settings & set(integral.metadata())]
    others = ufl.Form([i for i in form.integrals() if not settings & set(i.metadata())])
    whole, dtype = undivided(form, real), dolfinx.default_scalar_type
    if (key := whole.signature()) not in _DEGREES:
        if chosen:  # UFL's objections are raised here on all ranks, but in the compiler on one.
            analyze_ufl_objects([whole], dtype)
        _DEGREES[key] = [] if others.empty() else _degrees(undivided(others, real), dtype)
    return chosen + [
        integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})
        for integral, degree in zip(others.integrals(), _DEGREES[key], strict=True)
    ]


def _degrees(form: Any, dtype: Any) -> list[int]:
    """For each integral, the degree that FFCx picks for the sum of all those on its domain."""
    groups = analyze_ufl_objects([form], dtype).form_data[0].integral_data
    degrees = []
    for integral in form.integrals():
        where = set(np.atleast_1d(integral.subdomain_id()).tolist())
        picked = [
            int(part.metadata().get("quadrature_degree", 0))
            for group in groups
            if group.integral_type == integral.integral_type()
            and where & {"everywhere" if k == "otherwise" else k for k in group.subdomain_id}
            for part in group.integrals
        ]
        degrees.append(max(picked, default=0))
    return degrees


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
    if linear or (isinstance(expression, classes.Division) and dependent == [0]):
        i = dependent[0]
        fixed, varying = (
            None if part is None else type(expression)(*operands[:i], part, *operands[i + 1 :])
            for part in _split(operands[i], z)
        )
        return fixed, varying
    return None, expression

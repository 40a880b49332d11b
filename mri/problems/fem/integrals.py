"""Symbolic work on a UFL form: what depends on z, and what does not."""

from typing import Any

import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from mri.errors import InputError
from mri.problems.fem.powers import holds, powers_of

_DEGREES: dict[tuple[str, Any], list[int]] = {}
"""By signature, since UFL never frees a form that it has analysed, nor its mesh's communicators."""


def is_complex(form: Any) -> bool:
    """Whether the form holds a complex number."""
    return any(
        isinstance(terminal, classes.ComplexValue)
        or np.iscomplexobj(getattr(terminal, "value", 0.0))
        or np.iscomplexobj(getattr(getattr(terminal, "x", None), "array", 0.0))
        for integral in form.integrals()
        for terminal in traverse_unique_terminals(integral.integrand())
    )


def separate(form: Any, z: Any, dtype: Any) -> tuple[dict[int, Any], Any]:
    """The forms that multiply powers of z, and the rest, which is None for a polynomial.

    If there is a rest, it has all that depends on z.
    """
    integrals = _with_degrees(with_tags(form), dtype)
    expanded = [powers_of(integral.integrand(), z) for integral in integrals]
    parts: dict[int | None, list[Any]] = {}
    for integral, powers in zip(integrals, expanded, strict=True):
        if powers is None or None in expanded:
            powers = dict(zip((0, None), _split(integral.integrand(), z), strict=True))  # type: ignore[arg-type]
        for power, part in powers.items():
            if not (part is None or isinstance(part, classes.Zero)):
                parts.setdefault(power, []).append(integral.reconstruct(integrand=part))
    rest = ufl.Form(parts.pop(None)) if None in parts else None
    return {k: ufl.Form(parts[k]) for k in sorted(k for k in parts if k is not None)}, rest


def differentiated(form: Any, constant: Any, dtype: Any) -> Any:
    """The derivative with respect to a scalar constant, with the form's own quadrature."""
    variable, integrals = ufl.variable(constant), []
    for integral in _with_degrees(with_tags(form), dtype):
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
    return all(whole and kind in ("cell", "exterior_facet") for kind, _ in theirs - ours)


def with_tags(form: Any) -> Any:
    """The form with subdomain tags on every measure of a kind, such as dx, if one has them.

    DOLFINx takes them from the first measure for all, which a part of the form might lack.
    """
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, own = integral.integral_type(), integral.subdomain_data()
        if own is not None and tags.setdefault(kind, own) is not own:
            raise InputError(
                f"the form's {kind.replace('_', ' ')} integrals have different subdomain_data, "
                "but DOLFINx takes only one: give them all the same tags"
            )
    return ufl.Form(
        [i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()]
    )


def undivided(form: Any) -> Any:
    """The form as it was given, unless DOLFINx would refuse it for an untagged first measure."""
    kinds = [tags for domain in form.subdomain_data().values() for tags in domain.values()]
    refused = any(tags[0] is None and any(t is not None for t in tags) for tags in kinds)
    return with_tags(form) if refused else form


def _with_degrees(form: Any, dtype: Any) -> list[Any]:
    """The integrals with the quadrature degrees that they would get in the undivided form."""
    settings = {"quadrature_degree", "quadrature_rule"}
    chosen = [integral for integral in form.integrals() if settings & set(integral.metadata())]
    others = ufl.Form([i for i in form.integrals() if not settings & set(i.metadata())])
    key = form.signature(), dtype
    if key not in _DEGREES:
        if chosen:  # UFL's objections are raised here on all ranks, but in the compiler on one.
            analyze_ufl_objects([form], dtype)
        _DEGREES[key] = [] if others.empty() else _degrees(others, dtype)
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

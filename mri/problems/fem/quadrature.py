"""The quadrature rules that FFCx picks for a form, so that its parts can keep them."""

from collections.abc import Callable
from typing import Any

import dolfinx
import ufl
from ffcx.analysis import analyze_ufl_objects
from ufl import classes
from ufl.utils.sorting import canonicalize_metadata

_Rules = dict[tuple[str, Any], dict[str, Any]]
"""An integral's metadata, by its type and subdomain."""
_KNOWN: dict[str, _Rules] = {}
"""By signature, since UFL never frees a form that it has analysed, nor its mesh's communicators."""


def with_rules(form: Any, compiled_as: Callable[[Any], Any]) -> list[Any]:
    """The integrals, each with its rule in the metadata. FFCx is given `compiled_as(form)`.

    FFCx picks one rule for the sum of all integrands with the same subdomain and metadata.
    """
    groups: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        key = canonicalize_metadata(integral.metadata()), _shape_derivative(integral)
        groups.setdefault(key, []).append(integral)
    if (
        len(groups) > 1
    ):  # UFL's objections are raised here on all ranks, but in the compiler on one.
        _rules(compiled_as(form))
    integrals = []
    for group in groups.values():
        rules = _rules(compiled_as(ufl.Form(group)))
        integrals += [part for integral in group for part in _by_rule(integral, rules)]
    return integrals


def _by_rule(integral: Any, rules: _Rules) -> list[Any]:
    """An integral over several subdomains is divided if their rules differ."""
    where = integral.subdomain_id()
    subdomains = where if isinstance(where, tuple) else (where,)
    picked = {
        subdomain: integral.metadata() | rules.get((integral.integral_type(), subdomain), {})
        for subdomain in subdomains
    }
    if len(set(map(canonicalize_metadata, picked.values()))) == 1:
        return [integral.reconstruct(metadata=picked[subdomains[0]])]
    return [integral.reconstruct(subdomain_id=k, metadata=rule) for k, rule in picked.items()]


def _rules(form: Any) -> _Rules:
    if (signature := form.signature()) not in _KNOWN:
        analysis = analyze_ufl_objects([form], dolfinx.default_scalar_type)
        _KNOWN[signature] = {
            (group.integral_type, "everywhere" if subdomain == "otherwise" else subdomain): {
                key: value for key, value in part.metadata().items() if key.startswith("quadrature")
            }
            for group in analysis.form_data[0].integral_data
            for subdomain in group.subdomain_id
            for part in group.integrals
        }
    return _KNOWN[signature]


def _shape_derivative(integral: Any) -> Any:
    """Its direction, if there is one. UFL keeps integrands with different ones apart."""
    integrand = integral.integrand()
    is_one = isinstance(integrand, classes.CoordinateDerivative)
    return integrand.ufl_operands[2] if is_one else None

"""Residues and higher Laurent coefficients of a barycentric form, as multiples of the samples."""

import numpy as np

from mri.parallel import Array
from mri.rational.barycentric import Barycentric
from mri.rational.weights import norms

_CIRCLE = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)


def residue(form: Barycentric, poles: Array, index: int) -> Array:
    """The residue n(λ)/d′(λ) at `poles[index]`, taken as a simple pole."""
    pole = poles[index]
    # Next to a node, λ − z_j has few correct digits.
    if np.abs(pole - form.nodes.points).min() < 1e-6 * form.nodes.scale:
        return _moments(form, poles, np.array([index]), 1e-3)[0]
    terms = form.resolvent(pole, form.weights)
    with np.errstate(all="ignore"):
        return -terms / form.contract(form.resolvent(pole, terms))


def expansions(
    form: Barycentric, poles: Array, factor: Array, tol: float
) -> list[tuple[complex, Array]]:
    """Each distinct pole with its coefficients of (z − λ)⁻¹, (z − λ)⁻², … as rows.

    Errors of size ε split a pole of order N into N simple ones, ε^(1/N) apart, whose residues
    cancel. Only such groups are joined: close poles with independent residues stay apart.
    """
    found = []
    waiting = np.ones(len(poles), dtype=bool)
    while waiting.any():
        first = int(waiting.argmax())
        near = np.argsort(np.abs(poles - poles[first]), kind="stable")
        group, rows = near[:1], residue(form, poles, first)[None]
        for order in range(2, len(poles) + 1):
            trial = near[:order]
            if not waiting[trial].all():
                break
            offsets = poles[trial] - poles[trial].mean()
            if np.abs(np.poly(offsets / form.nodes.scale)[2:]).max() > tol:
                continue
            spread = np.abs(offsets).max()
            if _gap(poles, trial) <= 4 * spread:
                continue
            moments = _moments(form, poles, trial, 0.1)
            sizes = norms(moments @ factor.T)
            # Distinct poles would give the k-th coefficient a size of about spread^k.
            if np.all(sizes[-1] > 100 * sizes[:-1] * spread ** np.arange(order - 1, 0, -1)):
                group, rows = trial, moments
        waiting[group] = False
        found.append((complex(poles[group].mean()), rows))
    return found


def _gap(poles: Array, group: Array) -> float:
    return np.abs(np.delete(poles, group) - poles[group].mean()).min(initial=np.inf)


def _moments(form: Barycentric, poles: Array, group: Array, reach: float) -> Array:
    """∮ (z − λ)^k c(z) dz/2πi round the group alone, for each k below its size."""
    center = poles[group].mean()
    spread = np.abs(poles[group] - center).max()
    # With the singularities a factor 2 off the circle, the trapezoidal rule errs by 2⁻⁶⁴.
    offsets = _CIRCLE * min(_gap(poles, group) / 2, max(2 * spread, reach * form.nodes.scale))
    powers = offsets ** np.arange(1, len(group) + 1)[:, None]
    return powers @ form.coefficients(center + offsets) / len(offsets)

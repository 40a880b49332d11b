"""Circles that enclose the eigenvalues which noise cannot tell apart, and the poles of T.

1. Round a group of candidates, find about the least circle on which det T is clear of its noise.
2. If there is none short of the next candidate, join that one to the group and try again.
3. The winding number on the circle is the multiplicity (Rouché), and must be the group's size.
   Round a pole it is the pole's order, and the candidates inside are artefacts of the model.

g and ν are as in `winding`. Moments of g′/g are well conditioned where the eigenvalues are not
(Delves and Lyness, Math. Comp. 21, 1967). The second moment shows whether they differ at all.
"""

from typing import NamedTuple

import numpy as np

from mri.check.reasons import Cause, Unresolved
from mri.check.tolerances import APART, BLURRED, CLEAR, ISOLATED, SAME, SIGNIFICANT
from mri.check.winding import Divisor, determinants, unit_circle
from mri.parallel import Array
from mri.search.model.small import SmallModel
from mri.search.piece import EPS, Piece

_MARGIN = 2
"""A circle keeps this factor from what is inside and outside it, so that few nodes resolve it."""


class Circle(NamedTuple):
    members: Array
    """Indices into the candidates, followed by the poles."""
    center: complex
    radius: float
    order: int
    """The zeros of det T inside, less its poles."""
    error: float
    """How far the members may be from the centre."""
    gap: float
    noise: float
    has_pole: bool


def enclose(
    model: SmallModel,
    piece: Piece,
    points: Array,
    count: int,
    errors: Array,
    unresolved: Array,
    clear: float,
) -> list[Circle]:
    """Draw disjoint circles round the `unresolved` points, on each of which ν is at most `clear`.

    The first `count` of the `points` are candidates, and the rest are poles.
    """
    circles: list[Circle] = []
    taken = np.zeros(len(points), dtype=bool)
    for first in np.flatnonzero(unresolved):
        if taken[first]:
            continue
        inside = np.abs(points - points[first]) <= SAME * abs(points[first])
        while True:
            for other in [c for c in circles if inside[c.members].any()]:
                inside[other.members] = True
                circles = [c for c in circles if c is not other]
            circle = _circle(model, piece, points, count, errors, inside, clear)
            if circle and not _is_crowded(piece, circle):
                break
            distances = np.where(inside, np.inf, np.abs(points - points[inside].mean()))
            if distances.min() > piece.radius:
                raise Unresolved(Cause.MULTIPLICITY.at(piece.point(points[first])))
            inside[distances.argmin()] = True
        circles.append(circle)
        taken |= inside
    return circles


def _is_crowded(piece: Piece, circle: Circle) -> bool:
    """Whether a cluster is hardly apart from a neighbour, and so near it that a join costs little.

    The rigid motions of K − z²M are scattered so, in a small star round 0.
    """
    is_cluster = len(circle.members) > 1 and not circle.has_pole
    return is_cluster and circle.gap < min(APART * circle.error, BLURRED * piece.radius)


def may_be_singular(model: SmallModel, piece: Piece, values: Array) -> bool:
    """Whether T may be singular at the points of the region nearest to any of these."""
    return bool(determinants(model, piece.region.nearest(values)).noise.max() > 1 / ISOLATED)


def _circle(
    model: SmallModel,
    piece: Piece,
    points: Array,
    count: int,
    errors: Array,
    inside: Array,
    clear: float,
) -> Circle | None:
    """Widen a circle round the points `inside` until it counts them, or else return None."""
    members = np.flatnonzero(inside)
    poles = members[members >= count]
    center = complex(points[poles if len(poles) else members].mean())
    spread = np.abs(points[members] - center).max()
    gap = np.abs(points[~inside] - center).min(initial=piece.radius)
    widest, simple = gap / _MARGIN, len(members) == 1 and not len(poles)
    share = 1e3 if len(poles) else EPS  # A fit places its poles less exactly.
    resolution = EPS * (abs(center) + abs(model.functions.center) + piece.radius * share)
    radius = max(_MARGIN * spread, 30 * resolution)
    if radius > widest or (simple and errors[members[0]] > 10 * widest):
        return None
    if simple:
        radius = max(radius, min(errors[members[0]] / clear, widest))
    # Deflated, g is smooth if the candidates are right, whatever their places in the circle.
    known = Divisor(points[members], np.full(len(members), int(not len(poles))), np.zeros(0))
    nodes = unit_circle(8)
    while True:
        noise = determinants(model, center + radius * nodes[:1]).noise[0]
        if noise <= clear:
            values = determinants(model, center + radius * nodes, known)
            noise, counts = values.noise.max(), values.slopes * radius * nodes
            # A neighbour at twice the radius adds up to 1 to each count, but little to their mean.
            near = np.abs(points[:count] - center) < 30 * radius
            others = points[:count][near & ~inside[:count]]
            counts -= np.sum(1 / (1 - (others - center) / (radius * nodes[:, None])), axis=1)
            excess = np.round(counts.mean().real) if noise <= clear else np.nan
            is_integer = abs(counts.mean() - excess) < 0.25  # Empirical.
            if is_integer and np.abs(counts - excess).max() < len(members) + 1:
                if len(poles) or excess == 0:
                    order = int(excess) if len(poles) else len(members)
                    scatter = radius * min(1 / _MARGIN, (noise / CLEAR) ** (1 / len(members)))
                    error = max(spread, scatter)
                    return Circle(members, center, radius, order, error, gap, noise, len(poles) > 0)
                if excess > 0:
                    return None
        if radius >= widest:
            return None
        # ν falls no faster than this power of the radius, so no step overshoots.
        growth = min(noise / clear, 1e12) ** (1 / (len(members) + len(poles)))
        radius = min(radius * max(growth, 2), widest)


class Moments(NamedTuple):
    """The statistics of the eigenvalues in a circle."""

    mean: complex
    error: float
    """The mean's standard error."""
    deviation: float
    """How far from the mean one of them may be."""
    separation: float
    """Their central second moment, in standard errors."""


def moments(model: SmallModel, circle: Circle, values: Array, widen: int) -> Moments:
    """Integrate round the candidate `values`, on their circle and up to `widen` wider ones."""
    nodes = unit_circle(24)
    known = Divisor(values, np.ones(len(values)), np.zeros(0))
    mean, deviation, separation, sharpest = circle.center, circle.error, 0.0, np.inf
    error = np.inf
    widest = max(circle.gap / 3, circle.radius)
    radii = np.minimum(circle.radius * 4.0 ** np.arange(widen + 1), widest)
    for radius in np.unique(radii):
        found = determinants(model, circle.center + radius * nodes, known)
        sums = found.slopes * radius * nodes @ nodes[:, None] ** np.arange(7) / len(nodes)
        sums[1:3] += np.sum(((values[:, None] - circle.center) / radius) ** [1, 2], axis=0)
        # The highest moments show the errors of the quadrature and of the arithmetic.
        noise = max(found.noise.max(), np.abs(sums[5:]).max() if len(radii) > 1 else 0)
        second = abs(sums[2] - sums[1] ** 2 / len(values))
        deviation = min(deviation, radius * np.sqrt(second + noise / CLEAR))
        separation = max(separation, second / noise)
        error = min(error, noise * radius)
        if noise * radius < sharpest and abs(sums[1]) > SIGNIFICANT * noise:
            mean, sharpest = circle.center + radius * sums[1] / len(values), noise * radius
    return Moments(complex(mean), float(error), float(deviation), float(separation))

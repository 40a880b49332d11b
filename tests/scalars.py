"""Scalar functions with known roots: name -> (f, region, roots, the accuracy to expect)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import jn_zeros, jv, lambertw

from mri import Disk, HalfPlane, Interval, Rectangle


def remainder(order):
    """exp less the first terms of its series, so that cancellation blurs the root at 0."""
    terms = 1 / np.cumprod([1, *range(1, order)])
    return lambda z: np.exp(z) - np.polyval(terms[::-1], z)


def slab(u):
    """The odd modes of a dielectric slab, with a branch point at cut-off."""
    return u * np.cos(u) + np.sqrt(100 - u * u) * np.sin(u)


def neutral(z):
    """A neutral delay equation, with two chains of roots."""
    return (1 + 0.6 * np.exp(-1.5 * z)) * (z + 2 * np.exp(-3 * z)) * (z - 1)


def within(region, values):
    return values[region.contains(values)]


STRIP = Rectangle(-5 + 0.01j, 2 + 8j)
TALL, TURNS = Rectangle(-8 + 0.01j, 4 + 280j), np.arange(200)
CHAINS = np.append(
    (np.log(0.6) + 1j * np.pi * (2 * TURNS + 1)) / 1.5, lambertw(-6, TURNS, 1e-15) / 3
)
CASES = {
    "neutral delays": (neutral, TALL, within(TALL, CHAINS), 1e-7),
    "double root on an edge": (remainder(2), Rectangle(-2, 1 + 3j), [0, 0], 1e-6),
    "double root on a half-plane's edge": (lambda z: remainder(2)(-z), HalfPlane(), [0, 0], 1e-6),
    "fourfold root": (remainder(4), Disk(0, 3), [0] * 4, 1e-3),
    "sixfold root": (remainder(6), Disk(0, 3), [0] * 6, 3e-2),
    "fivefold root on an end": (
        lambda x: jv(5, x),
        Interval(0, 14),
        [0] * 5 + [*jn_zeros(5, 2)],
        1e-5,
    ),
    "huge region": (lambda z: (z - 200) * (z - 1500), Disk(0, 1e16), [200, 1500], 1e-6),
    "no root": (np.exp, Disk(0, 50), [], 1),
    "Bessel function of high order": (
        lambda x: jv(80, x),
        Interval(1, 110),
        within(Interval(1, 110), jn_zeros(80, 9)),
        1e-8,
    ),
    "long delay": (
        lambda z: z + np.exp(-20 * z),
        STRIP,
        within(STRIP, lambertw(-20, np.arange(60), 1e-15) / 20),
        1e-8,
    ),
    "branch point on an end": (
        slab,
        Interval(1, 10),
        [brentq(slab, (k - 0.5) * np.pi, k * np.pi, xtol=1e-14) for k in (1, 2, 3)],
        1e-8,
    ),
    "branch point on an edge": (
        lambda z: np.sqrt(z) - 1 - 0.5j,
        Rectangle(-1j, 2 + 2j),
        [0.75 + 1j],
        1e-8,
    ),
}

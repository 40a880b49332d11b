"""Kinds of trouble that users report. Each function makes the case of a seed."""

from math import factorial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import lambertw

import mri
from tests.planted.case import Case, mixer


def cancellation(seed):
    """A multiple root that is the small difference of large terms."""
    rng = np.random.default_rng([seed, 1])
    region, values = _region(rng, rng.integers(1, 4))
    # With so few digits, the expanded polynomial's coefficients are exact.
    order, root = rng.integers(2, 6), np.round(256 * values[0]) / 256
    if rng.random() < 0.3:
        root = np.asarray(region.boundary(0.0)).item()
    others = [z for z in values[1:] if abs(z - root) > 0.2]
    expanded, taylor = np.poly([root] * order), [1 / factorial(k) for k in range(order)][::-1]
    first = [
        lambda z: np.polyval(expanded, z),
        lambda z: np.exp(z - root) - np.polyval(taylor, z - root),
    ][rng.integers(2)]
    T = _mixed(rng, lambda z: [first(z), *(z - np.array(others))], region.is_real)
    blur = 3 * (1e-13 * factorial(order)) ** (1 / order)
    return _case(T, region, [root] * order + others, [blur] * order + [1e-8] * len(others), 1e-15)


def poles(seed):
    """K − z + Σ uuᵀ/(z − p), with an eigenvalue beside each weakly coupled pole."""
    rng = np.random.default_rng([seed, 2])
    region, _ = _region(rng, 0)
    n, places = rng.choice([1, 2, 6, 20]), rng.uniform(-1.2, 1.2, rng.integers(1, 7))
    K = rng.normal(size=(n, n)) / np.sqrt(n)
    K, U = K + K.T, rng.normal(size=(n, len(places))) * 10 ** rng.uniform(-3, 0, len(places))
    functions = [1, lambda z: -z, *(lambda z, p=p: 1 / (z - p) for p in places)]
    T = mri.Split([K, np.eye(n), *(np.outer(u, u) for u in U.T)], functions)
    values = la.eigvalsh(np.block([[K, U], [U.T, np.diag(places)]]))
    case = _case(T.__call__, region, values, 1e-8, 1e-14)
    return case._replace(problem=T) if rng.random() < 0.5 else case


def half_plane(seed):
    """Delays, and loops whose unstable poles can cancel their zeros in a count."""
    rng = np.random.default_rng([seed, 3])
    unit, entries, values = 10 ** rng.uniform(-3, 3), [], []
    for _ in range(rng.integers(1, 4)):
        a, b = rng.normal(size=2) * 10 ** rng.uniform(-1, 1, 2)
        if rng.random() < 0.5:
            entries.append(lambda s, a=a, b=b: 1 + (b - a) / (s - b))
            values.append(a)
        else:
            entries.append(lambda s, a=a, b=b: s + a + b * np.exp(-s))
            values.extend(lambertw(-b * np.exp(a), np.arange(-30, 30), 1e-15) - a)
    T = _mixed(rng, lambda z: [f(z / unit) for f in entries], True)
    return _case(T, mri.HalfPlane(), unit * np.array(values), 1e-7 * unit, 1e-13 * unit)


def wide_range(seed):
    """Rows that grow at different rates, by up to 170 orders of magnitude."""
    rng = np.random.default_rng([seed, 4])
    n = rng.integers(1, 4)
    region, values = _region(rng, n * rng.integers(1, 4))
    rates = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 2.3) + rng.normal(size=n) * 5
    V = mixer(rng, n, region.is_real)

    def T(z):
        return (np.exp(rates * z) * np.prod(z - values.reshape(n, -1), axis=1))[:, None] * V

    return _case(T, region, values, 1e-8, 1e-15)


def huge_region(seed):
    """A pencil in a region up to 1e16 times as wide as its spectrum."""
    rng = np.random.default_rng([seed, 5])
    n, radius = rng.choice([1, 3, 8, 30]), 10 ** rng.uniform(2, 16)
    shapes = [mri.Interval(0, radius), mri.Disk(0, radius), mri.Rectangle(-1j, radius * (1 + 1j))]
    values, U, V = rng.uniform(-1, 3, n), mixer(rng, n, True), mixer(rng, n, True)
    T = mri.Polynomial([U * values @ V, -U @ V])
    case = _case(T.__call__, shapes[rng.integers(3)], values, 1e-8, 1e-13, semisimple=True)
    return case._replace(problem=T) if rng.random() < 0.5 else case


def stiff(seed):
    """Free chains of stiff springs, so that 0 is an eigenvalue once for each."""
    rng = np.random.default_rng([seed, 6])
    chains, unit = rng.integers(1, 7), 10 ** rng.uniform(0, 10)
    blocks, length = [], rng.choice([5, 20, 120], p=[0.45, 0.4, 0.15])
    for _ in range(chains):
        strain = sp.eye_array(length - 1, length, k=1) - sp.eye_array(length - 1, length)
        springs = sp.diags_array(unit * 10 ** rng.uniform(0, rng.uniform(0, 6), length - 1))
        blocks.append(strain.T @ springs @ strain)
    masses, order = rng.uniform(1, 3, chains * length), rng.permutation(chains * length)
    K = sp.block_diag(blocks, "csr")[order][:, order]
    values = la.eigvalsh(K.toarray() / np.sqrt(np.outer(masses, masses)))
    values[:chains] = 0
    top = values[chains + rng.integers(3) :][:2].mean()
    region = [mri.Interval(0, top), mri.Interval(-top, top), mri.Disk(0, top)][rng.integers(3)]
    T = mri.Polynomial([K, sp.diags_array(-masses)])
    allowed = 1e-9 * top + 1e-13 * values[-1]
    case = _case(T.__call__, region, values, allowed, 2e-15 * values[-1], semisimple=True)
    return case._replace(problem=T) if rng.random() < 0.5 else case


KINDS = {f.__name__: f for f in (cancellation, poles, half_plane, wide_range, huge_region, stiff)}


def _region(rng, count):
    """A region of about unit size, and so many points in it."""
    shapes = [mri.Interval(-1, 1), mri.Disk(0, 1), mri.Rectangle(-1 - 0.625j, 1 + 0.75j)]
    region, points = shapes[rng.integers(3)], rng.uniform(-0.8, 0.8, count)
    return region, points if region.is_real else points + 1j * rng.uniform(-0.5, 0.5, count)


def _mixed(rng, diagonal, real):
    U, V = (mixer(rng, len(diagonal(0.123)), real) for _ in range(2))
    return lambda z: U * np.array(diagonal(z)) @ V


def _case(T, region, values, allowed, known_to, semisimple=False):
    values, allowed = np.broadcast_arrays(np.array(values, complex), allowed)
    distances = region.distance(values)
    inside = distances <= known_to
    doubtful = np.column_stack([values, allowed])[~inside & (distances < allowed)]
    label = f"n = {T(0.123).shape[0]}, {type(region).__name__}"
    return Case(
        T, T, region, values[inside], allowed[inside], label, doubtful, known_to, semisimple
    )

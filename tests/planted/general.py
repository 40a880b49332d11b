"""Polynomials, and products with multiple, defective and close eigenvalues, in any region."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import mri
from tests.planted.case import Case, gaussian, mixer


def make(seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-12, 12) if rng.random() < 0.4 else 1.0
    size = 10 ** rng.uniform(-12, 12) if rng.random() < 0.4 else 1.0
    shape, real = _shape(rng)
    offset = rng.normal() * rng.choice([0, 1, 10]) * (1 if real else np.exp(2j * rng.normal()))
    region = shape(offset, unit)
    local = shape(0.0, 1.0)
    family = _polynomial if rng.random() < 0.25 else _factored
    matrix, values, allowed, label = family(rng, local, real)
    inside = local.contains(values, 1e-11)

    def problem(z):
        return size * matrix(z / unit - offset)

    n = problem(np.asarray(region.boundary(0.37)).item()).shape[0]
    given = problem
    if n <= 40 and rng.random() < 0.2:
        given, label = mri.Solver(lambda z, b: np.linalg.solve(problem(z), b), n), label + ", bare"
    label = f"{label}, n = {n}, {type(region).__name__}"
    doubtful = ~inside & (local.distance(values) < allowed)
    values, allowed = unit * (offset + values), unit * allowed
    return Case(
        given,
        problem,
        region,
        values[inside],
        allowed[inside],
        label,
        np.column_stack([values, allowed])[doubtful],
        unit * (1e-12 if family is _polynomial else 2e-15 * (1 + abs(offset))),
    )


def solver(seed):
    """A general problem that is too large to be dense, given by its solves and perhaps products."""
    rng = np.random.default_rng([seed, 7])
    while (
        n := (case := make(rng.integers(2**40))).matrix(case.region.boundary(0.37)).shape[0]
    ) < 100:
        pass

    def solve(z, rhs):
        matrix = sp.csc_array(case.matrix(z))
        return splu(matrix).solve(rhs.astype(matrix.dtype))

    apply = (lambda z, x: case.matrix(z) @ x) if rng.random() < 0.5 else None
    label = case.label + ", with apply" * bool(apply)
    return case._replace(problem=mri.Solver(solve, n, apply=apply), label=label)


def _shape(rng):
    """A function from a centre and a unit to a region, and whether that is real."""
    kind, aspect = rng.integers(6), rng.uniform(0.1, 1)
    turn = np.exp(2j * np.pi * rng.random())
    corners = np.exp(2j * np.pi * (np.arange(7) + rng.random(7)) / 7) * rng.uniform(0.4, 1, 7)
    shapes = [
        lambda c, u: mri.Interval(u * (c - 1), u * (c + 1)),
        lambda c, u: mri.Interval(u * (c - turn), u * (c + turn)),
        lambda c, u: mri.Disk(u * c, u),
        lambda c, u: mri.Rectangle(u * (c - 1 - 1j * aspect), u * (c + 1 + 1j * aspect)),
        lambda c, u: mri.Ellipse(u * c, u, u * aspect, np.angle(turn)),
        lambda c, u: mri.Polygon(u * (c + corners)),
    ]
    return shapes[kind], kind == 0


def _polynomial(rng, region, real):
    n, degree = rng.choice([1, 2, 5, 12, 30]), rng.integers(1, 6)
    if not real and isinstance(region, mri.Interval):
        return _factored(rng, region, real)  # No random eigenvalue would lie on the segment.
    blocks = [gaussian(rng, (n, n), real or rng.random() < 0.5) for _ in range(degree + 1)]
    A, B = np.eye(n * degree, k=n, dtype=complex), np.eye(n * degree, dtype=complex)
    A[-n:], B[-n:, -n:] = -np.hstack(blocks[:-1]), blocks[-1]
    values = la.eigvals(A, B)
    allowed = np.full(len(values), 1e-8)
    return lambda x: sum(b * x**k for k, b in enumerate(blocks)), values, allowed, "polynomial"


def _factored(rng, region, real):
    """U D(x) V, where D is diagonal with the planted values as zeros of its entries."""
    n = rng.choice([1, 2, 3, 6, 15, 40, 450, 900], p=[0.1, 0.1, 0.1, 0.2, 0.15, 0.15, 0.1, 0.1])
    roots, slots, features = [], [], set()
    for _ in range(rng.choice([0, 1, 3, 6, 12, 25])):
        value = _place(rng, region, real)
        feature = rng.choice(["simple", "multiple", "defective", "pair"], p=[0.6, 0.15, 0.1, 0.15])
        slot = rng.integers(n if rng.random() < 0.7 else min(n, 2))
        if feature == "multiple":
            where = rng.choice(n, min(n, rng.choice([2, 2, 3, 5, 11])), replace=False)
            copies = [value] * len(where)
        elif feature == "defective":
            where = [slot] * rng.choice([2, 2, 3]) + [(slot + 1) % n] * int(
                n > 1 and rng.random() < 0.3
            )
            copies = [value] * len(where)
        elif feature == "pair":
            where = [slot, rng.choice([slot, rng.integers(n)])]
            copies = [
                value,
                value
                + (region.nearest(0j) - value) / (1e-9 + abs(value)) * 10 ** rng.uniform(-6, -2),
            ]
        else:
            where, copies = [slot], [value]
        # Many zeros in one entry would make T singular to rounding error over a wide zone.
        if all(slots.count(s) < 8 for s in where):
            roots, slots = roots + copies, slots + list(where)
            features.add(str(feature))
    roots, slots = np.array(roots, float if real else complex), np.array(slots, int)
    rates = rng.choice([0, 1]) * gaussian(rng, 3, real)[rng.integers(3, size=n)]
    far = rng.uniform(1.5, 6, n) * (
        np.sign(rng.normal(size=n)) if real else np.exp(7j * rng.random(n))
    )
    inverse = 1 / far
    inverse[slots] = 0
    pole = region.nearest(_place(rng, region, real)) + 0.0123 if rng.random() < 0.15 else np.inf
    if len(roots) and np.abs(roots - pole).min() < 0.01:
        pole = np.inf

    def diagonal(x):
        entries = np.exp(rates * x) * (1 - x * inverse)
        entries = entries.astype(np.result_type(entries, roots, x))
        np.multiply.at(entries, slots, 1.5 * (x - roots))
        entries[0] /= 1 if np.isinf(pole) else x - pole
        return entries

    U = mixer(rng, n, real)
    V = U.T if rng.random() < 0.4 else mixer(rng, n, real)
    label = "+".join(sorted(features | ({"pole"} if np.isfinite(pole) else set()))) or "empty"

    def matrix(x):
        return U @ (sp.diags_array(diagonal(x)) @ V)

    return matrix, roots, conditioning(roots, slots, diagonal), label


def conditioning(roots, slots, diagonal):
    """The errors from a perturbation of D by 1e-13, or 1e-8 if that is more.

    Forming UDV perturbs a large D by more: a few roundings, times the condition of U and V.
    """
    allowed = []
    for root, slot in zip(roots, slots, strict=True):
        gaps = np.sort(1.5 * np.abs(roots[slots == slot] - root))
        orders = np.arange(1, len(gaps) + 1)
        change = max(1e-13, 1e-14 * np.abs(diagonal(root)).max())
        with np.errstate(divide="ignore"):
            allowed.append(min((change / np.prod(gaps[p:])) ** (1 / p) for p in orders))
    # Eigenvalues within the blur of another are reported as one with it.
    blurred = np.abs(roots[:, None] - roots) <= np.array(allowed)
    return np.where(blurred, allowed, 0).max(axis=1, initial=1e-8)


def _place(rng, region, real):
    """Mostly inside the region, but also on its boundary and just outside."""
    edge = np.asarray(region.boundary(rng.random())).item()
    if isinstance(region, mri.Interval):
        inside, edge = edge, [region.a, region.b][rng.integers(2)]
    else:
        inside = edge * np.sqrt(rng.random())
    outside = edge * (1 + 10 ** rng.uniform(-5, -0.5))
    on_edge = edge if not isinstance(region, mri.Interval) or rng.random() < 0.1 else inside
    return [inside, on_edge, outside][rng.choice(3, p=[0.8, 0.07, 0.13])]

"""Sparse problems of any size, with the spectra of their matrices as they are stored."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import lambertw

EPS = np.finfo(float).eps


class Model(NamedTuple):
    matrices: list
    values: np.ndarray
    """All eigenvalues that a search may meet, by algebraic multiplicity."""
    blur: np.ndarray
    """How far a few roundings of the entries can move each."""
    label: str
    functions: list | None = None
    """The matrices' factors, unless those are 1, z, z², …"""
    jordan: tuple = ()
    """The (value, blur, number of eigenvectors) of each that may be defective."""


def grid(rng, n, convection=False):
    """K − z for a Kronecker sum, in units of its lowest eigenvalue. Equal sides give multiples."""
    dimensions = 3 if n <= 2000 and rng.random() < 0.2 else 2
    sides = [int(np.ceil(n ** (1 / dimensions)))] * dimensions
    shape = rng.choice(["square", "nearly square", "oblong"])
    weights = np.ones(dimensions)
    if shape != "square":
        weights[0] += 10 ** rng.uniform(-9, -3) if shape == "nearly square" else rng.uniform(0, 2)
    K, values, condition = sp.csr_array((1, 1)), np.zeros(1), 1.0
    ring = convection and rng.random() < 0.4
    growth = 10 ** rng.uniform(0.2, 2.5) if convection else 1.0
    for axis, (m, weight) in enumerate(zip(sides, weights, strict=True)):
        drift = np.tanh(np.log(growth) / m) if axis < 2 else 0.0
        below, above = -weight * (1 + drift), -weight * (1 - drift)
        line = sp.diags_array([below, 2 * weight, above], offsets=[-1, 0, 1], shape=(m, m)).tolil()
        if ring and axis == 1:
            line[0, -1], line[-1, 0] = below, above
            angles = 2 * np.pi * np.arange(m) / m
            own = 2 * weight + (below + above) * np.cos(angles)
            own = own + 1j * (above - below) * np.sin(angles)
        else:
            angles = np.pi * np.arange(1, m + 1) / (m + 1)
            own = 2 * weight - 2 * np.sqrt(below * above) * np.cos(angles)
            # A diagonal matrix of this condition number makes the line symmetric.
            condition *= (below / above) ** (m / 2)
        K, values = sp.kronsum(K, line, "csr"), np.add.outer(values, own).ravel()
    unit = values.real.min()
    blur = np.full(len(values), 16 * EPS * weights.sum() * condition / unit)
    label = f"{shape} grid in {dimensions}D" + ", periodic" * ring
    return Model([K / unit, -sp.eye_array(len(values))], values / unit, blur, label)


def blocks(rng, n, features, real=True, kernel=0, massless=False):
    """U(J − z)V for a Jordan form J with a few eigenvalues in (0.1, 1) and the rest beyond 1.5."""
    values, links, jordan, blur = [0.0] * kernel, [0] * kernel, [], [1] * kernel
    for _ in range(rng.integers(2, 8)):
        value = rng.uniform(0.1, 1) + (0 if real else 1j * rng.uniform(-0.3, 0.3))
        feature, orders = rng.choice(["simple", *features, *features]), [1]
        if feature == "defective":
            orders = [[2], [2], [3], [2, 1], [2, 2], [3, 1]][rng.integers(6)]
        elif feature != "simple":
            orders = [1] * rng.choice([2, 2, 3, 5, 11])
        gap = 10 ** rng.uniform(-11, -3) if feature == "clustered" else 0
        for k, order in enumerate(orders):
            values += [value + k * gap] * order
            links += [1] * (order - 1) + [0]
            blur += [max(orders)] * order
        if feature == "defective":
            jordan.append((value, max(orders), len(orders)))
    rest = n - len(values)
    K = sp.diags_array(
        [
            np.append(values, 1.5 + 30 * rng.random(rest) ** 0.3),
            np.append(links, np.zeros(rest - 1)),
        ],
        offsets=[0, 1],
    )
    masses = np.append(np.ones(len(values)), np.full(rest, 0.0 if massless else 1.0))
    # The pair of rotations is well conditioned, and the entries are at most 32.
    change = 8 * EPS * 32
    blur = change ** (1 / np.append(blur, np.ones(rest)))
    symmetric = real and rng.random() < 0.5
    order = rng.permutation(n)
    U = rotations(rng, n, real)[:, order]
    V = U.T if symmetric else rotations(rng, n, real)[:, order].T
    matrices = [U @ D @ V for D in (K, sp.diags_array(-masses))]
    if symmetric and not jordan:
        matrices = [(A + A.T) / 2 for A in matrices]
    label = "+".join(features or ["simple"]) + " blocks" + ", symmetric mixing" * symmetric
    jordan = tuple((value, change ** (1 / order), count) for value, order, count in jordan)
    return Model(matrices, K.diagonal()[masses > 0], blur[masses > 0], label, None, jordan)


def rotations(rng, n, real):
    """A banded unitary matrix: three layers of plane rotations of neighbours."""
    product = sp.eye_array(n, format="csr")
    for start in (0, 1, 0):
        first = np.arange(start, n - 1, 2)
        angles = rng.uniform(0, 2 * np.pi, len(first))
        sines = np.sin(angles) * (1 if real else np.exp(2j * np.pi * rng.random(len(first))))
        diagonal, above = np.ones(n), np.zeros(n - 1, sines.dtype)
        diagonal[first] = diagonal[first + 1] = np.cos(angles)
        above[first] = sines
        product = sp.diags_array([-above.conj(), diagonal, above], offsets=[-1, 0, 1]) @ product
    product = sp.csr_array(product)
    product.eliminate_zeros()
    return product


def lumped(rng, n):
    """A clamped bar or column with no mass but at a few nodes. Its stiffness is in integers."""
    if column := n <= 1500 and rng.random() < 0.6:
        nodes = (n + 1) // 2
        element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    else:
        nodes, element = n, np.array([[1, -1], [-1, 1]])
    width = len(element) // 2
    index = width * np.arange(nodes)[:, None, None] + np.arange(2 * width)
    entries = np.broadcast_arrays(1.0 * element, index.transpose(0, 2, 1), index)
    data, rows, columns = (a.ravel() for a in entries)
    K = sp.csr_array((data, (rows, columns)))[width:, width:]
    count = rng.integers(2, 7)
    places = np.ceil(nodes * (np.arange(count) + rng.uniform(0.5, 1, count)) / count).astype(int)
    masses = rng.uniform(0.5, 2, count) / float(nodes) ** (3 if column else 1)
    heights = np.arange(1.0, nodes + 1)[:, None]
    low, high = np.minimum(heights, places), np.maximum(heights, places)
    flexibility = low**2 * (3 * high - low) / 6 if column else low
    roots = np.sqrt(masses)
    inverses, shapes = la.eigh(roots[:, None] * flexibility[places - 1] * roots)
    modes = flexibility @ (roots[:, None] * shapes) / inverses
    # The rounding errors of the nodes' stiffnesses are independent, and add in squares.
    blur = 4 * EPS * np.abs(element[0]).sum() * 2 * np.linalg.norm(modes**2, axis=0)
    blur += 16 * EPS * inverses.max() / inverses**2
    M = sp.csr_array((masses, (width * (places - 1),) * 2), shape=K.shape)
    return Model([K, -M], 1 / inverses, blur, f"{'column' if column else 'bar'}, {count} masses")


def free(rng, n, digits):
    """The lowest of K − zM for free chains. With no `digits` the rows of K sum to exactly 0."""
    count, parts, values, blur = rng.choice([1, 2, 3, 6]), [], [], []
    length = -(-n // count)

    def written(array):
        return np.array([float(f"{x:.{digits - 1}e}") for x in array]) if digits else array

    for _ in range(count):
        springs = rng.uniform(1, 4, length - 1) * length**2 / 10
        springs = springs if digits else np.ceil(springs)
        diagonal = written(np.append(springs, 0) + np.append(0, springs))
        springs, masses = written(springs), written(rng.uniform(1, 3, length))
        roots = np.sqrt(masses)
        _, shapes = la.eigh_tridiagonal(
            diagonal / masses,
            -springs / roots[1:] / roots[:-1],
            select="i",
            select_range=(0, min(15, length - 1)),
        )
        modes = shapes / roots[:, None]
        # In this form the Rayleigh quotient has no cancellation, so a rigid mode gets its sign.
        before, after = np.append(0, springs), np.append(springs, 0)
        grounding = diagonal - np.maximum(before, after) - np.minimum(before, after)
        own = grounding @ modes**2 + springs @ np.diff(modes, axis=0) ** 2
        own[0] *= grounding.any()
        values.append(own)
        blur.append(8 * EPS * np.linalg.norm(diagonal[:, None] * modes**2, axis=0) + 64 * EPS * own)
        K = sp.diags_array([-springs, diagonal, -springs], offsets=[-1, 0, 1])
        parts.append((K, sp.diags_array(-masses)))
    matrices = [sp.block_diag(same, "csr") for same in zip(*parts, strict=True)]
    label = f"{count} free chains, {digits or 'all'} digits"
    return Model(matrices, np.concatenate(values), np.concatenate(blur), label)


def in_frequency(model, factor):
    """K − (factor z)²M for a pencil K − zM, whose zero eigenvalues become defective."""
    K, M = model.matrices
    roots, size = np.sqrt(model.values + 0j) / factor, np.abs(model.values)
    blur = 2 * model.blur / (np.sqrt(size + model.blur) + np.sqrt(size)) / factor
    rigid = size <= 100 * model.blur
    reach = (np.abs(roots) + blur)[rigid].max(initial=0)
    jordan = ((0.0, reach, int((size == 0).sum())),) if rigid.any() else ()
    matrices = [K, sp.csr_array(K.shape), factor**2 * M]
    return Model(matrices, np.append(roots, -roots), np.tile(blur, 2), model.label, None, jordan)


def delayed(model, gain, delay):
    """K − (z − gain·exp(−delay·z))M, as far as −1 < Re z < 40, for gains and delays up to 2."""
    low = model.values.real < 60
    shifts, branches = model.values[low, None], np.arange(-7, 8)
    # A tighter tolerance can give NaN, and the last of Halley's steps triples the digits anyway.
    values = shifts + lambertw(gain * delay * np.exp(-delay * shifts), branches, 1e-10) / delay
    assert np.isfinite(values).all()
    blur = (model.blur[low, None] + 16 * EPS * np.abs(values)) / np.abs(
        1 + delay * (values - shifts)
    )
    functions = [1, lambda z: z, lambda z: -gain * np.exp(-delay * z)]
    kept, label = values.real > -1, model.label + ", delay"
    return Model([*model.matrices, model.matrices[1]], values[kept], blur[kept], label, functions)


def radiating(model, gain, branch):
    """K − (z − gain·√(z − branch))M, with the principal root."""
    root = np.sqrt(gain**2 / 4 + model.values - branch + 0j)
    roots = np.append(gain / 2 + root, gain / 2 - root)
    values, kept = branch + roots**2, roots.real > 0
    blur = (np.tile(model.blur, 2) + 16 * EPS * np.abs(values)) * np.abs(roots / np.tile(root, 2))
    functions = [1, lambda z: z, lambda z: -gain * np.sqrt(z - branch)]
    label = model.label + ", square root"
    return Model([*model.matrices, model.matrices[1]], values[kept], blur[kept], label, functions)


def with_pole(rng, model, order, distance, real):
    """The model with one more unknown, whose diagonal entry has a pole near an eigenvalue.

    The pole is in that entry alone. Spread over several, its matrix would be rounded to one of a
    higher rank, with further eigenvalues round the pole.
    """
    n, place = model.matrices[0].shape[0], rng.uniform(0.15, 0.95)
    kind = rng.choice(["own zero", "weak", "neighbour"])
    step = distance * (rng.choice([-1, 1]) if real else np.exp(2j * np.pi * rng.random()))
    if kind == "weak" and distance**order >= 1e-9:  # A weaker one is beyond the promises.
        far, strength = rng.uniform(2, 3), step**order
        polynomial = np.array([1, place - far, *[0] * (order - 1), strength])
        offsets = np.roots(polynomial)
        for _ in range(3):
            offsets -= np.polyval(polynomial, offsets) / np.polyval(np.polyder(polynomial), offsets)
        zeros, entry = place + offsets, lambda z: z - far + strength / (z - place) ** order
    elif kind == "neighbour":
        place = rng.choice(model.values[np.abs(model.values) < 1.2]) + step
        zeros, entry = np.zeros(0), lambda z: 1 / (z - place) ** order
    else:
        kind, zero = "own zero", place + step
        zeros, entry = np.array([zero]), lambda z: (z - zero) / (z - place) ** order
    # The congruence with [1, column] couples the new unknown to three others.
    others = rng.choice(n - 1, 3)  # The last may have an earlier pole.
    column = sp.csr_array((rng.uniform(-0.4, 0.4, 3), (others, [0] * 3)), shape=(n, 1))
    wide = sp.hstack([sp.eye_array(n), column], "csr")
    corner = sp.csr_array(([1.0], ([n], [n])), shape=(n + 1, n + 1))
    return Model(
        [*(wide.T @ A @ wide for A in model.matrices), corner],
        np.append(model.values, zeros),
        np.append(model.blur, np.full(len(zeros), model.blur.min())),
        f"{model.label}, pole of order {order} at {distance:.0e} ({kind})",
        [*(model.functions or [1, lambda z: z]), entry],
    )

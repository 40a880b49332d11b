"""Sparse problems of 1,000 to 20,000 unknowns. Each family gives a model and where to search it."""

from functools import partial
from zlib import crc32

import numpy as np
import scipy.sparse as sp

import mri
from tests.planted import models
from tests.planted.case import Case
from tests.planted.judge import magnitude


def membrane(rng, n):
    return _somewhere(rng, models.grid(rng, n))


def convection(rng, n):
    return _somewhere(rng, models.grid(rng, n, convection=True))


def clusters(rng, n):
    return _somewhere(rng, models.blocks(rng, n, ["multiple", "clustered"], rng.random() < 0.6))


def defective(rng, n):
    return _somewhere(rng, models.blocks(rng, n, ["defective"], rng.random() < 0.6))


def near_poles(rng, n):
    real = rng.random() < 0.6
    model, region = models.blocks(rng, n, [], real), _region(rng, 0, 1.2, real)
    for _ in range(rng.choice([1, 1, 2])):
        distance = region.size * 10 ** rng.uniform(-9, -1)
        model = models.with_pole(rng, model, int(rng.integers(1, 4)), distance, real)
    return model, region


def kernel(rng, n):
    dimension = min(rng.choice([12, 38, 45, 100, n // 3]), n // 3)
    model = models.blocks(rng, n, ["multiple"], kernel=dimension)
    region = _region(rng, rng.choice([0, -0.2]), rng.uniform(0.5, 1.4), True)
    return model._replace(label=f"{model.label}, {dimension} null vectors"), region


def singular_mass(rng, n):
    return _somewhere(rng, _massless(rng, n))


def free_body(rng, n):
    model = models.free(rng, n, None if rng.random() < 0.25 else rng.integers(7, 17))
    top = _gap(rng, model.values[model.values > 0.3], 0, 8)
    name, factor = [("ω²", None), ("ω", 1.0), ("hertz", 2 * np.pi)][rng.integers(3)]
    if factor:
        model, top = models.in_frequency(model, factor), np.sqrt(top) / factor
    region = _region(rng, rng.choice([0, 0, -0.1, -1]) * top, top, True)
    return model._replace(label=f"{model.label}, in {name}"), region


def delay(rng, n):
    model = models.delayed(_semisimple(rng, n), rng.uniform(-2, 2), rng.uniform(0.2, 2))
    top = min(_gap(rng, model.values[model.values.real > -0.4], 1, 12), 10)
    return model, _region(rng, -0.5, top, _is_real(model))


def square_root(rng, n):
    gain = rng.uniform(0.05, 0.5) * rng.choice([1, -1, 1j])
    gain = gain if gain.imag else gain.real
    model = models.radiating(_semisimple(rng, n), gain, -(10 ** rng.uniform(-3, 0)))
    top = _gap(rng, model.values[model.values.real > 0], 1, 12)
    return model, _region(rng, 0, top, _is_real(model))


def vast(rng, n):
    """Rounding gives a rotated singular mass eigenvalues near 1e15, far beyond these regions."""
    model = _massless(rng, n)
    radius = 10 ** rng.uniform(2, 11)
    return model, _region(rng, rng.choice([0, -1]) * radius, radius, _is_real(model))


def nearest(rng, n):
    base = [membrane, convection, clusters, singular_mass][rng.integers(4)]
    model = base(rng, n)[0] if rng.random() < 0.8 else models.free(rng, n, rng.integers(7, 17))
    for target in (rng.choice([0, _gap(rng, model.values, 0, 4)]), 0.0):
        order = np.argsort(np.abs(model.values - target))
        distances = np.append(np.abs(model.values - target)[order], np.inf)
        gaps, blur = np.diff(distances), model.blur[order]
        # The count must end at a clear gap, or in an exact tie before one.
        clear, tied = gaps > 1e-7 * distances[:-1] + 100 * blur, gaps <= 1e-14 * distances[:-1]
        if counts := [k + 1 for k in range(min(12, len(gaps))) if clear[k + np.argmin(tied[k:])]]:
            return model, mri.Nearest(target, int(rng.choice(counts)))
    return nearest(rng, n)


def scaled(rng, n):
    return rng.choice([membrane, clusters, defective, singular_mass, near_poles, delay])(rng, n)


def loose(rng, n):
    return rng.choice([membrane, clusters, defective, kernel, kernel, vast, square_root])(rng, n)


def left(rng, n):
    return rng.choice([convection, clusters, defective, near_poles, delay, singular_mass])(rng, n)


def make(family, seed, n=None):
    """The case of a seed. A small `n` serves to check the truth by dense methods."""
    rng = np.random.default_rng([seed, crc32(family.__name__.encode())])
    drawn = int(1000 * (4 * 5 ** rng.random() if rng.random() < 0.04 else 4 ** rng.random() ** 2))
    model, region = family(rng, n or min(drawn, 19_800))
    n, options, label = model.matrices[0].shape[0], {}, model.label
    if family is loose:
        options["tol"] = 10.0 ** -rng.integers(4, 8).item()
    if family is left or rng.random() < 0.1:
        options["left"] = True

    def spelt(matrices):
        matrices = [sp.csr_array(A) for A in matrices]
        return mri.Split(matrices, model.functions) if model.functions else mri.Polynomial(matrices)

    # Powers of two change no digit, and so no eigenvalue.
    rows, columns = np.full(n, 2.0 ** (rng.integers(-40, 41) * (rng.random() < 0.4))), np.ones(n)
    if family is scaled:
        how, reach = rng.choice(["rows", "columns", "both", "both alike"]), rng.integers(5, 21)
        first, second = 2.0 ** rng.integers(-reach, reach + 1, (2, n))
        rows = rows * (1 if how == "columns" else first)
        columns = {"rows": columns, "both alike": first}.get(how, second)
        label += f", {how} scaled by up to 2^±{reach}"
    T = spelt(sp.diags_array(rows) @ A @ sp.diags_array(columns) for A in model.matrices)
    typical = np.median(magnitude(spelt(model.matrices), 0.6 + 0.8j).sum(axis=1))
    problem, spelling = T, rng.choice(["function", "Split", type(T).__name__])
    if spelling == "function":
        problem = T.__call__
    elif spelling == "Split":
        problem = mri.Split([sp.csr_array(A) for A in T.matrices], T.functions)

    values, blur = model.values + 0j, model.blur
    size = np.inf if isinstance(region, mri.Nearest) else region.size
    allowed = 10 * (options.get("tol", 1e-10) * np.minimum(np.abs(values), size) + blur)
    jordan = tuple(
        (z, 10 * (spread + options.get("tol", 1e-10) * abs(z)), count)
        for z, spread, count in model.jordan
    )
    for z, radius, _ in jordan:  # Whatever is in its zone may be reported as one with it.
        allowed = np.where(np.abs(values - z) <= radius, np.maximum(allowed, radius), allowed)
    if isinstance(region, mri.Nearest):
        distances = np.abs(values - region.target)
        inside = distances <= np.sort(distances)[region.count - 1] * (1 + 1e-12)
        doubtful = np.zeros(len(values), bool)
    else:
        distances = region.distance(values)
        inside = distances <= 4 * models.EPS * np.abs(values)
        doubtful = ~inside & (distances <= allowed)
    label += f", n = {n}, {spelling}, {type(region).__name__}"
    return Case(
        problem,
        T.__call__,
        region,
        values[inside],
        allowed[inside],
        label + "".join(f", {name}={value}" for name, value in options.items()),
        np.column_stack([values, allowed])[doubtful],
        np.append(blur[inside], blur[doubtful]),
        semisimple=True,
        jordan=jordan,
        options=options,
        terms=T,
        scales=(rows, columns, typical),
    )


_FAMILIES = (
    *(membrane, convection, clusters, defective, near_poles, kernel, singular_mass, free_body),
    *(delay, square_root, vast, nearest, scaled, loose, left),
)
KINDS = {family.__name__: partial(make, family) for family in _FAMILIES}


def _semisimple(rng, n):
    return models.grid(rng, n) if rng.random() < 0.5 else models.blocks(rng, n, ["multiple"])


def _massless(rng, n):
    if rng.random() < 0.6:
        return models.lumped(rng, n)
    model = models.blocks(rng, n, ["multiple"], rng.random() < 0.7, massless=True)
    return model._replace(label=model.label + ", singular mass")


def _is_real(model):
    return not any(A.dtype.kind == "c" for A in model.matrices) and (model.values.imag == 0).any()


def _gap(rng, values, least, most):
    """A real point with so many of the lowest values before it, and any copies of the last."""
    parts = np.sort(values.real)
    last = parts[min(rng.integers(least, most), len(parts) - 1)]
    beyond = parts[parts > last + 1e-2 * abs(last)]
    following = min(beyond[0] if len(beyond) else np.inf, last + abs(last) + 0.1)
    return float(last + rng.uniform(0.1, 0.9) * (following - last))


def _somewhere(rng, model):
    upper = _gap(rng, model.values, 1, 16)
    lower = _gap(rng, model.values, 0, 4) if rng.random() < 0.3 else 0.0
    return model, _region(rng, lower if lower < 0.8 * upper else 0.0, upper, _is_real(model))


def _region(rng, lower, upper, real):
    """One that meets the real axis from `lower` to `upper`, and reaches no further left."""
    centre, half = (lower + upper) / 2, (upper - lower) / 2
    height = half * rng.uniform(0.2, 1)
    shapes = [
        mri.Disk(centre, half),
        mri.Rectangle(lower - 1j * height, upper + 0.8j * height),
        mri.Ellipse(centre, half, height),
        mri.Interval(lower, upper),
    ]
    return shapes[rng.choice(4, p=[0.2, 0.2, 0.1, 0.5] if real else [0.4, 0.4, 0.2, 0])]

"""The finder for a small dense model: all its eigenvalues in and near a piece.

1. If the linearisation is small, LAPACK gives all its eigenvalues at once. Otherwise they are the
   poles of a Loewner fit of T(z)⁻¹V (Mayo and Antoulas, Linear Algebra Appl. 425, 2007).
2. Inaccurate candidates are polished: single ones by two-sided Rayleigh quotient iteration, and
   clusters by inverse subspace iteration on the linearisation (Güttel and Tisseur, Acta Numerica
   26, 2017, survey both).
3. Those that do not converge, and the linearisation's own eigenvalues at poles, are dropped.

The thresholds here are empirical. They affect only how often the gate sends a piece back.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as la
from numpy.linalg import norm

from mri.check.perturbation import Candidates, Estimates, estimate, groups
from mri.check.projected import REACH
from mri.parallel import Array
from mri.rational.dense import Inverse
from mri.rational.loewner import Realization, loewner
from mri.search.finders.linearization import ShiftInvert, pencil
from mri.search.model.small import SmallModel
from mri.search.piece import EPS, Piece
from mri.surrogate import Patch

_CHEAP, _AFFORDABLE = 160, 800
"""The sizes up to which a linearisation is tried first, and at all."""
_WIDTHS, _SAMPLES, _WIDEST_PENCIL = (6, 24, 128), (22, 36, 56, 90), 1000
"""The probes and samples of a Loewner fit, and the most of their product."""
_BESIDE, _CLOSER, _DEEPEST = 0.02j, 7, 3
"""A fit is tested at this offset from its poles, as a share of the piece. Where it fails, it is
made again on a window that is this many times smaller, up to this many times."""
_ROUNDS = 5
"""The most rounds of polishing."""
_WIDEST, _LARGEST = 0.2, 64
"""A group that is wider, as a share of the piece, or larger is no cluster but spurious poles."""
_GOOD, _HOPELESS = 10, 1e4
"""Multiples of the noise: a candidate is polished beyond the first, and dropped beyond the last."""


def proposals(
    model: SmallModel, piece: Piece, rhs: Array, tol: float, rng: np.random.Generator, whole: bool
) -> Iterator[tuple[Candidates, Patch]]:
    """Yield ever costlier attempts, each with the response to the first column of `rhs`.

    The number of columns tells how many copies of an eigenvalue to expect. With `whole`, the piece
    may hold a good share of the model's eigenvalues, which favours the linearisation.
    """
    least, rhs = rhs.shape[1] + 1, rhs[:, 0]
    size = model.size * len(model.functions.recurrence().weights)
    if whole:
        limit = min(4 * model.size, 2 * _AFFORDABLE)
    else:
        limit = min(2 * model.size, max(model.size, 2 * _CHEAP))
    cheap = size <= max(_CHEAP, limit)
    if not cheap:
        fits = 3 if size > _AFFORDABLE else 2 if size > _AFFORDABLE / 2 else 1
        for width in _WIDTHS[:fits]:
            if found := _by_loewner(model, piece, rhs, min(max(width, least), model.size), rng):
                yield _polished(model, piece, found[0], tol, rng), found[1]
            if width >= model.size:
                break
    if cheap or size <= _AFFORDABLE:
        operator = _well_shifted(model, piece, rng)
        dynamics = operator.matrix()
        if not np.isfinite(dynamics).all():
            return
        patch = _patch(operator, dynamics, piece, rhs)
        yield _polished(model, piece, _by_shift(operator, dynamics, piece), tol, rng), patch
        # Far from normal, every shift is nearly an eigenvalue. QZ needs none.
        yield _polished(model, piece, _by_qz(model, piece), tol, rng), patch


def response(model: SmallModel, piece: Piece, rhs: Array, rng: np.random.Generator) -> Patch:
    """Return T(z)⁻¹ `rhs` as a rational function, from the linearisation."""
    operator = _well_shifted(model, piece, rng)
    return _patch(operator, operator.matrix(), piece, rhs)


def _patch(operator: ShiftInvert, dynamics: Array, piece: Piece, rhs: Array) -> Patch:
    inputs, eye = np.kron(operator.kernel, operator.solve(rhs)), np.eye(len(rhs))
    outputs = np.kron(operator.weights, eye)
    return Patch(piece.corners, operator.shift, dynamics, inputs, outputs, eye)


def _well_shifted(model: SmallModel, piece: Piece, rng: np.random.Generator) -> ShiftInvert:
    """Take the one of three random shifts that magnifies least; a real one if that suits."""
    shifts = np.array(piece.generic(3, rng))
    if model.real and abs(piece.center.imag) < piece.radius:
        shifts = shifts.real
    operators = [ShiftInvert(model, shift) for shift in shifts.tolist()]
    start = rng.standard_normal((*operators[0].shape, 1))
    with np.errstate(all="ignore"):
        gains = [norm(operator(operator(start))) for operator in operators]
    return operators[np.argmin(np.nan_to_num(gains, nan=np.inf))]


@np.errstate(all="ignore")
def _by_shift(operator: ShiftInvert, dynamics: Array, piece: Piece) -> Candidates:
    inverses, left, right = la.eig(dynamics, left=True, check_finite=False)
    values = operator.shift + 1 / inverses
    near = _within(piece, values, piece.radius)
    right, left = (side[:, near].reshape(*operator.shape, -1) for side in (right, left))
    left = operator.solve(np.tensordot(operator.kernel.conj(), left, 1), adjoint=True)
    return Candidates(values[near], _largest_block(right), _unit(left))


@np.errstate(all="ignore")
def _by_qz(model: SmallModel, piece: Piece) -> Candidates:
    scaled = la.eigvals(*pencil(model), check_finite=False)
    values = model.functions.center + model.functions.unit * scaled
    return _without_vectors(model, values[_within(piece, values, REACH * piece.radius)])


def _by_loewner(
    model: SmallModel, piece: Piece, rhs: Array, width: int, rng: np.random.Generator
) -> tuple[Candidates, Patch] | None:
    """Return the poles of a Loewner fit and the fit, or None if none predicts further samples."""
    (reference,) = piece.generic(1, rng)
    matrix = model(reference)
    scale = norm(matrix, axis=1, keepdims=True)
    share = norm(scale) / norm(rhs)
    probes = np.column_stack([rhs * share, scale * rng.standard_normal((model.size, width))])
    # Preconditioned by T at a reference point, no residue is small merely for T's scaling.
    views = rng.standard_normal((width + 1, model.size)) @ (matrix / scale)
    points = np.array([reference, *piece.spread(_SAMPLES[-1] + 1, [reference])])
    # On the edge a sample could be on an eigenvalue, as users like round numbers.
    points += np.pi / 1e3 * (reference - points)
    responses: list[Array] = []

    def predicts(fit: Realization, z: complex, response: Array, accuracy: float) -> bool:
        value = views @ response
        return bool(norm(fit(piece.scaled(z).item()) - value) < accuracy * norm(value))

    for count in [n for n in _SAMPLES if n * width <= _WIDEST_PENCIL or n == _SAMPLES[0]]:
        responses += [Inverse(model(z))(probes) for z in points[len(responses) : count + 2]]
        values, x = views @ np.array(responses), piece.scaled(points[: len(responses)])
        sizes = norm(values, axis=(1, 2))
        if not np.isfinite(sizes).all():
            return None
        noise = 10 * EPS * np.maximum(sizes, np.median(sizes)) ** 2 / np.median(sizes)
        fit = loewner(x[:-2], values[:-2], noise[:-2], x[np.argsort(sizes)[len(sizes) // 2]])
        if all(predicts(fit, points[j], responses[j], 1e-5) for j in (count, count + 1)):
            break
    else:
        return None
    poles = _confirmed_poles(
        piece,
        piece.center + piece.unit * fit.poles,
        holds=lambda z: predicts(fit, z, Inverse(model(z))(probes), 1e-3),
        refit=lambda window: _by_loewner(model, window, rhs, width, rng),
    )
    outputs = np.hstack([responses[j] for j in fit.support]) @ fit.mix
    anchor, inputs = piece.center + piece.unit * fit.anchor, fit.inputs[:, 0] / share
    dynamics, basis = fit.dynamics / piece.unit, np.eye(model.size)
    patch = Patch(piece.corners, anchor, dynamics, inputs, outputs, basis)
    return _without_vectors(model, poles), patch


def _confirmed_poles(
    piece: Piece,
    poles: Array,
    holds: Callable[[complex], bool],
    refit: Callable[[Piece], tuple[Candidates, Patch] | None],
) -> Array:
    """Test a fit beside its poles in the piece, and where it fails take those of a closer fit.

    In a large region all samples may be too far from a cluster to resolve it.
    """
    poles = poles[_within(piece, poles, REACH * piece.radius)]
    untested = poles[_within(piece, poles, REACH / 10 * piece.radius)]
    while len(untested) and piece.zooms < _DEEPEST and not piece.flat:
        z, untested = untested[0] + _BESIDE * piece.radius, untested[1:]
        if np.abs(poles - z).min() < abs(_BESIDE) * piece.radius / 10 or holds(z):
            continue
        window = piece.window(z, piece.radius / _CLOSER)
        if closer := refit(window):
            inner, inside = closer[0].values, window.box.contains
            poles = np.append(poles[~inside(poles)], inner[inside(inner)])
            untested = untested[~inside(untested)]
    return poles


def _pole_distances(model: SmallModel, candidates: Candidates) -> Array:
    return np.abs(candidates.values[:, None] - model.functions.poles).min(axis=1, initial=np.inf)


@np.errstate(all="ignore")
def _polished(
    model: SmallModel, piece: Piece, candidates: Candidates, tol: float, rng: np.random.Generator
) -> Candidates:
    """Refine the inaccurate candidates, and drop those that are poles or do not converge."""
    candidates = Candidates(*(np.array(part, complex) for part in candidates))
    wanted = _pole_distances(model, candidates) > 1e-13 * piece.radius
    for center, radius in model.disks:
        wanted &= np.abs(candidates.values - center) >= radius
    candidates = candidates.select(wanted)
    lacking = np.flatnonzero(~np.isfinite(candidates.right + candidates.left).all(axis=0))
    if len(lacking):
        for group in groups(candidates.values[lacking], np.full(len(lacking), 1e-8 * piece.radius)):
            _singular_vectors(model, candidates, lacking[group], rng)
    for attempt in range(_ROUNDS + 1):
        found = estimate(model, candidates, piece.radius)
        gaps = _pole_distances(model, candidates)
        artefacts = (gaps < 3 * found.errors) & (gaps < 1e-4 * piece.radius)
        if artefacts.any():
            candidates = candidates.select(~artefacts)
            found = estimate(model, candidates, piece.radius)
        poor = _are_poor(model, piece, candidates, found, tol, _GOOD)
        # Along a cut outside, many candidates lie among the fit's poles and are not worth a step.
        lost = _are_poor(model, piece, candidates, found, max(tol, 1e-8), _HOPELESS)
        poor &= ~lost | _within(piece, candidates.values, REACH / 10 * piece.radius)
        if attempt == _ROUNDS or not poor.any():
            break
        for group in groups(candidates.values, found.errors):
            if poor[group].any() and len(group) == 1:
                _iterate_rayleigh(model, candidates, group[0], found.gaps[group[0]])
            elif poor[group].any():
                _iterate_subspace(model, piece, candidates, group, attempt, rng)
    return candidates.select(~lost)


def _are_poor(
    model: SmallModel,
    piece: Piece,
    candidates: Candidates,
    found: Estimates,
    tol: float,
    slack: float,
) -> Array:
    """Mark those that miss a tenth of the tolerance, by more than `slack` times the noise."""
    values = candidates.values
    floor = slack * model.row_noise(values)
    slopes = np.abs(model.functions.slopes(values)) @ norm(model.matrices, axis=(1, 2))
    floor += 4 * EPS * np.abs(values) * slopes / np.sqrt(model.size)
    loose = np.where(found.isolated, tol / 10 * model.row_size(values), 0)
    sharp = found.errors <= np.maximum(piece.accuracy(values, tol) / 10, slack * found.noise)
    # In a cluster the second-order term means nothing, and the first only beside the noise.
    sharp |= ~found.isolated & ((slack > _GOOD) | ~(np.abs(found.step) > slack**2 * found.noise))
    good = (found.residuals <= np.maximum(floor, loose)) & sharp
    return ~good & _within(piece, values, REACH * piece.radius)


def _iterate_rayleigh(model: SmallModel, candidates: Candidates, j: int, gap: float) -> None:
    """Take a two-sided Rayleigh quotient step in place, of at most half the `gap`."""
    z = candidates.values[j]
    matrix, slope, x, y = model(z), model.slope(z), candidates.right[:, j], candidates.left[:, j]
    inverse = Inverse(matrix)
    for _ in range(2):
        x, y = _unit(inverse(slope @ x)), _unit(inverse((y.conj() @ slope).conj(), adjoint=True))
    step = -np.vdot(y, matrix @ x) / np.vdot(y, slope @ x)
    if np.isfinite(step):
        candidates.values[j] += step * min(1, gap / 2 / (abs(step) + 1e-300))
        candidates.right[:, j], candidates.left[:, j] = x, y


def _iterate_subspace(
    model: SmallModel,
    piece: Piece,
    candidates: Candidates,
    group: Array,
    attempt: int,
    rng: np.random.Generator,
) -> None:
    """Refine a cluster in place, by inverse subspace iteration, unless its residuals would grow.

    A far shift suits a defective eigenvalue and a near one the others, so the attempts vary it.
    """
    values = candidates.values
    center = values[group].mean()
    group = np.flatnonzero(np.abs(values - center) <= 2 * np.abs(values[group] - center).max())
    spread = np.abs(values[group] - center).max()
    if spread > _WIDEST * piece.radius or len(group) > _LARGEST:
        return
    others = np.append(np.delete(values, group), model.functions.poles)
    gap = np.abs(others - center).min(initial=REACH * piece.radius + 6 * spread)
    offset = (gap / 40, 0, gap)[attempt % 3]
    distance = min(gap / 6, offset + 3 * spread + 1e3 * EPS * abs(center))
    operator = ShiftInvert(model, center + distance * np.exp(1j + attempt))
    if len(group) > np.prod(operator.shape) or not gap > 0:
        return
    rate = np.clip((distance + spread) / (gap - distance), 1e-3, 0.6)
    block = rng.standard_normal((np.prod(operator.shape), len(group)))
    for _ in range(2 + int(np.log(EPS) / np.log(rate))):
        basis = np.linalg.qr(block)[0]
        block = operator(basis.reshape(*operator.shape, -1)).reshape(basis.shape)
        if not np.isfinite(block).all():
            return
    inverses = np.linalg.eigvals(basis.conj().T @ block)
    better = _without_vectors(model, operator.shift + 1 / inverses)
    if not np.isfinite(better.values).all():
        return
    for j in range(len(group)):
        _singular_vectors(model, better, np.array([j]), rng)
    now, before = (estimate(model, c, 1.0).residuals for c in (better, candidates.select(group)))
    if not np.prod(now / before) > 1:
        # With a false candidate in the group, the iteration finds a neighbour once more.
        own = np.abs(better.values - center) < gap / 2
        group = group[np.argsort(before)[: own.sum()]]
        values[group], candidates.right[:, group], candidates.left[:, group] = better.select(own)


def _singular_vectors(
    model: SmallModel, candidates: Candidates, group: Array, rng: np.random.Generator
) -> None:
    """Give vectors to values that all but coincide, by inverse iteration from random starts."""
    inverse = Inverse(model(candidates.values[group[0]]))
    x = _unit(inverse(rng.standard_normal((model.size, len(group)))))
    candidates.left[:, group] = y = _unit(inverse(x, adjoint=True))
    candidates.right[:, group] = _unit(inverse(y)) if len(group) == 1 else x


def _without_vectors(model: SmallModel, values: Array) -> Candidates:
    return Candidates(values, *np.full((2, model.size, len(values)), np.nan, complex))


def _within(piece: Piece, values: Array, reach: float) -> Array:
    near = np.abs(values - piece.center) <= piece.radius + reach
    near[near] = piece.distance(values[near]) <= reach
    return near


def _largest_block(blocks: Array) -> Array:
    best = norm(blocks, axis=1).argmax(axis=0)
    return _unit(blocks[best, :, np.arange(len(best))].T)


def _unit(vectors: Array) -> Array:
    vectors = vectors / np.abs(vectors).max(axis=0, initial=0)
    return vectors / norm(vectors, axis=0)

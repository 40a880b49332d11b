"""Rational fits of T's dependence on z in a piece. Rank 0's side of `terms`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.aaa import AAA
from mri.rational.loewner import svd
from mri.search.findings import Rough
from mri.search.fitting import measure_noise
from mri.search.piece import EPS, Piece
from mri.search.terms import Terms

Coefficients = Callable[[complex], Array]

_MOST_SAMPLES = 48
_MARGIN = 0.05


class Model(NamedTuple):
    """The f_k and a rational fit of them."""

    coefficients: Coefficients
    fit: AAA
    error: float = 0.0
    """About how far Σ f_k A_k is from T, in the Frobenius norm."""
    coarse: bool = False
    """Whether that is more than rounding error."""


def approximate(terms: Terms, piece: Piece, tol: float) -> Model:
    """T on a piece, well enough for eigenvalues to `tol`. Rank 0's side.

    For a black box this also sets the A_k.
    """
    if terms.exact is not None:
        return Model(terms.exact.coefficients, fit_functions(terms.exact.coefficients, piece))
    terms.restart()
    rng = piece.rng(0)
    # An error in T moves eigenvalues by the same share of the piece, if they are well conditioned.
    nearest = float(piece.distance(0.0))
    share = tol and _MARGIN * min(tol, piece.accuracy(nearest, tol) / piece.radius)
    points: list[complex] = []
    norms: list[float] = []
    misses: list[float] = []
    fits: list[AAA] = []
    while len(points) < _MOST_SAMPLES:
        z = _next_point(piece, points, fits, bool(misses) and misses[-1] <= 3, rng)
        z, (values, norm) = piece.near(z, piece.radius / 50, terms.sample)
        points.append(z)
        norms.append(norm)
        if len(points) < 3:
            continue
        # A stiff problem changes by little compared with its norm, so aim at rounding level.
        sizes = np.minimum(np.linalg.norm(values, axis=1).max(), norms)
        allowed = np.maximum(8 * EPS * np.array(norms), share * sizes) + 1e-300
        x = piece.scaled(points)
        if fits:
            predicted = _padded(fits[-1](x[-1:]), values.shape[1])
            misses.append(float(np.linalg.norm(predicted - values[-1]) / allowed[-1]))
        converged = len(misses) > 1 and max(misses[-2:]) <= 3
        # Noisy entries stop the errors from falling; the pairs are checked against T anyway.
        stagnant = (
            len(misses) > 5 and max(misses[-6:]) < 1e3 and min(misses[-3:]) > min(misses[-6:-3]) / 3
        )
        if converged or (stagnant and np.all(misses[-1] * allowed <= 1e-5 * sizes)):
            _, sigma, vh = svd(values / allowed[:, None])
            if not _is_genuine(
                terms, piece, fits[-1], points, 10 * max(3, *misses[-2:]) * allowed.max()
            ):
                break
            mix = vh[sigma > 1].T
            fit = _without_doublets(terms, piece, x, values, mix, allowed)
            terms.combine(mix)
            misfits = np.linalg.norm(fit(x) - values @ mix.conj(), axis=1) / allowed
            error = max(*misses[-2:], *sigma[sigma <= 1], *misfits[misfits > 1]) * allowed[-1]
            coarse = tol > 0 and error > 16 * EPS * norm
            return Model(partial(_evaluate, fit, piece), fit, max(error, 8 * EPS * norm), coarse)
        if len(misses) > 14 and min(misses[-7:]) > max(1e5, min(misses[:-7]) / 10):
            break
        fits.append(AAA.fit(x, values, allowed))
    raise _unresolved(terms.glimpse, piece)


def fit_functions(coefficients: Coefficients, piece: Piece) -> AAA:
    """A fit to rounding error of a few functions that are cheap to evaluate."""

    def sample(points: list[complex]) -> tuple[list[complex], Array]:
        samples = dict(piece.near(z, piece.radius / 500, coefficients) for z in points)
        return list(samples), np.array(list(samples.values()))

    def allowed(values: Array) -> Array:
        return 16 * EPS * np.maximum(np.linalg.norm(values, axis=1), 1) ** 2

    def excess(fit: AAA, x: Array, values: Array) -> float:
        return float(np.max(np.linalg.norm(fit(x) - values, axis=1) / allowed(values)))

    points, values = sample(piece.candidates.tolist())
    scale = np.quantile(np.abs(values), 0.9, axis=0) + 1e-300
    x, values = piece.scaled(points), values / scale
    fit = AAA.fit(x, values, 3 * allowed(values), _MOST_SAMPLES)
    miss = excess(fit, x, values)
    if spots := _blind_spots(piece, fit, points):
        spots, values = sample(spots)
        miss = np.maximum(miss, excess(fit, piece.scaled(spots), values / scale))
    if not miss <= 1e3:
        raise _unresolved(coefficients, piece)
    return fit


def _unresolved(sample: Callable[[complex], Array], piece: Piece) -> Rough:
    """The error for a piece with no fit. Raises a graver one if T is plainly not analytic."""
    with suppress(SingularError):
        measure_noise(sample, piece, piece.generic(1, piece.rng(0))[0])
    return Rough(piece.point(piece.center))


def _evaluate(fit: AAA, piece: Piece, z: complex) -> Array:
    return np.append(1, fit(piece.scaled([z]))[0])


def _is_genuine(
    terms: Terms, piece: Piece, fit: AAA, points: list[complex], allowed: float
) -> bool:
    """Whether T itself follows the fit close to its poles, with which it could mimic a cut."""
    poles = piece.center + piece.unit * fit.poles()
    inside = poles[piece.distance(poles) <= 1e-3 * piece.radius]
    beside = [piece.around(pole, 1e-3 * piece.radius, 2)[0] for pole in inside]
    for z in beside + _blind_spots(piece, fit, points):
        moved, (values, _) = piece.near(z, 1e-4 * piece.radius, terms.sample)
        miss = np.linalg.norm(_padded(fit(piece.scaled([moved])), values.shape[1]) - values[-1])
        sizes = np.linalg.norm(values, axis=1)
        at_pole = z in beside or sizes[-1] > 10 * np.median(sizes)
        if not miss <= (1e-4 * sizes.max() if at_pole else allowed):
            return False
    return True


def _without_doublets(
    terms: Terms, piece: Piece, x: Array, values: Array, mix: Array, allowed: Array
) -> AAA:
    """A fit of the mixed values; a looser one if that lacks poles which T does not have.

    Such a pole, made to fit rounding errors, would have a crowd of false eigenvalues round it.
    """
    fit = AAA.fit(x, values @ mix.conj(), allowed)
    poles = fit.poles()
    poles = poles[piece.distance(piece.center + piece.unit * poles) <= 1e-3 * piece.radius]
    if not len(poles):
        return fit
    loose = AAA.fit(x, values @ mix.conj(), 10 * allowed)
    doubtful = poles[np.abs(poles[:, None] - loose.poles()).min(axis=1, initial=1) > 1e-3]
    for pole in piece.center + piece.unit * doubtful:
        (z,) = piece.around(piece.point(pole), 1e-4 * piece.radius, 1)
        z, (sample, _) = piece.near(z, 1e-5 * piece.radius, terms.sample)
        predicted = _padded(loose(piece.scaled([z])) @ mix.T, sample.shape[1])
        if not np.linalg.norm(predicted - sample[-1]) <= 30 * allowed.max():
            return fit
    return loose if len(doubtful) else fit


def _blind_spots(piece: Piece, fit: AAA, points: list[complex]) -> list[complex]:
    poles = fit.poles()
    # A point with no weight is matched whatever T does beside it.
    at_poles = np.abs(fit.points[:, None] - poles).min(axis=1, initial=1) < 1e-6
    doublets = fit.points[at_poles | (np.abs(fit.weights) < 1e-13)]
    center, unit = piece.center, piece.unit
    return piece.blind_spots(center + unit * poles, center + unit * doublets, points)


def _next_point(
    piece: Piece, points: list[complex], fits: list[AAA], confirm: bool, rng: np.random.Generator
) -> complex:
    """Where to sample next; with `confirm`, to test a fit that has predicted one sample."""
    # On a circle even abs(z) and z.real look rational, so success needs a point inside.
    if not piece.flat and (confirm or len(points) % 6 == 2):
        return piece.generic(1, rng)[0]
    if confirm and (feet := piece.feet(piece.center + piece.unit * fits[-1].poles(), points)):
        return feet[0]
    if len(fits) > 1 and len(points) % 2:
        return _most_doubtful(piece, points, *fits[-2:])
    return piece.spread(1, points)[0]


def _most_doubtful(piece: Piece, points: list[complex], older: AAA, newer: AAA) -> complex:
    """Where two fits differ most, which finds a singularity just outside the piece."""
    fresh = piece.candidates[~np.isin(piece.candidates, points)]
    values = newer(piece.scaled(fresh))
    gaps = np.linalg.norm(values - _padded(older(piece.scaled(fresh)), values.shape[1]), axis=1)
    sizes = np.linalg.norm(values, axis=1)
    # Near a pole of T, differences say nothing about the fit.
    with np.errstate(over="ignore"):
        doubts = gaps / (np.maximum(sizes, np.nanmedian(sizes)) ** 2 + 1e-300)
    return fresh[np.nanargmax(doubts)].item()


def _padded(values: Array, width: int) -> Array:
    return np.pad(values[:, :width], [(0, 0), (0, max(0, width - values.shape[1]))])

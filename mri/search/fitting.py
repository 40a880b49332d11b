"""Sample a piece until a rational fit of the response predicts fresh samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.loewner import Loewner
from mri.rational.moments import roughness
from mri.search.findings import SINGULAR, Hopeless, Rough, Stuck
from mri.search.piece import EPS, Piece, leja
from mri.search.sampler import Sampler

_MOST_SAMPLES = 100
_LARGEST_PENCIL = 200
_LOUD = 1e4
"""A sample this much larger than the anchor's is too near a pole to vouch for the rest."""


@dataclass(frozen=True)
class Fit:
    """A validated fit. `earlier` has the poles as they were before the last samples."""

    points: list[complex]
    loewner: Loewner
    poles: Array
    earlier: Array
    piece: Piece
    error: float

    def predicts(self, z: complex, sample: Callable[[], Array]) -> bool:
        """Whether the fit is roughly right at z."""
        try:
            value = sample()
            miss = self.loewner(self.piece.scaled(z).item()) - value
        except (SingularError, np.linalg.LinAlgError):
            return False
        return bool(np.linalg.norm(miss) < 0.01 * np.linalg.norm(value))

    def is_faint(self, pole: complex) -> bool:
        """Whether the pole's residue is too small for the fit to vouch for."""
        x, step = (pole - self.piece.center) / self.piece.unit, 1e-6
        residue = step * (self.loewner(x + step) - self.loewner(x - step)) / 2
        return bool(np.linalg.norm(residue) < self.error)


def choose_anchor(
    sampler: Sampler, piece: Piece, width: int, rng: np.random.Generator
) -> list[complex]:
    """Three random points; the first has the median response, and becomes the anchor."""
    try:
        sized = [
            piece.near(z, piece.radius / 20, lambda z: sampler.size(z, width))
            for z in piece.generic(3, rng)
        ]
    except SingularError as error:
        raise Hopeless(f"{SINGULAR}: {error}") from error
    low, median, high = (z for z, _ in sorted(sized, key=lambda pair: pair[1]))
    sampler.anchor(median, width)
    return [median, low, high]


def measure_noise(sample: Callable[[complex], Array], piece: Piece, anchor: complex) -> float:
    """The relative rounding error of a sample, from a tiny stencil on which T must be smooth."""

    def rough(points: list[complex], step: float) -> float:
        values = np.array([sample(z) for z in points])
        return roughness((np.array(points) - anchor) / step, values)

    def ring(step: float) -> float:
        return rough(piece.around(anchor, step, 5), step)

    floor = EPS * max(4, abs(anchor) / piece.radius)
    step = max(3e-5 * piece.radius, min(1e4 * EPS * abs(anchor), piece.radius / 20))
    noise = ring(step)
    if noise > 1e-11 and step > 3e3 * EPS * abs(anchor):
        if (finer := ring(step / 30)) < 1e-4 * noise:  # Fine structure, not noise.
            return max(finer, floor)
        line = list({piece.point(anchor + t * step) for t in (-1, -0.5, 0, 0.5, 1)})
        # Smooth along a line but not round a circle: the Cauchy-Riemann equations fail.
        if not piece.flat and len(line) == 5 and max(rough(line, step), floor) < 1e-3 * noise:
            raise Hopeless(
                f"T is not analytic at z = {anchor:.6g}: does it use abs(z), z.real, z.imag or a "
                "conjugate?"
            )
        noise = max(noise, finer)
    if noise > 1e-4:
        raise Stuck(
            f"{SINGULAR}: near z = {anchor:.6g} solves have a relative error of {noise:.0e}"
        )
    return max(noise, floor)


def fit_response(
    sampler: Sampler,
    piece: Piece,
    width: int,
    tol: float,
    noise: float,
    first: list[complex],
    known: list[complex],
    rng: np.random.Generator,
) -> Fit:
    """Fit to the relative error `tol`, from the anchor and others in `first`.

    The points of `known` are used where they do not crowd each other.
    """
    points: list[complex] = []
    values: list[Array] = []

    def add(new: list[complex]) -> None:
        for z in new:
            z, value = piece.near(z, piece.radius / 50, lambda z: sampler.sketch(z, width))
            if z not in points:
                points.append(z)
                values.append(value)

    def loudness() -> Array:
        sizes = np.linalg.norm(values, axis=(1, 2))
        return sizes / sizes[0]

    def refit() -> Loewner:
        # A perturbation E of T changes the inverse by T⁻¹ E T⁻¹.
        errors = noise * np.linalg.norm(values[0]) * np.maximum(loudness(), 1) ** 2
        x = piece.scaled(points)
        return Loewner.fit(x, np.array(values), errors, x[0])

    add(first)
    most = min(
        _MOST_SAMPLES if width > 1 else _MOST_SAMPLES // 2, max(20, 2 * _LARGEST_PENCIL // width)
    )
    add(_spaced(piece, known, points)[: most * 2 // 3])
    add(piece.spread(12 - len(points), points))
    fit = refit()
    while len(points) < most:
        start = len(points)
        add(piece.generic(1, rng))
        poles = piece.center + piece.unit * fit.poles
        add(piece.spread(min(max(3, start // 5), 8), points, poles, 2 / width))
        add(piece.feet(poles, points))
        loud, previous, fit = loudness(), fit, refit()
        vouching = [j for j in range(start, len(points)) if loud[j] < _LOUD]
        misses = [
            np.linalg.norm(previous(piece.scaled(points[j]).item()) - values[j]) for j in vouching
        ]
        # Relative to how much the response varies, or on a tiny piece a kink would pass.
        change = min(
            1, np.linalg.norm(values - values[0], axis=(1, 2)).max() / np.linalg.norm(values[0])
        )
        allowed = (
            np.maximum(tol * change, 1e3 * noise * np.maximum(loud[vouching], 1)) * loud[vouching]
        )
        allowed = np.minimum(allowed, max(1e-4, 10 * tol, 100 * noise)) * np.linalg.norm(values[0])
        if np.mean(loud < _LOUD) < 0.7:
            break
        if len(vouching) >= 3 and np.all(misses <= allowed):
            now, before = (piece.center + piece.unit * f.poles for f in (fit, previous))
            return Fit(
                points,
                fit,
                now,
                before,
                piece,
                min(allowed.min(), 1e-3 * np.linalg.norm(values[0])),
            )
    raise Rough(piece.point(piece.center))


def _spaced(piece: Piece, known: list[complex], taken: list[complex]) -> list[complex]:
    """The known points in the piece, thinned so that none crowds another."""
    inside = np.array(known)[piece.distance(known) <= 1e-9 * piece.radius] if known else np.zeros(0)
    spaced = list(taken)
    for z in leja(inside, len(inside), taken):
        if np.abs(np.array(spaced) - z).min() > piece.radius / 100:
            spaced.append(z)
    return spaced[len(taken) :]

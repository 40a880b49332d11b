"""Sample a piece until a rational fit of the response predicts fresh samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.loewner import Loewner
from mri.rational.moments import roughness
from mri.search.effort import Effort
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
    missed: list[complex]
    """Points at which it is far from its own samples, as it may be very near an eigenvalue."""
    provisional: bool
    """Whether it is good only beside the usual size of the response, which may hide a pole."""

    def predicts(self, z: complex, sample: Callable[[], Array]) -> bool:
        """Whether the fit is roughly right at z."""
        try:
            return _matches(self.loewner, self.piece.scaled(z).item(), sample(), 0.01)
        except SingularError:
            return False

    def miss(self, z: complex, sample: Array) -> float:
        """How far the fit is from a sample."""
        return _miss(self.loewner, self.piece.scaled(z).item(), sample)

    def is_faint(self, pole: complex) -> bool:
        """Whether the pole's residue is too small for the fit to vouch for."""
        return bool(self.loewner.modes[1][np.argmin(np.abs(self.poles - pole))] < self.error)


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

    floor = max(4 * EPS, piece.grain)
    step = max(3e-5 * piece.radius, min(1e4 * EPS * abs(anchor), piece.radius / 20))
    noise = ring(step)
    if noise > 1e-11 and step > 3e3 * EPS * abs(anchor):
        if (finer := ring(step / 30)) < 1e-4 * noise:  # Fine structure, not noise.
            return max(finer, 4 * EPS)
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
    return max(noise, 4 * EPS)


class _Samples:
    """The sketched responses in a piece, of which the first is the anchor's."""

    def __init__(self, sampler: Sampler, piece: Piece, width: int, noise: float) -> None:
        self._sampler, self._piece, self._width, self._noise = sampler, piece, width, noise
        self.points: list[complex] = []
        self._values: list[Array] = []

    def add(self, points: list[complex]) -> None:
        piece, sampler, width = self._piece, self._sampler, self._width
        for point in points:
            z, value = piece.near(point, piece.radius / 50, lambda z: sampler.sketch(z, width))
            if z not in self.points:
                self.points.append(z)
                self._values.append(value)

    @property
    def scale(self) -> float:
        return float(np.linalg.norm(self._values[0]))

    def excess(self, most: float = _LOUD) -> Array:
        """The loudness that is due to poles, and not to a gauge that suits the anchor alone."""
        loudness = self._loudness()
        return loudness / np.clip(np.quantile(loudness[1:], 0.25) / 10, 1, most)

    def background(self) -> float:
        """How loud much of the piece is, as it is where T is far from normal; at least 1."""
        return max(1, np.quantile(self._loudness()[1:], 0.75) / 100)

    def fit(self) -> Loewner:
        # A perturbation E of T changes the inverse by T⁻¹ E T⁻¹. A matrix's gauge magnifies that.
        excess = self.excess(np.inf if self._sampler.has_matrix else _LOUD)
        growth = excess * (self._loudness() if self._sampler.has_matrix else excess)
        errors = self._rounding() * self.scale * np.maximum(growth, 1)
        x = self._piece.scaled(self.points)
        return Loewner.fit(x, np.array(self._values), errors, x[0])

    def test(self, fit: Loewner, start: int, tol: float) -> tuple[bool, Array]:
        """Whether a fit of the first `start` samples has the others, and their allowed errors."""
        loud, near, rounding = self._loudness(), self.excess(), self._rounding()
        vouching = [j for j in range(start, len(self.points)) if near[j] < _LOUD]
        allowed = np.maximum(tol * self._change(), 1e3 * rounding * np.maximum(near[vouching], 1))
        allowed = np.minimum(allowed * loud[vouching], max(1e-4, 10 * tol, 100 * rounding))
        return self._compare(fit, vouching, allowed)

    def test_leniently(self, fit: Loewner, start: int) -> tuple[bool, Array]:
        """As `test`, with errors taken relative to the usual response and not the anchor's."""
        loud, share = self._loudness(), np.clip(1e3 * self._rounding(), 1e-4, 1e-2)
        allowed = share * np.maximum(loud[start:], np.median(loud))
        return self._compare(fit, range(start, len(loud)), allowed)

    def missed(self, fit: Loewner) -> list[complex]:
        """Where a fit is wrong among the loud samples, which weigh little in it and in `test`."""
        loud = np.flatnonzero(self._loudness() > 100).tolist()
        return [self.points[j] for j in loud if not _matches(fit, self._x(j), self._values[j], 0.1)]

    def _compare(self, fit: Loewner, indices: Sequence[int], shares: Array) -> tuple[bool, Array]:
        misses = [np.linalg.norm(fit(self._x(j)) - self._values[j]) for j in indices]
        return bool(np.all(misses <= shares * self.scale)), shares * self.scale

    def _x(self, index: int) -> complex:
        return self._piece.scaled(self.points[index]).item()

    def _loudness(self) -> Array:
        sizes = np.linalg.norm(self._values, axis=(1, 2))
        return sizes / sizes[0]

    def _change(self) -> float:
        """How much the response varies. Errors are relative to that, or a kink would pass."""
        changes = np.linalg.norm(self._values - self._values[0], axis=(1, 2))
        return min(1, changes.max() / self.scale)

    def _rounding(self) -> float:
        return max(self._noise, self._piece.grain * self._change())


def fit_response(
    sampler: Sampler,
    piece: Piece,
    width: int,
    effort: Effort,
    noise: float,
    first: list[complex],
    known: list[complex],
    rng: np.random.Generator,
) -> Fit:
    """A fit from the anchor and the other points in `first`.

    The points of `known` are used where they do not crowd each other.
    """
    samples = _Samples(sampler, piece, width, noise)
    points, add = samples.points, samples.add
    add(first)
    most = min(
        _MOST_SAMPLES if width > 1 else _MOST_SAMPLES // 2, max(20, 2 * _LARGEST_PENCIL // width)
    )
    least = min(3 * effort.poles * (piece.path == "") // (2 * width), most)
    most = max(most, least * 3 // 2)
    add(_spaced(piece, known, points)[: most * 2 // 3])
    add(piece.spread(max(12, least) - len(points), points))

    # Where T is far larger than at the anchor, residues are too small for a fit to notice.
    # One point may be near a pole of T.
    swing = sorted(sampler.swing(z, width) for z in leja(np.array(points), 8))[-2]
    if swing > _LOUD * (samples.background() if effort.lenient else 1):
        raise Rough(piece.point(piece.center))

    fit, strict = samples.fit(), swing <= _LOUD
    while len(points) < most:
        start = len(points)
        add(piece.generic(1, rng))
        poles = piece.center + piece.unit * fit.poles
        add(piece.spread(min(max(3, start // 5), 8), points, poles, 2 / width))
        add(piece.feet(poles, points))
        strict = strict and bool(np.mean(samples.excess() < _LOUD) >= 0.7)
        lenient = effort.lenient and samples.background() > 1
        if not (strict or lenient):
            break
        passed, allowed = samples.test(fit, start, effort.prediction)
        passed = passed and strict and len(allowed) >= 3
        # Only as a last resort, since the piece must be searched again if the count disagrees.
        if provisional := lenient and not passed and (not strict or len(points) >= most):
            passed, allowed = samples.test_leniently(fit, start)
        fit, start = samples.fit(), len(points)
        if not (passed and len(allowed) >= 3):
            continue
        error = allowed.min() if provisional else min(allowed.min(), 1e-3 * samples.scale)
        now = piece.center + piece.unit * fit.modes[0]
        result = Fit(list(points), fit, now, poles, piece, error, samples.missed(fit), provisional)
        if piece.flat and not effort.analytic:
            add(piece.blind_spots(now, now[fit.modes[1] < error], points))
        if samples.test(fit, start, effort.prediction)[0]:
            return result
        fit = samples.fit()
    raise Rough(piece.point(piece.center))


def _matches(fit: Loewner, x: complex, value: Array, tol: float) -> bool:
    return bool(_miss(fit, x, value) < tol * np.linalg.norm(value))


def _miss(fit: Loewner, x: complex, value: Array) -> float:
    try:
        return float(np.linalg.norm(fit(x) - value))
    except np.linalg.LinAlgError:
        return np.inf


def _spaced(piece: Piece, known: list[complex], taken: list[complex]) -> list[complex]:
    """The known points in the piece, thinned so that none crowds another."""
    inside = np.array(known)[piece.distance(known) <= 1e-9 * piece.radius] if known else np.zeros(0)
    spaced = list(taken)
    for z in leja(inside, len(inside), taken):
        if np.abs(np.array(spaced) - z).min() > piece.radius / 100:
            spaced.append(z)
    return spaced[len(taken) :]

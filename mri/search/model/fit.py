"""The rational fit of T's dependence on z in a piece, with its error and its poles.

The values fitted are short vectors: a `Split`'s functions, or a black box's coordinates in a basis
of its own samples.

1. Fit the samples so far: by a polynomial of low degree if one will do, and otherwise by AAA
   (Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40, 2018).
2. Test the fit on fresh samples: at Leja-Bagby points, at a random one, and wherever one of its
   poles is nearer to the piece than to any sample. A fit mimics a cut or a kink with such poles.
3. If a test fails, sample more and go back. If the misfit stops falling, measure T's noise as in
   Moré and Wild, SIAM J. Sci. Comput. 33 (2011), and allow for it. If that is not the cause, the
   piece is given up as rough.

The fit's error at z is the samples' noise as the basis functions carry it there, scaled to the
misfits that were seen. So it grows outside the region, as the true error does.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mri.check.reasons import Cause, Stuck, Unresolved
from mri.errors import InputError, NotFiniteError, SingularError
from mri.parallel import Array
from mri.rational.aaa import AAA
from mri.rational.expansion import Cardinal, Expansion, Powers
from mri.rational.loewner import svd
from mri.search.model.noise import has_kink, measure_noise, polynomial_misfits, require_analytic
from mri.search.piece import EPS, Piece

T = TypeVar("T")
Sample = Callable[[complex], tuple[Array, float]]
"""Evaluates T. Returns a row for each sample so far, and the scale of this one's rounding."""

_FITTED, _PREDICTED = 8, 30
"""How many times its noise a fit may miss a sample that it has seen, and one that it has not."""
_LARGEST = 1e140
"""The squares of larger samples would overflow."""
_AT_POLE = 100
"""Empirical: a sample of so many times the usual size is beside a pole."""
_MILD = 1e3
"""Empirical: misfits that stall within so many rounding errors are noise, with no more proof."""
_NOISIEST = 1e-3
"""Beyond this relative noise T's values say too little."""
_HIGHEST_POWER, _HIGHEST_IN_WINDOW, _HIGHEST_DEGREE = 6, 10, 36
"""The highest degrees of a polynomial, of one in a window, and of a rational fit."""
_FIRST_STALL, _LAST_STALL, _MOST_SAMPLES = 18, 28, 80
"""Empirical: beyond these, two halves are cheaper than one fit."""
_NEAREST = 1e-7
"""Tests close in on a pole down to this share of the piece."""
_CONFIRMING = 6
"""Empirical: it takes so many samples beside a pole to confirm it, as poles can fit any fewer."""
_CANCELLING = 1e3
"""Basis functions whose magnitudes have a larger sum are near a pole."""
_SPACING = 0.03
"""The usual samples are about this share of the piece apart, at the closest."""


class Fit(NamedTuple):
    """A tested fit, with what is known of its error and of T's noise."""

    functions: Expansion
    spread: Array
    """Carries the samples' noise to the basis functions; see `error`."""
    misfits: Array
    """The misfits at the samples that are not interpolated, each over its expected error."""
    noise: float = 0.0
    """The noise of a usual sample, whether from rounding or measured."""
    measured: float = 0.0
    """The noise that has been measured beyond rounding, if any."""
    coarse: bool = False
    """Whether a closer fit could be had."""
    kinked: bool = False
    """Whether the noise is in kinks or jumps. Between them T is smooth, but no more accurate."""

    def error(self, z: Array) -> Array:
        """Estimate the norm of the misfit at each z."""
        functions = self.functions
        basis = functions.basis(z)[0]
        carried = np.linalg.norm(basis @ self.spread, axis=-1)
        if len(functions.poles) < 2:
            return carried
        # Near a multiple pole, which the fit has as several, its denominator cancels.
        nearest = np.abs(np.asarray(z)[..., None] - functions.poles).min(axis=-1) + 1e-300
        cancelled = np.abs(basis).sum(axis=-1) - _CANCELLING * (1 + abs(functions.unit) / nearest)
        return carried + EPS * np.maximum(cancelled, 0) * np.linalg.norm(functions(z), axis=-1)


def first_points(piece: Piece, count: int) -> list[complex]:
    """Choose the first samples. On a circle even abs(z) looks rational, so one is inside."""
    inside = piece.generic(1, piece.rng(0))
    return inside + piece.spread(count - 1, inside)


def fit(
    sample: Sample, piece: Piece, points: Sequence[complex], share: float = 0.0, patience: int = 0
) -> Fit:
    """Fit and test, starting from `points`, to within noise or this `share` of T's variation.

    It is not given up before `patience` samples.
    """
    samples = _Samples(sample, piece, share)
    for z in points:
        samples.take(z)
    rng, history, measured = piece.rng(1), [], 0
    while True:
        if samples.in_window:
            samples.measure_window()
        functions = samples.best()
        for index, z in enumerate(_tests(piece, functions, samples.points, rng)):
            samples.take(z)
            miss = samples.misses(functions)[-1]
            if index == 0:
                history.append(miss)
            if not miss <= _PREDICTED:
                break
        else:
            miss = samples.misses(functions).max()
            if miss <= _PREDICTED:
                _require_no_kink(piece, functions.poles)
                return samples.calibrated(functions)
        history[-1], count = miss, len(samples.points)
        stalled = len(history) > 2 and not min(history[-2:]) < min(history[:-2]) / 10
        if stalled and count >= _FIRST_STALL and measured < 2:
            worst = samples.points[np.argmax(samples.misses(functions))]
            if samples.allow_for_noise(worst, max(history[-2:])):
                history, measured = [], measured + 1
                continue
        wanted = samples.still_wanted(min(history[-2:]))
        slow = stalled or count + wanted > 2 * _MOST_SAMPLES
        if count >= max(patience, _LAST_STALL if slow else _MOST_SAMPLES):
            require_analytic(samples.aside, piece)
            raise Unresolved(Cause.ROUGH.at(densest_poles(piece, functions.poles), what="T"))
        if miss > _MILD:  # Convergence is far off, so take several samples before the next fit.
            for z in _next_batch(piece, functions, samples.points, wanted):
                samples.take(z)


def _next_batch(
    piece: Piece, functions: Expansion, points: list[complex], wanted: float
) -> list[complex]:
    """Choose a third of the samples still `wanted`, and two beside poles if the fit is mature."""
    beside = list(_beside_poles(piece, functions, points))[:2] if len(points) >= 16 else []
    return beside + piece.spread(int(min(wanted / 3, len(points) / 2)), points, functions.poles)


def significant(fitted: Fit, piece: Piece) -> Array:
    """Return orthonormal combinations of the fitted values that hold all but their error."""
    _, sigma, vh = svd(np.vstack([fitted.functions.values, fitted.functions.offset]))
    return vh[sigma > np.median(fitted.error(piece.candidates[::16])) / 3].conj().T


def fit_functions(
    functions: Callable[[complex], Array],
    norms: Array,
    piece: Piece,
    points: Sequence[complex],
    patience: int = 0,
) -> tuple[Fit, Array]:
    """Fit a `Split`'s functions divided by scales, and return both. `norms` are the matrices'.

    Each function is fitted to its own accuracy, unless its term is below the others' rounding.
    """
    known = dict(piece.near(z, piece.radius / 50, functions) for z in points)
    values = np.array(list(known.values()))
    sizes = np.quantile(np.abs(values), 0.6, axis=0)
    scales = np.maximum(sizes, EPS * (sizes @ norms) / (norms + 1e-100)) + 1e-300
    # On a small piece far from 0, the rounding of z is what limits a steep function.
    deviations = values - np.median(values.real, axis=0) - 1j * np.median(values.imag, axis=0)
    variations = np.median(np.abs(deviations), axis=0)
    scales = np.maximum(scales, variations * abs(piece.center) / piece.radius)
    # Powers of two divide exactly.
    scales, rows = 2.0 ** np.round(np.log2(scales)), []

    def sample(z: complex) -> tuple[Array, float]:
        rows.append((known[z] if z in known else functions(z)) / scales)
        return np.array(rows), float(np.linalg.norm(rows[-1]))

    return fit(sample, piece, list(known), 0.0, patience), scales


class _Samples:
    """The samples of one piece, and how noisy each is."""

    def __init__(self, sample: Sample, piece: Piece, share: float) -> None:
        self._sample, self._piece, self._share = sample, piece, share
        self.in_window = piece.zooms > 0
        self.points: list[complex] = []
        self._sizes: list[float] = []
        self._rows: list[int] = []
        self._support: list[int] = []
        self._measured, self._kinked = 0.0, False
        self._slopes = self._cancelled = np.zeros(0)

    @property
    def _values(self) -> Array:
        return self._all[self._rows]

    def take(self, z: complex) -> None:
        piece = self._piece
        nearest = np.abs(np.subtract(self.points, z)).min(initial=piece.radius)
        z, (self._all, size) = piece.near(z, min(nearest / 4, piece.radius / 50), self._sample)
        if not size < _LARGEST:
            raise Unresolved(Cause.UNEVEN.at(z, what="T"))
        if z not in self.points:
            self.points.append(z)
            self._sizes.append(size)
            self._rows.append(len(self._all) - 1)

    def aside(self, points: list[complex]) -> Array:
        """Evaluate at points that no fit will use."""
        for z in points:
            _, (self._all, _) = self._piece.near(z, 1e-9 * self._piece.radius, self._sample)
        return self._all[-len(points) :]

    def best(self) -> Expansion:
        """Return the simplest fit that is within the noise, or else the closest."""
        piece, values, noise = self._piece, self._values, self._allowance()
        x = (np.array(self.points) - piece.center) / piece.unit
        offset = np.where(np.all(values == values[0], axis=0), values[0], 0)
        values = values - offset
        # Noise gives a rational fit spurious poles, and a polynomial none.
        highest = _HIGHEST_IN_WINDOW if self.in_window or self._measured else _HIGHEST_POWER
        worst, typical = polynomial_misfits(x, values, noise, min(highest, len(x) - 2))
        # In a window, go on to where higher powers gain nothing, as every digit counts there.
        enough = worst <= _FITTED
        if self.in_window:
            enough &= typical <= 1.5 * typical.min()
        if enough[1:].any():
            degree = 1 + int(enough[1:].argmax())
            powers = np.vander(x, degree + 1, increasing=True) / noise[:, None]
            coefficients = np.linalg.lstsq(powers, values / noise[:, None])[0]
            rest = values / noise[:, None] - powers @ coefficients
            coefficients += np.linalg.lstsq(powers, rest)[0]
            return Powers(piece.center, piece.unit, coefficients, offset)
        _, sigma, vh = svd(values / noise[:, None])
        leading = values @ vh[: max(1, np.sum(sigma > 1))].conj().T
        # The last fit's early support points would be chosen again.
        start = self._support[: 2 * len(self._support) // 3]
        aaa = AAA.fit(x, leading, _FITTED * noise, _HIGHEST_DEGREE, start)
        live = aaa.weights != 0
        chosen = (aaa.points[live, None] == x).argmax(axis=1)
        self._support = chosen.tolist()
        return Cardinal(
            piece.center, piece.unit, values[chosen], offset, x[chosen], aaa.weights[live]
        )

    def still_wanted(self, miss: float) -> float:
        """Estimate how many more samples the missing digits would take, at the rate so far."""
        variation = np.abs(self._values - self._values[0]).max() / np.median(self._allowance())
        gained = np.log10(max(variation / miss, 3))
        return len(self.points) * np.log10(min(miss, 1e20)) / gained

    def misses(self, functions: Expansion) -> Array:
        """Return each sample's distance from the fit, in units of its noise."""
        with np.errstate(all="ignore"):
            slopes = np.linalg.norm(functions.slopes(self.points), axis=1)
            misses = np.linalg.norm(self._misfits(functions), axis=1)
            # A fit that is wrong about a value says nothing of the slope.
            right = misses < np.linalg.norm(self._values, axis=1) / 2
            self._slopes = np.where(right & np.isfinite(slopes), slopes, 0)
            # Beside a multiple pole the fit's denominator cancels, which no sample can mend.
            lebesgue = np.abs(functions.basis(self.points)[0]).sum(axis=1)
            sizes = np.fmax(np.linalg.norm(functions(self.points), axis=1), self._sizes)
            sizes = np.maximum(sizes - 2 * np.median(self._sizes), 0)  # At a kink T stays small.
            cancelled = np.where(lebesgue > _CANCELLING, lebesgue * sizes, 0)
            self._cancelled = np.nan_to_num(cancelled, posinf=0)
            return np.nan_to_num(misses / self._allowance(), nan=np.inf, posinf=np.inf)

    def measure_window(self) -> None:
        """Measure the noise in a window. T is smooth there, so it is what four degrees all miss."""
        x = (np.array(self.points) - self._piece.center) / self._piece.unit
        degree = min(_HIGHEST_IN_WINDOW + 3, len(x) - 5)
        typical = polynomial_misfits(x, self._values, np.ones(len(x)), degree)[1]
        if typical[-4] < 2.5 * typical[-4:].min() and typical[-4] < 0.1 * typical[0]:
            exceeds_rounding = typical[-4] > np.median(self._rounding())
            self._measured = float(typical[-4]) if exceeds_rounding else 0.0

    def allow_for_noise(self, place: complex, miss: float) -> bool:
        """Whether noise explains a misfit of `miss` allowances. If so, it is allowed from now."""
        miss *= np.median(self._allowance())
        if not miss < 100 * _NOISIEST * np.median(self._sizes):
            return False
        if miss <= _MILD * np.median(self._rounding()):
            noise = miss / 10
        else:
            if self._sizes[self.points.index(place)] > _AT_POLE * np.median(self._sizes):
                # Beside a pole the stencil's own error would pass for noise.
                place = self.points[np.argsort(self._sizes)[len(self.points) // 2]]
            noise = measure_noise(self.aside, self._piece, place)
        if noise < miss / _MILD and (slight := self._slight_kinks()):
            self._measured, self._kinked = slight, True
            return True
        if not max(self._measured, miss / _MILD) < noise < _NOISIEST * np.median(self._sizes):
            return False
        self._measured = noise
        return True

    def _slight_kinks(self) -> float:
        """Return the size of the kinks that an adaptive integrator leaves on a segment, or 0.

        Only the whole segment can tell: between the kinks, a half would seem to be exact.
        """
        piece, x = self._piece, self._piece.scaled(self.points)
        if not piece.flat or piece.path or self._kinked:
            return 0.0
        degree = min(20, len(x) // 2)
        typical = polynomial_misfits(x, self._values, np.ones(len(x)), degree)[1]
        if not typical[-3] / 3 < typical[-1] < _NOISIEST * typical[0]:
            return 0.0
        smooth = np.linalg.lstsq(chebvander(x, degree), self._values)[0]

        def rest(points: list[complex]) -> Array:
            values = self.aside(points)[:, : smooth.shape[1]]
            return values - chebvander(piece.scaled(points), degree) @ smooth

        rounding = float(np.median(self._rounding()))
        places = (piece.center + piece.unit * np.linspace(-0.9, 0.9, 10)).tolist()
        # An integrator's kinks are everywhere. A single one is T's own.
        kinks = sum(has_kink(rest, piece, z, rounding) for z in places)
        return 3 * typical[-1] if kinks >= 3 else 0.0

    def calibrated(self, functions: Expansion) -> Fit:
        """Give the fit an error estimate that matches the misfits at the samples."""
        free = np.ones(len(self.points), dtype=bool)
        if isinstance(functions, Cardinal):
            x = (np.array(self.points) - functions.center) / functions.unit
            free = ~np.isin(x, functions.nodes)
        allowance, misfits = self._allowance(), self._misfits(functions)[free]
        spread = np.linalg.pinv(functions.basis(self.points)[0] / allowance[:, None], 0)
        carried = Fit(functions, spread, misfits).error(np.array(self.points)) / allowance
        spread, misfits = spread / np.quantile(carried, 0.75), misfits / allowance[free, None]
        # A few samples may all be fitted well by chance, but never better than rounding allows.
        noise = np.maximum(self._rounding(), self._measured)
        floor = 0.3 * np.median(noise / allowance)
        level = max(np.linalg.norm(misfits) / np.sqrt(len(misfits)), floor)
        coarse = level * np.median(allowance) > _FITTED * np.median(noise) and self._share > 0
        noises = float(np.median(noise)), self._measured
        return Fit(functions, level * spread, misfits / level, *noises, bool(coarse), self._kinked)

    def _misfits(self, functions: Expansion) -> Array:
        misfits, predicted = self._values, functions(self.points)
        misfits = misfits.astype(np.result_type(misfits, predicted))
        misfits[:, : predicted.shape[1]] -= predicted
        return misfits

    def _rounding(self) -> Array:
        """Estimate each sample's error from rounding T's terms, which may cancel, and z itself."""
        piece, values = self._piece, self._values
        middle = len(values) // 2
        usual = values[np.argsort(self._sizes)[middle]]
        variation = np.sort(np.linalg.norm(values - usual, axis=1))[middle]
        slopes = np.full(len(values), variation / piece.radius)
        slopes[: len(self._slopes)] = np.maximum(self._slopes, slopes[0])
        sizes = np.maximum(self._sizes, sorted(self._sizes)[middle])
        sizes[: len(self._cancelled)] += self._cancelled
        return EPS * (sizes + np.maximum(np.abs(self.points), piece.radius) * slopes) + 1e-290

    def _allowance(self) -> Array:
        """Return the misfit to expect at each sample: its noise, or the accuracy asked for."""
        wanted = self._share * np.minimum(np.linalg.norm(self._values, axis=1).max(), self._sizes)
        return np.maximum(self._rounding(), np.maximum(self._measured, wanted / _FITTED))


def _tests(
    piece: Piece, functions: Expansion, points: list[complex], rng: np.random.Generator
) -> Iterator[complex]:
    """Yield fresh test points. The caller adds each to `points` before it asks for the next."""
    yield from piece.spread(1, points, functions.poles)
    yield from _beside_poles(piece, functions, points)
    yield from piece.generic(1, rng)
    yield from piece.spread(1, points, functions.poles)


def _beside_poles(piece: Piece, functions: Expansion, points: list[complex]) -> Iterator[complex]:
    """Yield points that close in on each pole that no sample is near enough to confirm.

    A pole just outside with few samples beside it gets a fresh one: it may be there only to fit
    those, near a branch point.
    """
    poles, least = functions.poles, _NEAREST * piece.radius + 1e3 * EPS * abs(piece.center)
    outside, old = piece.region.distance(poles), len(points)
    for i in np.argsort(outside):
        if piece.box.distance(poles[i]) > piece.radius / 8:
            continue
        gaps = np.abs(np.subtract(points, poles[i]))
        nearest = gaps[gaps > least / 100].min()
        while nearest > 2 * outside[i] + 30 * least:
            nearest = max(nearest / 300, least)
            closest = piece.point(poles[i])
            if outside[i] > nearest and np.abs(np.subtract(points, closest)).min() > nearest:
                yield closest
            else:
                yield piece.around(closest, max(nearest, outside[i]), 1)[0]
        fresh = np.abs(np.subtract(points[old:], poles[i])).min(initial=np.inf)
        beside = np.sum(np.abs(np.subtract(points, poles[i])) < 4 * outside[i])
        is_close = least / 1e3 < outside[i] < min(_SPACING * piece.radius, fresh / 3)
        if beside < _CONFIRMING and is_close:
            share = 0.1 + old * np.pi % 1 / 2  # It differs from one fit to the next.
            yield piece.around(piece.point(poles[i]), outside[i] * share, 1)[0]


def _require_no_kink(piece: Piece, poles: Array) -> None:
    """Refuse a fit whose poles close in on a segment at many scales, as they do at a kink."""
    x = (poles - piece.center) / piece.unit
    x = x[(np.abs(x.imag) > 1e-9) & (np.abs(x.real) < 1.1)] if piece.flat else x[:0]
    for lowest in x[np.abs(x.imag) < 0.1]:
        heights = np.abs(x.imag)
        stacked = (np.abs(x.real - lowest.real) < heights / 2) & (heights > 1.5 * abs(lowest.imag))
        if np.sum(stacked & (heights < 30 * abs(lowest.imag))) >= 4:
            place = piece.point(piece.center + piece.unit * lowest.real)
            raise Unresolved(Cause.ROUGH.at(place, what="T"))


def first_samples(piece: Piece, count: int, evaluate: Callable[[complex], T]) -> dict[complex, T]:
    """Evaluate at the `first_points`. If T overflows or is singular at one, raise the reason."""
    samples: dict[complex, T] = {}
    failures = []
    for z in first_points(piece, count):
        try:
            samples.update([piece.near(z, piece.radius / 50, evaluate)])
        except SingularError as error:
            failures.append(error)
    if not failures:
        return samples
    cause = Cause.NOT_FINITE if isinstance(failures[0], NotFiniteError) else Cause.SINGULAR
    if not samples:  # One good point shows that splitting the piece may help.
        for z in piece.generic(24, piece.rng(5)):
            with suppress(SingularError):
                samples[z] = evaluate(z)
                break
    if not (samples or piece.path) and isinstance(failures[0], NotFiniteError):
        raise InputError(str(failures[0]))
    failure = Unresolved if samples else Stuck
    raise failure(cause.at(detail=failures[0]))


def densest_poles(piece: Piece, poles: Array) -> complex:
    """Return the point of the piece where a failed fit's poles lie densest, to tell the user."""
    if len(poles) < 3:
        return piece.point(piece.center)
    crowding = np.sort(np.abs(poles[:, None] - poles), axis=1)[:, 2] + piece.distance(poles)
    return piece.point(piece.box.nearest(poles[crowding.argmin()]).item())

"""The search of a piece by solves alone.

1. Sample greedily until an interpolant predicts the next sample (`snapshots`).
2. Hand it to the gate, with the samples that the gate asks for.
3. For each cluster, search a compression of T⁻¹ in a window, as a small problem (`dense`).
"""

from dataclasses import dataclass

import numpy as np

from mri.check import gate, inertia
from mri.check.answers import Answer, Improve, Split
from mri.check.dense import window_width
from mri.check.interpolated import Examination, Instruments, Window
from mri.check.prediction import CLOSE, Scale
from mri.check.reasons import Cause, Stuck, Unresolved
from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.loewner import Realization
from mri.search.finders import dense
from mri.search.finders.snapshots import Snapshots, interpolants, next_point
from mri.search.ledger import Ledger, log
from mri.search.model.fit import densest_poles, first_samples
from mri.search.model.noise import require_analytic, solver_noise
from mri.search.model.sources import Inverted
from mri.search.piece import Piece
from mri.surrogate import Patch

_PROBES, _MOST_PROBES = 8, 128
"""Empirical: a solve with eight columns costs little more than with one, and halves the samples."""
_MOST_SAMPLES, _FEWEST, _STALL = 50, 12, 5
_ATTEMPTS, _PATIENT = 8, 3
"""So many fits are offered to the gate. For the first few, more samples may replace windows."""
_WIDER = 100
"""A window in which T is singular all over is widened by this factor."""


@dataclass(frozen=True)
class Interpolation:
    """The finder, which runs on rank 0. It has a `counter` only if inertia is valid."""

    snapshots: Snapshots
    instruments: Instruments
    counter: inertia.Inertia | None
    ledger: Ledger
    tol: float
    seed: int

    def search(self, piece: Piece) -> None:
        search = _Search(self, piece)
        try:
            answer = search.run()
        except gate.FAILURES as error:
            salvaged = search.examination.answer(None, error) if search.examination else None
            answer = salvaged or gate.refuse(error)
        self.instruments.large.close()
        self.snapshots.record(answer, None if isinstance(answer, Split) else search.patch)


class _Search:
    """The search of one piece."""

    def __init__(self, finder: Interpolation, piece: Piece) -> None:
        self._finder, self._piece, self._snapshots = finder, piece, finder.snapshots
        self._rng, self._noise = piece.rng(finder.seed), 0.0
        self._aside: list[int] = []
        """The samples that were taken only to measure noise."""
        self.examination: Examination | None = None
        self.patch: Patch | None = None

    def run(self) -> Answer:
        """Offer fits to the gate until it has an answer, with more probes or samples each time."""
        piece, finder, snapshots = self._piece, self._finder, self._snapshots
        dimension, count = snapshots.layout.dimension, None
        snapshots.begin(min(_PROBES, dimension + 1))
        if finder.counter is not None:
            ends = piece.lower.real, piece.upper.real
            count = inertia.count(ends, [], finder.ledger.facts, finder.counter.negatives)
        if count is not None and not piece.path:
            finder.ledger.expect(count.number)
        for attempt in range(_ATTEMPTS):
            fit, scale = self._interpolate()
            real = snapshots.factor.dtype == float
            examination = Examination(finder.instruments, piece, finder.tol, fit, scale, real)
            copies, place = examination.largest_cluster()
            if snapshots.width <= min(copies, dimension):
                if snapshots.width >= _MOST_PROBES:
                    raise Stuck(Cause.COINCIDENT.at(place, copies=snapshots.width - 1))
                snapshots.begin(2 * snapshots.width)
                self._aside = []
                continue
            counted = count is not None and examination.total == count.number
            if not (counted or self._is_predicted(examination)):
                continue
            finder.ledger.report("checking the pairs against T", examination.total, 1.0)
            self.examination = examination
            asked = examination.check_pairs(attempt < _PATIENT)
            if isinstance(asked, Improve):
                for z in asked.points:
                    self._take(z)
                continue
            for window in asked:
                self._look_closer(examination, window)
            self.patch = self._patch(fit)
            if examination.answer(count) or self._is_predicted(examination):
                return examination.answer(count)  # type: ignore[return-value]
        raise Unresolved(Cause.NOT_CONVERGED.at(piece.point(piece.center)))

    def _is_predicted(self, examination: Examination) -> bool:
        points = examination.test_points(self._snapshots.points, self._noise > 0, self._rng)
        return all(examination.predicts(*self._take(z)) for z in points)

    def _look_closer(self, examination: Examination, window: Window) -> None:
        """Search a cluster's window on a small compression of T⁻¹, and tell the gate."""
        piece, finder, large = self._piece, self._finder, self._finder.instruments.large
        value, copies, error, _ = window.cluster
        widest = min(max(window.gap / 2, 3 * error), piece.radius / 4)
        reach = min(window_width(error, copies), widest)
        width = min(copies + 1, large.layout.dimension) if copies > 1 else 1
        while True:
            part = piece.window(value, reach + 2 * float(piece.region.distance(value)))
            log.debug("a window of radius %.1e and width %d at %s", part.radius, width, value)
            try:
                (start,) = part.generic(1, part.rng(0))
                part.near(start, part.radius / 20, lambda z: large.focus(z, width))
                source = Inverted(large.compressed)
                seen = dense.propose(source, part, finder.tol, finder.seed)[0]
                dense.complete(seen, source, finder.tol, finder.seed)
                break
            except (Stuck, SingularError, Unresolved) as failure:
                reason = gate.reason_of(failure)
                if reach >= widest or reason.cause is not Cause.SINGULAR:
                    raise Unresolved(reason) from failure
                # Round a defective eigenvalue T is singular over a zone, which may fill the window.
                reach = min(_WIDER * reach, widest)
        examination.settle(window, seen, reach, width)

    def _samples(self) -> tuple[list[complex], Array]:
        """Return the points to fit, and the coordinates of their samples."""
        points, factor = self._snapshots.points, self._snapshots.factor
        used = np.delete(np.arange(len(points)), self._aside)
        blocks = factor.reshape(len(factor), len(points), -1).transpose(1, 0, 2)
        return [points[j] for j in used], blocks[used]

    def _take(self, z: complex) -> tuple[complex, Array]:
        z, _ = self._piece.near(z, self._piece.radius / 200, self._snapshots.sample)
        return z, self._snapshots.factor[:, -self._snapshots.width :]

    def _take_aside(self, points: list[complex]) -> Array:
        for z in points:
            self._aside.append(len(self._snapshots.points))
            self._take(z)
        columns = self._snapshots.factor.T[-len(points) * self._snapshots.width :]
        return columns.reshape(len(points), -1)

    def _interpolate(self) -> tuple[Realization, Scale]:
        """Sample greedily until a fit predicts a new sample, and then fit that one too."""
        piece, snapshots = self._piece, self._snapshots
        misses: list[float] = []
        if not snapshots.points:
            first_samples(piece, 4, snapshots.sample)
        for z in piece.spread(4 - len(snapshots.points), snapshots.points):
            self._take(z)
        most, best = max(_FEWEST, _MOST_SAMPLES * _PROBES // snapshots.width), [0.0]
        while True:
            points, blocks = self._samples()
            self._finder.ledger.report("interpolating", 0, len(points) / most)
            scale = Scale.of(piece, blocks, snapshots.layout.dimension, self._noise)
            fits = interpolants(piece, points, blocks, scale.noise)
            # Of the fits that did well, the one with the fewest poles has the fewest spurious ones.
            good = [fits[level] for level in best if level in fits] or list(fits.values())
            fit = min(good, key=self._count_close_poles)
            if misses and misses[-1] <= 1:
                return fit, scale
            recent, earlier = misses[-_STALL:], misses[-2 * _STALL : -_STALL]
            stalled = len(earlier) == _STALL and np.median(recent) > np.median(earlier) / 3
            if stalled and not self._noise and min(misses) * scale.allowed < scale.least:
                self._measure_noise(points, blocks, scale)
                misses = []
                continue
            if len(points) >= min(most, _MOST_SAMPLES):
                require_analytic(self._take_aside, piece)
                place = densest_poles(piece, _poles(piece, fit))
                raise Unresolved(Cause.ROUGH.at(place, what="T⁻¹"))
            z, block = self._take(next_point(piece, points, fit))
            x = piece.scaled(z).item()
            tried = {level: scale.miss(each, x, block) for level, each in fits.items()}
            misses.append(min(tried.values()))
            enough = 1 if misses[-1] <= 1 else 10 * misses[-1]
            best = [level for level, miss in tried.items() if miss <= enough]

    def _count_close_poles(self, fit: Realization) -> int:
        piece = self._piece
        return int(np.sum(piece.distance(_poles(piece, fit)) < CLOSE * piece.radius))

    def _measure_noise(self, points: list[complex], blocks: Array, scale: Scale) -> None:
        """Measure the solver's noise at the sample of median size, and give up if it is large."""
        usual = points[np.argsort(np.linalg.norm(blocks, axis=(1, 2)))[len(points) // 2]]
        self._noise = solver_noise(self._take_aside, self._piece, usual)
        self._noise = max(self._noise, self._snapshots.nonlinearity(usual))
        if not scale._replace(noise=self._noise).is_useful:
            raise Stuck(Cause.NOISY_SOLVER.at(usual, error=self._noise / scale.norm))

    def _patch(self, fit: Realization) -> Patch:
        """Make the surrogate, on the few vectors that the first probe's response needs."""
        piece = self._piece
        first = self._samples()[1][:, : len(fit.outputs), 0].T
        x, states, _ = fit.modes
        near = piece.distance(piece.center + piece.unit * x) <= 0.1 * piece.radius
        columns = np.hstack([first, fit.outputs @ states[:, near]])
        columns = columns if np.iscomplexobj(first) else np.hstack([columns.real, columns.imag])
        anchor, dynamics = piece.center + piece.unit * fit.anchor, fit.dynamics / piece.unit
        patch = Patch(piece.corners, anchor, dynamics, fit.inputs[:, 0], fit.outputs, first)
        return patch.within(columns, 1e-9)


def _poles(piece: Piece, fit: Realization) -> Array:
    return piece.center + piece.unit * fit.poles

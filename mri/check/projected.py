"""The gate for a large T, given a basis Q and a small model whose solutions are coordinates in it.

1. The proposed pairs are measured on T (`pairs`).
2. If inertia counts as many, they are all (`inertia`).
3. Otherwise they must be all the surrogate's poles in the piece (`winding`), and the probes'
   residuals must bound the risk that T has one more (`probes`). For a definite pencil that is not
   factorized, conjugate gradients take the place of both (`definite`).

Disks round T's poles and kernels are left out of both (`disks`, `kernels`).
"""

from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from mri.check import disks, gate, inertia, kernels, probes
from mri.check.answers import Answer, Disk, Evidence, Exclusion, Improve, Pairs
from mri.check.measure import Meter
from mri.check.pairs import CheckedPair, Noise, PairChecker, Poles
from mri.check.probes import Prober, Surrogate, covered
from mri.check.proposal import Proposal, analysed, may_be_scattered
from mri.check.reasons import Cause, Stuck, Trouble, Unresolved
from mri.check.store import Store
from mri.check.tolerances import (
    AVOIDABLE,
    CERTIFICATE,
    ISOLATED,
    LISTED,
    NEAR,
    ROUNDED,
    USELESS,
    WIDEST_POLE_DISK,
    ZOOM,
)
from mri.check.winding import Divisor, require_complete
from mri.errors import SingularError
from mri.parallel import Array
from mri.problems.structure import Pencil
from mri.rational.expansion import Powers
from mri.search.ledger import Ledger, log
from mri.search.model.large import Large
from mri.search.model.small import SmallModel
from mri.search.model.system import System
from mri.search.model.terms import Model
from mri.search.piece import Piece

REACH = 0.1
"""Poles up to this share of the radius outside the piece get a test point under them."""
SUSPECT = 7
"""An eigenspace that seems to have this dimension is measured. A free body has 6."""
_MOST_PROBES = LISTED + 8
_BEYOND = 1e-6
"""A pencil's inertia is taken this share beyond the region's ends, which may be eigenvalues."""
_COINCIDENT = 1e-5
"""The most that an error counts for in a multiplicity, as a share of the radius. Empirical."""


class Instruments(NamedTuple):
    """T as the gate measures it, on all ranks."""

    system: System
    large: Large
    meter: Meter
    prober: Prober
    store: Store
    ledger: Ledger


class _Measurement(NamedTuple):
    """What the measurement of a proposal has shown."""

    checked: list[CheckedPair]
    surrogate: Surrogate
    zeros: Divisor
    """Those of the small model that the candidates account for."""
    nearby: Array
    """The values in and near the piece that were not proposed."""
    proposed: Array


class Gate:
    """The gate of one piece; rank 0's side.

    `slope` is the sign of T′ as `Inertia.slope` gives it, unless the user has `promised` it.
    `count` is the number of eigenvectors to look for, where inertia has given one.
    """

    def __init__(
        self,
        instruments: Instruments,
        piece: Piece,
        model: Model,
        tol: float,
        slope: int,
        promised: bool,
    ) -> None:
        self._system, self._large, self._meter, self._prober, self._store, self._ledger = (
            instruments
        )
        self._piece, self._model, self._tol = piece, model, tol
        functions = model.functions
        self._sizes = np.linalg.norm(self._system.sizes, axis=0)
        self.pencil = Pencil.of(functions(piece.generic(5, piece.rng(0))), self._sizes)
        self._slope = slope
        if np.any(piece.distance(functions.poles) < NEAR * piece.radius):
            self._slope = 0
        elif slope and not promised:
            monotone = self.pencil and self.pencil.is_monotone(functions(piece.outline))
            self._slope = slope if monotone else 0
        self.definite = bool(self._slope and not promised and isinstance(functions, Powers))
        """Whether T is a definite pencil whose g may be continued beyond the piece."""
        self.count: int | None = None
        self._interval_count: inertia.Count | None = None
        self._windows: list[Disk] = []
        self._poles: list[Disk] = []
        self._eigenspaces: list[tuple[complex, int]] = []

    @property
    def disks(self) -> list[Disk]:
        return [*self._ledger.facts.kernels, *self._windows, *self._poles]

    @property
    def counts(self) -> bool:
        """Whether inertia is valid, and exact factors can give it."""
        return bool(self._slope) and not self._system.iterative

    @property
    def top(self) -> float:
        """The end that is farther from 0. A definite pencil's spectrum runs out towards it."""
        return max(reversed(self._ends()), key=abs)  # Round 0, spectra mostly lie to the right.

    def oriented(self, z: float) -> Array:
        """The coefficients of ±T(z), with the sign that makes it fall towards the `top`."""
        rising = self.top == self._ends()[1]
        return self._model.functions(z) * (-self._slope if rising else self._slope)

    def take_count(self, most: int) -> None:
        """Count by the inertia at both ends, or at the `top` alone if the other end is near 0.

        The latter is an upper bound, since it includes all beyond the other end, such as a rigid
        motion just below 0. It is used only if it is at most `most`.
        """
        self.count = self._interval_count = None
        if not self.counts:
            return
        near = min(self._ends(), key=abs)
        if self.definite and near / self.top < 0.2 and not self.disks:
            (below,) = inertia.at([self.top], self._ledger.facts, self._negatives)
            if below is not None and self._slope * np.sign(self.top) > 0:
                below = self._large.layout.dimension - below
            if below is not None and below <= most:
                self.count = below
                return
        self._interval_count = inertia.count(
            self._ends(), self.disks, self._ledger.facts, self._negatives
        )
        self.count = None if self._interval_count is None else self._interval_count.number

    def distances(self, values: Array) -> Array:
        """Return how far each value is from the counted interval, in the pencil's variable g."""
        assert self.pencil is not None
        g = self._model.functions(np.append(values, self._ends()))[:, self.pencil.index].real
        x = (g[:-2] - g[-2]) / (g[-1] - g[-2])
        before, beyond = np.maximum(-x, 0), np.maximum(x - 1, 0)
        if self._interval_count is None:
            return beyond if self.top == self._ends()[1] else before
        return before + beyond

    def measure_eigenspace(self, value: complex) -> int:
        """The least number of eigenvectors at a value, or 0 if that cannot be had."""
        piece, system = self._piece, self._system
        for place, dimension in self._eigenspaces:
            if abs(place - value) <= 1e-9 * piece.radius:
                return dimension
        if system.iterative or covered(self.disks, value):
            return 0
        if system.has_large_separators():  # Two sets of such factors might not fit.
            system.release()
        dimension = 0
        with suppress(SingularError):
            counted = bool(self._slope)
            dimension = kernels.measure(
                self._large, self._ledger, piece, value, self._change, counted
            )
        self._eigenspaces.append((value, dimension))
        return dimension

    def leave_out_poles(self, small: SmallModel, rhs: Array, neighbours: Array) -> None:
        """Choose the disks round T's poles, for the response as it is known now."""
        nothing = Poles(np.zeros(0), np.zeros((small.size, 0)), rhs[:0])
        known = [*self._ledger.facts.kernels, *self._windows]
        self._poles = disks.round_poles(
            self._piece, self._surrogate(small, rhs, nothing), neighbours, known
        )

    def test_points(self, values: Array, proposed: Array) -> list[complex]:
        """Where the probes' residuals are taken, if the small model has these eigenvalues."""
        piece = self._piece
        poles = np.append(values[~proposed], self._model.functions.poles)
        distances = piece.distance(poles)
        poles = poles[
            (distances > 0) & (distances <= REACH * piece.radius) & ~covered(self.disks, poles)
        ]
        under = probes.points_under(piece, poles, values[proposed], self.disks)
        return probes.edge_points(piece, self.disks, 0) + under

    def judge(self, proposal: Proposal) -> Answer | Improve:
        """Measure the proposal on T, and answer for the piece or ask for a better proposal."""
        measurement = self._measure(proposal)
        try:
            return self._decide(proposal, measurement)
        except gate.FAILURES as error:
            return self._refuse(error, measurement)

    def salvage(self, proposal: Proposal, failure: Exception) -> Answer:
        """Answer for a search that has failed, with those of its pairs that pass."""
        return self._refuse(failure, self._measure(proposal))

    def _refuse(self, failure: Exception, measurement: _Measurement) -> Answer:
        final = [pair for pair in measurement.checked if pair.is_final]
        return gate.refuse(failure, self._passed(final, measurement.nearby))

    def _measure(self, proposal: Proposal) -> _Measurement:
        """Check the proposed pairs, and subtract the piece's other poles from the surrogate."""
        self._store.clear()
        self._system.release_copies()
        self._ledger.report("checking the pairs against T", int(proposal.proposed.sum()), 1.0)
        piece, values = self._piece, proposal.candidates.values
        poles, clusters, zeros = analysed(proposal, piece)
        proposed = np.zeros(len(values), dtype=bool)
        # A finder's word that a value is outside does not hold for a scattered copy.
        doubted = proposal.proposed | may_be_scattered(proposal.candidates, piece)
        for members in clusters:  # Copies go together.
            proposed[members] = doubted[members].any()
        hidden = covered(self.disks, values)
        removed = ~proposed & ~hidden & (piece.distance(values) == 0)
        surrogate = self._surrogate(proposal.small, proposal.rhs, poles.select(removed))
        kept = np.flatnonzero(proposed & ~hidden)
        others = np.append(values[~proposed & ~removed & ~hidden], self._model.functions.poles)
        others = np.append(others, [disk.center for disk in self.disks])
        terms = self._model.functions(piece.candidates[::16]) * self._sizes
        usual = np.median(np.linalg.norm(terms, axis=1))
        # A fit may take its own misfit for noise, so that excuses only what nothing else has cured.
        level = self._model.noise if proposal.exhausted else 0.0
        noise = Noise(level / np.sqrt(self._large.layout.dimension), float(usual))
        real = self._system.real and proposal.small.real
        offered = poles.select(kept)
        checker = PairChecker(
            self._meter, piece, self._tol, offered, others, real, surrogate, self.pencil, noise
        )
        subsets = [np.flatnonzero(np.isin(kept, members)) for members in clusters]
        checked = checker.check([members for members in subsets if len(members)])
        checked = [pair for pair in checked if not covered(self.disks, pair.value)]
        nearby = values[~proposed & ~hidden & (piece.distance(values) <= REACH * piece.radius)]
        return _Measurement(checked, surrogate, zeros, nearby, proposed)

    def _decide(self, proposal: Proposal, measurement: _Measurement) -> Answer | Improve:
        """Deal with kernels and inaccurate pairs, and then take the cheapest evidence."""
        checked, surrogate, zeros, nearby, proposed = measurement
        piece, values, probe_count = self._piece, proposal.candidates.values, proposal.rhs.shape[1]
        copies, place = _largest_multiplicity(piece, checked)
        if copies >= SUSPECT and not self._is_counted(checked):
            copies = max(copies, self.measure_eigenspace(place))
            if copies > LISTED:
                self.take_count(0)
                return Improve()
        inaccurate = [
            pair for pair in checked if not (pair.is_final or pair.is_outside(piece, self._tol))
        ]
        if inaccurate and not proposal.exhausted:
            return Improve(values=tuple(pair.value for pair in inaccurate))
        for pair in sorted(inaccurate, key=lambda pair: -pair.bound):
            if not covered(self.disks, pair.value):
                self._window_or_accept(pair, values)
        if copies >= max(SUSPECT, probe_count) and not (piece.zooms or self._is_counted(checked)):
            self._isolate(place, values)
        if any(covered(self.disks, pair.value) for pair in checked):
            checked = [pair for pair in checked if not covered(self.disks, pair.value)]
            copies, place = _largest_multiplicity(piece, checked)
            self.take_count(0)

        found = self._passed(checked, nearby)
        if self._system.iterative and self.definite:
            return self._by_iteration(checked, found)
        if self._is_counted(checked):
            return gate.answer(found, Evidence.INERTIA, disks=self._windows)
        if copies >= probe_count and probe_count < _MOST_PROBES:
            return Improve(probes=min(max(copies + 2, 2 * probe_count), _MOST_PROBES))
        if self.count is not None and self._interval_count is None:
            self.take_count(0)
            if self._is_counted(checked):
                return gate.answer(found, Evidence.INERTIA, disks=self._windows)
        points = self.test_points(values, proposed)
        improve = self._by_probes(surrogate, points, copies, place, probe_count)
        if improve is not None:
            return improve
        if not self._are_all_poles(proposal.small, zeros):
            return Improve(candidates=True)
        flaw, left_out = self._flaw(checked, surrogate), self._windows + self._poles
        return gate.answer(found, Evidence.PROBES, flaw, left_out, bool(self._poles))

    def _are_all_poles(self, small: SmallModel, zeros: Divisor) -> bool:
        """Whether the surrogate has no further pole outside the disks, by the winding number."""
        try:
            circles = tuple((disk.center, disk.radius) for disk in self.disks)
            small = SmallModel(
                small.functions, small.matrices, disks=circles, pause=self._ledger.pause
            )
            outside = ~covered(self.disks, zeros.values)
            require_complete(small, self._piece, Divisor(*(part[outside] for part in zeros)))
        except Unresolved as error:
            log.debug("the candidates are not all the surrogate's poles: %s", error)
            return False
        return True

    def _window_or_accept(self, pair: CheckedPair, values: Array) -> None:
        """Give a pair that the finder cannot improve a window, or else accept it or give up."""
        neighbours = np.append(values, self._model.functions.poles)
        order = pair.eigenvalue.multiplicity - pair.rank + 1
        disk = disks.window(
            self._piece, self._piece.point(pair.value), pair.bound, order, neighbours
        )
        if disk and not (pair.passes and pair.excess <= AVOIDABLE):
            self._windows = [d for d in self._windows if not covered([disk], d.center)] + [disk]
            return
        # Its piece is as small as it can be, so that no other scales or fit would do better.
        small = pair.reach() < NEAR * self._piece.radius or pair.excess <= AVOIDABLE
        if not (pair.passes and pair.backward <= ISOLATED * ROUNDED and small):
            raise Unresolved(Cause.NOT_CONVERGED.at(pair.value))

    def _isolate(self, place: complex, values: Array) -> None:
        """Give a large eigenspace a window, where the many probes that it needs cost little."""
        if self.counts or self._system.iterative or covered(self.disks, place):
            return
        distances = np.abs(np.append(values, self._model.functions.poles) - place)
        least = _COINCIDENT * self._piece.radius
        gap = distances[distances > least].min(initial=self._piece.radius)
        self._windows.append(Disk(place, max(gap / (2 * ZOOM), 2 * least), Exclusion.WINDOW))

    def _passed(self, checked: list[CheckedPair], nearby: Array) -> Pairs:
        """Sort the pairs into those that the piece reports and the values just outside."""
        piece = self._piece
        inside = [gate.belongs(piece, pair.value, pair.reach(), self._tol) for pair in checked]
        found = [(pair.eigenvalue, pair.key) for pair in compress(checked, inside)]
        beyond = [pair for pair, ours in zip(checked, inside, strict=True) if not ours]
        others = np.append([pair.value for pair in beyond for _ in pair.members], nearby)
        return gate.pairs(found, others[piece.region.distance(others) > 0])

    def _is_counted(self, checked: list[CheckedPair]) -> bool:
        """Whether inertia counts just as many eigenvectors as have passed."""
        if self.count is None:
            return False
        if self._interval_count is not None:
            passed = [pair.eigenvalue for pair in checked if pair.passes]
            return self._interval_count.found(passed) == self.count
        return self._number_below_top(checked) == self.count

    def _number_below_top(self, checked: list[CheckedPair]) -> int | None:
        """Count the independent vectors short of the `top`. In K − z²M, z and −z share theirs."""
        assert self.pencil is not None
        functions, index, keys = self._model.functions, self.pencil.index, []
        near, top = functions(np.array([min(self._ends(), key=abs), self.top]))[:, index]
        for pair in checked:
            if abs(pair.value - self.top) <= pair.reach():
                return None
            if pair.passes and ((functions(pair.value)[index] - top) / (near - top)).real > 0:
                keys.append(pair.key)
        return self._meter.rank(keys)

    def _by_iteration(self, checked: list[CheckedPair], found: Pairs) -> Answer | Improve:
        """Accept if conjugate gradients find no negative direction of ±T(`top`) but the pairs'."""
        self._ledger.report("looking for further eigenvalues", len(checked), 0.8)
        number = self._prober.negatives_by_iteration(self.oriented(self.top))
        if number is None or number != self._number_below_top(checked):
            return Improve(values=tuple(pair.value for pair in checked if not pair.passes))
        return gate.answer(found, Evidence.PROBES, disks=self._windows)

    def _by_probes(
        self,
        surrogate: Surrogate,
        points: list[complex],
        copies: int,
        place: complex,
        probe_count: int,
    ) -> Improve | None:
        """Return None if the probes' residuals bound the risk of a miss, or else what they need."""
        if not points:
            raise Stuck(Cause.POLE.at(self._piece.center))
        residuals = surrogate.residuals(points)
        worst = max(residuals, key=lambda r: r.norm)
        needed = copies + max(r.spent for r in residuals)
        if self._system.terms.rescaled:  # In a piece's own scales the first probe is not Gaussian.
            needed += 1
        if worst.norm < USELESS:
            needed += probes.spare_probes(worst.norm, self._system.real)
            if needed <= probe_count:
                return None
        large = [r.point for r in residuals if r.norm > 2 * CERTIFICATE and not r.rounded]
        if large:
            return Improve(points=tuple(large))
        if worst.norm >= USELESS:
            detail = f"the probes' residuals stay large near z = {worst.point:.6g}"
            raise Stuck(Cause.SINGULAR.at(worst.point, detail=detail))
        if needed > _MOST_PROBES:
            raise Stuck(Cause.COINCIDENT.at(place, copies=copies - 1))
        return Improve(probes=needed)

    def _flaw(self, checked: list[CheckedPair], surrogate: Surrogate) -> Trouble | None:
        """Return what speaks against the probes: a pole's disk that hides too much, or inertia."""
        piece = self._piece
        for disk in self._poles:
            wide = disk.radius > WIDEST_POLE_DISK * piece.region.size
            if disk.why is Exclusion.POLE and (wide or disks.holds_an_eigenvalue(surrogate, disk)):
                trouble = Stuck if piece.zooms else Unresolved
                return trouble(Cause.POLE.at(disk.center))
        if self._interval_count is not None:
            found = self._interval_count.found([pair.eigenvalue for pair in checked])
            if found is not None and found < self._interval_count.number:
                counts = {"number": self._interval_count.number, "found": found}
                return Stuck(Cause.COUNT.at(piece.point(piece.center), method="inertia", **counts))
        return None

    def _ends(self) -> tuple[float, float]:
        ends, region = [self._piece.lower.real, self._piece.upper.real], self._piece.region
        for i, corner in enumerate(region.bounds()):
            if self.definite and ends[i] == corner.real:
                outwards = 1 if i else -1
                ends[i] += outwards * _BEYOND * min(abs(ends[i]), region.size)
        return ends[0], ends[1]

    def _negatives(self, points: list[float]) -> list[int | None]:
        batch = points[: int(min(self._system.groups, max(1, self._ledger.remaining)))]
        try:
            coefficients = list(self._model.functions(np.array(batch)))
            return self._system.negatives([self._piece.point(z) for z in batch], coefficients)
        except SingularError:  # An end is an eigenvalue.
            return [None] if len(batch) == 1 else self._negatives(batch[:1])

    def _change(self, a: complex, b: complex) -> float:
        """About ‖T(a) − T(b)‖ / ‖T(a)‖."""
        here, there = self._model.functions(np.array([a, b])) @ self._system.sizes.T
        return float(np.linalg.norm(here - there) / (np.linalg.norm(here) + 1e-300))

    def _surrogate(self, small: SmallModel, rhs: Array, removed: Poles) -> Surrogate:
        unknowns = self._large.layout.dimension
        return Surrogate(
            self._prober, self._piece, self._model, small, rhs, removed, self._sizes, unknowns
        )


def _largest_multiplicity(piece: Piece, checked: list[CheckedPair]) -> tuple[int, complex]:
    """The most vectors whose eigenvalues the probes' residuals cannot tell apart, and where."""
    if not checked:
        return 1, piece.center
    values, ranks = (
        np.array([pair.value for pair in checked]),
        np.array([pair.rank for pair in checked]),
    )
    bounds = np.array([pair.bound for pair in checked])
    # A stiff T has large bounds, but only for residuals that are rounding errors.
    counts = gate.overlap(values, np.minimum(10 * bounds, _COINCIDENT * piece.radius)) @ ranks
    most = checked[counts.argmax()]
    return int(counts.max()), piece.point(0.0 if abs(most.value) <= 10 * most.bound else most.value)

"""The gate for a large T, given a basis Q and a small model whose solutions are coordinates in it.

1. The proposed pairs are measured on T (`pairs`).
2. If inertia counts as many, they are all (`inertia`).
3. Otherwise they must be all the surrogate's poles in the piece (`winding`), and the probes'
   residuals must bound the risk that T has one more (`probes`).

Disks round T's poles and kernels are left out of both (`disks`, `kernels`).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mri.check import disks, gate, inertia, kernels, probes
from mri.check.answers import Answer, Disk, Evidence, Exclusion, Improve, Pairs
from mri.check.measure import Meter
from mri.check.pairs import Judge, Judged, Noise, Poles
from mri.check.probes import Prober, Surrogate, covered
from mri.check.proposal import Proposal, analysed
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
from mri.check.winding import Known, require_complete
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


class Instruments(NamedTuple):
    """T as the gate measures it, on all ranks."""

    system: System
    large: Large
    meter: Meter
    prober: Prober
    store: Store
    ledger: Ledger


class Gate:
    """That of one piece; rank 0's side. `slope` is as `Inertia.slope` gives it, or is `promised`.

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
        self._closed: inertia.Count | None = None
        self._windows: list[Disk] = []
        self._poles: list[Disk] = []
        self._measured: list[tuple[complex, int]] = []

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
        """Factorize at the ends. Where 0 is near, the `top` alone bounds the count, up to `most`.

        That bound also counts what lies beyond the other end, such as a rigid motion just below 0.
        """
        self.count = self._closed = None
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
        self._closed = inertia.count(self._ends(), self.disks, self._ledger.facts, self._negatives)
        self.count = None if self._closed is None else self._closed.number

    def distances(self, values: Array) -> Array:
        """How far each is from what has been counted, in g."""
        assert self.pencil is not None
        g = self._model.functions(np.append(values, self._ends()))[:, self.pencil.index].real
        x = (g[:-2] - g[-2]) / (g[-1] - g[-2])
        before, beyond = np.maximum(-x, 0), np.maximum(x - 1, 0)
        if self._closed is None:
            return beyond if self.top == self._ends()[1] else before
        return before + beyond

    def measure_eigenspace(self, value: complex) -> int:
        """The least number of eigenvectors at a value, or 0 if that cannot be had."""
        piece, system = self._piece, self._system
        for place, dimension in self._measured:
            if abs(place - value) <= 1e-9 * piece.radius:
                return dimension
        if system.iterative or covered(self.disks, value):
            return 0
        if system.is_thick():  # Two sets of such factors might not fit.
            system.release()
        dimension = 0
        with suppress(SingularError):
            counted = bool(self._slope)
            dimension = kernels.measure(
                self._large, self._ledger, piece, value, self._change, counted
            )
        self._measured.append((value, dimension))
        return dimension

    def leave_out_poles(self, small: SmallModel, loads: Array, neighbours: Array) -> None:
        """Choose the disks round T's poles, for the response as it is known now."""
        nothing = Poles(np.zeros(0), np.zeros((small.size, 0)), loads[:0])
        known = [*self._ledger.facts.kernels, *self._windows]
        self._poles = disks.round_poles(
            self._piece, self._surrogate(small, loads, nothing), neighbours, known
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
        judged, surrogate, known, nearby, proposed = self._measure(proposal)
        try:
            return self._decide(proposal, judged, surrogate, known, nearby, proposed)
        except gate.FAILURES as error:
            return gate.refuse(error, self._passed([one for one in judged if one.is_final], nearby))

    def salvage(self, proposal: Proposal, failure: Exception) -> Answer:
        """For a search that has failed, with those of its pairs that pass."""
        judged, _, _, nearby, _ = self._measure(proposal)
        return gate.refuse(failure, self._passed([one for one in judged if one.is_final], nearby))

    def _measure(self, proposal: Proposal) -> tuple[list[Judged], Surrogate, Known, Array, Array]:
        self._store.clear()
        self._system.release_copies()
        self._ledger.report("checking the pairs against T", int(proposal.proposed.sum()), 1.0)
        piece, values = self._piece, proposal.candidates.values
        poles, clusters, known = analysed(proposal, piece)
        proposed = np.zeros(len(values), dtype=bool)
        for members in clusters:  # Copies go together.
            proposed[members] = proposal.proposed[members].any()
        hidden = covered(self.disks, values)
        removed = ~proposed & ~hidden & (piece.distance(values) == 0)
        surrogate = self._surrogate(proposal.small, proposal.loads, poles.select(removed))
        kept = np.flatnonzero(proposed & ~hidden)
        others = np.append(values[~proposed & ~removed & ~hidden], self._model.functions.poles)
        others = np.append(others, [disk.center for disk in self.disks])
        usual = np.median(
            np.linalg.norm(self._model.functions(piece.candidates[::16]) * self._sizes, axis=1)
        )
        # A fit may take its own misfit for noise, so that excuses only what nothing else has cured.
        level = self._model.noise if proposal.exhausted else 0.0
        noise = Noise(level / np.sqrt(self._large.layout.dimension), float(usual))
        real = self._system.real and proposal.small.real
        judge = Judge(
            self._meter,
            piece,
            self._tol,
            poles.select(kept),
            others,
            real,
            surrogate,
            self.pencil,
            noise,
        )
        subsets = [np.flatnonzero(np.isin(kept, members)) for members in clusters]
        judged = judge.judge([members for members in subsets if len(members)])
        judged = [one for one in judged if not covered(self.disks, one.value)]
        nearby = values[~proposed & ~hidden & (piece.distance(values) <= REACH * piece.radius)]
        return judged, surrogate, known, nearby, proposed

    def _decide(
        self,
        proposal: Proposal,
        judged: list[Judged],
        surrogate: Surrogate,
        known: Known,
        nearby: Array,
        proposed: Array,
    ) -> Answer | Improve:
        piece, values, width = self._piece, proposal.candidates.values, proposal.loads.shape[1]
        copies, place = _largest_multiplicity(piece, judged)
        if copies >= SUSPECT and not self._is_counted(judged):
            copies = max(copies, self.measure_eigenspace(place))
            if copies > LISTED:
                self.take_count(0)
                return Improve()
        short = [one for one in judged if not (one.is_final or one.is_outside(piece, self._tol))]
        if short and not proposal.exhausted:
            return Improve(values=tuple(one.value for one in short))
        for one in sorted(short, key=lambda one: -one.bound):
            if not covered(self.disks, one.value):
                self._settle(one, values)
        if copies >= max(SUSPECT, width) and not (piece.zooms or self._is_counted(judged)):
            self._isolate(place, values)
        if any(covered(self.disks, one.value) for one in judged):
            judged = [one for one in judged if not covered(self.disks, one.value)]
            copies, place = _largest_multiplicity(piece, judged)
            self.take_count(0)
        found = self._passed(judged, nearby)
        if self._system.iterative and self.definite:
            return self._by_iteration(judged, found)
        if self._is_counted(judged):
            return gate.answer(found, Evidence.INERTIA, disks=self._windows)
        if copies >= width and width < _MOST_PROBES:
            return Improve(probes=min(max(copies + 2, 2 * width + 2), _MOST_PROBES))
        if self.count is not None and self._closed is None:
            self.take_count(0)
            if self._is_counted(judged):
                return gate.answer(found, Evidence.INERTIA, disks=self._windows)
        if improve := self._by_probes(
            surrogate, self.test_points(values, proposed), copies, place, width
        ):
            return improve
        try:
            centers = tuple((disk.center, disk.radius) for disk in self.disks)
            small = SmallModel(proposal.small.functions, proposal.small.matrices, disks=centers)
            outside = ~covered(self.disks, known.values)
            require_complete(small, piece, Known(*(part[outside] for part in known)))
        except Unresolved as error:
            log.debug("the candidates are not all the surrogate's poles: %s", error)
            return Improve(candidates=True)
        flaw = self._flaw(judged, surrogate)
        return gate.answer(
            found, Evidence.PROBES, flaw, self._windows + self._poles, bool(self._poles)
        )

    def _settle(self, one: Judged, values: Array) -> None:
        """For a pair that the finder cannot improve: have a window, or take it, or give up."""
        neighbours = np.append(values, self._model.functions.poles)
        order = one.eigenvalue.multiplicity - one.rank + 1
        disk = disks.window(self._piece, self._piece.point(one.value), one.bound, order, neighbours)
        if disk and not (one.passes and one.excess <= AVOIDABLE):
            self._windows = [d for d in self._windows if not covered([disk], d.center)] + [disk]
            return
        # Its piece is as small as it can be, so that no other scales or fit would do better.
        small = one.reach() < NEAR * self._piece.radius or one.excess <= AVOIDABLE
        if not (one.passes and one.backward <= ISOLATED * ROUNDED and small):
            raise Unresolved(Cause.NOT_CONVERGED.at(one.value))

    def _isolate(self, place: complex, values: Array) -> None:
        """Give a large eigenspace a window, where the many probes that it needs cost little."""
        if self.counts or self._system.iterative or covered(self.disks, place):
            return
        distances = np.abs(np.append(values, self._model.functions.poles) - place)
        least = 1e-5 * self._piece.radius
        gap = distances[distances > least].min(initial=self._piece.radius)
        self._windows.append(Disk(place, max(gap / (2 * ZOOM), 2 * least), Exclusion.WINDOW))

    def _passed(self, judged: list[Judged], nearby: Array) -> Pairs:
        piece = self._piece
        inside = [gate.belongs(piece, one.value, one.reach(), self._tol) for one in judged]
        found = [
            (one.eigenvalue, one.key) for one, ours in zip(judged, inside, strict=True) if ours
        ]
        beyond = [one for one, ours in zip(judged, inside, strict=True) if not ours]
        others = np.append([one.value for one in beyond for _ in one.members], nearby)
        return gate.pairs(found, others[piece.region.distance(others) > 0])

    def _is_counted(self, judged: list[Judged]) -> bool:
        if self.count is None:
            return False
        if self._closed is not None:
            return (
                self._closed.found([one.eigenvalue for one in judged if one.passes]) == self.count
            )
        return self._number_below_top(judged) == self.count

    def _number_below_top(self, judged: list[Judged]) -> int | None:
        """Of a definite pencil's independent vectors. z and −z have the same ones in K − z²M."""
        assert self.pencil is not None
        functions, index, keys = self._model.functions, self.pencil.index, []
        near, top = functions(np.array([min(self._ends(), key=abs), self.top]))[:, index]
        for one in judged:
            if abs(one.value - self.top) <= one.reach():
                return None
            if one.passes and ((functions(one.value)[index] - top) / (near - top)).real > 0:
                keys.append(one.key)
        return self._meter.rank(keys)

    def _by_iteration(self, judged: list[Judged], found: Pairs) -> Answer | Improve:
        self._ledger.report("looking for further eigenvalues", len(judged), 0.8)
        number = self._prober.negatives_by_iteration(self.oriented(self.top))
        if number is None or number != self._number_below_top(judged):
            return Improve(values=tuple(one.value for one in judged if not one.passes))
        return gate.answer(found, Evidence.PROBES, disks=self._windows)

    def _by_probes(
        self, surrogate: Surrogate, points: list[complex], copies: int, place: complex, width: int
    ) -> Improve | None:
        """None if the probes' residuals bound the risk of a miss."""
        if not points:
            raise Stuck(Cause.POLE.at(self._piece.center))
        residuals = surrogate.residuals(points)
        worst = max(residuals, key=lambda r: r.norm)
        # With scales of its own, a piece's first probe is not Gaussian.
        needed = copies + max(r.lost for r in residuals) + self._system.terms.rescaled
        if worst.norm < USELESS:
            needed += probes.spare_probes(worst.norm, self._system.real)
            if needed <= width:
                return None
        if large := [r.point for r in residuals if r.norm > 2 * CERTIFICATE and not r.rounded]:
            return Improve(points=tuple(large))
        if worst.norm >= USELESS:
            detail = f"the probes' residuals stay large near z = {worst.point:.6g}"
            raise Stuck(Cause.SINGULAR.at(worst.point, detail=detail))
        if needed > _MOST_PROBES:
            raise Stuck(Cause.COINCIDENT.at(place, copies=copies - 1))
        return Improve(probes=needed)

    def _flaw(self, judged: list[Judged], surrogate: Surrogate) -> Trouble | None:
        piece = self._piece
        for disk in self._poles:
            wide = disk.radius > WIDEST_POLE_DISK * piece.region.size
            if disk.why is Exclusion.POLE and (wide or disks.holds_a_pole(surrogate, disk)):
                doubt = Stuck if piece.zooms else Unresolved
                return doubt(Cause.POLE.at(disk.center))
        if self._closed is not None:
            found = self._closed.found([one.eigenvalue for one in judged])
            if found is not None and found < self._closed.number:
                counts = {"number": self._closed.number, "found": found}
                return Stuck(Cause.COUNT.at(piece.point(piece.center), method="inertia", **counts))
        return None

    def _ends(self) -> tuple[float, float]:
        ends, region = [self._piece.lower.real, self._piece.upper.real], self._piece.region
        for i, corner in enumerate(region.bounds()):
            if self.definite and ends[i] == corner.real:
                ends[i] += (2 * i - 1) * _BEYOND * min(abs(ends[i]), region.size)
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

    def _surrogate(self, small: SmallModel, loads: Array, removed: Poles) -> Surrogate:
        unknowns = self._large.layout.dimension
        return Surrogate(
            self._prober, self._piece, self._model, small, loads, removed, self._sizes, unknowns
        )


def _largest_multiplicity(piece: Piece, judged: list[Judged]) -> tuple[int, complex]:
    """The most vectors whose eigenvalues the probes' residuals cannot tell apart, and where."""
    if not judged:
        return 1, piece.center
    values, ranks = np.array([one.value for one in judged]), np.array([one.rank for one in judged])
    bounds = np.array([one.bound for one in judged])
    # A stiff T has large bounds, but only for residuals that are rounding errors.
    counts = gate.overlap(values, np.minimum(10 * bounds, 1e-5 * piece.radius)) @ ranks
    most = judged[counts.argmax()]
    return int(counts.max()), piece.point(0.0 if abs(most.value) <= 10 * most.bound else most.value)

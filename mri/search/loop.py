"""Split the region until the gate has accepted each piece.

A branch point on the region's boundary is cut out in a small box, and the rest is searched first.
That box is cut likewise, until the gate shows it to be empty or it is left out and stated.

A piece that a branch cut crosses, or that fails however small it is, makes the result incomplete.
The largest pieces are then still searched, for as long as that yields eigenvalues.

A piece is called *rough* if no rational function has fitted T on it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from mri.check import branch
from mri.check.answers import Accepted, Answer, Disk, Exclusion, GiveUp, Split
from mri.check.reasons import Cause, OutOfBudget, Reason
from mri.errors import SingularError
from mri.search import singularities
from mri.search.ledger import Ledger, log
from mri.search.model.entries import Entries
from mri.search.piece import EPS, Piece
from mri.search.singularities import Singularity

_MOST_PIECES = 4000
_INSIDE, _ON_BOUNDARY = 1e-5, 1e-9
"""A piece is given up at these shares of the region, or of 1 + |z| if that is less."""
_NEGLIGIBLE = 1e-4
"""A piece on the boundary is left out at this share, if fits have failed at every scale above."""
_MOST_LEFT_OUT = 8
"""A few branch points need no more disks. A cut along the boundary would."""
_PATIENCE = 30
"""Empirical: once the result is incomplete, so many failed fits in a row end the search."""
_STEP = 30
"""Empirical: one fit can reach a branch point that is this many times nearer than it is wide."""


class Outcome(NamedTuple):
    """Why the region is not covered, if it is not, and the disks that were left out."""

    flaw: Reason | None
    branch_points: list[Disk]


class Scanner(NamedTuple):
    """The tools that find a matrix problem's branch points and examine their surroundings."""

    entries: Entries
    series: branch.NeumannSeries
    is_large: bool


class _Task(NamedTuple):
    piece: Piece
    share: float
    """Its share of the region, for reports of progress."""
    rough_radius: float = 0.0
    """The radius of the first in the unbroken line of rough pieces that it was cut from."""
    branch_point: Singularity | None = None
    fallback: tuple[Piece, complex] | None = None
    """A small box round it and the branch point there, which are left out if it fails."""


class Cover:
    """Calls `search` on pieces until they cover `whole`. It runs on rank 0."""

    def __init__(
        self, whole: Piece, search: Callable[[Piece], None], ledger: Ledger, scanner: Scanner | None
    ) -> None:
        self._whole, self._search, self._ledger, self._scanner = whole, search, ledger, scanner
        # The functions of a sum cost so little that they are scanned before any fit has failed.
        self._scans = bool(scanner and scanner.entries.is_sum)
        self._pending = [_Task(whole, 1.0)]
        self._left_out: list[Disk] = []
        self._flaw: Reason | None = None
        self._done = self._failures = 0.0

    def run(self) -> Outcome:
        """Work through the pieces depth first, or largest first once the result is incomplete."""
        for _ in range(_MOST_PIECES):
            if not self._pending or self._failures > _PATIENCE:
                return Outcome(self._flaw, self._left_out)
            if self._flaw:
                self._pending.sort(key=lambda task: task.share)
            task = self._pending.pop()
            try:
                if task.branch_point:
                    self._close_in(task, task.branch_point)
                elif not self._avoids_singularity(task):
                    self._follow(task, self._answer(task))
            except OutOfBudget as error:
                return Outcome(error.reason, self._left_out)
        return Outcome(self._flaw or Cause.TOO_MANY.at(task.piece.center), self._left_out)

    def _answer(self, task: _Task) -> Answer:
        """Search the piece, unless a checkpoint has its answer."""
        piece, ledger = task.piece, self._ledger
        if piece.path not in ledger.findings:
            ledger.enter(piece.path, self._done, task.share)
            self._search(piece)
        _log(piece, ledger)
        return ledger.findings[piece.path].answer

    def _follow(self, task: _Task, answer: Answer) -> None:
        """Act on the gate's answer for a piece."""
        piece = task.piece
        if isinstance(answer, Accepted):
            windows = [disk for disk in answer.disks if disk.why is Exclusion.WINDOW]
            for i, (center, radius, *_) in enumerate(windows):
                reach = radius + float(piece.region.distance(center))
                self._pending.append(_Task(piece.window(center, reach, f"w{i}."), 0.0))
            self._done += task.share
            if answer.pairs.eigenvalues:
                self._failures = max(0, self._failures - 1.5)
            return
        if isinstance(answer, GiveUp) and answer.final:
            self._flaw, self._pending = answer.reason, []
            return
        is_rough = answer.reason.cause is Cause.ROUGH
        if is_rough and self._scanner and not self._scans:
            with suppress(SingularError):
                self._scanner.entries.weigh(piece.generic(1, piece.rng(0))[0])
                self._scans = True
        if is_rough and self._scans and self._avoids_singularity(task):
            return
        if task.fallback and not is_rough:
            box, place = task.fallback
            self._pending = [t for t in self._pending if not t.piece.path.startswith(box.path)]
            self._leave_out_box(box, place)
            return
        if self._flaw:
            self._failures += 1 if is_rough else 0.3  # Other failures are cheap.
        if is_rough and self._is_negligible(task):
            self._leave_out(piece.point(piece.center), 2 * piece.radius, Exclusion.ROUGH)
        elif isinstance(answer, Split) and not self._is_finest(piece, is_rough):
            self._halve(task, max(task.rough_radius, piece.radius) if is_rough else 0.0)
        else:
            self._flaw = self._flaw or answer.reason
            self._done += task.share

    def _halve(self, task: _Task, rough_radius: float) -> None:
        halves = task.piece.halves()
        if rough_radius:  # A cut shows soonest inside, where it is not taken for a branch point.
            halves.sort(key=lambda half: half.reaches_boundary(4 * half.radius))
        for half in reversed(halves):
            share = task.share / len(halves)
            self._pending.append(_Task(half, share, rough_radius, fallback=task.fallback))

    def _avoids_singularity(self, task: _Task) -> bool:
        """If the piece's edge meets a cut or a branch point, split it unsearched and say so."""
        piece, findings = task.piece, self._ledger.findings
        earlier = findings.get(piece.path)
        is_settled = earlier is not None and not earlier.was_split
        is_halved = any(half.path in findings for half in piece.halves())
        # On a tiny piece the steps of rounding errors would pass for jumps.
        is_tiny = piece.zooms or piece.radius < 1e-3 * self._whole.radius
        if not (self._scans and self._scanner) or is_tiny or is_settled:
            return False
        found = singularities.on_edge(self._scanner.entries, piece)
        cuts = [point for point in found if point.is_cut]
        found = [point for point in found if not point.is_cut]
        # A segment's halves are scanned only after noise has spoilt a fit, and noise jumps too.
        if cuts and not (piece.flat and piece.path):
            reason = Cause.CUT.at(cuts[0].place)
            if self._flaw is None:
                log.warning("%s; only the parts that are clear of it are searched", reason)
                self._flaw = reason
            self._failures += 1
            self._halve(task, 0.0)
            return True
        if found and not is_halved:  # A checkpoint's halves are kept.
            log.info("T has a branch point at z = %s", found[0].place)
            self._cut_out(task, found[0])
            return True
        return False

    def _cut_out(self, task: _Task, point: Singularity) -> None:
        """Queue the parts round a branch point, and after them the box that holds it."""
        box, *others = task.piece.cut_out(point.place, task.piece.radius / _STEP)
        share = task.share / (1 + len(others))
        # So near the point T may be singular to rounding error, and splitting would not end.
        fallback = (task.piece, point.place) if self._is_deep(task.piece) else None
        self._pending.append(_Task(box, share, branch_point=point))
        self._pending += [_Task(part, share, fallback=fallback) for part in reversed(others)]

    def _close_in(self, task: _Task, point: Singularity) -> None:
        """Finish the box round a branch point, or else cut a smaller one out of it."""
        assert self._scanner is not None
        entries, series, is_large = self._scanner
        piece, place = task.piece, point.place
        gap = max(_ON_BOUNDARY * self._scale(place), 5 * point.error)
        self._ledger.report("looking beside a branch point")
        try:
            if piece.radius > gap and branch.is_empty(series, entries, piece, place, gap):
                return self._leave_out(place, gap)
            is_last = piece.radius < _STEP * gap
            if is_large and self._is_deep(piece):
                # If T is singular at the point itself, no smaller box will be shown empty.
                smallest = piece.cut_out(place, 3 * gap)[0]
                is_last = is_last or not branch.is_regular(series, smallest, place, gap)
        finally:
            series.close()
        if is_last:
            return self._leave_out_box(piece, place)
        return self._cut_out(task, point)

    def _is_deep(self, box: Piece) -> bool:
        """Whether the box has been cut out at least twice."""
        return box.radius < self._whole.radius / _STEP**1.5

    def _leave_out_box(self, box: Piece, place: complex) -> None:
        self._leave_out(place, float(abs(box.outline - place).max()))

    def _leave_out(
        self, place: complex, radius: float, why: Exclusion = Exclusion.BRANCH_POINT
    ) -> None:
        self._left_out.append(Disk(place, radius, why))

    def _is_negligible(self, task: _Task) -> bool:
        """Whether a rough piece may be left out. No scan shows a `Solver`'s branch points."""
        piece = task.piece
        return (
            piece.radius < _NEGLIGIBLE * self._scale(piece.center)
            and task.rough_radius > 1e3 * piece.radius
            and piece.reaches_boundary(4 * piece.radius)
            and len(self._left_out) < _MOST_LEFT_OUT
        )

    def _is_finest(self, piece: Piece, is_rough: bool) -> bool:
        if piece.radius < 1e5 * EPS * abs(piece.center):  # Its points would hardly differ.
            return True
        # The pieces that close in on a branch point may need a few cuts of their own.
        is_inside = is_rough and not piece.reaches_boundary(64 * piece.radius)
        return piece.radius < (_INSIDE if is_inside else _ON_BOUNDARY) * self._scale(piece.center)

    def _scale(self, place: complex) -> float:
        return min(self._whole.radius, 1 + abs(place))


def _log(piece: Piece, ledger: Ledger) -> None:
    findings = ledger.findings[piece.path]
    if isinstance(answer := findings.answer, Accepted):
        fate = f"complete by {answer.evidence.value}"
    else:
        fate = f"{'split' if findings.was_split else 'given up'}: {answer.reason}"
    place = f"piece '{piece.path}' from {piece.lower:.6g} to {piece.upper:.6g}"
    found = len(findings.residuals)
    log.info("%s, after %d factorizations: %d found, %s", place, ledger.factorizations, found, fate)

"""The running account of a search: its cost, its findings, and when to report or save them."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from mri.check.reasons import Cause, OutOfBudget
from mri.linalg.layout import Layout
from mri.parallel import Array, together
from mri.search.state import Facts, Findings

log = logging.getLogger("mri")

_QUIET = 2.0
"""After so many seconds the last progress is reported again, at the next pause."""

Work = tuple[dict[str, Array], dict[str, Array]]
"""A piece's costly intermediate results, as (small arrays, arrays of this rank's rows)."""


class Progress(NamedTuple):
    """The state of a search. `expected` is None unless a count is known in advance."""

    factorizations: int
    found: int
    expected: int | None
    fraction: float
    activity: str


class Archive(Protocol):
    """Where a search is saved; see `io.restart.Restart`."""

    def finished(self) -> dict[str, Findings]: ...
    def work(self, path: str) -> Work | None: ...
    def offer(self, path: str, work: Callable[[], Work]) -> None: ...
    def record(self, path: str, findings: Findings, work: Callable[[], Work]) -> None: ...
    def pause(self) -> None: ...


class Ledger:
    """The account, of which every rank keeps the same copy. All methods are collective."""

    def __init__(
        self,
        layout: Layout,
        budget: int | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self.layout, self.budget, self._progress = layout, budget, progress
        self.facts = Facts()
        self.samples: list[complex] = []
        self.solves = self.extra = 0
        self._due = time.monotonic() + _QUIET
        self.begin(None)

    def begin(self, archive: Archive | None) -> None:
        """Start on a region. The costs of earlier regions still count."""
        self._archive = archive
        self.findings: dict[str, Findings] = {} if archive is None else archive.finished()
        self.expected: int | None = None
        self._path, self._done, self._share = "", 0.0, 1.0
        self._last: tuple[str, int, float] = "starting", 0, 0.0

    @property
    def factorizations(self) -> int:
        """The number made at the `samples`, plus the `extra` ones of matrices other than T(z)."""
        return len(self.samples) + self.extra

    @property
    def remaining(self) -> float:
        return float("inf") if self.budget is None else self.budget - self.factorizations

    def afford(self, count: int) -> None:
        """Raise `OutOfBudget` unless so many more factorizations may be made."""
        if count > self.remaining:
            raise self.shortage()

    def shortage(self) -> OutOfBudget:
        plural = "" if self.budget == 1 else "s"
        return OutOfBudget(Cause.BUDGET.at(budget=f"{self.budget} factorization{plural}"))

    def spend(self, points: Sequence[complex]) -> None:
        """Account for factorizations that are about to be made."""
        self.afford(len(points))
        self._remind()
        self.samples.extend(points)

    def expect(self, count: int) -> None:
        self.expected = count

    def enter(self, path: str, done: float, share: float) -> None:
        """Start on a piece, which is `share` of the region, after the fraction `done`."""
        self._path, self._done, self._share = path, done, share
        self._last = self._last[0], 0, 0.0

    def earlier_work(self) -> Work | None:
        """Return the work on the present piece that a checkpoint holds."""
        return None if self._archive is None else self._archive.work(self._path)

    def report(self, activity: str, found: int = 0, fraction: float = 0.0) -> None:
        """Tell the user of the progress in the present piece."""
        self._last = activity, found, fraction
        if (progress := self._progress) is not None:
            found += sum(len(f.residuals) for f in self.findings.values() if not f.was_split)
            fraction = self._done + self._share * fraction
            state = Progress(self.factorizations, found, self.expected, fraction, activity)
            together(self.layout.comm, lambda: progress(state))
            self._due = time.monotonic() + _QUIET

    def offer(self, work: Callable[[], Work]) -> None:
        """Let the checkpoint save this work now, and let a signal stop the search."""
        self._remind()
        if self._archive is not None:
            self._archive.offer(self._path, work)

    def pause(self) -> None:
        """Let a signal stop the search now, when there is nothing new to save."""
        self._remind()
        if self._archive is not None:
            self._archive.pause()

    def record(self, findings: Findings, work: Callable[[], Work]) -> None:
        """End the present piece."""
        self.findings[self._path] = findings
        if self._archive is not None:
            self._archive.record(self._path, findings, work)

    def _remind(self) -> None:
        if self._progress is not None and self.layout.comm.bcast(time.monotonic() > self._due):
            self.report(*self._last)

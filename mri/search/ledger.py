"""The running account of a search: its cost, its findings, and when to report or save them."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from mri.linalg.layout import Layout
from mri.parallel import Array, together
from mri.search.findings import Findings, OutOfBudget, Verdict
from mri.search.memory import Memory

log = logging.getLogger("mri")

_QUIET = 2.0
"""After so many seconds the last progress is reported again, at the next pause."""

Work = tuple[dict[str, Array], dict[str, Array]]
"""What a piece has cost factorizations to compute: (small arrays, arrays of this rank's rows)."""


class Progress(NamedTuple):
    """The state of a search. `expected` is None unless a count is known in advance."""

    factorizations: int
    found: int
    expected: int | None
    fraction: float
    activity: str


class Store(Protocol):
    """Where a search is saved; see `restart.Restart`."""

    notes: dict[str, Any]

    def finished(self) -> dict[str, Findings]: ...
    def work(self, path: str) -> Work | None: ...
    def offer(self, path: str, work: Callable[[], Work]) -> None: ...
    def record(self, path: str, findings: Findings, work: Callable[[], Work]) -> None: ...
    def pause(self) -> None: ...


class Ledger:
    """Kept alike on every rank. All methods are collective."""

    def __init__(
        self,
        layout: Layout,
        budget: int | None = None,
        progress: Callable[[Progress], None] | None = None,
        restart: Store | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.layout, self.budget, self._progress, self._restart = layout, budget, progress, restart
        self.samples: list[complex] = []
        self.solves = self.extra = 0
        self.notes: dict[str, Any] = {} if restart is None else restart.notes
        self.memory = memory
        self.notes.update({} if memory is None else memory.notes | self.notes)
        self.expected: int | None = None
        self.findings: dict[str, Findings] = {} if restart is None else restart.finished()
        self._path, self._done, self._share = "", 0.0, 1.0
        self._last: tuple[str, int, float] = "starting", 0, 0.0
        self._due = time.monotonic() + _QUIET

    @property
    def factorizations(self) -> int:
        """Those at the `samples`, and the `extra` ones of other matrices than T(z)."""
        return len(self.samples) + self.extra

    @property
    def remaining(self) -> float:
        return float("inf") if self.budget is None else self.budget - self.factorizations

    def spend(self, points: Sequence[complex]) -> None:
        """Account for factorizations that are about to be made."""
        if len(points) > self.remaining:
            plural = "s" * (self.budget != 1)
            raise OutOfBudget(f"the budget of {self.budget} factorization{plural} ran out")
        self._remind()
        self.samples.extend(points)

    def note(self, name: str, value: Any) -> None:
        """Remember a small fact that cost factorizations; it must be fit for JSON."""
        self.notes[name] = value

    def expect(self, count: int) -> None:
        self.expected = count

    def enter(self, path: str, done: float, share: float) -> None:
        """Start on a piece, which is `share` of the region, after the fraction `done`."""
        self._path, self._done, self._share = path, done, share
        self._last = self._last[0], 0, 0.0

    @property
    def on_whole(self) -> bool:
        """Whether the present piece is the whole region."""
        return not self._path

    def was_begun(self, path: str) -> bool:
        """Whether a checkpoint holds work on a piece."""
        return self._restart is not None and self._restart.work(path) is not None

    def earlier_work(self) -> Work | None:
        """What a checkpoint holds of the present piece."""
        return None if self._restart is None else self._restart.work(self._path)

    def report(self, activity: str, found: int = 0, fraction: float = 0.0) -> None:
        """Tell the user of the progress in the present piece."""
        self._last = activity, found, fraction
        if (progress := self._progress) is not None:
            finished = (f for f in self.findings.values() if not f.verdict.split)
            found += sum(len(f.residuals) for f in finished)
            fraction = self._done + self._share * fraction
            state = Progress(self.factorizations, found, self.expected, fraction, activity)
            together(self.layout.comm, lambda: progress(state))
            self._due = time.monotonic() + _QUIET

    def offer(self, work: Callable[[], Work]) -> None:
        """A moment at which the search can be saved, and stopped by a signal."""
        self._remind()
        if self._restart is not None:
            self._restart.offer(self._path, work)

    def pause(self) -> None:
        """A moment at which a signal can stop the search, with nothing new to save."""
        self._remind()
        if self._restart is not None:
            self._restart.pause()

    def give_up(self, verdict: Verdict) -> None:
        """End the present piece with nothing found and nothing worth saving."""
        self.record(Findings.nothing(verdict, self.layout.local), lambda: ({}, {}))

    def record(self, findings: Findings, work: Callable[[], Work], path: str | None = None) -> None:
        """End a piece; by default, the present one."""
        path = self._path if path is None else path
        self.findings[path] = findings
        if self._restart is not None:
            self._restart.record(path, findings, work)

    def absorb(self, samples: list[complex], solves: int, notes: dict[str, Any]) -> None:
        """Add the account that a group of ranks has kept by itself."""
        self.samples, self.solves = self.samples + samples, self.solves + solves
        for name, value in notes.items():
            if isinstance(value, list) and name in self.notes:
                value = self.notes[name] + [item for item in value if item not in self.notes[name]]
            self.notes[name] = value

    def _remind(self) -> None:
        if self._progress is not None and self.layout.comm.bcast(time.monotonic() > self._due):
            self.report(*self._last)


def recall(ledger: Ledger, name: str, compute: Callable[[], Any]) -> Any:
    """The fact of this name, which is computed unless a checkpoint has it. Rank 0's side."""
    if name not in ledger.notes:
        ledger.note(name, compute())
    return ledger.notes[name]

"""What a search saves, when it saves it, and how it stops on a signal."""

import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from mri.errors import Interrupted
from mri.io import saved
from mri.io.checkpoint import Checkpoint, Entry
from mri.io.identity import objection
from mri.linalg.layout import Layout
from mri.parallel import total
from mri.search.ledger import Work
from mri.search.state import Facts, Findings

_REST = 4
"""The search runs this many times as long as the last save took before it saves again."""


class Restart:
    """A context in which SIGTERM and SIGINT are put off until a save. All is collective.

    A `small` problem's pairs are as good as its eigenvalues' errors say, whatever `tol` was.
    `facts` gains those that were saved, and is saved in turn.
    """

    def __init__(
        self,
        folder: Path,
        layout: Layout,
        identity: dict[str, Any],
        tol: float,
        count: str,
        small: bool,
        facts: Facts,
    ) -> None:
        self._store = Checkpoint(folder, layout, identity, partial(objection, identity))
        self._folder, self._comm, self._tol, self._count = folder, layout.comm, tol, count
        self._facts, self._small = facts, small
        saved.restore_facts(self._store.notes, facts)
        self._unsaved: dict[str, Entry] = {}
        self._ongoing: tuple[str, Callable[[], Work]] | None = None
        self._due, self._signal = 0.0, 0
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        self._exit.callback(self._store.close)
        for number, before in self._listen().items():
            self._exit.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        with self._exit:
            if kind is None:
                self._save()
                self.pause()  # A signal since the last pause must not be lost.

    def finished(self) -> dict[str, Findings]:
        """The pieces that need no more work at this tolerance."""
        findings = {}
        for name, facts in self._store.facts().items():
            kind, _, path = name.partition(":")
            if kind != "findings" or facts["count"] != self._count:
                continue
            if not saved.is_finished(path, facts, self._store.notes):
                continue
            sharp = all(
                error <= self._tol * np.hypot(x, y) for x, y, _, error, *_ in facts["eigenvalues"]
            )
            if facts["tol"] <= self._tol or (self._small and sharp):
                findings[path] = saved.findings_of(self._comm, self._store.read(name))
        return findings

    def work(self, path: str) -> Work | None:
        if f"work:{path}" not in self._store.facts():
            return None
        _, small, rows = self._store.read(f"work:{path}")
        return small, rows

    def offer(self, path: str, work: Callable[[], Work]) -> None:
        self._ongoing = path, work
        self.pause()

    def record(self, path: str, findings: Findings, work: Callable[[], Work]) -> None:
        options = {"tol": self._tol, "count": self._count}
        self._unsaved[f"findings:{path}"] = saved.entry_of(findings, options)
        self._ongoing = path, work
        self._take_work()
        self.pause()

    def pause(self) -> None:
        """Save if it is time to, and stop if any rank has had a signal."""
        self._listen()  # Users' code may have started PETSc or Gmsh, which take SIGTERM over.
        wishes = [self._signal == signal.SIGTERM, self._signal == signal.SIGINT]
        wishes.append(self._comm.rank == 0 and time.monotonic() >= self._due)
        terminate, interrupt, due = total(self._comm, np.array(wishes, dtype=int))
        if terminate or interrupt or (due and (self._ongoing or self._unsaved)):
            self._save()
        if terminate or interrupt:
            number = signal.SIGTERM if terminate else signal.SIGINT
            raise Interrupted(
                f"stopped by {number.name}; run the same again to continue from {self._folder}",
                number,
            )

    def _listen(self) -> dict[int, Any]:
        """Catch the signals. Returns their earlier handlers."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {
            number: signal.signal(number, self._catch) for number in (signal.SIGTERM, signal.SIGINT)
        }

    def _catch(self, number: int, _: Any) -> None:
        self._signal = number

    def _take_work(self) -> None:
        if self._ongoing is not None:
            path, work = self._ongoing
            small, rows = work()
            if small or rows:
                self._unsaved[f"work:{path}"] = Entry({}, small, rows)
        self._ongoing = None

    def _save(self) -> None:
        start = time.monotonic()
        self._take_work()
        self._store.write(self._unsaved, saved.facts_as_json(self._facts))
        self._unsaved = {}
        self._due = time.monotonic() + _REST * (time.monotonic() - start)

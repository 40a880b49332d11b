"""Groups of ranks that search different pieces at once, each with its own copy of T's terms.

This serves once inertia has shown that there are many pieces, all of like cost. A group saves no
unfinished piece. The groups meet every second or so, to report progress and to hear of signals.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.linalg.groups import Groups
from mri.linalg.scaling import Scales
from mri.parallel import together, total
from mri.problems.split import TermRows
from mri.search.finders.projection.subspace import Subspace
from mri.search.findings import Findings
from mri.search.ledger import Ledger
from mri.search.mirror import lead
from mri.search.model.large import Large
from mri.search.model.terms import Terms
from mri.search.piece import Piece
from mri.search.routes.projection import Projection

_APART = 1.0
"""Seconds between meetings."""


class Partitions:
    """All methods are collective. The owner must call `close`."""

    def __init__(self, terms: Terms, space: Subspace, ledger: Ledger, seed: int) -> None:
        self._terms, self._space, self._ledger, self._seed = terms, space, ledger, seed
        self._stack = ExitStack()
        self._workers: tuple[Any, ...] = ()

    def close(self) -> None:
        self._stack.close()

    def examine(self, pieces: list[Piece], tol: float, slope: int) -> None:
        """Record findings for each of the pieces, of which there are at most as many as groups."""
        ledger, comm = self._ledger, self._terms.layout.comm
        ledger.report(f"searching {len(pieces)} pieces at once")
        self._workers = self._workers or self._set_up()
        own, meeting, index = self._workers[-1], self._meeting, comm.rank % self._space.groups
        own.notes.update(ledger.notes)
        own.findings, own.samples, own.solves = {}, [], 0

        def decide(terms: Terms, space: Subspace, large: Large, own: Ledger) -> None:
            own.enter(pieces[index].path, 0, 1)
            Projection(terms, space, large, own, tol, self._seed, slope).examine(pieces[index])

        def work() -> None:
            try:
                if index < len(pieces):
                    lead(own.layout.comm, self._workers, decide)
            finally:
                meeting.wait()

        together(comm, work)
        shares = [
            (
                {path: _rows(found, rows) for path, found in own.findings.items()},
                own.samples,
                own.solves,
                own.notes,
            )
            for rows in self._groups.members
        ]
        received = self._groups.exchange(shares)
        for _, samples, solves, notes in received:
            ledger.absorb(samples, solves, notes)
        for findings, *_ in received:
            for path, found in findings.items():
                ledger.record(found, lambda: ({}, {}), path)

    def _set_up(self) -> tuple[Any, ...]:
        whole, exact = self._terms, self._terms.exact
        assert exact is not None
        self._space.release()
        groups = self._groups = Groups(whole.layout, self._space.groups)
        self._stack.callback(groups.close)
        rows = [
            sp.vstack(groups.exchange([term] * groups.count), "csr") for term in exact.terms or []
        ]
        problem = TermRows(groups.layout, rows, exact.coefficients, exact.degree)
        self._meeting = _Meeting(self._ledger, groups.layout.comm)
        ledger = Ledger(groups.layout, restart=self._meeting)
        scales = Scales(
            *(np.concatenate(groups.exchange([s] * groups.count)) for s in whole.overall)
        )
        terms = whole.like(problem, scales, ledger.notes)
        large = self._stack.enter_context(closing(Large(problem, terms, ledger, self._seed)))
        space = Subspace(terms, large, 1, ledger, self._seed, self._space.real)
        return terms, self._stack.enter_context(closing(space)), large, ledger


class _Meeting:
    """The `Store` of a group's ledger. It saves nothing, and passes pauses on to all ranks'."""

    def __init__(self, ledger: Ledger, group: Any) -> None:
        self._ledger, self._group, self._due, self._ended = ledger, group, 0.0, False
        self.notes: dict[str, Any] = {}

    def finished(self) -> dict[str, Findings]:
        return {}

    def work(self, path: str) -> None:
        return None

    def offer(self, path: str, work: Callable[[], Any]) -> None:
        self.pause()

    def record(self, path: str, findings: Findings, work: Callable[[], Any]) -> None:
        pass

    def pause(self) -> None:
        if self._group.bcast(time.monotonic() > self._due):
            self._meet(True)

    def wait(self) -> None:
        """Attend until every group has finished its piece."""
        while not self._ended and self._meet(False):
            pass

    def _meet(self, busy: bool) -> bool:
        """Whether any group is busy. What the pause raises, it raises on all ranks."""
        if not total(self._ledger.layout.comm, int(busy)):
            return False
        self._ended = True
        self._ledger.pause()
        self._ended, self._due = False, time.monotonic() + _APART
        return True


def _rows(findings: Findings, rows: slice) -> Findings:
    patches = [replace(patch, basis=patch.basis[rows]) for patch in findings.patches]
    return replace(findings, vectors=findings.vectors[rows], patches=patches)

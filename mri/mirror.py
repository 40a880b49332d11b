"""Rank 0 makes every decision; the other ranks repeat the calls that need their rows.

So control flow cannot diverge between ranks, whatever their processors round differently.

The one rule for errors: rank 0 may catch what a mirrored method raises on all ranks, of whatever
type. An error on only some ranks cannot be caught. It ends the search on all of them, or aborts
the job if the others are stuck waiting for those that failed.
"""

import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mri.parallel import Comm, completes, first_error

T = TypeVar("T")

_GRACE = 5.0
"""Seconds for which a rank that has failed waits for the others to end the same call."""


def lead(comm: Comm, workers: tuple[Any, ...], decide: Callable[..., T]) -> T:
    """Run `decide(*workers)` on rank 0, and each method that it calls on all ranks. Collective.

    Every rank gets the result, or the exception.
    """
    if comm.size == 1:
        return decide(*workers)
    with closing(_Team(comm, workers)) as team:
        return team.run(decide)


class _Ended(BaseException):
    """Unwinds rank 0's decisions, past every `except Exception`."""


class _Mirror:
    def __init__(self, worker: Any, order: Callable[..., Any]) -> None:
        self._worker, self._order = worker, order

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._worker, name)
        return partial(self._order, name) if callable(member) else member


class _Team:
    """One rank's side of `lead`."""

    def __init__(self, comm: Comm, workers: tuple[Any, ...]) -> None:
        # Their own communicators, since after an error the ranks may be in different calls.
        self._orders, self._reports = comm.Dup(), comm.Dup()
        self._workers = workers
        self._fatal: BaseException | None = None

    def close(self) -> None:
        self._orders.Free()
        self._reports.Free()

    def run(self, decide: Callable[..., T]) -> T:
        try:
            result = self._follow() if self._orders.rank else self._decide(decide)
        except BaseException as error:
            self._report(error, leaving=True)
        else:
            self._report(None, leaving=True)
        if self._fatal is not None:
            raise self._fatal
        return result

    def _decide(self, decide: Callable[..., T]) -> T:
        mirrors = [w and _Mirror(w, partial(self._order, i)) for i, w in enumerate(self._workers)]
        try:
            result = decide(*mirrors)
            self._send(None, result)
        except BaseException:
            self._send(None, None)
            raise
        return result

    def _order(self, index: int, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        self._send((index, name, arguments, keywords), None)
        result, error = self._perform(index, name, arguments, keywords)
        if error is not None:
            raise error
        return result

    def _send(self, call: tuple[Any, ...] | None, result: Any) -> None:
        if self._fatal is not None:  # The others have left.
            raise _Ended
        self._orders.bcast((call, result))

    def _follow(self) -> Any:
        while True:
            call, result = self._orders.bcast(None)
            if call is None:
                return result
            self._perform(*call)

    def _perform(
        self, index: int, name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> tuple[Any, BaseException | None]:
        """The method's result, or the error that it raised on all ranks."""
        result = error = None
        try:
            result = getattr(self._workers[index], name)(*arguments, **keywords)
        except BaseException as caught:
            error = caught
        self._report(error, leaving=False)
        if self._fatal is not None:
            raise _Ended
        return result, error

    def _report(self, error: BaseException | None, leaving: bool) -> None:
        """Learn how the other ranks fared, and set `_fatal` unless the search can go on."""
        if self._fatal is not None:
            return
        failed = np.zeros(1, dtype=int)
        request = self._reports.Iallreduce(np.array([error is not None], dtype=int), failed)
        if error is None:
            request.Wait()
        elif not completes(request, _GRACE):
            _abort(error)
        if failed[0]:
            fates = self._reports.allgather("leaving" if leaving else type(error).__qualname__)
            if len(set(fates)) > 1 or leaving:
                self._fatal = first_error(self._reports, error)


def _abort(error: BaseException) -> None:
    """Raising would not do: freeing the factors on the way out waits for the other ranks too."""
    sys.excepthook(type(error), error, error.__traceback__)
    sys.stderr.flush()
    time.sleep(0.5)  # The launcher needs a moment to forward the message.
    sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(1)

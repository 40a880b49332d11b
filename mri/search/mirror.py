"""Rank 0 makes every decision; the other ranks repeat the calls that need their rows.

So control flow cannot diverge between ranks, whatever their processors round differently.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from mri.errors import SingularError
from mri.parallel import Comm
from mri.search.findings import Hopeless

T = TypeVar("T")

_HANDLED = (SingularError, Hopeless)
"""What mirrored methods raise on all ranks at once, for rank 0 to deal with."""


def lead(comm: Comm, workers: tuple[Any, ...], decide: Callable[..., T]) -> T:
    """Run `decide(*workers)` on rank 0, and each method that it calls on all ranks. Collective.

    Every rank gets the result, or the exception.
    """
    if comm.size == 1:
        return decide(*workers)
    try:
        return _decide(comm, workers, decide) if comm.rank == 0 else _follow(comm, workers)
    except Exception:
        _abort_if_uncaught()
        raise


class _Mirror:
    def __init__(self, comm: Comm, index: int, worker: Any, failed: list[BaseException]) -> None:
        self._comm, self._index, self._worker, self._failed = comm, index, worker, failed

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._worker, name)
        if not callable(member):
            return member

        def mirrored(*arguments: Any) -> Any:
            self._comm.bcast(("call", (self._index, name, arguments)))
            try:
                return member(*arguments)
            except _HANDLED:
                raise
            except BaseException as error:
                self._failed.append(error)
                raise

        return mirrored


def _decide(comm: Comm, workers: tuple[Any, ...], decide: Callable[..., T]) -> T:
    failed: list[BaseException] = []
    try:
        result = decide(
            *(worker and _Mirror(comm, i, worker, failed) for i, worker in enumerate(workers))
        )
    except Exception as error:
        if not failed:  # Otherwise the others have left with the same error.
            comm.bcast(("raise", error))
        raise
    comm.bcast(("return", result))
    return result


def _follow(comm: Comm, workers: tuple[Any, ...]) -> Any:
    while True:
        order, content = comm.bcast(None)
        if order == "return":
            return content
        if order == "raise":
            raise content
        index, name, arguments = content
        try:
            getattr(workers[index], name)(*arguments)
        except _HANDLED:
            continue


def _abort_if_uncaught() -> None:
    """An error on one rank alone would leave the others waiting for ever."""
    report = sys.excepthook

    def abort(*details: Any) -> None:
        from mpi4py import MPI

        report(*details)
        sys.stderr.flush()
        time.sleep(0.5)  # The launcher needs a moment to forward the message.
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort

"""Collective helpers that make a serial run and an MPI run one code path."""

import pickle
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Comm = Any
"""An mpi4py communicator or `SERIAL`. Not spelled out, since mpi4py is optional."""

T = TypeVar("T")


class _Serial:
    """The part of mpi4py's interface that we use, for one process without MPI."""

    rank = 0
    size = 1

    def bcast(self, value: T, root: int = 0) -> T:
        return value

    def allreduce(self, value: T) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]

    def gather(self, value: T, root: int = 0) -> list[T]:
        return [value]

    def scatter(self, values: list[T], root: int = 0) -> T:
        return values[0]

    def alltoall(self, values: list[T]) -> list[T]:
        return values

    def barrier(self) -> None:
        pass


SERIAL: Comm = _Serial()


def total(comm: Comm, local: Any) -> Array:
    """Sum an array over the ranks, whose shapes and types must agree. Collective."""
    local = np.asarray(local, order="C")
    if comm.size == 1:
        return local
    result = np.empty_like(local)
    comm.Allreduce(local, result)
    return result


def unlimited(comm: Comm) -> Comm:
    """The same ranks, for objects of any size: under Open MPI plain pickles end at 2 GiB."""
    if comm.size == 1:
        return SERIAL
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def completes(request: Any, seconds: float) -> bool:
    """Wait for an MPI request. Naps are counted, so a suspended job loses none of its time."""
    for _ in range(round(1000 * seconds)):
        if request.Test():
            return True
        time.sleep(0.001)
    return False


def together(comm: Comm, work: Callable[[], T]) -> T:
    """Do rank-local work; if it raises on any rank, raise on all. Collective."""
    if comm.size == 1:
        return work()
    error = None
    try:
        result = work()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as caught:  # Some of UFL's errors are no Exceptions.
        error = caught
    if (first := first_error(comm, error)) is not None:
        raise first
    return result


def first_error(comm: Comm, error: BaseException | None) -> BaseException | None:
    """What to raise, given this rank's error, if any rank has one. Collective."""
    errors = [other for other in comm.allgather(_portable(error)) if other is not None]
    # Every rank must take the same `except` branch, so all raise the first rank's type.
    return errors[0] if errors and type(error) is not type(errors[0]) else error


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0 and give all ranks its result or its exception. Collective."""
    if comm.size == 1:
        return work()
    return unlimited(comm).bcast(together(comm, lambda: work() if comm.rank == 0 else None))


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

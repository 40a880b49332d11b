"""Collective helpers that make a serial run and an MPI run one code path."""

import pickle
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
    errors = [other for other in comm.allgather(_portable(error)) if other is not None]
    if errors:
        # Every rank must take the same `except` branch, so all raise the first rank's type.
        first = error if error is not None and type(error) is type(errors[0]) else errors[0]
        raise first
    return result


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0 and give all ranks its result or its exception. Collective."""
    if comm.size == 1:
        return work()
    return comm.bcast(together(comm, lambda: work() if comm.rank == 0 else None))


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

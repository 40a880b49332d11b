"""End all ranks with one exit code and at most one message, whichever of them failed."""

import errno
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import NamedTuple

from mri.errors import InputError, Interrupted, SolverError
from mri.parallel import Comm, completes

COMPLETE, FAILED, BAD_INPUT, INCOMPLETE = 0, 1, 2, 3

_GRACE = 2.0  # Seconds for which a failed rank waits for the others to fail too.
_FEM_STACK = {"basix", "dolfinx", "ffcx", "gmsh", "mpi4py", "petsc4py", "ufl"}
_PETSC_OUT_OF_MEMORY = 55


class Outcome(NamedTuple):
    """How one rank ended. It failed if there is a message."""

    code: int
    message: str = ""


def explain(error: BaseException, reduce: str) -> Outcome:
    """The exit code and message for an exception; `reduce` is the advice when memory runs out."""
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return Outcome(BAD_INPUT, f"error: {text}")
    if isinstance(error, Interrupted):
        return Outcome(128 + error.signal, text)
    if isinstance(error, KeyboardInterrupt):
        return Outcome(128 + signal.SIGINT, "interrupted; --checkpoint DIR makes a run resumable")
    if isinstance(error, MemoryError) or getattr(error, "ierr", 0) == _PETSC_OUT_OF_MEMORY:
        detail = f" ({text})" if text and isinstance(error, MemoryError) else ""
        return Outcome(FAILED, f"error: out of memory{detail}: {reduce}")
    if isinstance(error, ModuleNotFoundError) and str(error.name).split(".")[0] in _FEM_STACK:
        return Outcome(
            BAD_INPUT,
            f"error: this command needs DOLFINx and Gmsh, but {error.name} is missing: in a clone "
            "run `pip install '.[real]'`, or `pip install '.[resonator]'` beside your own DOLFINx",
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return Outcome(FAILED, f"error: the disk or quota is full ({text}); earlier results remain")
    if isinstance(error, SolverError | OSError):
        return Outcome(FAILED, f"error: {text}")
    trace = "".join(traceback.format_exception(error)[:-1])
    return Outcome(FAILED, f"{trace}error: {type(error).__name__}: {text}")


def conclude(comm: Comm, outcome: Outcome, clean_up: Callable[[], None]) -> int:
    """Agree on the exit code, or abort the job if some ranks cannot get here. Collective.

    `comm` must be used for nothing else, since the other ranks may be inside any collective call.
    """
    if comm.size > 1:
        arrival = comm.Ibarrier()
        while not completes(arrival, _GRACE):
            if outcome.message:
                abort(comm, outcome, clean_up)
    outcomes = comm.allgather(outcome)
    first = next((other for other in outcomes if other.message), max(outcomes))
    if comm.rank == 0:
        clean_up()
        if first.message:
            tell(first.message)
    # A launcher may kill every rank as soon as one of them exits with an error.
    comm.barrier()
    return first.code


def tell(message: str) -> None:
    """Write a line to standard error, which may be closed or on the disk that is full."""
    try:
        sys.stderr.write(message + "\n")
        sys.stderr.flush()
    except OSError:
        silence(2)  # Or Python would fail to flush it at exit, and change the exit code.


def silence(descriptor: int) -> None:
    """Discard all further output to this file descriptor."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def abort(comm: Comm, outcome: Outcome, clean_up: Callable[[], None]) -> None:
    """End the job from a failed rank, for which the others are waiting."""
    # Of several failed ranks the lowest speaks: each asks the higher ones to keep quiet.
    requests = [comm.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
    silenced = False
    for _ in range(50):
        silenced |= comm.iprobe()
        for request in requests:
            request.Test()
        time.sleep(0.01)
    if silenced:
        time.sleep(5 * _GRACE)
    tell(f"{outcome.message} (on rank {comm.rank} of {comm.size})")
    # The launcher needs a moment to forward the message; MPI's own notice would add nothing.
    time.sleep(0.3)
    clean_up()
    silence(2)
    # On any other communicator MPICH only ends this rank, and the exit code is lost.
    sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(outcome.code)

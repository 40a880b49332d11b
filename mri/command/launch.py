"""What a process must settle as it starts: its launcher, its threads and PETSc's options."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mri.linalg import threads
from mri.parallel import SERIAL, Comm
from mri.startup import NO_SIGNAL_HANDLER

PATIENCE = 2.0
"""Seconds that a silent task of a `Mismatch` lives on, or the launcher might kill the speaker."""

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# The innermost launcher comes first, since mpirun starts its own helpers through srun.
# SLURM_NTASKS is not here: it describes the allocation, in which a serial run is legal.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("the launcher", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# Some launchers give a task only its number. SLURM_PROCID is not here, so that a user can farm
# independent runs out by unsetting the size.
_RANKS = ("PMIX_RANK", "PALS_RANKID", "PMI_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps above this.


class Mismatch(NamedTuple):
    """This process is one of several tasks that MPI has not connected. One of them `speaks`."""

    speaks: bool
    message: str


def mismatch(comm: Comm) -> Mismatch | None:
    """Detect a launcher that started several tasks, each of which believes that it is alone."""
    if comm.size > 1 or (found := _several_tasks()) is None:
        return None
    if comm is SERIAL:
        remedy = "mpi4py or its MPI library is missing: install the 'real' extra, or start one task"
    else:
        from mpi4py import MPI

        beside = Path(sys.executable).with_name("mpirun")
        library = MPI.get_vendor()[0]
        plugin = "pmix" if library == "Open MPI" else "pmi2"
        remedy = (
            f"each sees an MPI world of 1, because mpi4py uses {library}: launch with "
            f"{beside if beside.exists() else 'the mpirun of that library'} "
            f"or with srun --mpi={plugin}"
        )
    return found._replace(message=f"{found.message}, but {remedy}")


def _several_tasks() -> Mismatch | None:
    for name, size, rank in _LAUNCHERS:
        if size not in os.environ:
            continue
        if _integer(size) > 1 and not (name == "srun" and _in_slurm_shell()):
            return Mismatch(_integer(rank) == 0, f"{name} started {_integer(size)} tasks ({size})")
        if name != "srun":
            return None
    for rank in _RANKS:
        if _integer(rank) > 0:  # Task 0 cannot know of the others, so task 1 speaks.
            return Mismatch(_integer(rank) == 1, f"the launcher started several tasks ({rank})")
    return None


def _in_slurm_shell() -> bool:
    # Tasks started from the shell of `srun --pty` inherit its variable, but not its terminal.
    terminal = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    return terminal or _integer("SLURM_STEP_ID") >= _FIRST_SPECIAL_STEP


def _integer(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def limit_threads() -> None:
    """Use one BLAS thread per rank outside heavy work, unless the user has chosen a number."""
    if any(os.environ.get(variable) for variable in _THREAD_VARIABLES):
        return
    # The variables reach the libraries yet to be loaded, and threadpoolctl those already loaded.
    threads.set_defaults(dict.fromkeys(_THREAD_VARIABLES, "1"))
    with suppress(ImportError):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def keep_signals_from_petsc() -> None:
    """Have a closed pipe stay an error that can be ignored, however PETSc is started."""
    if "petsc4py.PETSc" in sys.modules:
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    else:
        pass_to_petsc([NO_SIGNAL_HANDLER])


def pass_to_petsc(words: Sequence[str]) -> None:
    """Put options into PETSc's database, above those of PETSC_OPTIONS."""
    if not words:
        return
    text = " ".join(f'"{word}"' if " " in word else word for word in words)
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.Options().insertString(text)
    else:
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {text}".strip()

"""What a process must settle as it starts: its MPI world, its threads and PETSc's options."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from mri.parallel import SERIAL, Comm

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
_PMIX_PREFIXES = ("PMIX_", "OMPI_", "PRTE_")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps above this.


class Mismatch(NamedTuple):
    """This process is task number `task` of several that MPI has not connected."""

    task: int
    message: str


def world() -> Comm:
    """MPI's world, or a stand-in for one process if there is no MPI."""
    pmix = {name: text for name, text in os.environ.items() if name.startswith(_PMIX_PREFIXES)}
    try:
        import mpi4py

        if pmix and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        # mpi4py warns of a foreign launcher on every task; `mismatch` says it once.
        with warnings.catch_warnings(action="ignore"):
            from mpi4py import MPI

            if not MPI.Is_initialized():
                _initialize(MPI, pmix)
    except (ImportError, RuntimeError):  # The latter: mpi4py found no MPI library.
        return SERIAL
    return MPI.COMM_WORLD


def _initialize(mpi: ModuleType, pmix: dict[str, str]) -> None:
    # An MPICH built without PMIx aborts under a PMIx launcher, even in a serial run. Kept unaware
    # of it, each task starts alone, which is either right or for `mismatch` to explain.
    built = re.search(r"^MPICH configure:.*", mpi.Get_library_version(), re.MULTILINE)
    if built and "pmix" not in built[0].lower() and "MPIR_CVAR_PMI_VERSION" not in os.environ:
        for name in pmix:
            del os.environ[name]
    mpi.Init_thread()
    os.environ.update(pmix)


def mismatch(comm: Comm) -> Mismatch | None:
    """Detect a launcher that started several tasks, each of which believes that it is alone."""
    found = [launcher for launcher in _LAUNCHERS if launcher[1] in os.environ]
    if comm.size > 1 or not found:
        return None
    name, size, rank = found[0]
    # Tasks started from the shell of `srun --pty` inherit its variable, but not its terminal.
    shell = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    shell |= _integer("SLURM_STEP_ID") >= _FIRST_SPECIAL_STEP
    if _integer(size) <= 1 or (name == "srun" and shell):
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
    return Mismatch(_integer(rank), f"{name} started {_integer(size)} tasks ({size}), but {remedy}")


def _integer(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def limit_threads() -> None:
    """Use one BLAS thread per rank, unless the user has chosen a number."""
    if any(os.environ.get(variable) for variable in _THREAD_VARIABLES):
        return
    # The variables reach the libraries yet to be loaded, and threadpoolctl those already loaded.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    with suppress(ImportError):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def pass_to_petsc(words: Sequence[str]) -> None:
    """Put options into PETSc's database, above those of PETSC_OPTIONS."""
    if not words:
        return
    text = " ".join(f'"{word}"' if " " in word else word for word in words)
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.Options().insertString(text)
    else:
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {text}".strip()

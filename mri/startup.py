"""Start MPI and PETSc. Either start is collective, so neither may be left to an import."""

import importlib.util
import os
import re
import sys
import threading
import warnings
from types import ModuleType

from mri import signals
from mri.parallel import SERIAL, Comm

NO_SIGNAL_HANDLER = "-no_signal_handler"
"""Without this option PETSc aborts the job on SIGTERM, SIGHUP and a closed pipe."""

PETSC_LOCK = threading.RLock()
"""Held while MPI or PETSc starts, and round any use of PETSc's options, which threads share."""

_OPTION_FILES = ("~/.petscrc", ".petscrc", "petscrc")
_PMIX_PREFIXES = ("PMIX_", "OMPI_", "PRTE_")
_WORLD_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")


def world() -> Comm:
    """MPI's world, or a stand-in for one process if there is no MPI. Collective at first."""
    pmix = {name: text for name, text in os.environ.items() if name.startswith(_PMIX_PREFIXES)}
    try:
        import mpi4py

        if (pmix or _on_several_hosts()) and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        # mpi4py warns of a foreign launcher on every task; the commands say it once.
        with PETSC_LOCK, warnings.catch_warnings(action="ignore"), signals.kept():
            from mpi4py import MPI

            if not MPI.Is_initialized():
                _initialize(MPI, pmix)
    except (ImportError, RuntimeError):  # The latter: mpi4py found no MPI library.
        return SERIAL
    return MPI.COMM_WORLD


def start_petsc(comm: Comm) -> bool:
    """Make PETSc ready on these ranks, and tell whether it is. Collective over them alone."""
    if not importlib.util.find_spec("petsc4py"):
        return False
    started = comm.allreduce(int(_petsc_runs()))
    with PETSC_LOCK:
        return _petsc_runs() or _start_petsc(comm, bool(started))


def may_have_option(name: str) -> bool:
    """Whether PETSc could know this option. If not, it need not be started to ask."""
    given = os.environ.get("PETSC_OPTIONS", "").lower()
    return (
        _petsc_runs()
        or f"-{name}" in given
        or "-options_file" in given
        or "PETSC_OPTIONS_YAML" in os.environ
        or any(os.path.isfile(os.path.expanduser(path)) for path in _OPTION_FILES)
    )


def _petsc_runs() -> bool:
    with PETSC_LOCK:
        petsc = sys.modules.get("petsc4py.PETSc")
        return petsc is not None and petsc.Sys.isInitialized()


def _start_petsc(comm: Comm, started_elsewhere: bool) -> bool:
    if "mpi4py.MPI" not in sys.modules and any(os.getenv(n, "1") != "1" for n in _WORLD_SIZES):
        warnings.warn(
            "one of several tasks cannot start MPI alone, so SuperLU factorizes in place of "
            "MUMPS: import mpi4py.MPI on every task first",
            stacklevel=2,
        )
        return False
    if (everyone := world()) is SERIAL:
        return False
    from mpi4py import MPI

    import petsc4py

    alone = started_elsewhere or comm.size < everyone.size
    petsc4py.init([NO_SIGNAL_HANDLER], comm=MPI.COMM_SELF if alone else everyone)
    if alone:
        # A script that goes on to use PETSc itself still means all ranks by these.
        petsc = sys.modules["petsc4py.PETSc"]
        vars(petsc)["COMM_WORLD"] = petsc.Comm(everyone)
        petsc.Sys.setDefaultComm(everyone)
    return True


def _on_several_hosts() -> bool:
    if "MPI_LOCALNRANKS" in os.environ:  # MPICH's mpirun, which may itself run inside a step.
        return os.environ["MPI_LOCALNRANKS"] != os.getenv("PMI_SIZE")
    return os.getenv("SLURM_STEP_NUM_NODES", "1") != "1"


def _initialize(mpi: ModuleType, pmix: dict[str, str]) -> None:
    found = re.search(r"^MPICH configure:.*", mpi.Get_library_version(), re.MULTILINE)
    built = found[0].lower() if found else ""
    # PyPI's MPICH has two network layers. Over TCP its default, UCX, often hangs inside MUMPS.
    if "ch4:ucx,ofi" in built and _on_several_hosts():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    # An MPICH built without PMIx aborts under a PMIx launcher, even in a serial run. Kept unaware
    # of it, each task starts alone, which is either right or for the commands to explain.
    if built and "pmix" not in built and "MPIR_CVAR_PMI_VERSION" not in os.environ:
        for name in pmix:
            del os.environ[name]
    mpi.Init_thread()
    os.environ.update(pmix)

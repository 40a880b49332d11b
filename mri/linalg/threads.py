"""How many threads BLAS and OpenMP get: one, except for heavy work when cores are idle.

Nothing here is collective, and without threadpoolctl nothing here has any effect.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mri import cores

_OWN_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


class _Call(threading.local):
    """One Python thread's part in `managed`."""

    def __init__(self) -> None:
        self.width = 0
        """The number of threads now; 0 outside `managed`."""
        self.before: dict[str, int] = {}
        """The thread counts to restore in OpenMP pools, which are per Python thread."""


_lock = threading.RLock()
_call = _Call()
_callers = 0
_before: dict[str, int] = {}
"""The thread counts of process-wide pools, which the last caller to leave restores."""
_pools: list[Any] = []
_modules = 0, False
_defaults: dict[str, str] = {}


def set_defaults(variables: dict[str, str]) -> None:
    """Set variables for libraries yet to be loaded, without their counting as the user's choice."""
    _defaults.update(variables)
    os.environ.update(variables)


@contextmanager
def managed() -> Iterator[None]:
    """Use one thread, or the user's number, except within `sized`. It may be nested.

    More would fight with ranks for the cores, and slow the many small dense operations down.
    """
    global _callers
    if _call.width:
        yield
        return
    cores.LOAD.watch()
    try:
        with _lock:
            _callers += 1
            _find_pools()
            _resize(_user_count() or 1)
        yield
    finally:
        with _lock:
            _callers -= 1
            _restore(_call.before)
            if not _callers:
                _restore(_before)
            _call.width = 0


@contextmanager
def sized(heavy: bool | None) -> Iterator[None]:
    """Give heavy work the idle cores, and light work one. Outside `managed` it does nothing.

    With None the number stays as it is, but comes to hold for libraries that were loaded since.
    """
    if not (outer := _call.width):
        yield
        return
    try:
        with _lock:
            _find_pools()
            if heavy is None:
                _resize(outer)
            elif heavy:
                _resize(_user_count() or _spare_count())
            else:
                _resize(1)
        yield
    finally:
        with _lock:
            _resize(outer)


def _find_pools() -> None:
    """List the loaded thread pools. That takes milliseconds, so it is redone only after imports."""
    global _pools, _modules
    # A module is listed before its libraries are loaded, and another thread may be loading PETSc.
    state = len(sys.modules), hasattr(sys.modules.get("petsc4py.PETSc"), "Sys")
    if state == _modules:
        return
    _modules = state
    with suppress(ImportError):
        from threadpoolctl import ThreadpoolController

        found = ThreadpoolController().lib_controllers
        threaded = [pool for pool in found if _layer(pool) not in ("disabled", "sequential")]
        # OpenMP comes last, because setting a BLAS that runs on it may set it too.
        _pools = sorted(threaded, key=lambda pool: pool.user_api == "openmp")


def _layer(pool: Any) -> str:
    return "openmp" if pool.user_api == "openmp" else getattr(pool, "threading_layer", "")


def _variable(name: str) -> int:
    """Read the user's thread count from a variable, or 0. Of an OpenMP list, the first counts."""
    text = os.environ.get(name, "")
    first = text.split(",")[0].strip()
    return int(first) if first.isdecimal() and text != _defaults.get(name) else 0


def _user_count() -> int:
    """The number that the user has set for a loaded BLAS, or else for OpenMP, or else 0."""
    names = [name for pool in _pools for name in _OWN_VARIABLES.get(pool.internal_api, ())]
    for name in [*names, "OMP_NUM_THREADS"]:
        if number := _variable(name):
            return min(number, len(cores.allowed()))
    return 0


def _spare_count() -> int:
    """The number for heavy work, where the user has set none."""
    # Python threads that solve at once may share one pool. BLIS's threads spin under MUMPS.
    if _callers > 1 or not _pools or any(pool.internal_api == "blis" for pool in _pools):
        return 1
    return cores.spare()


def _resize(width: int) -> None:
    """Give `width` threads either to OpenMP or to the BLAS's own pools, and one to the rest.

    MUMPS calls BLAS from OpenMP's threads, so widening both would oversubscribe the cores.
    """
    _call.width = width
    own = [pool for pool in _pools if _layer(pool) != "openmp"]
    if width > 1 and not _variable("BLIS_NUM_THREADS"):
        own = [pool for pool in own if pool.internal_api != "blis"]
    by_openmp = not own or any(p.user_api == "blas" and _layer(p) == "openmp" for p in _pools)
    counts = [pool.get_num_threads() or 1 for pool in _pools]
    for pool, count in zip(_pools, counts, strict=True):
        on_openmp = _layer(pool) == "openmp"
        saved = _call.before if on_openmp else _before
        saved.setdefault(pool.filepath, count)
        wide = on_openmp if by_openmp else pool in own
        wanted = width if wide else 1
        if count != wanted:
            _set(pool, wanted)


def _restore(counts: dict[str, int]) -> None:
    for pool in _pools:
        if pool.filepath in counts:
            _set(pool, counts[pool.filepath])
    counts.clear()


def _set(pool: Any, count: int) -> None:
    pool.set_num_threads(count)
    # From version 3.8, threadpoolctl would go on to ignore every other Python thread.
    if release := getattr(pool, "clear_controlling_thread", None):
        release()

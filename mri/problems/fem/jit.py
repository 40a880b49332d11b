"""Compile UFL forms without FFCx's shared cache and its lock files.

FFCx only ever sees a folder that is private to the process. Rank 0 fills its own from a cache of
finished libraries, each written atomically, or else compiles; it then sends the library to the
other ranks. So nothing waits for a lock, and the ranks need share no file system.
"""

import functools
import hashlib
import logging
import os
import platform
import re
import shutil
import sysconfig
import uuid
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mri import folders
from mri.parallel import on_root, together
from mri.problems.fem.version import require_dolfinx

COMPILE_FLAGS = ["-O3", "-g0"]
"""The C compiler's flags, unless a `dolfinx_jit_options.json` sets them. May be changed."""

_FLAGS = "cffi_extra_compile_args"
_CACHE = "mri-1"  # The number is the version of the cache's format.
_Library = tuple[str, bytes]


def compile_form(form: Any, *, dtype: Any = None, entity_maps: Any = None) -> Any:
    """Compile a UFL form, whatever the state of the cache. Collective over the form's mesh.

    Parameters
    ----------
    form : ufl.Form
        The form.
    dtype, entity_maps : optional
        As for `dolfinx.fem.form`.

    Returns
    -------
    dolfinx.fem.Form

    Raises
    ------
    OSError
        If the C compiler, Python's headers or a writable folder is missing.
    """
    folders.provide_home()
    require_dolfinx()
    from mpi4py import MPI

    import dolfinx
    import ufl

    dtype = np.dtype(dtype or dolfinx.default_scalar_type).type
    options = {"dtype": dtype, "entity_maps": entity_maps}
    if not isinstance(form, ufl.Form) or form.empty():
        return dolfinx.fem.form(form, **options)

    comm = next(iter(form.subdomain_data())).ufl_cargo().comm
    jit = dolfinx.jit.get_options()
    if jit[_FLAGS] is dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS[_FLAGS][0]:
        jit[_FLAGS] = list(COMPILE_FLAGS)
    cache = jit["cache_dir"] / _CACHE
    private = jit["cache_dir"] = together(comm, lambda: _private_folder(cache))

    def load() -> Path:
        """Load the library from the private folder, compiling it if it is not there."""
        handlers = logging.root.handlers
        try:
            loaded = dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": dtype}, jit)
        except BaseException as error:
            # FFCx leaves the loggers redirected, and after Ctrl-C its lock too.
            logging.root.handlers = handlers
            for path in private.iterdir():
                path.unlink()
            if type(error).__name__ == "VerificationError":
                raise OSError(f"cannot compile the form: {_diagnosis(error)}") from error
            raise
        return Path(loaded[1].__file__)

    library = on_root(comm, lambda: _obtain(load, private, cache, _key(form, dtype, jit[_FLAGS])))
    together(comm, lambda: _load_or_rebuild(load, private, library) if comm.rank else None)
    return dolfinx.fem.form(form, jit_options=jit, jit_comm=MPI.COMM_SELF, **options)


@functools.cache
def _private_folder(cache: Path) -> Path:
    return folders.scratch([cache], executable=True)


def _key(form: Any, dtype: Any, flags: list[str]) -> str:
    import ffcx

    parts = [form.signature(), ffcx.__version__, ffcx.get_options({"scalar_type": dtype}), flags]
    parts += [sysconfig.get_config_vars("SOABI", "CFLAGS"), platform.libc_ver()]
    if "native" in str(flags) + os.environ.get("CFLAGS", ""):
        with suppress(OSError):
            cpu = Path("/proc/cpuinfo").read_text()
            parts += re.findall(r"^(?:flags|Features).*", cpu, re.MULTILINE)[:1]
    return hashlib.sha256(repr([*parts, os.environ.get("CFLAGS")]).encode()).hexdigest()[:40]


def _obtain(load: Callable[[], Path], private: Path, cache: Path, key: str) -> _Library:
    """The compiled library, from the cache if it holds a sound one, and now in the cache."""
    name = f"{key}.zip"
    cached = _read(cache / name)
    if cached is None and not folders.writable(cache):
        cache = folders.spare_cache() / _CACHE
        cached = _read(cache / name)
    path = _load_or_rebuild(load, private, cached)
    library = (path.name, path.read_bytes())
    if library != cached:
        _write(cache / name, library)
    return library


def _load_or_rebuild(load: Callable[[], Path], private: Path, library: _Library | None) -> Path:
    if library is not None:
        name, content = library
        module = name.partition(".")[0]
        if not (private / f"{module}.c.cached").exists():
            (private / name).write_bytes(content)
            # These two tell FFCx that the library is finished.
            (private / f"{module}.c").touch()
            (private / f"{module}.c.cached").touch()
        with suppress(ImportError):  # It may have been built on another kind of node.
            return load()
    return load()


def _read(path: Path) -> _Library | None:
    # An archive, because its checksum tells a damaged library, which could crash the process.
    try:
        with zipfile.ZipFile(path) as archive:
            (name,) = archive.namelist()
            return Path(name).name, archive.read(name)
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None


def _write(path: Path, library: _Library) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    # The cache only saves time, so failing to write it is no error.
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(partial, "w") as archive:
                archive.writestr(*library)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def _diagnosis(error: BaseException) -> str:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        return (
            f"the C compiler {compiler!r} was not found; install one (apt-get install gcc "
            "libc6-dev, or dnf install gcc), load its module, or name another in CC"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python.h is missing; apt-get install python3-dev, or dnf install python3-devel"
    return f"{compiler} failed ({error}); its own message is above"

"""Places for caches and scratch files, on machines where the usual ones are not writable."""

import atexit
import os
import shutil
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def writable(folder: Path) -> bool:
    """Make the folder if need be, and tell whether a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Permission bits know nothing of quotas and full disks.
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        return False
    return True


def scratch(others: Iterable[Path] = (), executable: bool = False) -> Path:
    """A new folder for this process alone, removed when it exits.

    It is in the temporary folder if that will do, else in one of `others` or the working folder.
    With `executable`, file systems from which no library can be loaded are passed over.
    """
    parents = [*others, Path()]
    with suppress(OSError):
        parents.insert(0, Path(tempfile.gettempdir()))
    noexec = getattr(os, "ST_NOEXEC", 0) if executable else 0
    for parent in parents:
        if writable(parent) and not (noexec and os.statvfs(parent).f_flag & noexec):
            folder = Path(tempfile.mkdtemp(prefix=".mri-", dir=parent)).absolute()
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            return folder
    need = "writable, with free space" + (" and not mounted noexec" if executable else "")
    raise OSError(f"no folder for temporary files: set TMPDIR to one that is {need}")


def spare_cache() -> Path:
    """A cache in the temporary folder that only this user can write, kept between runs."""
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir()) / f"mri-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        # Compiled code is loaded from here, so a folder that someone else prepared will not do.
        status = folder.lstat()
        ours = status.st_uid == os.getuid() and not status.st_mode & 0o022
        if ours and stat.S_ISDIR(status.st_mode):
            return folder
    return scratch()


def provide_home() -> None:
    """Let DOLFINx and FFCx start for a user whose home is unknown or unreadable."""
    try:
        home = Path.home()
    except RuntimeError:
        home = spare_cache()
        os.environ["HOME"] = str(home)
    try:
        os.listdir(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(spare_cache())


def provide_matplotlib_folder() -> None:
    """Give matplotlib a lasting place for its font cache, if its own are not writable."""
    usual = [
        Path(os.environ.get(variable) or Path.home() / default) / "matplotlib"
        for variable, default in [("XDG_CONFIG_HOME", ".config"), ("XDG_CACHE_HOME", ".cache")]
    ]
    if not os.environ.get("MPLCONFIGDIR") and not all(map(writable, usual)):
        os.environ["MPLCONFIGDIR"] = str(spare_cache() / "matplotlib")

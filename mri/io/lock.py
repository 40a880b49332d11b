"""An exclusive lock that holds across the nodes of a network file system."""

import os
import time
import warnings
from contextlib import suppress
from pathlib import Path

_ATTEMPTS = 50  # A tenth of a second apart, since the ranks of a killed job may linger.


class Lock:
    """A `flock` on a regular file; NFS and Lustre honour one on a folder only within a node.

    The system drops it when the process ends, so a file that is left behind is no obstacle.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._created = False

    def acquire(self) -> bool:
        """Take the lock, unless another process keeps it."""
        if os.name != "posix":
            return True
        import fcntl

        for _ in range(_ATTEMPTS):
            self._created = not self._path.exists()
            # NFS grants an exclusive lock only on a file that is open for writing.
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                    return True
            except (BlockingIOError, FileNotFoundError):  # It is held, or was just withdrawn.
                pass
            except OSError as error:
                warnings.warn(
                    f"cannot lock {self._path} ({error.strerror}): "
                    "make sure that no other run uses this folder",
                    stacklevel=2,
                )
                return True
            self.release()
            time.sleep(0.1)
        return False

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def withdraw(self) -> None:
        """Release the lock, and leave the folder as it was found."""
        if self._descriptor is not None and self._created:
            with suppress(OSError):
                self._path.unlink()
        self.release()

"""SIGTERM as an exception, so that a command ends with its own message and exit code."""

import signal
import threading
from typing import Any, Self

from mri.errors import Interrupted

_DEADLINE = 30
"""Seconds after which a rank that is stopping is killed, should it be stuck inside MPI."""


class Termination:
    """A context in which SIGTERM raises `Interrupted`, or is put off, as it is at first."""

    def __init__(self) -> None:
        self._allowed = self._pending = self._stopping = False
        self._before: Any = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = signal.signal(signal.SIGTERM, self._catch)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._stopping:
            signal.alarm(0)
        if self._before is not None:
            signal.signal(signal.SIGTERM, self._before)

    def put_off(self) -> None:
        self._allowed = False

    def allow(self) -> None:
        """From now on the signal raises, as does one that was put off."""
        self._allowed = True
        if self._pending:
            self._catch()

    def _catch(self, *_: Any) -> None:
        self._pending = True
        if self._allowed and not self._stopping:
            self._stopping = True
            signal.alarm(_DEADLINE)
            raise Interrupted(
                "stopped by SIGTERM; --checkpoint DIR makes a search resumable", signal.SIGTERM
            )

"""Keep libraries from changing what signals do to the process."""

import ctypes
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_KEPT = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGPIPE", "SIGTERM")
_ACTION_BYTES = 512  # More than any system's `struct sigaction`, which is only copied.


@contextmanager
def kept() -> Iterator[None]:
    """Undo what the block does to the handlers of the signals that stop a process.

    `signal.signal` would not do: it knows only Python's handlers, and works in one thread alone.
    """
    if os.name != "posix":
        yield
        return
    sigaction = ctypes.CDLL(None).sigaction
    saved = {signal.Signals[name]: ctypes.create_string_buffer(_ACTION_BYTES) for name in _KEPT}
    for number, action in saved.items():
        sigaction(number, None, action)
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, saved)
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

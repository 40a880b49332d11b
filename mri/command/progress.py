"""Progress of a long step: a bar on a terminal, and a few plain lines in a log."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mri.command.ending import tell

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")


class Progress:
    """Call it with the fraction done and a short text, as often as is convenient."""

    def __init__(self, label: str, visible: bool) -> None:
        self._label, self._visible = label, visible
        self._shown = (-1.0, 0.0)  # The fraction and the time of the last line.
        self._bar: Any = None
        if visible and (columns := _terminal_width()):
            with suppress(ImportError):
                from tqdm import tqdm

                layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
                self._bar = tqdm(
                    desc=label, total=1.0, ncols=columns - 1, nrows=20, bar_format=layout,
                    leave=False, miniters=0,
                )  # fmt: skip

    def __call__(self, fraction: float, text: str = "") -> None:
        fraction = min(max(fraction, 0.0), 1.0)
        if self._bar is not None:
            self._bar.n = fraction
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0)
        elif self._visible:
            before, then = self._shown
            if fraction >= before + 0.1 or time.monotonic() > then + 30:
                self._shown = (max(fraction, before), time.monotonic())
                tell(f"{self._label} {fraction:4.0%}  {text}".rstrip())

    def close(self) -> None:
        """Take the bar off the screen."""
        if self._bar is not None:
            self._bar.close()


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def logged(verbose: bool) -> Iterator[None]:
    """If `verbose`, show the search's log, which only rank 0 writes."""
    log, handler = logging.getLogger("mri"), _Teller()
    level = log.level
    if verbose:
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _terminal_width() -> int:
    """The width of the terminal on which standard error ends up, or 0 if there is none."""
    if os.environ.get("TERM") == "dumb":
        return 0
    with suppress(OSError, ValueError):
        if sys.stderr.isatty():
            return os.get_terminal_size(sys.stderr.fileno()).columns or 80
        # mpirun gives its ranks pipes, so ask where its own output goes.
        process = Path(f"/proc/{os.getppid()}")
        if (process / "comm").read_text().startswith("hydra_pmi"):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        target = os.readlink(process / "fd/2")
        launcher = (process / "comm").read_text().startswith(_LAUNCHERS)
        piped = os.readlink("/proc/self/fd/2").startswith("pipe:")
        if launcher and piped and target.startswith(("/dev/pts/", "/dev/tty")):
            terminal = os.open(target, os.O_WRONLY | os.O_NOCTTY)
            try:
                return os.get_terminal_size(terminal).columns or 80
            finally:
                os.close(terminal)
    return 0

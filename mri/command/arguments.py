"""Command-line flags, with one-line errors and room for PETSc's options."""

import argparse
import difflib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from mri._version import __version__
from mri.errors import InputError

_NEGATIVE = re.compile(r"-(\.?\d|inf(inity)?$|nan$)", re.IGNORECASE)
_PETSC = re.compile(r"-([A-Za-z][A-Za-z0-9]*_\w+|info)")


def finite(text: str) -> float:
    """The type of a flag that takes a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"must be a finite number, not {text!r}")
    return value


def positive(text: str) -> float:
    """The type of a flag that takes a finite number above 0."""
    if (value := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be positive, not {text!r}")
    return value


def natural(text: str) -> int:
    """The type of a flag that takes one of 1, 2, 3, ..."""
    return _whole(text, 1)


def _whole(text: str, least: int = 0) -> int:
    try:
        value = int(text)
    except ValueError:
        value = least - 1
    if value < least:
        raise argparse.ArgumentTypeError(f"must be a whole number from {least} up, not {text!r}")
    return value


def _tolerance(text: str) -> float:
    if (value := positive(text)) >= 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, not {text!r}")
    return value


def _folder(text: str) -> Path:
    if not text.strip():
        raise argparse.ArgumentTypeError("must name a folder, but is empty")
    return Path(text)


class Parser(argparse.ArgumentParser):
    """An argument parser that raises `mri.InputError` and sets PETSc's options aside."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # An abbreviation would stop working as soon as a similar flag was added.
        super().__init__(*args, **{"allow_abbrev": False, **kwargs})
        # Before Python 3.14, argparse takes -1e-3 for a flag.
        self._negative_number_matcher = _NEGATIVE
        self.add_argument("--version", action="version", version=f"mri-eigensolver {__version__}")

    def add_output_flags(self) -> None:
        """Add --out, --quiet and --verbose."""
        add = self.add_argument_group("output").add_argument
        add("--out", type=_folder, default="results", metavar="DIR", help="default: %(default)s")
        add("--quiet", action="store_true", help="print only warnings and errors")
        add("--verbose", action="store_true", help="tell what becomes of each piece of the region")

    def add_search_flags(self, tol: float = 1e-10) -> None:
        """Add the flags that `Run.solve` passes to `mri.solve`."""
        note = "PETSc options, such as -mat_mumps_icntl_14 50, may follow the other arguments."
        add = self.add_argument_group("search", note).add_argument
        add("--tol", type=_tolerance, default=tol, help="tolerance (default: %(default)s)")
        add("--budget", type=natural, metavar="N", help="make at most N factorizations")
        add("--seed", type=_whole, default=0, help="of the random probes (default: %(default)s)")
        add("--checkpoint", type=_folder, metavar="DIR", help="save the search here, and resume it")
        methods = ("auto", "interpolation", "projection")
        add("--method", choices=methods, default="auto", help="the finder (default: %(default)s)")
        add("--groups", type=natural, metavar="G", help="factorize at G points at once")

    def add_response_flags(self) -> None:
        """Add the flags that `Run.response` passes to `mri.response`."""
        add = self.add_argument_group("response").add_argument
        add("--tol", type=_tolerance, default=1e-8, help="of the residuals (default: %(default)s)")
        add("--budget", type=natural, metavar="N", help="make at most N factorizations")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse(self, arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """Our options, and the words that are meant for PETSc."""
        flags = self._flags()
        ours: list[str] = []
        petsc: list[str] = []
        wants_value = False
        for position, word in enumerate(arguments):
            if word == "--":
                ours += arguments[position:]
                break
            name = word.partition("=")[0]
            is_flag = word.startswith("-") and not _NEGATIVE.match(word)
            if not is_flag:
                (petsc if wants_value else ours).append(word)
                wants_value = False
            elif _PETSC.fullmatch(name) and "-" + name.replace("_", "-") not in flags:
                if name != word:
                    self.error(f"PETSc takes a value after a space: {word.replace('=', ' ', 1)}")
                petsc.append(word)
                wants_value = True
            elif name in flags:
                ours.append(word)
                wants_value = False
            else:
                close = difflib.get_close_matches("--" + name.lstrip("-"), flags, 1, 0.7)
                hint = f"; did you mean {close[0]}?" if close else ""
                self.error(f"unknown flag {name}{hint}")
        return self.parse_args(ours), petsc

    def _flags(self) -> list[str]:
        flags: list[str] = []
        for action in self._actions:
            flags += action.option_strings
            if isinstance(action, argparse._SubParsersAction):
                flags += [flag for parser in action.choices.values() for flag in parser._flags()]
        return flags

"""Nastran's OUTPUT4 files and DMIG cards, through pyYeti.

pyYeti trusts the layout of a text, so whatever it would pass over or cut short is refused first.
"""

import importlib
import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.io import entries
from mri.io.text import quote

Matrices = dict[str, Callable[[], Any]]
"""What reads each matrix, by its name in capitals."""

_HEADER = r"(?: +-?\d+){3} +[1-4] *[A-Z]\w* *(?:(?:1P,)?\d+[ED](?P<width>\d+)\.\d+)?(?:\|I16)?"
OP4_TEXT = re.compile(rf"\s*?{_HEADER}\s*\n(?: +\d+){{3}}\s*\n", re.IGNORECASE)
OP4_BINARY = re.compile(rb"(\x18\0{3}|\0{3}\x18).{24}\1|(\x30\0{3}|\0{3}\x30).{48}\2", re.DOTALL)
"""Its first Fortran record has six words of four or eight bytes."""
DMIG = re.compile(r"^ *DMIG(?:[*,\t]| +\w+ +\d)", re.IGNORECASE | re.MULTILINE)

_SQUARE, _SYMMETRIC = 1, 6
_CONTINUATIONS = {
    "large": re.compile(r"\*[^,]*"),
    "small": re.compile(r"(?:\+| {8})[^,]*"),
    "free": re.compile(r"(?:\+[^,]*| *)(?:,[^,]*){1,9}"),
}


@contextmanager
def output4(content: bytes | str) -> Iterator[Matrices]:
    """The matrices of a binary file, or of a text."""
    op4 = _pyyeti("op4")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrices.op4")  # pyYeti reads only named files.
        path.write_bytes(content if isinstance(content, bytes) else _plain_output4(content))
        names = op4.dir(str(path), verbose=False)[0]

        def read(name: str) -> Any:
            if names.count(name) > 1:
                raise InputError(f"{names.count(name)} matrices are called {name.upper()}")
            matrix = op4.read(str(path), [name], sparse=True)[name]
            matrix.eliminate_zeros()
            return matrix

        yield {name.upper(): partial(read, name) for name in names}


def _plain_output4(text: str) -> bytes:
    """With no blank line, at which pyYeti would stop, and E for every D of an exponent."""
    lines, width = [], 16
    for number, line in enumerate(map(str.rstrip, text.upper().split("\n")), 1):
        if header := re.fullmatch(_HEADER, line):
            width = int(header["width"] or 16)
            aligned = re.match(r"(?:.{7}\d){4}|(?:.{15}\d){2}(?:.{7}\d){2}", line) is not None
        elif "." in line:
            line, aligned = line.replace("D", "E"), len(line) % width == 0
        else:
            aligned = len(line) % 8 == 0 or line.strip().isdecimal()
        if not aligned:
            raise InputError(
                f"line {number} ({quote(line)}) does not keep the columns of a Nastran OUTPUT4 file"
            )
        if line:
            lines.append(f"{line}\n")
    return "".join(lines).encode()


def dmig(text: str) -> Matrices:
    """The matrices of a text that has `DMIG`, labelled by grid and component.

    pyYeti splits the cards. Its own matrices are dense, and so too large for a whole model.
    """
    cards = defaultdict(list)
    source = io.StringIO("\n".join(_dmig_lines(text)))
    for name, *fields in _pyyeti("bulk").rdcards(source, "dmig", return_var="list", blank=""):
        cards[str(name).upper()].append(fields)
    return {name: partial(_assembled, own) for name, own in cards.items()}


def _dmig_lines(text: str) -> Iterator[str]:
    """Those of the DMIG cards, without comments, at which pyYeti would end a card."""
    style = None
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.partition("$")[0].expandtabs().rstrip()):
            continue
        if line.lstrip()[:4].upper() == "DMIG":
            style = "free" if "," in line else "large" if "*" in line[:8] else "small"
            valid = re.fullmatch(r"DMIG *(?:,[^,]*){1,9}|DMIG[* ] {3}[^,]+", line, re.IGNORECASE)
        elif line[0].isalpha() or style is None:
            style = None
            continue
        else:
            valid = _CONTINUATIONS[style].fullmatch(line)
        if not valid:
            raise InputError(
                f"line {number} ({quote(line)}): a DMIG card must begin in the first column, and "
                "keep to small fields, to large ones, or to at most ten between commas"
            )
        yield line


def _assembled(cards: list[list[Any]]) -> entries.Listed:
    """One card is the header, and each other has a column's grid and component, then its rows'."""
    headers = [card + [""] * 5 for card in cards if card[:1] == [0]]
    if len(headers) != 1:
        raise InputError(f"a DMIG matrix needs one header card, but this has {len(headers)}")
    _, form, kind, _, polar = headers[0][:5]
    if form not in (_SQUARE, _SYMMETRIC):
        raise InputError(f"its form is {quote(form)}, but must be 1 (square) or 6 (symmetric)")
    listed = [entry for card in cards if card[:1] != [0] for entry in _entries(card)]
    if not listed:
        raise InputError("this DMIG matrix has no entries")
    labels = np.array([entry[:4] for entry in listed], np.int64)
    values, second = np.array([entry[4:] for entry in listed], float).T
    if kind in (3, 4):
        values = values * np.exp(1j * np.radians(second)) if polar else values + 1j * second
    elif second.any():
        raise InputError(f"it has imaginary parts, but its type is {quote(kind)} and not 3 or 4")
    matrix, unknowns = entries.labelled(labels, values)
    places = np.column_stack([matrix.row, matrix.col])
    if form == _SYMMETRIC:
        places.sort(axis=1)
    _, first, counts = np.unique(places, axis=0, return_index=True, return_counts=True)
    if counts.max() > 1:  # Nastran refuses that too.
        i, ci, j, cj = labels[first[counts.argmax()]]
        raise InputError(f"the entry of row {i}-{ci} and column {j}-{cj} is given twice")
    matrix = entries.whole(matrix, "symmetric") if form == _SYMMETRIC else matrix
    return entries.Listed(matrix.tocsr(), unknowns)


def _entries(card: list[Any]) -> Iterator[tuple[Any, ...]]:
    """The row's grid and component, the column's, and the value's two parts."""
    card = card + [""] * 3
    for start in range(3, len(card) - 3, 4):
        if (fields := card[start : start + 4]) == [""] * 4:
            continue
        grid, component, real, imaginary = fields
        # A scalar point has no component.
        labels = grid, component or 0, card[0], card[1] or 0
        whole = all(isinstance(label, int) and label >= 0 for label in labels) and card[2] == ""
        if not whole or isinstance(real, str) or isinstance(imaginary or 0, str):
            raise InputError(
                f"column {card[0]}-{card[1]}: expected a grid, a component and a value, "
                f"but found {quote(fields)}"
            )
        yield *labels, real, imaginary or 0


def _pyyeti(module: str) -> Any:
    try:
        with np.printoptions():  # It changes how NumPy prints, for the whole program.
            return importlib.import_module(f"pyyeti.nastran.{module}")
    except ImportError:
        raise InputError(
            "Nastran's files need pyYeti: install the 'nastran' extra, or run pip install pyyeti"
        ) from None

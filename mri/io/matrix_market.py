"""Matrix Market files.

SciPy's reader stops at the first character that it does not know, so that it takes 1.5D3 or 1,5
for another number without a word. It is therefore given a checked and tidied copy of the text.
"""

import io
import itertools
import re
from typing import Any

import numpy as np
import scipy.io

from mri.errors import InputError
from mri.io.expressions import NUMBER
from mri.io.text import plain_minus, quote

BANNER = re.compile(r"\s*%+ ?MatrixMarket\b(.*)", re.IGNORECASE)

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_DATA_LINE = re.compile(r"^[ \t]*[^%\s].*", re.MULTILINE)
_INDEX = r"\+?[0-9]{1,18}"


def read(text: str) -> Any:
    """The matrix in a text that begins with `BANNER`."""
    banner = BANNER.match(text)
    assert banner is not None
    words = banner[1].lower().split()
    allowed = (["matrix"], ["coordinate", "array"], _VALUES, _SYMMETRIES)
    if len(words) != 4 or any(w not in known for w, known in zip(words, allowed, strict=True)):
        expected = " ".join("|".join(known) for known in allowed)
        raise InputError(f"the header must be %%MatrixMarket {expected}, not {quote(banner[1])}")
    _, layout, field, symmetry = words
    sparse = layout == "coordinate"
    if not sparse and field == "pattern":
        raise InputError("the header is invalid: an array cannot be a pattern")

    text = plain_minus(text)
    sizes = _DATA_LINE.search(text)
    numbers = sizes[0].partition("%")[0].split() if sizes else []
    if sizes is None:
        raise InputError("the file ends before the line with the sizes")
    if len(numbers) != 2 + sparse or not all(re.fullmatch(_INDEX, n) for n in numbers):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"{_line(sizes)}: expected the numbers of {expected}, of sensible size")
    rows, columns, *listed = map(int, numbers)
    if rows != columns or rows == 0:
        raise InputError(f"{_line(sizes)}: the matrix must be square and not empty")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    promised = listed[0] if sparse else rows**2 if symmetry == "general" else triangle

    entries = _entries(text, sizes.end(), 2 * sparse, _VALUES[field])
    if (found := entries.count("\n")) != promised:
        raise InputError(
            f"{_line(sizes)}: this promises {promised} entries, but the file has {found}"
            + ("; it may be truncated" if found < promised else "")
        )
    field = field if field in ("complex", "pattern") else "real"  # Integers might overflow.
    head = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{rows} {rows}"
    head += f" {promised}\n" if sparse else "\n"
    try:
        matrix = scipy.io.mmread(io.BytesIO((head + entries).encode()))
    except (ValueError, OverflowError) as error:
        if not (place := re.match(r"Line (\d+): (.*)", str(error))):
            raise
        lines = itertools.islice(_DATA_LINE.finditer(text), int(place[1]) - 2, None)
        raise InputError(f"{_line(next(lines, sizes))}: {place[2]}") from None
    if sparse and symmetry != "general":
        _check_triangle(matrix.row[:promised], matrix.col[:promised], symmetry)
    return matrix


def _entries(text: str, start: int, indices: int, values: int) -> str:
    """The lines from `start` on, checked, and free of comments, gaps and unusual spellings."""
    entry = r"[ \t]+".join([_INDEX] * indices + [rf"[-+]?{NUMBER}"] * values)
    wrong = re.compile(rf"^(?![ \t]*+(?:{entry}[ \t]*+)?(?:%|$)).*", re.MULTILINE)
    if line := wrong.search(text, start):
        parts = ["a row", "a column"][:indices]
        parts += [[], ["a finite value"], ["a real part", "an imaginary part"]][values]
        raise InputError(f"{_line(line)}: expected {', '.join(parts)} and nothing else")
    entries = re.sub(r"%.*", "", text[start:]).translate(str.maketrans("dD\t", "ee ", "+"))
    return re.sub(r"\n\s+", "\n", entries + "\n").lstrip()


def _check_triangle(rows: Any, columns: Any, symmetry: str) -> None:
    """Refuse an entry that is listed with its mirror image, since both would be doubled."""
    below, above = (rows + 1j * columns)[rows > columns], (columns + 1j * rows)[rows < columns]
    if len(below) and len(above) and len(both := np.intersect1d(below, above)):
        i, j = int(both[0].real) + 1, int(both[0].imag) + 1
        raise InputError(
            f"a {symmetry} file lists one triangle, but this has entries ({i}, {j}) and "
            f"({j}, {i}); if it lists the whole matrix, write 'general' in its header"
        )


def _line(match: re.Match[str]) -> str:
    number = match.string.count("\n", 0, match.start()) + 1
    return f"line {number} ({quote(match[0].strip())})"

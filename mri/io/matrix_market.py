"""Matrix Market files, read block by block.

SciPy's reader stops at the first character that it does not know, so that it takes 1.5D3 or 1,5
for another number without a word. It is therefore given only text that has been checked.
"""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from mri.errors import InputError
from mri.io import entries, limits
from mri.io.expressions import NUMBER
from mri.io.plain import plain_lines
from mri.io.text import quote

BANNER = re.compile(r"\s*%+ ?MatrixMarket\b(.*)", re.IGNORECASE)

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_DATA_LINE = re.compile(r"^[ \t]*[^%\s].*", re.MULTILINE)
_INDEX = r"\+?[0-9]{1,18}"
_USUAL = bytes.maketrans(b"EDd\t", b"eee ")


def read(blocks: Iterator[bytes], square: bool = True) -> Any:
    """The matrix in the `text.blocks` of a file that begins with `BANNER`."""
    head = b""
    for block in blocks:
        limits.check_bytes(100 * len(head := head + block))
        if sizes := _DATA_LINE.search(text := head.decode()):
            break
    else:
        raise InputError("the file ends before the line with the sizes")
    listed, width, symmetry = _header(text)
    place, numbers = _line(sizes, 0), sizes[0].partition("%")[0].split()
    if len(numbers) != 2 + listed or not all(re.fullmatch(_INDEX, n) for n in numbers):
        expected = "rows, columns and entries" if listed else "rows and columns"
        raise InputError(f"{place}: expected the numbers of {expected}, of sensible size")
    size, columns, *count = map(int, numbers)
    if (size != columns and (square or symmetry != "general")) or 0 in (size, columns):
        raise InputError(f"{place}: the matrix must be square and not empty")
    limits.check_rows(side := max(size, columns))
    skew = symmetry == "skew-symmetric"
    triangle = size * (size + (-1 if skew else 1)) // 2
    promised = count[0] if listed else size * columns if symmetry == "general" else triangle
    if 32 * promised > limits.memory():
        raise InputError(f"{place}: this promises {promised} entries, too many for the memory")

    values, found = np.empty(promised, complex if width == 2 else float), 0
    indices = np.empty((2, promised * listed), np.int32 if side < 2**31 else np.int64)
    before = text.count("\n", 0, sizes.end()) + 1
    for block in itertools.chain([text[sizes.end() + 1 :].encode()], blocks):
        part, lines = _parse(block, before, side * listed, width)
        before, start, found = before + lines, found, found + len(part.data if listed else part)
        if found > promised:
            break
        if listed:
            indices[0, start:found], indices[1, start:found] = part.row, part.col
        values[start:found] = part.data if listed else part[:, 0]
    if found != promised:
        raise InputError(
            f"{place}: this promises {promised} entries, but the file has {found}"
            + ("; it may be truncated" if found < promised else " or more")
        )
    if symmetry == "general" and not listed:
        return values.reshape(columns, size).T
    places = tuple(indices) if listed else np.triu_indices(size, skew)[::-1]
    matrix = sparse.coo_array((values, places), shape=(size, columns))
    matrix = matrix if symmetry == "general" else entries.whole(matrix, symmetry)
    return matrix if listed else matrix.toarray()


def _header(text: str) -> tuple[bool, int, str]:
    """Whether entries are listed with their places, the numbers in a value, and the symmetry."""
    banner = BANNER.match(text)
    assert banner is not None
    words = banner[1].lower().split()
    allowed = (["matrix"], ["coordinate", "array"], _VALUES, _SYMMETRIES)
    if len(words) != 4 or any(w not in known for w, known in zip(words, allowed, strict=True)):
        expected = " ".join("|".join(known) for known in allowed)
        raise InputError(f"the header must be %%MatrixMarket {expected}, not {quote(banner[1])}")
    if words[1:3] == ["array", "pattern"]:
        raise InputError("the header is invalid: an array cannot be a pattern")
    return words[1] == "coordinate", _VALUES[words[2]], words[3]


def _parse(block: bytes, before: int, size: int, width: int) -> tuple[Any, int]:
    """Its entries, as a column if `size` is 0, and its number of lines. `before` lines precede."""

    def by_scipy(text: bytes, count: int) -> Any:
        if not count:
            return sparse.coo_array((1, 1)) if size else np.zeros((0, 1))
        field = ("pattern", "real", "complex")[width]  # Integers might overflow.
        head = f"coordinate {field} general\n{size} {size} {count}"
        head = head if size else f"array {field} general\n{count} 1"
        return scipy.io.mmread(io.BytesIO(f"%%MatrixMarket matrix {head}\n".encode() + text))

    fields = width + 2 * bool(size)
    # SciPy refuses a line with too few numbers, so then none has too many.
    count = plain_lines(usual := block, fields)
    count = plain_lines(usual := block.translate(_USUAL), fields) if count is None else count
    try:
        if count is not None:
            return by_scipy(usual, count), count
    except (ValueError, OverflowError):
        pass
    text = block.decode()
    tidy = _tidied(text, before, 2 * bool(size), width)
    try:
        return by_scipy(tidy.encode(), tidy.count("\n")), text.count("\n")
    except (ValueError, OverflowError) as error:
        if not (place := re.match(r"Line (\d+): (.*)", str(error))):
            raise
        line = next(itertools.islice(_DATA_LINE.finditer(text), int(place[1]) - 3, None))
        raise InputError(f"{_line(line, before)}: {place[2]}") from None


def _tidied(text: str, before: int, indices: int, values: int) -> str:
    """Checked, and free of comments, gaps and unusual spellings."""
    entry = r"[ \t]+".join([_INDEX] * indices + [rf"[-+]?{NUMBER}"] * values)
    wrong = re.compile(rf"^(?![ \t]*+(?:{entry}[ \t]*+)?(?:%|$)).*", re.MULTILINE)
    if line := wrong.search(text):
        parts = ["a row", "a column"][:indices]
        parts += [[], ["a finite value"], ["a real part", "an imaginary part"]][values]
        raise InputError(f"{_line(line, before)}: expected {', '.join(parts)} and nothing else")
    text = re.sub(r"%.*", "", text).translate(str.maketrans("dD\t", "ee ", "+"))
    return re.sub(r"\n\s+", "\n", text).lstrip()


def _line(match: re.Match[str], before: int) -> str:
    number = before + match.string.count("\n", 0, match.start()) + 1
    return f"line {number} ({quote(match[0].strip())})"

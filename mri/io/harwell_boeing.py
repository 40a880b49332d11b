"""Harwell-Boeing and Rutherford-Boeing files. SciPy reads only real unsymmetric ones.

A title, the numbers of lines in each section, the type and sizes, and Fortran formats are followed
by a matrix in compressed columns (Duff, Grimes and Lewis, ACM Trans. Math. Softw. 15, 1989).
"""

import re
from typing import Any

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.io import entries, fortran, limits
from mri.io.text import quote
from mri.parallel import Array

HEADER = re.compile(
    r"^[ \t]*(?P<lines>\d+(?:[ \t]+\d+){3,4})\s*\n"
    r"\s*(?P<type>[RCPIQ][SUHZR][AE])(?P<sizes>(?:[ \t]+\d+){3,4})\s*\n"
    r"\s*(?P<formats>\(.*)\n",
    re.IGNORECASE | re.MULTILINE,
)
_FORMAT = re.compile(r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
"""Brackets, with up to two levels of groups inside."""
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


def read(text: str) -> Any:
    """The matrix in a text that has `HEADER`. Right-hand sides are passed over."""
    header = HEADER.search(text)
    assert header is not None
    field, symmetry, storage = list(header["type"].upper())
    if storage == "E" or field == "Q":
        raise InputError(f"type {header['type']} has no assembled values; export those")
    size, columns, count = map(int, header["sizes"].split()[:3])
    if size != columns or size == 0:
        raise InputError(f"the matrix must be square and not empty, but is {size} × {columns}")
    limits.check_rows(size)
    _, *lengths = map(int, header["lines"].split())
    lines = [line for line in text[header.end() :].split("\n") if line.strip()]
    lines = lines[any(lengths[3:]) :]  # Right-hand sides have a line in the header too.
    formats = _FORMAT.findall(re.sub(r"\s", "", header["formats"]).upper()) + [""] * 3
    counts = size + 1, count, count * {"P": 0, "C": 2}.get(field, 1)
    sections = []
    for i, name in enumerate(["column pointers", "row indices", "values"]):
        own, lines = lines[: lengths[i]], lines[lengths[i] :]
        sections.append(_numbers(own, formats[i], counts[i], name) if counts[i] else np.zeros(0))
    pointers, rows, values = sections
    if len(lines) > sum(lengths[3:]):
        raise InputError("it has more lines than its header says")
    if pointers[0] != 1 or pointers[-1] != count + 1 or np.any(np.diff(pointers) < 0):
        raise InputError(f"the column pointers must rise from 1 to {count + 1}")
    if np.any((rows < 1) | (rows > size)):
        raise InputError(f"a row index is outside 1 to {size}")
    values = np.ones(count) if field == "P" else values.view(complex if field == "C" else float)
    structure = values, rows.astype(int) - 1, pointers.astype(int) - 1
    matrix = sparse.csc_array(structure, shape=(size, size)).tocoo()
    return entries.whole(matrix, _SYMMETRIES[symmetry]) if symmetry in _SYMMETRIES else matrix


def _numbers(lines: list[str], descriptor: str, count: int, name: str) -> Array:
    """Blanks separate them if that gives the right number, since not all writers keep widths."""
    lines = fortran.with_signed_exponents("\n".join(lines)).split("\n")
    fields, layout = " ".join(lines).split(), fortran.Format.of(descriptor)
    for repeated in (False, True):  # Nor do all keep to the number of fields in a line.
        if len(fields) != count and layout.fields:
            fields = [field for line in lines for field in layout.cut(line, repeated)]
    if len(fields) != count:
        raise InputError(f"expected {count} {name}, but found {len(fields)}; is it truncated?")
    text, number = "\n".join(fields), r"\+?\d+"
    if name == "values":
        text = fortran.as_c(text)
        # Fortran would scale a number that lacks its point or exponent, but C writers mean no such.
        mantissa = rf"(?:\d+\.{'' if layout.decimals else '?'}\d*|\.\d+)"
        number = rf"[-+]?(?:{mantissa}(?:E[-+]?\d+){'' if layout.scaled else '?'}|0\.?0*)"
    if wrong := re.search(rf"^(?!{number}$).*", text, re.MULTILINE | re.ASCII):
        raise InputError(f"{quote(wrong[0])} among the {name} does not fit the format {descriptor}")
    return np.array(text.split("\n"), float)

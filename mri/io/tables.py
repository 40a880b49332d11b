"""Numbers in rows and columns of text: a dense matrix, triplets, or Abaqus's matrix output."""

import csv
import re
from typing import Any

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.io import entries, limits
from mri.io.columns import Header
from mri.io.expressions import NUMBER
from mri.io.text import quote
from mri.linalg.rows import narrowed
from mri.parallel import Array

FORMATS = {
    "dense": "a square table",
    "triplets": "row, column and value, or for a complex matrix its two parts",
    "abaqus": "node, degree of freedom, node, degree of freedom and value",
}

_COMPLEX = re.compile(rf"(\()?[-+]?{NUMBER}(?:(?:\+?[-+]{NUMBER})?[ijIJ](?(1)\))|(?(1)(?!)))")
"""NumPy puts a complex number in brackets. A real one in them would be a spreadsheet's negative."""
_COMMENT = re.compile(
    r"(?:^|(?<=\s))(?:%|#(?!N/A|[A-Z/0]+[!?]|#+(?:[,;\t]))).*|^\*.*", re.MULTILINE
)
"""But not a spreadsheet's error, such as #DIV/0!."""
_CELL = re.compile(r"[^\s,;\"]+")
_FILLED = re.compile(r"[^\s,;\"]")
_UNLABELLED = "save it without labels for rows or columns (in pandas: header=False, index=False)"
_SPELLINGS = str.maketrans("dDiIJ", "eejjj")
_CALCULIX = (".sti", ".mas")
"""CalculiX's stiffness and mass matrices, which are the triplets of one triangle."""
_MOST_TITLES = 100
"""A header is looked for in so many lines."""


def read(text: str, variable: str | None, suffix: str, wanted: str | None, first_index: int) -> Any:
    """An array, or `entries.Listed`. Unless a format is `wanted`, only one may fit.

    `variable` names the column of values, if there is a header.
    """
    if wanted in (None, "triplets") and (table := _named(text, variable, wanted)) is not None:
        return _triplets(table, first_index, suffix)
    if variable:
        raise InputError(f"this file holds one matrix without a name; remove ':{variable}'")
    table = read_numbers(text)
    fitting = [name for name in FORMATS if _fits(table, name, first_index)]
    if suffix == ".mtx" and "abaqus" in fitting:  # Its own suffix, which no dense table has.
        wanted = wanted or "abaqus"
    if suffix in _CALCULIX and "triplets" in fitting and table.shape[1] == 3:
        wanted = wanted or "triplets"
    shape = f"{len(table)} rows of {table.shape[1]} numbers"
    if wanted and wanted not in fitting:
        raise InputError(f'it has {shape}, but format = "{wanted}" means {FORMATS[wanted]}')
    if not fitting:
        expected = "; or ".join(FORMATS.values())
        raise InputError(f"it has {shape}; expected {expected}, with whole indices; {_UNLABELLED}")
    if wanted != "dense" and _is_labelled(table):
        raise InputError(
            f"its first row or column only counts up: {_UNLABELLED}. If those are entries, move "
            'the first row of triplets to the end, or say format = "dense"'
        )
    # Four columns may also be three with a decimal comma.
    if not wanted and (len(fitting) > 1 or (fitting == ["triplets"] and table.shape[1] == 4)):
        options = " or ".join(f'format = "{name}" ({FORMATS[name]})' for name in fitting)
        raise InputError(f"its {shape} can be read in several ways; give the term {options}")
    kind = wanted or fitting[0]
    if kind == "dense":
        return table
    return _abaqus(table) if kind == "abaqus" else _triplets(table, first_index, suffix)


def _is_labelled(table: Array) -> bool:
    """Whether it is headed 0, 1, 2, …, or is triplets whose rows are numbered."""
    rows, width = table.shape
    numbered = width == 4 and rows > 4 and np.all(np.diff(table[:, 0]) == 1)
    numbered = numbered and np.any(table[:, 0] != table[:, 1]) and not np.any(table[:, 2].real % 1)
    return bool(numbered or (width > 2 and np.array_equal(table[0], np.arange(width))))


def _fits(table: Array, kind: str, first_index: int) -> bool:
    if kind == "dense":
        return len(table) == table.shape[1]
    indices = table[:, : 4 if kind == "abaqus" else 2]
    whole = np.all((indices == indices.real.round()) & (np.abs(indices) < 2**53))
    if kind == "abaqus":  # Its internal nodes have negative numbers.
        return bool(table.shape[1] == 5 and whole and indices[:, 1::2].real.min() > 0)
    least = first_index if len(table) == table.shape[1] else 0  # Else a 0 gets its own message.
    return bool(table.shape[1] in (3, 4) and whole and indices.real.min() >= least)


def _triplets(table: Array, first_index: int, suffix: str) -> entries.Listed:
    indices = table[:, :2].real.astype(np.int64) - first_index
    if indices.min() < 0:
        raise InputError("an index is 0; if they count from 0, give the term first_index = 0")
    if table[0, 0] == table[0, 1] == table[:, :2].max() and table[0, 2] == len(table) - 1 > 2:
        raise InputError(
            "its first row looks like the sizes of a Matrix Market file: add the line "
            "%%MatrixMarket matrix coordinate real general, or move that row if it is an entry"
        )
    limits.check_rows(size := int(indices.max()) + 1)
    values = table[:, 2:] @ np.array([1, 1j]) if table.shape[1] == 4 else table[:, 2]
    matrix = sparse.coo_array((values, tuple(indices.T)), shape=(size, size))
    if suffix in _CALCULIX:
        matrix = entries.whole_if_half(matrix)
    return entries.Listed(matrix.tocsr())


def _abaqus(table: Array) -> entries.Listed:
    """Abaqus lists a symmetric matrix by one triangle, and any other in full."""
    matrix, labels = entries.labelled(table[:, :4].real, table[:, 4])
    return entries.Listed(entries.whole_if_half(matrix).tocsr(), labels)


def _named(text: str, variable: str | None, wanted: str | None) -> Array | None:
    """The triplets under a header that names their columns, if there is one."""
    header, start = None, 0
    for number, raw in enumerate(text.split("\n", _MOST_TITLES)[:_MOST_TITLES], 1):
        if _FILLED.search(line := _COMMENT.sub("", raw)) and not _is_title(line):
            break
        if found := Header.of(line) or Header.of(raw):
            header, start = found, number
    if header is None:
        return None
    lines = _COMMENT.sub("", text).split("\n")
    numbers = [i for i in range(start, len(lines)) if _FILLED.search(lines[i])]
    while numbers and not re.search(r"\d", lines[numbers[0]]):  # A line of units, or a rule.
        del numbers[0]
    others = {header.names[k].lower(): [k] for k in header.others()}
    values = others.get(variable.lower(), []) if variable else header.values()
    places = [header.row, header.column, *values]
    if not numbers or (header.row < header.column and not header.fits(lines[numbers[0]], places)):
        return None  # It is a title in words.
    if wanted and not variable and places == [0, 1]:
        return None  # With that key, any two further columns are the parts of a complex value.
    if not values:
        names = [header.names[k] for k in header.others()] or ["value"]
        raise InputError(
            f"its values may be in the columns {quote(', '.join(names))}; choose one, as in "
            f"'FILE:{names[0]}'"
        )
    rows = ['"' + '";"'.join(header.select(lines[i], i + 1, places)) + '"' for i in numbers]
    table = _numbers(rows, ";", lines, numbers)
    if not _fits(table, "triplets", 0):
        row, column = header.names[header.row], header.names[header.column]
        raise InputError(f"the columns {quote(row)} and {quote(column)} must hold whole indices")
    return table


def read_numbers(text: str) -> Array:
    """The numbers, without comments, empty rows, titles and separators at the end of each row."""
    lines = _COMMENT.sub("", text).split("\n")
    numbers = [i for i, line in enumerate(lines) if _FILLED.search(line)]
    numbers = numbers[
        next((k for k, i in enumerate(numbers) if not _is_title(lines[i])), len(numbers)) :
    ]
    if not numbers:
        raise InputError(
            "unknown format: expected a first line that begins %%MatrixMarket, a table of numbers, "
            "or a Harwell-Boeing, Nastran, Abaqus, MATLAB, NumPy or PETSc binary file"
        )
    separator = next((mark for mark in ";," if mark in lines[numbers[0]]), None)
    if separator is None and "\t\t" in lines[numbers[0]].strip():
        separator = "\t"
    rows = [lines[i].rstrip(f" \t{separator or ''}") for i in numbers]
    return _numbers(rows, separator, lines, numbers)


def _numbers(rows: list[str], separator: str | None, lines: list[str], numbers: list[int]) -> Array:
    """Those in the rows, which come from the `lines` with these `numbers`."""
    try:
        return np.loadtxt(rows, float, None, separator, ndmin=2, quotechar='"')
    except ValueError:
        pass
    table: list[list[complex]] = []
    for i, row in zip(numbers, rows, strict=True):
        split = (
            next(csv.reader([row], delimiter=separator, skipinitialspace=True))
            if separator
            else row.split()
        )
        cells, place = (
            [cell.strip(' \t"') for cell in split],
            f"line {i + 1} ({quote(lines[i].strip())})",
        )
        if (wrong := next((c for c in cells if not _COMPLEX.fullmatch(c)), None)) is not None:
            hint = f"; {_UNLABELLED}" * (wrong == cells[0])
            if re.fullmatch(r"[-+\d.]+[, ][\d.,]+", wrong):
                hint = "; write a decimal point, and no thousands' separator"
            raise InputError(
                f"{place}: {quote(wrong) if wrong else 'an empty cell'} is no number{hint}"
            )
        if table and len(cells) != len(table[0]):
            raise InputError(
                f"{place}: {len(cells)} numbers, but the first row has {len(table[0])}"
            )
        table.append(
            [complex(c.strip("()").translate(_SPELLINGS).replace("+-", "-")) for c in cells]
        )
    return narrowed(np.array(table))


def _is_title(line: str) -> bool:
    """A damaged row is none, since it begins with a number or mostly consists of them."""
    cells = _CELL.findall(line)
    numbers = sum(bool(_COMPLEX.fullmatch(c)) or c.lower() in ("nan", "inf") for c in cells)
    return not re.match(r"\(?[-+.]*\d", cells[0]) and 2 * numbers < len(cells)

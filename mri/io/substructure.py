"""Abaqus's substructures: a linear *USER ELEMENT, and a *MATRIX block for each of its matrices.

A block lists its matrix column by column, down to the diagonal if it is symmetric.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from mri.errors import InputError
from mri.io import fortran
from mri.io.text import quote
from mri.parallel import Array

KEYWORD = re.compile(r"^[ \t]*\*USER ?ELEMENT\b", re.IGNORECASE | re.MULTILINE)
_NO_NUMBER = re.compile(r"^(?![-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?$).*", re.MULTILINE | re.ASCII)


def matrices(text: str) -> dict[str, Callable[[], Array]]:
    """What reads each matrix of a text that has `KEYWORD`, by its type in capitals."""
    if (elements := len(KEYWORD.findall(text))) > 1:
        raise InputError(
            f"it holds the matrices of {elements} Abaqus elements; export assembled ones with "
            "*MATRIX GENERATE and *MATRIX OUTPUT"
        )
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", text.upper())
    size, found = 0, dict[str, Callable[[], Array]]()
    for block in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        keyword, _, data = block.partition("\n")
        if KEYWORD.match(f"*{keyword}"):
            size = _unknowns(keyword, data)
        elif kind := re.match(r"MATRIX\s*,.*?\bTYPE\s*=([^,]+)", keyword):
            if (name := " ".join(kind[1].split())) in found:
                raise InputError(f"it has two matrices of type {name}")
            found[name] = partial(_matrix, data, size)
    return found


def _unknowns(keyword: str, data: str) -> int:
    """The first line lists the degrees of freedom of a node; each other, from which node on."""
    nodes = re.search(r"\bNODES\s*=\s*(\d+)", keyword)
    lines = [line.replace(",", " ").split() for line in data.split("\n") if line.strip(" \t,")]
    if not (nodes and lines and all(word.isdecimal() for line in lines for word in line)):
        raise InputError("*USER ELEMENT needs NODES, and lines with their degrees of freedom")
    starts = [1, *(int(line[0]) for line in lines[1:]), int(nodes[1]) + 1]
    freedoms = [len(lines[0]), *(len(line) - 1 for line in lines[1:])]
    return int(np.diff(starts) @ freedoms)


def _matrix(data: str, size: int) -> Array:
    cells, triangle = data.replace(",", " ").split(), size * (size + 1) // 2
    if size <= 0 or len(cells) not in (triangle, size**2):
        raise InputError(
            f"the Abaqus substructure has {size} unknowns, so a matrix needs {triangle} numbers, "
            f"or {size**2} if it is unsymmetric, but this has {len(cells)}"
        )
    numbers = fortran.as_c("\n".join(cells))
    if wrong := _NO_NUMBER.search(numbers):
        raise InputError(f"{quote(wrong[0])} is no number")
    values = np.array(numbers.split("\n"), float)
    if len(values) == size**2:
        return values.reshape(size, size).T
    matrix, lower = np.zeros((size, size)), np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = values
    return matrix

"""Read a few columns, such as loads or eigenvectors, from a file whose content tells its format."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.io import limits, matrices, matrix_market, tables, text
from mri.parallel import Array

_PARTS = re.compile(
    r"^\W*re(al)?( part)?\W+im(ag(inary)?)?( part)?\W*$", re.IGNORECASE | re.MULTILINE
)
_DECIMAL_COMMA = re.compile(r"^[ \t]*[-+]?\d+,0\d+([eE][-+]?\d+)?[ \t]*$", re.MULTILINE)


def read_array(path: Path, variable: str | None = None) -> Array:
    """Finite numbers, with two axes. Any fault is an `InputError` with the file's name."""
    with matrices.opened(path, variable) as (source, head, suffix):
        if matrix_market.BANNER.match(text.decode(head)):
            found = _matrix_market(source, variable)
        elif reader := matrices.reader_for(head, suffix):
            found = reader(source, variable)
        elif variable:
            raise InputError(f"this file holds one table without a name; remove ':{variable}'")
        else:
            found = _table(text.whole(source))
        return _checked(found)


def read_columns(path: Path, variable: str | None, rows: int) -> Array:
    """Vectors of so many entries, as columns. They may be the file's columns or its rows."""
    array = read_array(path, variable)
    if rows not in array.shape:
        shape = " × ".join(map(str, array.shape))
        raise InputError(f"{path}: it is {shape}, but a vector needs {rows} entries")
    array = array if len(array) == rows else array.T
    counts = np.arange(rows) + array[0, 0]
    if array.shape[1] > 1 and array[0, 0] in (0, 1) and np.array_equal(array[:, 0], counts):
        raise InputError(f"{path}: its first column only counts up; save it without labels")
    return array


def read_eigenpairs(path: Path, rows: int) -> tuple[Array, Array]:
    """The arrays `eigenvalues` and `eigenvectors` of a NumPy or MATLAB file."""
    with matrices.opened(path, None) as (_, head, suffix):
        if not (head.startswith((b"PK", b"MATLAB")) or suffix == ".mat"):
            raise InputError("expected a .npz or .mat file with eigenvalues and eigenvectors")
    values, vectors = (read_array(path, name) for name in ("eigenvalues", "eigenvectors"))
    if min(values.shape) > 1:
        if values.shape[0] != values.shape[1] or np.any(values != np.diag(values.diagonal())):
            raise InputError(f"{path}: eigenvalues must be a vector, or a diagonal matrix")
        values = values.diagonal()
    if not values.size and not vectors.size:
        vectors = np.zeros((rows, 0))
    if vectors.shape != (rows, values.size):
        raise InputError(
            f"{path}: eigenvectors is {vectors.shape[0]} × {vectors.shape[1]}, but must be "
            f"{rows} × {values.size}, with a column for each eigenvalue"
        )
    return values.ravel(), vectors


def _table(content: str) -> Array:
    """Two columns may also be one vector: of complex numbers, or with decimal commas."""
    if line := _DECIMAL_COMMA.search(content):
        raise InputError(f"{text.quote(line[0].strip())} has a decimal comma; write a point")
    table = tables.read_numbers(content)
    is_complex = table.shape[1] == 2 and _PARTS.search(content[:4096])
    return table @ np.array([1, 1j]) if is_complex else table


def _matrix_market(source: IO[bytes], variable: str | None) -> Any:
    if variable:
        raise InputError(f"this file holds one matrix without a name; remove ':{variable}'")
    return matrix_market.read(text.blocks(source), square=False)


def _checked(found: Any) -> Array:
    if not hasattr(found, "dtype") or found.dtype.kind not in "biufc" or found.ndim > 2:
        raise InputError("this is not a vector or a matrix of numbers")
    if sparse.issparse(found):
        limits.check_bytes(16 * int(np.prod(found.shape, dtype=float)))
        if hasattr(found, "check_format"):
            found.check_format(full_check=True)
        found = found.toarray()
    array = np.asarray(found, complex if found.dtype.kind == "c" else float)
    array = array if array.ndim == 2 else array.reshape(-1, 1)
    if len(wrong := np.argwhere(~np.isfinite(array))):
        row, column = wrong[0]
        raise InputError(
            f"entry ({row + 1}, {column + 1}), counting from 1, is {array[row, column]}"
        )
    return array

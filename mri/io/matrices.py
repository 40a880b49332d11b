"""Read one square matrix from a file of any supported format, told by its content."""

import gzip
import io
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.io import matlab, matrix_market, petsc_binary
from mri.io.text import decode, quote

_BYTES_PER_ROW = 256  # A few complex vectors: far less than any search needs.


def read_matrix(path: Path, variable: str | None = None) -> Any:
    """A finite square matrix of doubles, as a NumPy array or a SciPy CSR array.

    Parameters
    ----------
    path : Path
        A Matrix Market, MATLAB, NumPy or PETSc binary file, which may be gzipped.
    variable : str, optional
        The matrix to take from a file with several: its name, or in a PETSc file its number.

    Raises
    ------
    InputError
        With the file's name, whatever is wrong with it.
    """
    place = f"{path}:{variable}" if variable else str(path)
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            zipped = file.peek(2).startswith(b"\x1f\x8b")
            source = io.BytesIO(gzip.decompress(file.read())) if zipped else file
            return _checked(_read(source, variable, path.suffix.lower()))
    except InputError as error:
        problem = str(error)
    except MemoryError:
        problem = "the matrix that it describes does not fit in memory; is its header damaged?"
    except Exception as error:  # The libraries raise every kind of error on a damaged file.
        problem = getattr(error, "strerror", None) or f"truncated or damaged ({error})"
    raise InputError(f"{place}: {' '.join(problem.split())}")


def _read(file: IO[bytes], variable: str | None, suffix: str) -> Any:
    head = file.read(4096)
    file.seek(0)
    if head.startswith(b"\x93NUMPY"):
        return _only(variable, partial(_array, file))
    if head.startswith(b"PK"):
        with np.load(file, allow_pickle=False) as archive:
            if {"format", "shape", "data"} <= set(archive.files):
                file.seek(0)
                return _only(variable, partial(sparse.load_npz, file))
            members = {name.removesuffix(".npy"): name for name in archive.zip.namelist()}
            return _array(archive.zip.open(_choose(members, variable)))
    if petsc_binary.index_width(head):
        found = petsc_binary.read(file.read())
        return _choose({str(n): matrix for n, matrix in enumerate(found, 1)}, variable)
    if matrix_market.BANNER.match(decode(head)):
        return _only(variable, lambda: matrix_market.read(decode(file.read())))
    # Version 4 has no signature, but begins with a small integer.
    if head.startswith(b"MATLAB") or (suffix == ".mat" and 0 in head[:4]):
        with matlab.variables(file) as variables:
            return _choose(variables, variable)()
    if not head:
        raise InputError("the file is empty")
    raise InputError(
        "unknown format: expected a first line that begins %%MatrixMarket, a MATLAB file (from "
        "Octave: save -v7), a NumPy .npy or .npz file, or a PETSc binary file"
    )


def _array(file: IO[bytes]) -> Any:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    raise InputError("it holds Python objects; save a sparse matrix with scipy.sparse.save_npz")


def _only(variable: str | None, load: Callable[[], Any]) -> Any:
    if variable:
        raise InputError(f"this file holds one matrix without a name; remove ':{variable}'")
    return load()


def _choose(variables: Mapping[str, Any], variable: str | None) -> Any:
    names = list(variables)
    if variable in variables or (not variable and len(names) == 1):
        return variables[variable or names[0]]
    if not names:
        raise InputError("the file holds no matrix")
    present = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    if variable:
        raise InputError(f"there is no {quote(variable)}; the file holds {present}")
    raise InputError(f"the file holds {present}; choose one, as in 'FILE:{names[0]}'")


def _checked(matrix: Any) -> Any:
    if not hasattr(matrix, "dtype") or matrix.dtype.kind not in "biufc":
        raise InputError("this is not a matrix of numbers")
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        size = " × ".join(map(str, shape)) or "a scalar"
        raise InputError(f"the matrix must be square and not empty, but is {size}")
    if shape[0] * _BYTES_PER_ROW > _memory():
        raise InputError(f"the header claims {shape[0]} rows, too many for this machine's memory")
    dtype = complex if matrix.dtype.kind == "c" else float
    if sparse.issparse(matrix):
        # SciPy's compiled loops trust the indices.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
            if np.any(np.diff(matrix.indptr) < 0):
                raise InputError("damaged: the index pointers decrease")
        matrix = sparse.csr_array(matrix.astype(dtype))
        matrix.sum_duplicates()
        values = matrix.data
    else:
        values = matrix = np.ascontiguousarray(matrix, dtype=dtype)
    if not np.isfinite(values).all():
        entries = sparse.coo_array(matrix)
        first = np.argmin(np.isfinite(entries.data))
        row, column = entries.row[first] + 1, entries.col[first] + 1
        raise InputError(f"entry ({row}, {column}), counting from 1, is {entries.data[first]}")
    return matrix


def _memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        return 2**40

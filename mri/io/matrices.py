"""Read one square matrix from a file of any supported format, told by its content."""

import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.io import (
    foreign,
    harwell_boeing,
    limits,
    matlab,
    matrix_market,
    nastran,
    petsc_binary,
    substructure,
    tables,
    text,
)
from mri.io.entries import Listed
from mri.io.text import decode, quote


def read_matrix(
    path: Path,
    variable: str | None = None,
    table: str | None = None,
    first_index: int = 1,
    precision: str | None = None,
) -> Any:
    """A finite square matrix of doubles: a NumPy array, a SciPy CSR array, or `Listed`.

    Parameters
    ----------
    path : Path
        A file of any format in docs/files.md, which may be gzipped.
    variable : str, optional
        The matrix to take from a file with several: its name, or in a PETSc file its number.
    table : str, optional
        For a table of numbers, which of `tables.FORMATS` it is.
    first_index : int, optional
        What triplets call the first row.
    precision : str, optional
        For a PETSc file, which of `petsc_binary.SCALARS` it has.

    Raises
    ------
    InputError
        With the file's name, whatever is wrong with it.
    """
    with opened(path, variable) as (source, head, suffix):
        reader = reader_for(head, suffix, precision)
        content = "" if reader else text.whole(source)
        if not (reader or (cards := _card_reader(content))):
            found = tables.read(content, variable, suffix, table, first_index)
        elif table or first_index != 1:
            raise InputError("format and first_index are only for a table of numbers")
        elif reader:
            found = reader(source, variable)
        else:
            found = _by_name(cards(content), variable)
        if isinstance(found, Listed):
            return found._replace(matrix=_checked(found.matrix))
        return _checked(found)


@contextmanager
def opened(path: Path, variable: str | None) -> Iterator[tuple[IO[bytes], bytes, str]]:
    """The file, unzipped, with its first bytes and its suffix. Errors become `InputError`s."""
    place = f"{path}:{variable}" if variable else str(path)
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            source: Any = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
            head = source.read(4096)
            source.seek(0)
            yield source, head, Path(path.name.lower().removesuffix(".gz")).suffix
        return
    except InputError as error:
        problem = str(error)
    except MemoryError:
        problem = "the matrix that it describes does not fit in memory; is its header damaged?"
    except Exception as error:  # The libraries raise every kind of error on a damaged file.
        problem = getattr(error, "strerror", None) or f"truncated or damaged ({error})"
    raise InputError(f"{place}: {' '.join(problem.split())}")


def looks_like_matrix(head: bytes) -> bool:
    """Whether a file that begins so is in one of the formats that name themselves."""
    try:
        return bool(
            head.startswith(b"\x1f\x8b") or reader_for(head, "") or _card_reader(decode(head))
        )
    except InputError:
        return False


def reader_for(
    head: bytes, suffix: str, precision: str | None = None
) -> Callable[[IO[bytes], str | None], Any] | None:
    """That for a file that begins so; None if it can only be cards or a table of numbers."""
    if not head:
        raise InputError("the file is empty")
    if petsc_binary.index_width(head):
        return partial(_petsc, precision=precision)
    if precision:
        raise InputError("precision is only for a PETSc binary file")
    if head.startswith(b"\x93NUMPY"):
        return lambda file, variable: _only(variable, partial(_array, _expanded(file)))
    if head.startswith((b"PK\x03", b"PK\x05")):
        return _archive
    if nastran.OP4_BINARY.match(head):
        return lambda file, variable: _output4(_expanded(file).read(), variable)
    if matrix_market.BANNER.match(start := decode(head)):
        return lambda file, variable: _only(variable, lambda: matrix_market.read(text.blocks(file)))
    if harwell_boeing.HEADER.search(start):
        return lambda file, variable: _only(variable, lambda: harwell_boeing.read(text.whole(file)))
    if nastran.OP4_TEXT.match(start):
        return lambda file, variable: _output4(text.whole(file), variable)
    # Version 4 has no signature, but begins with a small integer.
    if re.match(rb"MATLAB \d\.\d MAT", head) or (
        suffix == ".mat" and head[:4].count(0) > 1 and "\0" in start
    ):
        return _matlab
    if advice := foreign.recognise(head, suffix):
        raise InputError(advice)
    if "\0" in start:
        raise InputError("unknown format: it is neither text, nor a MATLAB, NumPy or PETSc file")
    return None


def _card_reader(content: str) -> Any:
    """That for a text with a solver's input cards, which may come after any number of others."""
    if nastran.DMIG.search(content):
        return nastran.dmig
    return substructure.matrices if substructure.KEYWORD.search(content) else None


def _expanded(file: IO[bytes]) -> IO[bytes]:
    """A gzip file's content, in which readers can seek freely."""
    if not isinstance(file, gzip.GzipFile):
        return file
    content = io.BytesIO()
    while block := file.read(2**24):
        limits.check_bytes(content.tell() + len(block))
        content.write(block)
    content.seek(0)
    return content


def _archive(file: IO[bytes], variable: str | None) -> Any:
    with zipfile.ZipFile(file := _expanded(file)) as archive:
        names = archive.namelist()
        members = {name.removesuffix(".npy"): name for name in names if name.endswith(".npy")}
        if names and not members:
            raise InputError(foreign.recognise(b"PK\x03" + " ".join(names).encode(), ""))
        if {"format", "shape", "data"} <= members.keys():
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            file.seek(0)
            return _only(variable, partial(sparse.load_npz, file))
        limits.check_bytes(archive.getinfo(name := _choose(members, variable)).file_size)
        return _array(archive.open(name))


def _output4(content: bytes | str, variable: str | None) -> Any:
    with nastran.output4(content) as matrices:
        return _by_name(matrices, variable)


def _by_name(matrices: Mapping[str, Callable[[], Any]], variable: str | None) -> Any:
    """Nastran and Abaqus ignore the case of a name."""
    return _choose(matrices, variable and variable.upper())()


def _petsc(file: IO[bytes], variable: str | None, precision: str | None) -> Any:
    found = petsc_binary.read(_expanded(file).read(), precision)
    return _choose({str(n): matrix for n, matrix in enumerate(found, 1)}, variable)


def _matlab(file: IO[bytes], variable: str | None) -> Any:
    with matlab.variables(_expanded(file)) as variables:
        return _choose(variables, variable and matlab.spelled(variable, variables))()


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
    limits.check_rows(shape[0])
    dtype = complex if matrix.dtype.kind == "c" else float
    if sparse.issparse(matrix):
        # SciPy's compiled loops trust the indices.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
            if np.any(np.diff(matrix.indptr) < 0):
                raise InputError("damaged: the index pointers decrease")
        matrix = sparse.csr_array(matrix.astype(dtype, copy=False))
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

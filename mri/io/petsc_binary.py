"""PETSc's binary matrix files, from any double-precision build and without PETSc.

A file is a run of big-endian objects, and does not say how wide its numbers are. The width of the
integers shows in the first class id; that of the scalars is the one with which the objects fill
the file exactly.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mri.errors import InputError

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1


def index_width(head: bytes) -> int:
    """The bytes per integer of a PETSc file that begins so, or 0 if it is not one."""
    classes = (_MATRIX, _VECTOR, _INDEX_SET)
    return next((n for n in (4, 8) if int.from_bytes(head[:n], "big") in classes), 0)


def read(data: bytes) -> list[Any]:
    """All the matrices in the file, in order. Vectors and index sets are passed over."""
    failures = []
    for scalar in (">f8", ">c16"):
        reader = _Reader(data, scalar)
        try:
            return reader.matrices()
        except InputError as error:
            failures.append((reader.offset, str(error)))
    raise InputError(max(failures, key=lambda failure: failure[0])[1])


class _Reader:
    def __init__(self, data: bytes, scalar: str) -> None:
        self.data, self.offset = data, 0
        self.scalar, self.integer = np.dtype(scalar), np.dtype(f">i{index_width(data) or 4}")

    def matrices(self) -> list[Any]:
        found = []
        while self.offset < len(self.data):
            start = self.offset
            kind, size = self.take(self.integer, 2, "header").tolist()
            if kind == _MATRIX:
                found.append(self.matrix(size))
            elif kind in (_VECTOR, _INDEX_SET):
                self.take(self.scalar if kind == _VECTOR else self.integer, size, "vector")
            else:
                raise InputError(
                    f"byte {start}: what follows is no PETSc object; the file is truncated, "
                    "damaged or not in double precision"
                )
        return found

    def matrix(self, rows: int) -> Any:
        columns, entries = self.take(self.integer, 2, "header").tolist()
        if rows <= 0 or columns <= 0:
            raise InputError(f"byte {self.offset}: the header gives a size of {rows} × {columns}")
        if entries == _DENSE:
            return self.take(self.scalar, rows * columns, "values").reshape(rows, columns)
        start = self.offset
        lengths = self.take(self.integer, rows, "row lengths")
        if lengths.min() < 0 or lengths.sum(dtype=float) != entries:
            raise InputError(f"byte {start}: the row lengths do not add up to {entries} entries")
        start = self.offset
        indices = self.take(self.integer, entries, "column indices")
        if np.any((indices < 0) | (indices >= columns)):
            raise InputError(f"byte {start}: a column index is outside 0 to {columns - 1}")
        values = self.take(self.scalar, entries, "values")
        pointers = np.append(0, np.cumsum(lengths))
        return sparse.csr_array((values, indices, pointers), shape=(rows, columns))

    def take(self, dtype: np.dtype[Any], count: int, what: str) -> Any:
        left = len(self.data) - self.offset
        if not 0 <= count * dtype.itemsize <= left:
            raise InputError(
                f"byte {self.offset}: expected {count} numbers ({what}), but {left} bytes are "
                "left; the file is truncated or its header is damaged"
            )
        array = np.frombuffer(self.data, dtype, count, self.offset)
        self.offset += array.nbytes
        return array.astype(dtype.newbyteorder("="))

"""PETSc's binary matrix files, in single or double precision and without PETSc.

A file is a run of big-endian objects, and does not say how wide its numbers are. The width of the
integers shows in the first class id; that of the scalars is the one with which the objects fill
the file exactly. That leaves the precision open, since a complex single is as wide as a real
double. It is double unless the user says otherwise, or the values cast doubt on it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mri.errors import InputError
from mri.parallel import Array

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1
SCALARS = {"double": (">f8", ">c16"), "single": (">f4", ">c8")}
_SAMPLE = 200
"""So many distinct values are enough to judge."""
_NO_CHANCE = 12
"""Of random doubles, so many have tame imaginary parts as singles less than once in 1,000 times."""


def index_width(head: bytes) -> int:
    """The bytes per integer of a PETSc file that begins so, or 0 if it is not one."""
    classes = (_MATRIX, _VECTOR, _INDEX_SET)
    return next((n for n in (4, 8) if int.from_bytes(head[:n], "big") in classes), 0)


def read(data: bytes, precision: str | None = None) -> list[Any]:
    """All the matrices in the file, in order. Vectors and index sets are passed over."""
    failures = []
    for scalar in SCALARS[precision or "double"]:
        reader = _Reader(data, scalar)
        try:
            found = reader.matrices()
        except InputError as error:
            failures.append((reader.offset, str(error)))
            continue
        if not precision and scalar == ">f8" and found:
            _require_doubles(np.concatenate([_values(matrix) for matrix in found]))
        return found
    hint = "" if precision else '; if PETSc was built for it, give the term precision = "single"'
    raise InputError(max(failures, key=lambda failure: failure[0])[1] + hint)


def _values(matrix: Any) -> Array:
    return matrix.data if sparse.issparse(matrix) else matrix.ravel()


@np.errstate(all="ignore")
def _require_doubles(values: Array) -> None:
    """Refuse values that make as much sense as complex singles. The thresholds are empirical.

    As a single, the second half of a double is zero or has a wild exponent. Where it is zero, the
    reading that was meant is as a rule the one with fewer decimal digits.
    """
    doubles = values[values != 0]
    singles = doubles.astype(">f8").view(">c8").astype(np.complex64)
    if not len(singles) or not np.isfinite(singles).all():
        return
    imaginary, scale = np.abs(singles.imag[singles.imag != 0]), np.abs(singles.real).max()
    if np.any(imaginary < 1e-30) or np.any(imaginary > (1e4 * scale or np.inf)):
        return
    # Doubles that differ by rounding have one first half, and count once.
    sample = np.unique(singles.real[: 1000 * _SAMPLE], return_index=True)[1][:_SAMPLE]
    doubles, singles = doubles[sample], singles[sample]
    parts = singles.view(np.float32)
    (double_ratios, double_digits), (single_ratios, single_digits) = map(_digits, (doubles, parts))
    if (
        np.any(np.abs(doubles) < np.finfo(float).tiny)
        or np.count_nonzero(singles.imag) >= _NO_CHANCE
        or (single_digits < 0.75 * double_digits and single_ratios <= double_ratios)
    ):
        raise InputError(
            f"a PETSc file does not state its precision, and an entry of this one is {doubles[-1]} "
            f"as a real double or {singles[-1]:.7g} as a complex single; give the term "
            'precision = "double" or "single"'
        )


def _digits(values: Array) -> tuple[int, int]:
    """The significant digits of all values: in units of the least if that saves any, and as is."""
    values = np.abs(values[values != 0])
    ratios, plain = (
        sum(len(np.format_float_scientific(x).partition("e")[0]) - 1 for x in spelled)
        for spelled in (values / values.min(), values)
    )
    return min(ratios, plain), plain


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
                    f"byte {start}: what follows is no PETSc object; the file is truncated or "
                    "damaged"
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

"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 through h5py."""

import io
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from mri.errors import InputError

Variables = dict[str, Callable[[], Any]]
"""The names in a file, each with a function that loads it. A struct's field is `name.field`."""

_V5_LIMIT = 2**31 - 2**10  # Bytes in one variable.

# The codes of data types and array classes, from MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _PLAIN_CLASSES = 5, range(4, 16)
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_PLAIN_TYPES = {*_NUMBER_TYPES, 16, 17, 18}  # The last are for text.
_Element = tuple[int, int, int]


@contextmanager
def variables(file: IO[bytes]) -> Iterator[Variables]:
    """The variables of an open file."""
    version = scipy.io.matlab.matfile_version(file)[0]
    if version == 1:
        _check_tags(file, *_top_level(file))
    if version < 2:
        yield _classic(file, version)
        return
    try:
        import h5py
    except ImportError:
        raise InputError("a MATLAB 7.3 file needs h5py: pip install h5py") from None
    with h5py.File(file, "r") as root:
        found: Variables = {}
        for name, node in root.items():
            if name.startswith("#"):
                continue
            if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
                found |= {f"{name}.{field}": partial(_node, item) for field, item in node.items()}
            else:
                found[name] = partial(_node, node)
        yield found


def _top_level(file: IO[bytes]) -> tuple[str, list[_Element]]:
    """The byte order of a version 5 file, and its variables."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    return order, list(_elements(file, order, 128, file.seek(0, os.SEEK_END)))


def _elements(file: IO[bytes], order: str, start: int, end: int) -> Iterator[_Element]:
    """The type, start and end of each data element in a stretch of a version 5 file."""
    while start + 8 <= end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # A small element is packed into its tag.
            yield kind & 0xFFFF, start + 4, start + 4 + min(kind >> 16, 4)
            start += 8
            continue
        if start + 8 + size > end:
            raise InputError(f"byte {start}: the file is truncated or damaged")
        yield kind, start + 8, start + 8 + size
        start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_tags(file: IO[bytes], order: str, elements: list[_Element]) -> None:
    """Refuse damage on which SciPy's reader would crash. Compressed data has its checksum."""
    for kind, start, end in elements:
        if kind != _MATRIX or start == end:
            continue
        parts = list(_elements(file, order, start, end))
        file.seek(start + 8)
        (flags,) = struct.unpack(f"{order}I", file.read(4))
        if (array_class := flags & 0xFF) not in _PLAIN_CLASSES:
            _check_tags(file, order, parts)
            continue
        # Flags, sizes, name and values; a sparse matrix has two more, and a complex one another.
        count = 4 + 2 * (array_class == _SPARSE) + bool(flags & 0x800)
        if len(parts) < count or any(part[0] not in _PLAIN_TYPES for part in parts[:count]):
            raise InputError(f"byte {start - 8}: the variable that begins here is damaged")


def _classic(file: IO[bytes], version: int) -> Variables:
    def load(name: str) -> Any:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    def exact(name: str, record: Any = None, field: int | None = None) -> Any:
        value = load(name) if field is None else record[record.dtype.names[field]].item()
        # SciPy rounds to single precision if the real part is stored in four bytes, even as int32.
        if version == 1 and isinstance(value, np.ndarray) and value.dtype == np.complex64:
            return _complex_values(file, name, field).reshape(value.shape, order="F")
        return value

    try:
        may_be_struct = {name: kind == "struct" for name, _, kind in scipy.io.whosmat(file)}
    except TypeError:  # SciPy cannot list a file with a string or a table in it, but can load it.
        may_be_struct = {name: type(v) is np.ndarray for name, v in scipy.io.loadmat(file).items()}
    found: Variables = {}
    for name, look_inside in may_be_struct.items():
        record = load(name) if look_inside and not name.startswith("__") else None
        if record is not None and record.size == 1 and record.dtype.names:
            for index, field in enumerate(record.dtype.names):
                found[f"{name}.{field}"] = partial(exact, name, record, index)
        elif not name.startswith("__"):
            found[name] = partial(exact, name)
    return found


def _complex_values(file: IO[bytes], name: str, field: int | None) -> Any:
    """The entries of a full complex array in a version 5 file, or of a struct's nth field."""
    order, elements = _top_level(file)
    for element in elements:
        source = file
        if element[0] == _COMPRESSED:
            source = io.BytesIO(zlib.decompressobj().decompress(_content(file, element)))
            element = next(_elements(source, order, 0, source.seek(0, os.SEEK_END)))
        # Flags, sizes and name come first. A struct then has two parts with its fields' names.
        parts = list(_elements(source, order, *element[1:]))
        if len(parts) > 3 and _content(source, parts[2]) == name.encode("latin1"):
            if field is not None:
                parts = list(_elements(source, order, *parts[5 + field][1:]))
            real, imag = (
                np.frombuffer(_content(source, part), order + _NUMBER_TYPES[part[0]]).astype(float)
                for part in parts[3:5]
            )
            return real + 1j * imag
    raise InputError("the variable is damaged")


def _content(file: IO[bytes], element: _Element) -> bytes:
    _, start, end = element
    file.seek(start)
    return file.read(end - start)


def _node(node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        pointers = node["jc"][()].ravel().astype(np.int64)
        shape = (int(node.attrs["MATLAB_sparse"]), len(pointers) - 1)
        if "data" not in node and not pointers.any():  # MATLAB stores no entries of a zero matrix.
            return sparse.csc_array(shape)
        rows = node["ir"][()].ravel().astype(np.int64)
        return sparse.csc_array((_numbers(node["data"]).ravel(), rows, pointers), shape=shape)
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
    if not kind.startswith(("double", "single", "int", "uint", "logical")):
        raise InputError(f"this is a MATLAB {kind}, not a matrix of numbers")
    # MATLAB stores by columns, and the size of an empty matrix in place of its entries.
    return np.empty((0, 0)) if node.attrs.get("MATLAB_empty") else _numbers(node).T


def _numbers(dataset: Any) -> Any:
    array = dataset[()]
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def write_eigenpairs(saved: Path, path: Path) -> bool:
    """Copy the eigenpairs of a saved result into a MATLAB file, if they fit in one."""
    with np.load(saved) as result:
        values, vectors = result["eigenvalues"], result["eigenvectors"]
    if vectors.nbytes > _V5_LIMIT:
        return False
    content = {"format_version": 1, "eigenvalues": values[:, None], "eigenvectors": vectors}
    scipy.io.savemat(path, content)
    return True

"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 through h5py."""

import io
import os
import re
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
"""The names in a file, each with a function that loads it. They go into cells and structs, as
`c{1}`, `s.fe.K` and `a(2).K` do."""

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
            if not name.startswith("#"):
                found |= _nodes(name, node)
        yield found


def spelled(name: str, known: Variables) -> str:
    """The name as it is known, if it only has needless indices, as in c{1, 2} or s(1).K."""
    name = name.replace(" ", "")
    linear = re.sub(r"(?<=[({])1,|,1(?=[)}])", "", name)
    return next(
        (n for n in (linear, linear.replace("(1)", "")) if n in known and name not in known), name
    )


def _indices(shape: tuple[int, ...]) -> list[str]:
    """MATLAB's for each element, by columns."""
    if sum(n > 1 for n in shape) < 2:
        return [str(i + 1) for i in range(int(np.prod(shape)))]
    return [",".join(str(i + 1) for i in index[::-1]) for index in np.ndindex(shape[::-1])]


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

    def exact(name: str, path: tuple[int, ...] = (), value: Any = None) -> Any:
        value = value if path else load(name)
        # SciPy rounds to single precision if the real part is stored in four bytes, even as int32.
        if version == 1 and isinstance(value, np.ndarray) and value.dtype == np.complex64:
            return _complex_values(file, name, path).reshape(value.shape, order="F")
        return value

    def members(name: str, label: str, path: tuple[int, ...], value: Any) -> Variables:
        """Flags, sizes and name are an array's first parts. A struct then names its fields."""
        if type(value) is not np.ndarray or value.dtype.kind not in "OV":
            return {label: partial(exact, name, path, value)}
        found: Variables = {}
        fields = value.dtype.names or ()
        for k, (index, item) in enumerate(
            zip(_indices(value.shape), value.ravel("F"), strict=True)
        ):
            if not fields:
                found |= members(name, f"{label}{{{index}}}", (*path, 3 + k), item)
            record = label if value.size == 1 else f"{label}({index})"
            for j, field in enumerate(fields, 5 + k * len(fields)):
                found |= members(name, f"{record}.{field}", (*path, j), item[field])
        return found

    try:
        nested = {name: kind in ("struct", "cell") for name, _, kind in scipy.io.whosmat(file)}
    except TypeError:  # SciPy cannot list a file with a string or a table in it, but can load it.
        nested = {name: type(v) is np.ndarray for name, v in scipy.io.loadmat(file).items()}
    found: Variables = {}
    for name, look_inside in nested.items():
        if not name.startswith("__"):
            found |= (
                members(name, name, (), load(name)) if look_inside else {name: partial(exact, name)}
            )
    return found


def _complex_values(file: IO[bytes], name: str, path: tuple[int, ...]) -> Any:
    """The entries of a full complex array in a version 5 file; `path` leads through its parts."""
    order, elements = _top_level(file)
    for element in elements:
        source = file
        if element[0] == _COMPRESSED:
            source = io.BytesIO(zlib.decompressobj().decompress(_content(file, element)))
            element = next(_elements(source, order, 0, source.seek(0, os.SEEK_END)))
        parts = list(_elements(source, order, *element[1:]))
        if len(parts) > 3 and _content(source, parts[2]) == name.encode("latin1"):
            for step in path:
                parts = list(_elements(source, order, *parts[step][1:]))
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


def _nodes(label: str, node: Any) -> Variables:
    """Of a version 7.3 file, where cells and the fields of a struct array hold references."""

    def referred(dataset: Any) -> Iterator[tuple[str, Any]]:
        targets = (dataset.file[reference] for reference in dataset[()].ravel())
        return zip(_indices(dataset.shape[::-1]), targets, strict=True)

    def holds_references(node: Any) -> bool:
        return hasattr(node, "dtype") and node.dtype.kind == "O"

    children = []
    if holds_references(node):
        children = [(f"{label}{{{index}}}", item) for index, item in referred(node)]
    elif hasattr(node, "dtype") or "MATLAB_sparse" in node.attrs:
        return {label: partial(_node, node)}
    for field, item in node.items() if hasattr(node, "items") else []:
        if holds_references(item) and "MATLAB_class" not in item.attrs:
            children += [(f"{label}({index}).{field}", one) for index, one in referred(item)]
        else:
            children.append((f"{label}.{field}", item))
    return {name: load for child in children for name, load in _nodes(*child).items()}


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

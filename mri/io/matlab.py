"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 through h5py."""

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


@contextmanager
def variables(file: IO[bytes]) -> Iterator[Variables]:
    """The variables of an open file."""
    if scipy.io.matlab.matfile_version(file)[0] < 2:
        yield _classic(file)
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


def _classic(file: IO[bytes]) -> Variables:
    def load(name: str) -> Any:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    found: Variables = {}
    for name, shape, kind in scipy.io.whosmat(file):
        if kind == "struct" and shape == (1, 1):
            struct = load(name)
            for field in struct.dtype.names or ():
                found[f"{name}.{field}"] = struct[field].item
        elif not name.startswith("__"):
            found[name] = partial(load, name)
    return found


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

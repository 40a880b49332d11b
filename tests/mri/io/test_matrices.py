"""NumPy and MATLAB files, and the checks that all formats share."""

import gzip
import struct
import sys
import uuid
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from mri import InputError
from mri.io.matrices import read_matrix

REAL = np.array([[1.0, 0, 2], [0, 0, 0], [-3, 4, 5]])
MATRICES = {
    "dense": REAL,
    "complex": REAL * (1 + 2j),
    "integer": REAL.astype(np.int8),
    "single": REAL.astype(np.float32),
    "sparse": sparse.csc_array(REAL),
    "sparse_complex": sparse.csc_array(REAL * (1 + 2j)),
    "zero": sparse.csc_array((3, 3)),
}


def check(found, expected):
    assert found.dtype in (float, complex) and sparse.issparse(found) == sparse.issparse(expected)
    assert found.shape == expected.shape and abs(found - expected).max() == 0


def save_73(path, variables):
    """Write the layout that MATLAB's `save -v7.3` has."""
    h5py = pytest.importorskip("h5py")

    def numbers(a):
        return np.rec.fromarrays([a.real, a.imag], names="real,imag") if a.dtype.kind == "c" else a

    def add(group, name, a):
        if isinstance(a, dict):
            node, kind = group.create_group(name), "struct"
            for field, value in a.items():
                add(node, field, value)
        elif isinstance(a, np.ndarray) and a.dtype.kind in "OV":
            store, fields = group.file.require_group("#refs#"), a.dtype.names
            node, kind = (
                group.create_group(name) if fields else None,
                "struct" if fields else "cell",
            )
            for field in fields or [None]:
                items = (a[field] if field else a).T
                links = np.reshape(
                    [add(store, uuid.uuid4().hex, x).ref for x in items.flat], items.shape
                )
                dataset = (node or group).create_dataset(
                    field or name, data=links, dtype=h5py.ref_dtype
                )
            node = node or dataset
        elif isinstance(a, str):
            node, kind = group.create_dataset(name, data=[[ord(a)]], dtype="u2"), "char"
        elif sparse.issparse(a):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(a.shape[0])
            node["jc"] = a.indptr.astype("u8")
            if a.nnz:
                node["ir"], node["data"] = a.indices.astype("u8"), numbers(a.data)
        else:
            node, kind = group.create_dataset(name, data=numbers(a.T)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_7, save_73])
def test_matlab(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path, {**MATRICES, "Problem": {"A": MATRICES["sparse"], "title": "x"}})
    for name, matrix in MATRICES.items():
        check(read_matrix(path, name), matrix)
    check(read_matrix(path, "Problem.A"), MATRICES["sparse"])
    with pytest.raises(InputError, match="not a matrix of numbers"):
        read_matrix(path, "Problem.title")
    with pytest.raises(InputError, match=r"a\.mat:K: there is no 'K'; the file holds .*sparse"):
        read_matrix(path, "K")
    with pytest.raises(InputError, match="choose one"):
        read_matrix(path)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_7, save_73])
def test_matlab_cells_and_nested_structs(tmp_path, save):
    row, grid, records = (
        np.empty((1, 2), object),
        np.empty((2, 3), object),
        np.empty((1, 2), [("K", "O")]),
    )
    single = (REAL * (1 + 2j)).astype(np.complex64)
    row[0, 0], row[0, 1], records["K"][0, 0], records["K"][0, 1] = REAL, single, 5 * REAL, single
    for i, j in np.ndindex(grid.shape):
        grid[i, j] = (10 * i + j) * REAL
    save(
        tmp_path / "a.mat", {"c": row, "g": grid, "a": records, "s": {"fe": {"K": REAL, "c": row}}}
    )
    for name, matrix in {
        **{"c{1}": REAL, "c{1, 2}": single, "g{2,1}": 10 * REAL, "g{1,3}": 2 * REAL},
        **{"a(1).K": 5 * REAL, "a(2).K": single, "s(1).fe.K": REAL, "s.fe.c{2}": single},
    }.items():
        check(read_matrix(tmp_path / "a.mat", name), matrix)
    with pytest.raises(InputError, match=r"no 'c\{3\}'; the file holds .*c\{1\}, c\{2\}"):
        read_matrix(tmp_path / "a.mat", "c{3}")


@pytest.mark.parametrize("size", [1, 2])  # One short number is packed into its tag.
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("code", "storage"), [(2, "u1"), (3, "i2"), (5, "i4"), (6, "u4"), (7, "f4")]
)
def test_matlab_stores_a_whole_real_part_in_fewer_bytes(tmp_path, size, order, code, storage):
    def element(code, data):
        if 0 < len(data) <= 4:
            return struct.pack(f"{order}I4s", len(data) << 16 | code, data)
        return struct.pack(f"{order}II", code, len(data)) + data + bytes(-len(data) % 8)

    def numbers(code, dtype, values):
        return element(code, np.array(values, order + dtype).tobytes("F"))

    def array(name, flags, size, content):
        head = numbers(6, "u4", [flags, 0]) + numbers(5, "i4", [size, size]) + element(1, name)
        return element(14, head + content)

    # Single precision holds neither the first integer nor the imaginary parts.
    real = np.array([[2**24 + 1, 2], [3, 4]])[:size, :size].astype(storage)
    imag, complex_double = np.pi * np.array([[1, 2], [5, 7]])[:size, :size], 0x806
    parts = numbers(code, storage, real) + numbers(9, "f8", imag)
    fields = numbers(5, "i4", [2]) + element(1, b"a\0b\0")
    fields += array(b"", 6, 1, numbers(9, "f8", [0])) + array(b"", complex_double, size, parts)
    zipped = zlib.compress(array(b"model", 2, 1, fields))
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 5.0 MAT-file".ljust(124)
        + struct.pack(f"{order}HH", 0x100, 0x4D49)
        + struct.pack(f"{order}II", 15, len(zipped))
        + zipped
        + array(b"K", complex_double, size, parts)
    )
    for name in ("K", "model.b"):
        check(read_matrix(tmp_path / "a.mat", name), real + 1j * imag)


def test_matlab_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": MATRICES["sparse"]}, format="4")
    check(read_matrix(tmp_path / "a.mat"), MATRICES["sparse"])


def written_by_matlab(name):
    path = Path(scipy.io.__file__).parent / "matlab/tests/data" / name
    if not path.exists():
        pytest.skip(f"this SciPy came without {name}")
    return path


def test_a_workspace_with_matlab_objects_in_it(tmp_path):
    objects = written_by_matlab("testmatlabstring_7_WIN64.mat").read_bytes()
    scipy.io.savemat(tmp_path / "a.mat", {"K": REAL})
    (tmp_path / "a.mat").write_bytes(objects + (tmp_path / "a.mat").read_bytes()[128:])
    check(read_matrix(tmp_path / "a.mat", "K"), REAL)


def test_a_7_3_file_that_matlab_wrote():
    pytest.importorskip("h5py")
    path = written_by_matlab("testhdf5_7.4_GLNX86.mat")
    with pytest.raises(InputError, match="but is 1 × 9"):  # In MATLAB it is a row.
        read_matrix(path, "testdouble")


def test_matlab_7_3_without_h5py_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        read_matrix(tmp_path / "a.mat")


@pytest.mark.parametrize("name", MATRICES)
def test_numpy(tmp_path, name):
    matrix = MATRICES[name]
    if sparse.issparse(matrix):
        for layout in ["csr", "csc", "coo", "dia", "bsr"]:
            sparse.save_npz(tmp_path / "a.npz", matrix.asformat(layout))
            check(read_matrix(tmp_path / "a.npz"), matrix)
    else:
        np.save(tmp_path / "a.npy", np.asfortranarray(matrix))
        check(read_matrix(tmp_path / "a.npy"), matrix)
        np.savez_compressed(tmp_path / "a.npz", K=matrix, M=2 * matrix)
        check(read_matrix(tmp_path / "a.npz", "M"), 2 * matrix)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_nothing_is_unpickled(tmp_path, save, name):
    save(tmp_path / name, np.array([[Trap(tmp_path / "sprung")]]))
    with pytest.raises(InputError, match="Python objects"):
        read_matrix(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.npz", np.savez),
        ("b.npz", lambda path, a: sparse.save_npz(path, sparse.csr_array(a))),
        ("a.mat", lambda path, a: scipy.io.savemat(path, {"A": a})),
        ("b.mat", lambda path, a: save_7(path, {"A": sparse.csc_array(a)})),
        ("c.mat", lambda path, a: save_73(path, {"A": a})),
        ("a.mtx", scipy.io.mmwrite),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated_files_are_refused(tmp_path, name, save, pack):
    path = tmp_path / name
    save(path, REAL)
    data = pack(path.read_bytes())
    path.write_bytes(data)
    assert abs(read_matrix(path) - REAL).max() == 0
    for length in np.linspace(0, len(data) - 8, 20, dtype=int):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=name):
            read_matrix(path)


def test_a_damaged_matlab_file_does_not_crash_the_process(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": REAL, "B": REAL})
    data = path.read_bytes()
    # An unknown type for the values, and a complex flag with no imaginary part.
    for byte, value in [(176, 200), (145, 8)]:
        path.write_bytes(data[:byte] + bytes([value]) + data[byte + 1 :])
        with pytest.raises(InputError, match="byte 128: the variable that begins here is damaged"):
            read_matrix(path, "A")


def test_absurd_sizes_and_indices_are_refused(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**8)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="does not fit in memory"):
        read_matrix(tmp_path / "a.npy")
    parts = {"format": "csc", "shape": (2, 2), "data": [1.0], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "a.npz", indices=[10**9], **parts)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 3)), "is 2 × 3"),
        (np.ones((2, 2, 2)), "is 2 × 2 × 2"),
        (np.ones((0, 0)), "not empty"),
        (np.array([["1"]]), "not a matrix of numbers"),
        (np.array([[1, 0], [np.nan, 1]]), r"entry \(2, 1\), counting from 1, is nan"),
    ],
)
def test_only_finite_square_matrices_pass(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "a.npy")

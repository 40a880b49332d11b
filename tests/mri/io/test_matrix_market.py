import gzip
import re

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from mri import InputError
from mri.io.matrices import read_matrix

CLEAN = """%%MatrixMarket matrix coordinate real general
% Größe
2 2 3
1 1 1.5e3
2 1 -2.5e-01
2 2 4
"""
VALUES = [[1500, 0], [-0.25, 4]]


def read(tmp_path, content):
    path = tmp_path / "a.mtx"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return sparse.csr_array(read_matrix(path)).toarray()


@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_kind_that_scipy_writes(tmp_path, layout, imaginary, symmetry):
    a, b = np.random.default_rng(0).normal(size=(2, 4, 4))
    a = a + imaginary * b
    a += {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.conj().T}[symmetry]
    scipy.io.mmwrite(tmp_path / "b.mtx", layout(a), symmetry=symmetry, precision=17)
    np.testing.assert_array_equal(read(tmp_path, (tmp_path / "b.mtx").read_bytes()), a)


@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize("dtype", [np.int64, np.uint32, np.uint64, np.float32])
def test_every_type_of_number_that_scipy_writes(tmp_path, layout, dtype):
    a = np.array([[1, 2], [0, 3]], dtype)
    scipy.io.mmwrite(tmp_path / "b.mtx", layout(a))
    np.testing.assert_array_equal(read(tmp_path, (tmp_path / "b.mtx").read_bytes()), a)


SPELLINGS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "leading spaces": "  " + CLEAN.replace("\n", " \n \t"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no last newline": CLEAN.strip(),
    "upper case": CLEAN.upper(),
    "fortran": CLEAN.replace("1.5e3", "+0.15D+04").replace("2.5e-01", ".25d0"),
    "25 digits": CLEAN.replace("1.5e3", "1500.000000000000000000001"),
    "comments": CLEAN.replace("e3\n", "e3 % first\n% more\n"),
    "repeated entry": CLEAN.replace("2 2 4", "2 2 1.0\n2 2 3.0").replace("2 2 3\n", "2 2 4\n"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_same_matrix(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, SPELLINGS[name]), VALUES)


@pytest.mark.parametrize(
    ("rest", "values"),
    [
        ("integer general\n1 1 1\n1 1 1" + "0" * 24, [[1e24]]),
        ("unsigned-integer general\n1 1 1\n1 1 18446744073709551615", [[2.0**64]]),
        ("pattern symmetric\n2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("real symmetric\n2 2 1\n1 2 3", [[0, 3], [3, 0]]),
        ("real general\n2 2 0", [[0, 0], [0, 0]]),
        ("real general\n1 1 1\n1 1 1e-400", [[0]]),
    ],
)
def test_unusual_matrices(tmp_path, rest, values):
    np.testing.assert_array_equal(
        read(tmp_path, "%%MatrixMarket matrix coordinate " + rest), values
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5e3", "1,5", "line 4 ('1 1 1,5'): expected a row, a column, a finite value"),
        ("1.5e3", "1.5 3", "line 4"),
        ("1.5e3", "1.5e", "line 4"),
        ("1.5e3", "0.15-100", "line 4"),
        ("1.5e3", "nan", "line 4"),
        ("1.5e3", "1e999", "entry (1, 1), counting from 1, is inf"),
        ("2 1 -", "\n\n0 1 -", "line 7 ('0 1 -2.5e-01')"),
        ("2 1 -", "2 3 -", "line 5"),
        ("2 1 -", "2 99999999999 -", "line 5"),
        ("2 2 4\n", "", "promises 3 entries, but the file has 2; it may be truncated"),
        ("2 2 3", "2 2 2", "promises 2 entries, but the file has 3"),
        ("2 2 3", "2 2 99999999999999", "line 3"),
        ("2 2 3", "999999999999 999999999999 3", "claims 999999999999 rows"),
        ("2 2 3", f"{10**25} {10**25} 3", "line 3"),
        ("2 2 3", "2 3 3", "must be square"),
        ("real", "complex", "an imaginary part"),
        ("real", "reel", "the header must be"),
        ("general\n% Größe\n2 2 3", "symmetric\n2 2 4\n1 2 1", "entries (2, 1) and (1, 2)"),
        ("%%MatrixMarket", "", "looks like the sizes"),
    ],
)
def test_errors_give_file_and_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=r"a\.mtx: .*" + re.escape(message)):
        read(tmp_path, CLEAN.replace(old, new))

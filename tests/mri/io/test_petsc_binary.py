import numpy as np
import pytest
from scipy import sparse

from mri import InputError
from mri.io.matrices import read_matrix
from tests.support import needs_dolfinx, python

REAL = np.array([[1.0, 0, 2], [0, 0, 0], [-3, 4, 5]])
COMPLEX = REAL * (1 - 2j)


def encode(a, width=4, dense=False):
    integer, scalar = f">i{width}", a.dtype.newbyteorder(">")
    if dense:
        return np.array([1211216, *a.shape, -1], integer).tobytes() + a.astype(scalar).tobytes()
    a = sparse.csr_array(a)
    integers = np.array([1211216, *a.shape, a.nnz, *np.diff(a.indptr), *a.indices], integer)
    return integers.tobytes() + a.data.astype(scalar).tobytes()


def read(tmp_path, data, variable=None, **options):
    (tmp_path / "a.dat").write_bytes(data)
    return sparse.csr_array(read_matrix(tmp_path / "a.dat", variable, **options)).toarray()


@pytest.mark.parametrize("a", [REAL, COMPLEX, 0 * REAL])
@pytest.mark.parametrize("width", [4, 8])
@pytest.mark.parametrize("dense", [False, True])
def test_files_of_every_build(tmp_path, a, width, dense):
    np.testing.assert_array_equal(read(tmp_path, encode(a, width, dense)), a)


RANDOM = np.random.default_rng(0).standard_normal((6, 6))
CHAIN = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "a",
    [
        *(np.complex64(a) for a in (np.diag([4, 6, 9]), np.eye(2), CHAIN, CHAIN / 3, 1j * CHAIN)),
        *(np.complex64(a) for a in (COMPLEX, RANDOM, RANDOM + 1e-3j * RANDOM.T)),
        np.float32(RANDOM),
    ],
)
def test_singles_are_refused_until_the_precision_is_given(tmp_path, a, dense):
    with pytest.raises(InputError, match=r'give the term precision = .*"single"'):
        read(tmp_path, encode(a, dense=dense))
    np.testing.assert_array_equal(read(tmp_path, encode(a, dense=dense), precision="single"), a)


def test_usual_doubles_need_no_precision(tmp_path):
    scales = [1, 64, 4096, 1 / 64, 100, 1e6, 2.1e11, 0.1, 0.3, 1 / 6, np.pi, 101**2]
    for a in [np.eye(3), np.float32(RANDOM), RANDOM, *(scale * CHAIN for scale in scales)]:
        np.testing.assert_array_equal(read(tmp_path, encode(np.float64(a))), a)
    doubtful = np.diag([512.0, 8192, 262144])
    np.testing.assert_array_equal(read(tmp_path, encode(doubtful), precision="double"), doubtful)


@needs_dolfinx
def test_a_file_that_petsc_wrote_with_several_objects(tmp_path):
    code = f"""
from mpi4py import MPI
from petsc4py import PETSc
import numpy as np
a = np.array({REAL.tolist()}, dtype=PETSc.ScalarType)
dense = PETSc.Mat().createDense(3, array=np.asfortranarray(a))
viewer = PETSc.Viewer().createBinary("a.dat", "w")
dense.convert("aij", PETSc.Mat()).view(viewer)
dense.createVecLeft().view(viewer)
dense.scale(2)
viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
dense.view(viewer)
viewer.destroy()
"""
    assert python("-c", code, cwd=tmp_path).returncode == 0
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.dat", "1").toarray(), REAL)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.dat", "2"), 2 * REAL)
    with pytest.raises(InputError, match="holds 1, 2; choose one"):
        read_matrix(tmp_path / "a.dat")


@pytest.mark.parametrize("width", [4, 8])
def test_every_truncation_is_refused(tmp_path, width):
    data = encode(REAL, width)
    for length in range(width, len(data)):
        with pytest.raises(InputError, match=r"a\.dat: byte \d+: .*truncated"):
            read(tmp_path, data[:length])


def test_fuzz_gives_matrices_or_clear_errors(tmp_path):
    rng = np.random.default_rng(0)
    extremes = [0, -1, 1, 4, 2**31 - 1, -(2**31), 1211214, 1211216]
    accepted = refused = 0
    for _ in range(1000):
        width = rng.choice([4, 8])
        data = bytearray(encode([REAL, COMPLEX][rng.integers(2)], width, rng.random() < 0.3))
        for _ in range(rng.integers(1, 4)):
            at = 4 * rng.integers(len(data) // 4)
            word = int(rng.choice(extremes)).to_bytes(4, "big", signed=True)
            data[at : at + 4] = [word, word, rng.bytes(4), b"", word * 2][rng.integers(5)]
        try:
            matrix = read(tmp_path, data)
        except InputError as error:
            # "damaged (...)" would be an exception that the reader did not foresee.
            assert "\n" not in str(error) and "damaged (" not in str(error)
            refused += 1
        else:
            assert matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
            accepted += 1
    assert accepted > 50 and refused > 50

"""A low-rank term gives what the same matrix gives when it is multiplied out."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mri

REGION = mri.Rectangle(-0.003 - 0.003j, 0.0035 + 0.003j)


def parts(size, rank=2):
    rng = np.random.default_rng(size)
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    U, V = (rng.normal(size=(size, rank)) + 1j * rng.normal(size=(size, rank)) for _ in "UV")
    return K * (size / 450) ** 2, 1e-4 * U, V


@pytest.mark.parametrize("method", ["auto", "interpolation"])
@pytest.mark.parametrize("size", [30, 450])
def test_everything_in_the_result_is_that_of_the_whole_matrix(size, method):
    K, U, V = parts(size)
    problem = mri.Polynomial([K + mri.LowRank(U, V), -sp.eye_array(size)])
    result = mri.solve(problem, REGION, left=True, method=method)
    whole = K + U @ V.conj().T
    values, left, right = la.eig(whole, left=True)
    inside = np.flatnonzero(REGION.contains(values))
    inside = inside[np.argsort(values[inside].real)]
    assert len(inside) > 4
    assert (result.completeness != "incomplete", result.unknowns) == (True, size)
    assert_allclose(result.eigenvalues, values[inside], 1e-8)
    for found, exact in [(result.eigenvectors, right), (result.left_eigenvectors, left)]:
        assert_allclose(np.abs(np.sum(found.conj() * exact[:, inside], axis=0)), 1, 1e-7)
    products = np.sum(left.conj() * right, axis=0)[inside]
    assert_allclose(result.conditions, 1 / np.abs(products), 1e-5)
    images = whole @ result.eigenvectors - result.eigenvectors * result.eigenvalues
    assert_allclose(result.residuals, la.norm(images, axis=0), 0.1, 1e-13)
    z, rhs = 0.001 + 0.002j, result.surrogate.rhs
    response = la.solve(whole - z * np.eye(size), rhs)
    assert la.norm(result.surrogate(z) - response) < 0.01 * la.norm(response)
    assert result.surrogate.norm(z) == pytest.approx(la.norm(result.surrogate(z)))
    slopes = np.sum(left.conj() * (U @ (V.conj().T @ right)), axis=0)[inside] / products
    assert_allclose(mri.sensitivity(problem, result, mri.LowRank(U, V)), slopes, 1e-5)


def test_an_added_mass_may_normalise_the_modes():
    K, U, _ = parts(450, 1)
    u = 1e3 * U.real
    mass = sp.eye_array(450) + mri.LowRank(sp.csr_array(u), u)
    problem = mri.Polynomial([K]) + mri.Split([mass], [lambda z: -z])
    result = mri.solve(problem, mri.Interval(0, 1e-3), inner=mass)
    whole, modes = np.eye(450) + u @ u.T, result.eigenvectors
    assert_allclose(result.eigenvalues, la.eigvalsh(K.toarray(), whole, subset_by_value=(0, 1e-3)))
    assert_allclose(modes.conj().T @ whole @ modes, np.eye(modes.shape[1]), atol=1e-7)


def test_a_search_with_a_low_rank_term_resumes(tmp_path):
    K, U, V = parts(450)
    problem = mri.Split([K, sp.eye_array(450), mri.LowRank(U, V)], [1, np.negative, np.exp])
    first, second = (mri.solve(problem, REGION, checkpoint=tmp_path) for _ in range(2))
    assert (len(first.eigenvalues) > 4, second.factorizations) == (True, 0)
    assert_allclose(second.eigenvectors, first.eigenvectors)


def test_petscs_own_low_rank_matrix_is_taken():
    pytest.importorskip("mpi4py.MPI")
    PETSc = pytest.importorskip("petsc4py.PETSc")
    K, U, V = parts(450)
    U, V = (x if PETSc.ScalarType is np.complex128 else x.real for x in (U, V))
    rest = PETSc.Mat().createAIJ(K.shape, csr=(K.indptr, K.indices, K.data), comm=PETSc.COMM_SELF)
    left, right = dense(PETSc, U), dense(PETSc, V)
    weights = PETSc.Vec().createWithArray(np.array([2, 3], U.dtype), comm=PETSc.COMM_SELF)
    matrix = PETSc.Mat().createLRC(rest, left, weights, right)
    result = mri.solve(mri.Polynomial([matrix, -sp.eye_array(450)]), REGION)
    values = la.eigvals(K + U * [2, 3] @ V.conj().T)
    assert_allclose(np.sort(abs(result.eigenvalues)), np.sort(abs(values[REGION.contains(values)])))


def dense(PETSc, array):
    matrix = PETSc.Mat().createDense(array.shape, comm=PETSc.COMM_SELF)
    matrix.setUp()
    matrix.getDenseArray()[:] = array
    matrix.assemble()
    return matrix


PENCIL = mri.Polynomial([np.eye(3), -np.eye(3)])
REFUSED = {
    "one shape": lambda: mri.LowRank(np.ones(3), np.ones((3, 2))),
    "V must be a vector": lambda: mri.LowRank(np.ones(3), "abc"),
    "factors of 4 rows": lambda: PENCIL + mri.LowRank(np.ones(4), np.ones(4)),
    "NaN": lambda: PENCIL + mri.LowRank(np.ones(3), np.full(3, np.nan)),
    r"shape \(2, 2\)": lambda: np.eye(3) + PENCIL + np.eye(2),
    "Solver has no matrix": lambda: PENCIL + mri.Solver(lambda z, b: b, 3),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(mri.InputError, match=message):
        mri.solve(REFUSED[message](), mri.Disk(0, 2))

"""`mri.verify`, given the pairs of other solvers, whole and tampered with."""

import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

import mri
from tests.gallery import cantilever, tridiagonal
from tests.support import needs_dolfinx, python

BAND = mri.Interval(0, 150)


def membrane(n):
    """Its stiffness, and `eigsh`'s eight modes below 150: 1 and 2, 4 and 5, 6 and 7 are double."""
    line = tridiagonal(n, -1.0, 2.0) * (n + 1) ** 2
    K = sp.csc_array(sp.kronsum(line, line))
    values, vectors = eigsh(K, 14, sigma=0, v0=np.random.default_rng(0).normal(size=n * n))
    order = np.argsort(values)[:8]
    return K, values[order], vectors[:, order]


def spelled(kind, K):
    identity = sp.eye_array(K.shape[0], format="csc")

    def T(z):
        return K - z * identity

    def solve(z, rhs):
        return splu(sp.csc_array(T(z))).solve(rhs)

    return {
        "polynomial": mri.Polynomial([K, -identity]),
        "function": T,
        "solver": mri.Solver(solve, K.shape[0], apply=lambda z, x: T(z) @ x),
        "bare solver": mri.Solver(solve, K.shape[0]),
    }[kind]


@pytest.mark.parametrize("n", [12, 30])
@pytest.mark.parametrize("kind", ["polynomial", "function", "solver", "bare solver"])
def test_a_missing_copy_of_a_double_mode_is_named(kind, n):
    K, values, vectors = membrane(n)
    checked = mri.verify(spelled(kind, K), BAND, values, vectors)
    assert checked.holds and checked.valid.all() and not len(checked.missing)
    checked = mri.verify(spelled(kind, K), BAND, np.delete(values, 2), np.delete(vectors, 2, 1))
    assert not checked.holds and checked.valid.all()
    assert checked.missing == pytest.approx([values[2]])
    assert f"1 is missing ({values[2]:.4f}"[:-1] in checked.summary
    assert checked.result.eigenvalues == pytest.approx(values)


@pytest.mark.parametrize("n", [12, 30])
def test_each_kind_of_bad_pair_is_flagged(n):
    K, values, vectors = membrane(n)
    given, noise = values.copy(), np.random.default_rng(1).normal(size=n * n) / n
    given[0] *= 1 + 1e-4
    vectors[:, 2] = -3 * vectors[:, 1]
    vectors[:, 3] += 1e-4 * noise
    vectors[:, 5] = noise
    vectors[0, 7] = np.nan
    given, vectors = np.append(given, [33, 900]), np.column_stack([vectors, noise, noise])
    checked = mri.verify(spelled("polynomial", K), BAND, given, vectors)
    flags = "inaccurate right repeated inaccurate right false right false false outside"
    assert checked.flags == tuple(flags.split())
    assert checked.missing == pytest.approx(values[[2, 5, 7]])
    assert not checked.holds


def test_a_smooth_false_vector_does_not_pass_on_a_stiff_beam():
    """Its backward error is far below the tolerance."""
    K, M = cantilever(300)
    values, vectors = eigsh(sp.csc_array(K), 3, sp.csc_array(M), sigma=0, v0=np.ones(600))
    region, T = mri.Interval(0, 1.1 * values.max()), mri.Polynomial([K, -M])
    assert mri.verify(T, region, values, vectors, tol=1e-4).holds
    assert mri.verify(T, region, values, vectors[:, [1, 0, 2]]).flags[:2] == ("false", "false")


def test_rigid_motions_may_be_given_once_in_the_frequency():
    K, M = (sp.csr_array(A).toarray() for A in cantilever(8, clamped=False))
    squares, vectors = la.eigh(K, M, subset_by_index=(0, 3))
    values, T = np.sqrt(np.abs(squares)), mri.Polynomial([K, 0 * K, -M])
    region = mri.Interval(0, 1.1 * values[-1])
    assert mri.verify(T, region, values, vectors, tol=1e-5).holds
    assert not mri.verify(T, region, values[1:], vectors[:, 1:], tol=1e-5).holds


def test_a_low_rank_part_and_nearest():
    K, *_ = membrane(22)
    u = np.random.default_rng(0).normal(size=(484, 1)) / 5
    values, vectors = la.eigh(K.toarray() + u @ u.T, subset_by_index=(0, 5))
    T = mri.Polynomial([K + mri.LowRank(u, u), -sp.eye_array(484)])
    checked = mri.verify(T, mri.Nearest(0, 4), values, vectors)
    assert checked.holds and checked.flags == ("right",) * 4 + ("outside",) * 2
    assert mri.verify(T, mri.Nearest(0, 4), values[1:], vectors[:, 1:]).missing == pytest.approx(
        values[:1]
    )


def test_a_kernels_vectors_must_be_given_and_independent():
    values = np.append(np.zeros(200), np.arange(1.0, 301))
    T, band = mri.Polynomial([sp.diags_array(values), -sp.eye_array(500)]), mri.Interval(-1, 2.5)

    def check(which):
        return mri.verify(T, band, values[which], np.eye(500)[:, which])

    assert check(np.arange(202)).holds
    without = check([200, 201])
    assert without.result.kernels and not without.holds and len(without.missing) > 40
    assert check([0] * 200 + [200, 201]).flags.count("repeated") == 199


def test_nothing_holds_if_the_search_is_incomplete():
    roots = np.pi * np.arange(1, 4)
    checked = mri.verify(lambda z: np.sin(z) * abs(z - 5), mri.Disk(6, 4), roots, np.ones((1, 3)))
    assert not checked.holds and "false" not in checked.flags and "incomplete" in checked.summary


def test_an_empty_set_holds_for_an_empty_region():
    assert mri.verify(np.cos, mri.Disk(0, 1), [], []).holds
    assert mri.verify(np.cos, mri.Disk(1, 1), [], []).missing == pytest.approx([np.pi / 2])


@pytest.mark.parametrize(
    ("values", "vectors", "message"),
    [([1, 2], np.ones((2, 3)), r"shape \(3, 2\)"), (["a"], np.ones(3), "numbers")],
)
def test_bad_arrays_are_refused(values, vectors, message):
    with pytest.raises(mri.InputError, match=message):
        mri.verify(mri.Polynomial([np.eye(3), -np.eye(3)]), BAND, values, vectors)


@needs_dolfinx
def test_on_two_ranks():
    ended = python(__file__, ranks=2, timeout=90)
    assert ended.returncode == 0, ended.stderr
    assert json.loads(ended.stdout) == [[[True, 0], [False, 1]]] * 2


if __name__ == "__main__":
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    K, values, vectors = comm.bcast(membrane(30))
    T = spelled("polynomial", K)
    whole = mri.verify(T, BAND, values, vectors, comm=comm)
    own = mri.verify(T, BAND, values[1:], whole.result.eigenvectors[:, 1:], comm=comm)
    seen = comm.gather([[each.holds, len(each.missing)] for each in (whole, own)])
    if comm.rank == 0:
        print(json.dumps(seen))

"""Changes of a search that must change no eigenvalue."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests import gallery

DISK = mri.Disk(0.1, 3)


def delayed_chain(n=450):
    K = (n / 5) ** 2 * gallery.tridiagonal(n, -1, 2).tocsr()
    return lambda z: K + (z * z + 0.3 * np.exp(-z)) * sp.eye_array(n)


@pytest.fixture(scope="module", params=[gallery.hadeler, gallery.nep1, delayed_chain])
def solved(request):
    T = request.param()
    result = mri.solve(T, DISK)
    assert len(result.eigenvalues) > 5
    return T, result


def check(result, first):
    assert result.completeness != "incomplete"
    found = result.eigenvalues[DISK.contains(result.eigenvalues)]
    assert gallery.mismatch(found, first.eigenvalues, 1e-9 + 10 * first.errors) is None


def test_another_seed(solved):
    check(mri.solve(solved[0], DISK, seed=7), solved[1])


def test_a_larger_region(solved):
    check(mri.solve(solved[0], mri.Rectangle(-3.2 - 3.1j, 3.5 + 3.3j)), solved[1])


@pytest.mark.parametrize("factor", [lambda z: np.exp(2j * z), lambda z: 1e-30 / (z - 3.5)])
def test_a_factor_that_is_analytic_and_nowhere_zero(solved, factor):
    T, first = solved
    check(mri.solve(lambda z: factor(z) * T(z), DISK), first)


def test_another_finder(solved):
    check(mri.solve(solved[0], DISK, method="interpolation"), solved[1])

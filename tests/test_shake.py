"""The option --shake changes digits and seeds, and no structure."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.shake import Shake


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_shaken_matrix_keeps_its_structure(form, dtype):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(30, 30, 2)) @ [1, 1j] * (rng.random((30, 30)) < 0.2)).astype(dtype)
    A = A + A.conj().T
    shaken = Shake(1).matrix(form(A))
    assert type(shaken) is type(form(A)) and shaken.dtype == dtype
    B = sp.csr_array(shaken).toarray()
    assert np.array_equal(B, B.conj().T) and not np.array_equal(A, B)
    assert (np.abs(B - A) <= 8 * np.finfo(dtype).eps * np.abs(A)).all()


@pytest.mark.unshaken
def test_only_a_default_seed_is_replaced(monkeypatch):
    def probe(**options):
        T = mri.Polynomial([sp.diags_array(np.arange(500.0)), -sp.eye_array(500)])
        return mri.solve(T, mri.Disk(1, 0.5), **options).surrogate.rhs

    usual, other = probe(), probe(seed=5)
    Shake(5).install(monkeypatch)
    assert np.allclose(probe().flat[0], other.flat[0]) and not np.allclose(
        usual.flat[0], other.flat[0]
    )
    assert np.allclose(probe(seed=0).flat[0], usual.flat[0])

"""The tall and skinny QR factorization."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mri.linalg.layout import Layout
from mri.parallel import SERIAL


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("overwrite", [False, True])
def test_qr_spoils_the_block_only_if_it_may(unit, order, overwrite):
    first, second = np.random.default_rng(0).normal(size=(2, 50, 4))
    original = first + unit * second
    block = original.copy(order)
    q, r = Layout.of(SERIAL, 50).qr(block, overwrite=overwrite)
    assert_allclose(q @ r, original, atol=1e-13)
    assert_allclose(q.conj().T @ q, np.eye(4), atol=1e-13)
    assert overwrite or np.array_equal(block, original)

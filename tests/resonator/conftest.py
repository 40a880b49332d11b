import numpy as np
import pytest

EVEN = [
    1.0497415, 1.1298879, 1.230216, 1.4987455, 1.6585614,
    1.9610387, 2.1617432, 2.209529, 2.532585, 2.8962867,
]  # fmt: skip
ODD = [
    1.0764616, 1.1397176, 1.3366551, 1.553083, 1.6520895,
    1.9647835, 2.2486611, 2.4650268, 2.5508192, 2.8740544,
]  # fmt: skip


@pytest.fixture
def spectrum():
    """The continuous problem's resonances at k = 10, to 1e-6, and their symmetries."""
    widths = np.sort(EVEN + ODD)
    return widths, ["even" if z in EVEN else "odd" for z in widths]

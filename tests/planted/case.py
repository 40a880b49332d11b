"""What a planted problem consists of, and the random matrices that hide its spectrum."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import mri


class Case(NamedTuple):
    problem: object
    matrix: object
    """T as a function, whatever `problem` is."""
    region: mri.Region | mri.Nearest
    expected: np.ndarray
    allowed: np.ndarray
    label: str
    doubtful: np.ndarray
    """Rows of (value, allowed error) for those outside the region by less than that error."""
    known_to: float | np.ndarray
    """The error of the truth itself: one for all, or one for each expected and doubtful value."""
    semisimple: bool = False
    """Whether no eigenvalue is defective, other than those in `jordan`."""
    jordan: tuple = ()
    """The (value, radius, number of eigenvectors) of each eigenvalue that may be defective."""
    options: Mapping = MappingProxyType({})
    """Further arguments of `mri.solve`."""
    terms: mri.Split | None = None
    """T as a sum, where that is known, whose terms tell how large its rounding errors are."""
    scales: tuple | None = None
    """The factors on the rows and on the columns of a balanced T, and the size of its rows."""


def gaussian(rng, shape, real):
    return rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))


def mixer(rng, n, real):
    """A random matrix with a condition number of about 10: dense if small, else sparse."""
    if n <= 40:
        left, right = (np.linalg.qr(gaussian(rng, (n, n), real))[0] for _ in range(2))
        return left * 10 ** rng.uniform(-0.5, 0.5, n) @ right
    bands = [
        0.4 * rng.uniform(-1, 1, n - 1),
        np.sign(rng.normal(size=n)),
        0.4 * rng.uniform(-1, 1, n - 2),
    ]
    return sp.diags_array(bands, offsets=[-1, 0, 2]).tocsr()[rng.permutation(n)][
        :, rng.permutation(n)
    ]

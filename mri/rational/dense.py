"""Solves with a small dense matrix, even a singular one: that is how null vectors are found."""

import numpy as np
import scipy.linalg as la

from mri.parallel import Array


class Inverse:
    def __init__(self, matrix: Array) -> None:
        getrf, self._getrs = la.get_lapack_funcs(("getrf", "getrs"), (matrix,))
        self._lu, self._pivots, singular = getrf(matrix)
        if singular:
            zeros = np.flatnonzero(self._lu.diagonal() == 0)
            self._lu[zeros, zeros] = np.finfo(float).eps ** 2 * (np.abs(matrix).max() or 1)

    def __call__(self, rhs: Array, adjoint: bool = False) -> Array:
        if np.iscomplexobj(rhs) and not np.iscomplexobj(self._lu):
            return self(rhs.real, adjoint) + 1j * self(rhs.imag, adjoint)
        return self._getrs(self._lu, self._pivots, rhs, 2 * adjoint)[0]

"""Samples of u, kept as a distributed orthonormal basis Q and a small triangular factor R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from mri.errors import InputError
from mri.linalg.basis import Basis
from mri.linalg.rows import common_type, narrowed
from mri.parallel import Array, Comm, together, total


class Snapshots:
    """The factorization [u_1 … u_S] = QR of a user's samples, which are checked as they come.

    Blocks are flattened, so that their products are Frobenius products. `inner` is the matrix of
    the inner product, or a function applying it.
    """

    def __init__(self, comm: Comm, inner: Any = None) -> None:
        self.comm, self._inner = comm, inner
        self.shape: tuple[int, ...] = ()
        self._weigh: Callable[[Array], Any] | None = None
        self._basis = Basis(comm, 0)

    @property
    def basis(self) -> Array:
        """This rank's part of Q, one vector to a row. Later samples never change it."""
        return self._basis.vectors().T

    @property
    def factor(self) -> Array:
        return self._basis.factor

    def append(self, value: Any, name: str) -> None:
        """Add a sample, which error messages call `name`. Collective."""
        value = together(self.comm, lambda: self._checked(value, name))
        if not self.factor.shape[1]:
            if not self.comm.allreduce(value.size):
                raise InputError(f"{name} is empty")
            self.shape = value.shape
            self._weigh = together(self.comm, lambda: _operator(self._inner, self.shape))
            self._basis = Basis(self.comm, value.size, weigh=self._weighed)
        column = common_type(self.comm, narrowed(value.reshape(-1, 1)))
        peak = max(self.comm.allgather(np.abs(column).max(initial=0)))
        if self._weigh is not None and peak:
            square = total(self.comm, np.vdot(column / peak, self._weighed(column / peak)))
            if not square.real > 1e6 * abs(square.imag):
                raise InputError(f"inner must be Hermitian positive definite, but is not on {name}")
        try:
            self._basis.extend(column)
        except np.linalg.LinAlgError:
            raise InputError(f"inner must be positive definite, but is not on {name}") from None

    def _weighed(self, x: Array) -> Array:
        weigh = self._weigh
        if weigh is None or not x.shape[1]:
            return x

        def work() -> Array:
            y = np.asarray(weigh(x.reshape(self.shape).copy()))
            if y.size != x.size or not np.isfinite(y).all():
                raise InputError(f"inner must return finite values of shape {self.shape}")
            return y.reshape(x.shape)

        return common_type(self.comm, together(self.comm, work))

    def _checked(self, value: Any, name: str) -> Array:
        array = as_numbers(value, name)
        if self.factor.shape[1] and array.shape != self.shape:
            raise InputError(
                f"{name} has shape {array.shape}, but the earlier samples have shape {self.shape}"
            )
        if not np.isfinite(array).all():
            raise InputError(f"{name} contains NaN or infinity")
        return array


def as_numbers(value: Any, name: str) -> Array:
    """`value` as an array of floats or complex numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _operator(inner: Any, shape: tuple[int, ...]) -> Callable[[Array], Any] | None:
    if inner is None or callable(inner):
        return inner
    matrix = inner.tocsr() if scipy.sparse.issparse(inner) else as_numbers(inner, "inner")
    if matrix.shape != 2 * shape[:1] or not 1 <= len(shape) <= 2:
        raise InputError(f"inner has shape {matrix.shape}, but the samples have shape {shape}")
    if shape[0] and abs(matrix - matrix.conj().T).max() > 1e-10 * abs(matrix).max():
        raise InputError("inner must be Hermitian")
    return lambda x: matrix @ x

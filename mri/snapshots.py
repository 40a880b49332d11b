"""Samples of u, kept as a distributed orthonormal basis Q and a small triangular factor R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from mri.errors import InputError
from mri.parallel import Array, Comm, together, total


class Snapshots:
    """The factorization [u_1 … u_S] = QR, grown by one sample at a time.

    Each rank holds its own rows of Q and all of R. Blocks are flattened, so that their products
    are Frobenius products. `inner` is the matrix of the inner product, or a function applying it.
    There is `room` for that many samples from the start.
    """

    def __init__(self, comm: Comm, inner: Any = None, room: int = 0) -> None:
        self.comm, self._room = comm, room
        self.shape: tuple[int, ...] = ()
        self.factor: Array = np.empty((0, 0))
        self._inner = inner
        self._weigh: Callable[[Array], Any] | None = None
        self._store: Array = np.empty((0, 0))

    @property
    def basis(self) -> Array:
        """This rank's part of Q, one vector to a row. Later samples never change it."""
        return self._store[: len(self.factor)]

    def append(self, value: Any, name: str) -> None:
        """Add a sample, which error messages call `name`. Collective."""
        value = together(self.comm, lambda: self._checked(value, name))
        facts = self.comm.allgather(
            (np.abs(value).max(initial=0), value.size, np.iscomplexobj(value) and value.imag.any())
        )
        peaks, sizes, complexes = zip(*facts, strict=True)
        rank, count = self.factor.shape
        if count == 0:
            if not any(sizes):
                raise InputError(f"{name} is empty")
            self.shape, self._store = value.shape, np.empty((0, value.size))
            self._weigh = together(self.comm, lambda: _operator(self._inner, self.shape))
            # A Hermitian matrix need not be real, though the samples are.
            if self.comm.allreduce(int(np.iscomplexobj(self._weighed(value.real.ravel())))):
                self._store = self._store.astype(complex)
        dtype = np.result_type(self._store, complex if any(complexes) else float)
        if rank == len(self._store) or dtype != self._store.dtype:
            larger = np.empty((max(2 * rank + 4, self._room), value.size), dtype)
            larger[:rank] = self.basis
            self._store = larger

        # Dividing by the largest entry keeps the squares within floating-point range.
        peak = max(peaks) or 1.0
        rest = np.divide(value if any(complexes) else value.real, peak, dtype=dtype).ravel()
        first, square = self._products(rest)
        if max(peaks) and not square.real > 1e6 * abs(square.imag):
            raise InputError(f"inner must be Hermitian positive definite, but is not on {name}")
        rest -= first @ self.basis
        second, before = self._products(rest)
        rest -= second @ self.basis
        after = total(self.comm, np.vdot(rest, self._weighed(rest))).real
        if after < -1e-12 * square.real:
            raise InputError(f"inner must be positive definite, but is not on {name}")
        # If the second pass removed much as well, the rest is rounding error within the span.
        grows = self.comm.bcast(bool(after > max(before.real / 4, 1e-40 * square.real)))

        factor = np.zeros((rank + grows, count + 1), dtype)
        factor[:rank, :count] = self.factor
        factor[:rank, count] = peak * (first + second)
        if grows:
            factor[rank, count] = peak * np.sqrt(after)
            np.divide(rest, np.sqrt(after), out=self._store[rank])
        self.factor = factor

    def _products(self, x: Array) -> tuple[Array, Any]:
        """The products of x with the basis and with itself, in one reduction."""
        weighed = self._weighed(x)
        local = np.append((self.basis @ weighed.conj()).conj(), np.vdot(x, weighed))
        products = total(self.comm, local)
        return products[:-1], products[-1]

    def _weighed(self, x: Array) -> Array:
        weigh = self._weigh
        if weigh is None:
            return x

        def work() -> Array:
            y = np.asarray(weigh(x.reshape(self.shape).copy()))
            if y.size != x.size or not np.isfinite(y).all():
                raise InputError(f"inner must return finite values of shape {self.shape}")
            return y.ravel()

        return together(self.comm, work)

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

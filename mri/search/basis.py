"""A distributed orthonormal basis that grows by blocks, with all long work in BLAS 3."""

import numpy as np

from mri.parallel import Array, on_root, total
from mri.problems.layout import Layout


class Basis:
    """Holds at most `capacity` vectors. All methods are collective."""

    def __init__(self, layout: Layout, capacity: int) -> None:
        self._layout, self.size = layout, 0
        self._store: Array = np.empty((capacity, layout.local))

    @property
    def vectors(self) -> Array:
        """This rank's rows, one vector to a column."""
        return self._store[: self.size].T

    def combine(self, mix: Array) -> Array:
        """vectors @ mix. Local."""
        store = self._store[: self.size]
        if np.iscomplexobj(mix) and not np.iscomplexobj(store):
            return (mix.real.T @ store + 1j * (mix.imag.T @ store)).T
        return (mix.T @ store).T

    def products(self, block: Array, rows: Array | slice = slice(None)) -> Array:
        """vectors[rows]ᴴ block, not yet summed over the ranks. Local."""
        store = self._store[: self.size]
        store = store if isinstance(rows, slice) else store.take(rows, axis=1)
        return (store @ block.conj()).conj() if np.iscomplexobj(store) else store @ block

    def extend(self, block: Array, keep_all: bool = False) -> Array:
        """Add what is new in the block, orthogonalising twice. Returns the vectors added."""
        if np.iscomplexobj(block) and not np.iscomplexobj(self._store):
            real, self._store = self._store, np.empty(self._store.shape, complex)
            self._store[: self.size] = real[: self.size]
        block = np.array(block, self._store.dtype, order="F")
        for sweep in range(4):
            known = total(self._layout.comm, self.products(block))
            block -= self.combine(known)
            gram = self._layout.inner(block, block)
            mix, clean = on_root(self._layout.comm, lambda: _orthonormalise(known, gram, keep_all))  # noqa: B023
            block = (mix.T @ block.T).T
            if clean or not block.shape[1]:
                break
        block = block[:, : len(self._store) - self.size]
        self._store[self.size : self.size + block.shape[1]] = block.T
        self.size += block.shape[1]
        return block


def _orthonormalise(known: Array, gram: Array, keep_all: bool) -> tuple[Array, bool]:
    """The mix that makes a block of Gramian `gram` orthonormal, and whether it does so well."""
    left = gram.diagonal().real
    before = left + np.sum(np.abs(known) ** 2, axis=0)
    new = np.ones(len(left), dtype=bool) if keep_all else left > 1e-29 * before
    scale = np.where(new, 1 / np.sqrt(left + 1e-300), 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = np.ones(len(values), dtype=bool) if keep_all else values > 1e-14
    mix = scale[:, None] * vectors[:, kept] / np.sqrt(np.maximum(values[kept], 1e-16))
    # Rounding errors grow as much as the columns shrank.
    return mix, bool(np.abs(np.sqrt(before)[:, None] * mix).max(initial=0) < 10)

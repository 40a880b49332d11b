"""A distributed basis that grows by blocks, by randomized Gram-Schmidt.

It is orthonormal as a random sketch sees it, and so well conditioned. That takes one pass over
the long vectors where Gram-Schmidt done twice takes four (Balabanov and Grigori, 2022).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.linalg.rows import multiply
from mri.parallel import Array, on_root, total
from mri.rational.loewner import right_singular

_CACHE = 2**20
"""The bytes of the basis that can be read twice for the price of once."""


class Sketch:
    """A sparse random matrix with `size` rows that nearly keeps norms. Local."""

    def __init__(self, layout: Layout, size: int, seed: int, stream: int, nonzeros: int) -> None:
        self._comm, self.size = layout.comm, min(size, layout.size)
        if layout.size <= size:
            rows, weights = np.arange(layout.size)[layout.owned, None], np.ones((layout.local, 1))
        else:
            band, (whole, part) = (
                size // nonzeros,
                np.divmod(layout.uniform(seed, stream, range(nonzeros)) * (size // nonzeros), 1),
            )
            rows = whole.astype(int) + band * np.arange(nonzeros)
            # Unequal weights, so that no two entries of a sparse vector can cancel exactly.
            weights = np.where(part < 0.5, part - 1.25, part + 0.25) / np.sqrt(nonzeros)
        starts = np.arange(layout.local + 1) * rows.shape[1]
        self.matrix = sp.csc_array(
            (weights.ravel(), rows.ravel(), starts), (self.size, layout.local)
        )

    def __call__(self, block: Array) -> Array:
        """The sketch of the columns. Collective."""
        return total(self._comm, multiply(self.matrix, block))


class Basis:
    """At most `capacity` vectors, with copies of the rows in each of `subsets` kept together."""

    def __init__(
        self, layout: Layout, capacity: int, sketch: Sketch, subsets: Sequence[Array | slice]
    ) -> None:
        self._comm, self._sketch, self.size = layout.comm, sketch, 0
        self._layout = layout
        self._subsets = {i: rows for i, rows in enumerate(subsets) if not isinstance(rows, slice)}
        self._store: Array = np.empty((capacity, layout.local))
        self._copies = {i: np.empty((capacity, len(rows))) for i, rows in self._subsets.items()}
        self._sketched: Array = np.empty((capacity, sketch.size))

    def vectors(self, subset: int | None = None) -> Array:
        """This rank's rows, or a subset of them, one vector to a column. Local."""
        return self._copies.get(-1 if subset is None else subset, self._store)[: self.size].T

    def combine(self, mix: Array, subset: int | None = None) -> Array:
        """vectors @ mix. Local."""
        store = self.vectors(subset).T
        if np.iscomplexobj(mix) and not np.iscomplexobj(store):
            return (mix.real.T @ store + 1j * (mix.imag.T @ store)).T
        if not 0 < mix.shape[1] <= 2:
            return (mix.T @ store).T
        # For so few columns a matrix product spends its time packing, so take them one by one.
        columns = np.ascontiguousarray(mix.T, store.dtype)[:, None]
        result = np.empty((len(columns), 1, store.shape[1]), store.dtype)
        width = _CACHE // (max(1, self.size) * store.itemsize)
        for rows in (slice(start, start + width) for start in range(0, store.shape[1], width)):
            np.matmul(columns, store[:, rows], out=result[:, :, rows])
        return result[:, 0].T

    def products(self, block: Array, subset: int | None = None) -> Array:
        """vectorsᴴ block, not yet summed over the ranks. Local."""
        store = self.vectors(subset).T
        return (store @ block.conj()).conj() if np.iscomplexobj(store) else multiply(store, block)

    def extend(self, block: Array) -> Array:
        """Add a vector for each column. Returns the block's coordinates. Collective."""
        width = block.shape[1]
        coordinates, back = np.zeros((self.size, width)), np.eye(width)
        for attempt in range(6):
            plan = partial(self._next_pass, self._sketch(block))
            known, mix, unmix, enough = on_root(self._comm, plan)
            coordinates, block = coordinates + known @ back, block - self.combine(known)
            back, block = unmix @ back, (mix.T @ block.T).T
            if enough:
                break
            if attempt > 1:  # The columns lie in the span exactly, so any others will do.
                block = block + 1e-14 * self._layout.gaussian(self.size, 6, range(width))
        # A sketch found by subtraction would pass its errors on, and they would grow.
        self._append(block, self._sketch(block))
        return np.vstack([coordinates, back])

    def restore(self, block: Array) -> Array:
        """Start from the columns, keeping their order. Returns their coordinates. Collective."""
        sketched, coordinates = self._sketch(block), np.eye(block.shape[1], dtype=block.dtype)
        if self._comm.bcast(np.allclose(sketched.conj().T @ sketched, coordinates, atol=1e-6)):
            self._append(block, sketched)
        else:
            for j in range(block.shape[1]):
                coordinates[: j + 1, [j]] = self.extend(block[:, [j]])
        return coordinates

    def _append(self, block: Array, sketched: Array) -> None:
        if np.iscomplexobj(block) and not np.iscomplexobj(self._store):
            self._store, self._sketched = self._complex(self._store), self._complex(self._sketched)
            self._copies = {i: self._complex(copy) for i, copy in self._copies.items()}
        new = slice(self.size, self.size + block.shape[1])
        self._store[new], self._sketched[new] = block.T, sketched.T
        for i, copy in self._copies.items():
            copy[new] = self._store[new].take(self._subsets[i], axis=1)
        self.size = new.stop

    def _next_pass(self, sketched: Array) -> tuple[Array, Array, Array, bool]:
        """What to subtract from a block, then how to mix its columns and how to undo that.

        Last, whether so little cancels that the result is orthonormal to about 1e-8.
        """
        basis = self._sketched[: self.size]
        known = (basis @ sketched.conj()).conj()
        scale = np.linalg.norm(sketched, axis=0)
        scale[scale == 0] = 1
        rest = sketched - basis.T @ known
        more = (basis @ rest.conj()).conj()
        sigma, vh = right_singular((rest - basis.T @ more) / scale)
        sigma = np.maximum(sigma, 1e-15)
        mix, unmix = vh.conj().T / sigma / scale[:, None], sigma[:, None] * vh * scale
        return known + more, mix, unmix, bool(sigma[-1] > 1e-7)

    def _complex(self, real: Array) -> Array:
        store = np.empty(real.shape, complex)
        store[: self.size] = real[: self.size]
        return store

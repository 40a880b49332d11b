"""The one distributed orthonormal basis, which grows by blocks of columns.

Method: block classical Gram-Schmidt, done twice (Barlow and Smoktunowicz, Numer. Math. 123, 2013).
Each rank holds its own rows of Q, and all of the triangular factor R in [columns so far] = QR.
The columns' Gramian is RᴴR, which is never formed, since that would lose half the digits.

`SketchedBasis` takes its inner products from a random sketch (Balabanov and Grigori, SIAM J. Sci.
Comput. 44, 2022). It is then only well conditioned, but makes one pass over the long vectors where
the other makes four.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.linalg.rows import multiply
from mri.parallel import Array, Comm, on_root, total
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
    """Vectors with `rows` rows on this rank; there is `room` for so many from the start.

    `weigh` applies the matrix of the inner product to a block. The rows in each of `subsets` are
    also kept together, in a copy.
    """

    def __init__(
        self,
        comm: Comm,
        rows: int,
        room: int = 0,
        weigh: Callable[[Array], Array] = lambda block: block,
        subsets: Sequence[Array | slice] = (),
    ) -> None:
        self._comm, self._weigh, self.size = comm, weigh, 0
        self.factor: Array = np.empty((0, 0))
        self._subsets = {i: rows for i, rows in enumerate(subsets) if not isinstance(rows, slice)}
        self._store: Array = np.empty((room, rows))
        self._copies = {i: np.empty((room, len(rows))) for i, rows in self._subsets.items()}

    def vectors(self, subset: int | None = None) -> Array:
        """This rank's rows, or a subset of them, one vector to a column. Local."""
        return self._copies.get(-1 if subset is None else subset, self._store)[: self.size].T

    def combine(self, mix: Array, subset: int | None = None) -> Array:
        """vectors @ mix. Local."""
        first = np.argmax(mix.any(axis=1)) if len(mix) else 0  # Often only the last ones count.
        store, mix = self.vectors(subset).T[first:], mix[first:]
        if np.iscomplexobj(mix) and not np.iscomplexobj(store):
            return (mix.real.T @ store + 1j * (mix.imag.T @ store)).T
        if not 0 < mix.shape[1] <= 2 or store.nbytes < _CACHE:
            return (mix.T @ store).T
        # For so few columns a matrix product spends its time packing, so take them one by one.
        columns = np.ascontiguousarray(mix.T, store.dtype)[:, None]
        result = np.empty((len(columns), 1, store.shape[1]), store.dtype)
        width = _CACHE // (max(1, len(store)) * store.itemsize)
        for rows in (slice(start, start + width) for start in range(0, store.shape[1], width)):
            np.matmul(columns, store[:, rows], out=result[:, :, rows])
        return result[:, 0].T

    def products(self, block: Array, subset: int | None = None) -> Array:
        """vectorsᴴ block, not yet summed over the ranks. Local."""
        store = self.vectors(subset).T
        return (store @ block.conj()).conj() if np.iscomplexobj(store) else multiply(store, block)

    def extend(self, block: Array) -> Array:
        """Add what is new in the columns, and return their coordinates. Collective.

        Raises `LinAlgError` if the inner product is not positive definite on them.
        """
        # Dividing by the largest entry keeps the squares within floating-point range.
        peaks = np.max(self._comm.allgather(np.abs(block).max(axis=0, initial=0)), axis=0)
        peaks[peaks == 0] = 1
        known, first, block = self._sweep(block / peaks, 1e-20)
        # What loses half its length in a second sweep is rounding error within the span.
        more, second, block = self._sweep(block, 0.5)
        coordinates = np.vstack([known + more @ first, second @ first]) * peaks
        self._append(block)
        rank, count = self.factor.shape
        factor = np.zeros((self.size, count + len(peaks)), np.result_type(self.factor, coordinates))
        factor[:rank, :count], factor[:, count:] = self.factor, coordinates
        self.factor = factor
        return coordinates

    def _sweep(self, block: Array, least: float) -> tuple[Array, Array, Array]:
        """C, R and N in block = QC + NR. N leaves out what is below `least` of a column."""
        weighed = self._weigh(block)
        local = np.vstack([self.products(weighed), np.einsum("ij,ij->j", block.conj(), weighed)])
        products = total(self._comm, local)
        known, squares = products[:-1], products[-1].real
        new = np.ascontiguousarray((block - self.combine(known)).T)
        triangle, count = np.zeros((len(new),) * 2, new.dtype), 0
        for j, column in enumerate(new):
            for _ in range(2 if count else 0):
                shares = (new[:count] @ self._weigh(column[:, None])[:, 0].conj()).conj()
                shares = total(self._comm, shares)
                column -= shares @ new[:count]
                triangle[:count, j] += shares
            square = total(self._comm, np.vdot(column, self._weigh(column[:, None]))).real
            if square < -1e-12 * abs(squares[j]):
                raise np.linalg.LinAlgError("the inner product is not positive definite")
            if self._comm.bcast(bool(square > least**2 * squares[j])):
                triangle[count, j] = np.sqrt(square)
                new[count] = column / np.sqrt(square)
                count += 1
        return known, triangle[:count], new[:count].T

    def _append(self, block: Array) -> None:
        new = slice(self.size, self.size + block.shape[1])
        self._store = _with_room(self._store, new, block.dtype)
        self._store[new] = block.T
        for i, rows in self._subsets.items():
            self._copies[i] = _with_room(self._copies[i], new, block.dtype)
            self._copies[i][new] = self._store[new].take(rows, axis=1)
        self.size = new.stop


class SketchedBasis(Basis):
    """Orthonormal as `sketch` sees it. Every column adds a vector, and `factor` is not kept."""

    def __init__(
        self, layout: Layout, room: int, sketch: Sketch, subsets: Sequence[Array | slice] = ()
    ) -> None:
        super().__init__(layout.comm, layout.local, room, subsets=subsets)
        self._layout, self._sketch = layout, sketch
        self._sketched: Array = np.empty((room, sketch.size))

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
        self._keep(block, self._sketch(block))
        return np.vstack([coordinates, back])

    def restore(self, block: Array) -> Array:
        """Start from the columns, keeping their order. Returns their coordinates. Collective."""
        sketched, coordinates = self._sketch(block), np.eye(block.shape[1], dtype=block.dtype)
        if self._comm.bcast(np.allclose(sketched.conj().T @ sketched, coordinates, atol=1e-6)):
            self._keep(block, sketched)
        else:
            for j in range(block.shape[1]):
                coordinates[: j + 1, [j]] = self.extend(block[:, [j]])
        return coordinates

    def compress(self, mix: Array) -> None:
        """Keep only vectors @ mix, where `mix` has orthonormal columns. Local."""
        block, sketched = self.combine(mix), self._sketched[: self.size].T @ mix
        self.size = 0
        self._keep(block, sketched)

    def _keep(self, block: Array, sketched: Array) -> None:
        new = slice(self.size, self.size + block.shape[1])
        self._sketched = _with_room(self._sketched, new, block.dtype)
        self._sketched[new] = sketched.T
        self._append(block)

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


def _with_room(store: Array, new: slice, dtype: np.dtype) -> Array:
    """The store, or a copy that can take `new` rows of this type."""
    dtype = np.result_type(store, dtype)
    if new.stop <= len(store) and dtype == store.dtype:
        return store
    larger = np.empty(
        (len(store) if new.stop <= len(store) else 2 * new.stop, store.shape[1]), dtype
    )
    larger[: new.start] = store[: new.start]
    return larger


def orthonormalizer(gramian: Array) -> Array:
    """The mix that makes a few columns with this Gramian orthonormal.

    It only turns and scales them, so if they are orthonormal in another product, they stay
    orthogonal in that.
    """
    values, turn = np.linalg.eigh(gramian)
    return turn / np.sqrt(np.maximum(values, 1e-16 * values[-1]))

"""Distributed orthonormal bases that grow by blocks of columns.

Method: block classical Gram-Schmidt, done twice (Barlow and Smoktunowicz, Numer. Math. 123, 2013).
Each rank holds its own rows of Q, and all of the triangular factor R in [columns so far] = QR.
The columns' Gramian is RᴴR, which is never formed, since that would lose half the digits.

`SketchedBasis` takes its inner products from a random sketch (Balabanov and Grigori, SIAM J. Sci.
Comput. 44, 2022). It is then only well conditioned, but makes one pass over the long vectors where
`Basis` makes four.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from mri.linalg.layout import Layout
from mri.linalg.rows import multiply
from mri.parallel import Array, Comm, on_root, total
from mri.rational.loewner import right_singular

_CACHE_BYTES = 2**20
"""A part of the basis of this size stays in the processor's cache between two reads."""


class Sketch:
    """A sparse random matrix with `size` rows that nearly preserves norms. Building it is local.

    The rows are divided into `nonzeros` bands, and each column has one entry in each band, as in
    Kane and Nelson (J. ACM 61, 2014). For vectors no longer than `size` it is the identity.
    """

    def __init__(self, layout: Layout, size: int, seed: int, stream: int, nonzeros: int) -> None:
        self._comm, self.size = layout.comm, min(size, layout.size)
        if layout.size <= size:
            rows, weights = np.arange(layout.size)[layout.owned, None], np.ones((layout.local, 1))
        else:
            band = size // nonzeros
            # One random number gives both an entry's row in its band and its weight.
            draws = layout.uniform(seed, stream, range(nonzeros))
            row_in_band, fraction = np.divmod(draws * band, 1)
            rows = row_in_band.astype(int) + band * np.arange(nonzeros)
            # Unequal weights, so that no two entries of a sparse vector can cancel exactly.
            weights = np.where(fraction < 0.5, fraction - 1.25, fraction + 0.25) / np.sqrt(nonzeros)
        starts = np.arange(layout.local + 1) * rows.shape[1]
        self.matrix = sp.csc_array(
            (weights.ravel(), rows.ravel(), starts), (self.size, layout.local)
        )

    def __call__(self, block: Array) -> Array:
        """The sketch of the columns. Collective."""
        return total(self._comm, multiply(self.matrix, block))


class Basis:
    """An orthonormal basis Q, of which this rank holds `rows` rows. `factor` is R.

    Storage for `room` vectors is allocated at once, and correction when needed. `weigh` applies the
    matrix of the inner product to a block. The rows in each of `subsets` are also kept in a
    contiguous copy, so that products with them alone are quick.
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
        store = self._store if subset is None else self._copies.get(subset, self._store)
        return store[: self.size].T

    def combine(self, coefficients: Array, subset: int | None = None) -> Array:
        """Return Q @ coefficients, on all rows of this rank or on a subset. Local."""
        # Often only the newest vectors have nonzero coefficients, so the others are skipped.
        first = np.argmax(coefficients.any(axis=1)) if len(coefficients) else 0
        store, coefficients = self.vectors(subset).T[first:], coefficients[first:]
        if np.iscomplexobj(coefficients) and not np.iscomplexobj(store):
            return (coefficients.real.T @ store + 1j * (coefficients.imag.T @ store)).T
        if not 0 < coefficients.shape[1] <= 2 or store.nbytes < _CACHE_BYTES:
            return (coefficients.T @ store).T
        # For so few columns a matrix product spends its time packing, so take them one by one.
        columns = np.ascontiguousarray(coefficients.T, store.dtype)[:, None]
        result = np.empty((len(columns), 1, store.shape[1]), store.dtype)
        width = _CACHE_BYTES // (max(1, len(store)) * store.itemsize)
        for start in range(0, store.shape[1], width):
            rows = slice(start, start + width)
            np.matmul(columns, store[:, rows], out=result[:, :, rows])
        return result[:, 0].T

    def products(self, block: Array, subset: int | None = None) -> Array:
        """Return this rank's contribution to Qᴴ block, which the caller must sum. Local."""
        store = self.vectors(subset).T
        return (store @ block.conj()).conj() if np.iscomplexobj(store) else multiply(store, block)

    def extend(self, block: Array) -> Array:
        """Extend the basis to span the columns, and return their coordinates in it. Collective.

        Raises `LinAlgError` if the inner product is not positive definite on them.
        """
        # Dividing by the largest entry keeps the squares within floating-point range.
        peaks = np.max(self._comm.allgather(np.abs(block).max(axis=0, initial=0)), axis=0)
        peaks[peaks == 0] = 1
        projection, first, block = self._gram_schmidt(block / peaks, 1e-20)
        # What loses half its length in a second pass is rounding error within the span.
        correction, second, block = self._gram_schmidt(block, 0.5)
        coordinates = np.vstack([projection + correction @ first, second @ first]) * peaks
        self._append(block)
        rank, count = self.factor.shape
        factor = np.zeros((self.size, count + len(peaks)), np.result_type(self.factor, coordinates))
        factor[:rank, :count], factor[:, count:] = self.factor, coordinates
        self.factor = factor
        return coordinates

    def _gram_schmidt(self, block: Array, drop: float) -> tuple[Array, Array, Array]:
        """Make one pass, and return C, R and N such that block = QC + NR, with N orthonormal.

        A column adds nothing to N if its norm falls to the fraction `drop` of what it was.
        """
        weighted = self._weigh(block)
        local = np.vstack([self.products(weighted), np.einsum("ij,ij->j", block.conj(), weighted)])
        products = total(self._comm, local)
        projection, squares = products[:-1], products[-1].real
        new = np.ascontiguousarray((block - self.combine(projection)).T)
        triangle, count = np.zeros((len(new),) * 2, new.dtype), 0
        for j, column in enumerate(new):
            passes = 2 if count else 0  # The first new vector has none before it.
            for _ in range(passes):
                overlaps = (new[:count] @ self._weigh(column[:, None])[:, 0].conj()).conj()
                overlaps = total(self._comm, overlaps)
                column -= overlaps @ new[:count]
                triangle[:count, j] += overlaps
            square = total(self._comm, np.vdot(column, self._weigh(column[:, None]))).real
            if square < -1e-12 * abs(squares[j]):
                raise np.linalg.LinAlgError("the inner product is not positive definite")
            if self._comm.bcast(bool(square > drop**2 * squares[j])):
                triangle[count, j] = np.sqrt(square)
                new[count] = column / np.sqrt(square)
                count += 1
        return projection, triangle[:count], new[:count].T

    def _append(self, block: Array) -> None:
        new = slice(self.size, self.size + block.shape[1])
        self._store = _with_room(self._store, new, block.dtype)
        self._store[new] = block.T
        for i, rows in self._subsets.items():
            self._copies[i] = _with_room(self._copies[i], new, block.dtype)
            self._copies[i][new] = self._store[new].take(rows, axis=1)
        self.size = new.stop


class SketchedBasis(Basis):
    """A basis whose sketch is orthonormal: randomized Gram-Schmidt.

    Every column adds a vector, even a dependent one, and `factor` is not kept.
    """

    def __init__(
        self, layout: Layout, room: int, sketch: Sketch, subsets: Sequence[Array | slice] = ()
    ) -> None:
        super().__init__(layout.comm, layout.local, room, subsets=subsets)
        self._layout, self._sketch = layout, sketch
        self._sketched: Array = np.empty((room, sketch.size))

    def extend(self, block: Array) -> Array:
        """Add a vector for each column. Returns the block's coordinates. Collective."""
        width = block.shape[1]
        coordinates, remainder = np.zeros((self.size, width)), np.eye(width)
        # Each pass keeps the given columns equal to Q @ coordinates + block @ remainder.
        for attempt in range(6):
            plan = partial(self._next_pass, self._sketch(block))
            projection, transform, inverse, is_orthonormal = on_root(self._comm, plan)
            coordinates = coordinates + projection @ remainder
            block = block - self.combine(projection)
            block = (transform.T @ block.T).T
            remainder = inverse @ remainder
            if is_orthonormal:
                break
            if attempt > 1:  # The columns lie in the span exactly, so any others will do.
                block = block + 1e-14 * self._layout.gaussian(self.size, 6, range(width))
        # Sketch afresh: updating the old sketch would let rounding errors accumulate.
        self._keep(block, self._sketch(block))
        return np.vstack([coordinates, remainder])

    def restore(self, block: Array) -> Array:
        """Start from the columns, keeping their order. Returns their coordinates. Collective."""
        sketched, coordinates = self._sketch(block), np.eye(block.shape[1], dtype=block.dtype)
        if self._comm.bcast(np.allclose(sketched.conj().T @ sketched, coordinates, atol=1e-6)):
            self._keep(block, sketched)
        else:
            for j in range(block.shape[1]):
                coordinates[: j + 1, [j]] = self.extend(block[:, [j]])
        return coordinates

    def compress(self, coefficients: Array) -> None:
        """Replace Q by Q @ coefficients, whose columns must be orthonormal. Local."""
        block, sketched = self.combine(coefficients), self._sketched[: self.size].T @ coefficients
        self.size = 0
        self._keep(block, sketched)

    def _keep(self, block: Array, sketched: Array) -> None:
        new = slice(self.size, self.size + block.shape[1])
        self._sketched = _with_room(self._sketched, new, block.dtype)
        self._sketched[new] = sketched.T
        self._append(block)

    def _next_pass(self, sketched: Array) -> tuple[Array, Array, Array, bool]:
        """Plan one pass of orthonormalization from the sketch of a block.

        Returns C, X and X⁻¹ such that (block − QC)X has an orthonormal sketch, and whether so
        little cancels that this holds to about 1e-8.
        """
        basis = self._sketched[: self.size]
        projection = (basis @ sketched.conj()).conj()
        scale = np.linalg.norm(sketched, axis=0)
        scale[scale == 0] = 1
        residual = sketched - basis.T @ projection
        correction = (basis @ residual.conj()).conj()
        sigma, vh = right_singular((residual - basis.T @ correction) / scale)
        sigma = np.maximum(sigma, 1e-15)
        transform = vh.conj().T / sigma / scale[:, None]
        inverse = sigma[:, None] * vh * scale
        return projection + correction, transform, inverse, bool(sigma[-1] > 1e-7)


def _with_room(store: Array, new: slice, dtype: np.dtype) -> Array:
    """Return the store, or a larger or complex copy if the rows `new` would not fit in it."""
    dtype = np.result_type(store, dtype)
    if new.stop <= len(store) and dtype == store.dtype:
        return store
    room = len(store) if new.stop <= len(store) else 2 * new.stop
    larger = np.empty((room, store.shape[1]), dtype)
    larger[: new.start] = store[: new.start]
    return larger


def orthonormalizer(gramian: Array) -> Array:
    """Return X such that VX is orthonormal, given the Gramian of a few columns V.

    X is a unitary matrix times a diagonal one. So if V is orthonormal in another inner product, VX
    is still orthogonal in that.
    """
    values, vectors = np.linalg.eigh(gramian)
    return vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1]))

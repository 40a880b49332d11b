"""Which rows of a vector each rank holds, and the basic operations on such vectors.

The QR factorization is Cholesky QR where that is accurate, and otherwise TSQR (Demmel, Grigori,
Hoemmen and Langou, SIAM J. Sci. Comput. 34, 2012). Random numbers come from SplitMix64 (Steele, Lea
and Flood, OOPSLA 2014).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import get_blas_funcs, zherk
from scipy.special import ndtri

from mri.parallel import Array, Comm, on_root, total


@dataclass(frozen=True, eq=False)
class Layout:
    """Contiguous blocks of rows, in rank order.

    `ids` names this rank's rows in a way that does not depend on the number of ranks.
    `free` is False on rows, such as Dirichlet ones, where every eigenvector is zero.
    """

    comm: Comm
    offsets: Array
    ids: Array
    free: Array
    dimension: int
    """The number of free rows on all ranks."""

    @classmethod
    def of(
        cls, comm: Comm, rows: int, ids: Array | None = None, free: Array | None = None
    ) -> "Layout":
        """The layout in which this rank holds `rows` rows. Collective."""
        free = np.ones(rows, dtype=bool) if free is None else free
        sizes, dimensions = zip(*comm.allgather((rows, np.count_nonzero(free))), strict=True)
        offsets = np.cumsum([0, *sizes])
        if ids is None:
            ids = np.arange(offsets[comm.rank], offsets[comm.rank + 1])
        return cls(comm, offsets, ids, free, int(sum(dimensions)))

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def local(self) -> int:
        return len(self.ids)

    @property
    def owned(self) -> slice:
        return slice(int(self.offsets[self.comm.rank]), int(self.offsets[self.comm.rank + 1]))

    def uniform(self, seed: int, stream: int, columns: range) -> Array:
        """Return random columns with entries in (0, 1).

        An entry depends on its row's id and not on its rank, so results do not change with the
        partition. Different values of `stream` give independent numbers for the same seed.
        """
        keys = [
            np.random.SeedSequence([seed, stream, c]).generate_state(1, "u8")[0] for c in columns
        ]
        # SplitMix64: NumPy's generators cannot jump to many scattered positions at once.
        x = self.ids.astype("u8") * np.uint64(0x9E3779B97F4A7C15) + np.array(keys, "u8")[:, None]
        x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
        return ((((x ^ (x >> 31)) >> 12) + 0.5) / 2.0**52).T

    def gaussian(self, seed: int, stream: int, columns: range) -> Array:
        """Standard normal columns, zero on the rows that are not free."""
        return ndtri(self.uniform(seed, stream, columns)) * self.free[:, None]

    def probes(self, seed: int, stream: int, count: int) -> Array:
        """Return Gaussian right-hand sides.

        The first defines the surrogate of the user's T, so it is zero on the rows that were added
        to T for a low-rank term. Those have negative ids.
        """
        probes = self.gaussian(seed, stream, range(count))
        probes[self.ids < 0, :1] = 0
        return probes

    def inner(self, left: Array, right: Array) -> Array:
        """Return leftᴴ right. Collective."""
        return total(self.comm, left.conj().T @ right)

    def norms(self, block: Array) -> Array:
        """The Euclidean norm of each column. Collective."""
        parts = (block.real, block.imag) if np.iscomplexobj(block) else (block,)
        return np.sqrt(total(self.comm, sum(np.einsum("ij,ij->j", x, x) for x in parts)))

    def safe_norms(self, block: Array) -> Array:
        """`norms` for columns whose squares may overflow or underflow. Collective."""
        peaks = np.max(self.comm.allgather(np.abs(block).max(axis=0, initial=0)), axis=0)
        return peaks * self.norms(block / np.where(peaks > 0, peaks, 1))

    def qr(self, block: Array, loss: float = 1e2, overwrite: bool = False) -> tuple[Array, Array]:
        """Return the thin QR factorization of a tall block. Collective.

        Only small square matrices are communicated. Q is orthonormal to within `loss` rounding
        errors. With `overwrite` the block may be destroyed.
        """
        gramian = total(self.comm, _gramian(block))
        if (r := on_root(self.comm, lambda: _safe_cholesky(gramian, loss))) is not None:
            return _times_inverse(block, r, overwrite), r
        q, r = np.linalg.qr(block)
        if self.comm.size == 1:
            return q, r
        parts = self.comm.allgather(r)
        outer, r = on_root(self.comm, lambda: np.linalg.qr(np.vstack(parts)))
        outer_blocks = np.split(outer, np.cumsum([len(p) for p in parts]))
        return q @ outer_blocks[self.comm.rank], r

    def whole(self, rows: Array) -> Array:
        """All ranks' rows on every rank; for small problems only. Collective."""
        return rows if self.comm.size == 1 else np.concatenate(self.comm.allgather(rows))


def _gramian(block: Array) -> Array:
    """Return blockᴴ block, without the conjugated copy and second triangle that NumPy makes."""
    if not (np.iscomplexobj(block) and block.size):
        return block.T @ block
    upper = zherk(1, block, trans=2)
    return upper + np.triu(upper, 1).conj().T


def _times_inverse(block: Array, triangle: Array, overwrite: bool) -> Array:
    """Return block @ triangle⁻¹, for an upper triangular matrix."""
    if not block.size:
        return block
    trmm = get_blas_funcs("trmm", (block, triangle))
    return trmm(1, np.linalg.inv(triangle), block, side=1, overwrite_b=overwrite)


def _safe_cholesky(gramian: Array, loss: float) -> Array | None:
    """Return the Cholesky factor R, or None if the Gramian's condition number exceeds `loss`."""
    values = np.linalg.eigvalsh(gramian)
    safe = len(values) > 0 and loss * values[0] > values[-1]
    return np.linalg.cholesky(gramian).conj().T if safe else None

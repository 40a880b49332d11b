"""What fresh solves show of a rational surrogate of U(z) = T(z)⁻¹V, when T has no model.

By Keldysh's theorem an eigenvalue λ that the surrogate lacks adds x·yᴴV / (z − λ) to every sample.
So if fresh samples are predicted to a small share of U's least singular value, any missing residue
is as small. No probability is attached: an eigenvalue beside a pole of T has just such a residue.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.check.pairs import Poles
from mri.check.reasons import Cause, Unresolved
from mri.check.tolerances import HIDING, NOISY, PREDICTED
from mri.parallel import Array
from mri.rational.loewner import Realization
from mri.search.piece import EPS, Piece

CLOSE = 1e-4
"""Poles within this share of the piece of each other, or of its edge, are looked at in a window."""
_RANGE = 1e4
"""Where the response is this much smaller than elsewhere, so are the residues. Empirical."""


class Scale(NamedTuple):
    """The norm, the least singular value and the noise of a typical sample."""

    norm: float
    least: float
    noise: float

    @classmethod
    def of(cls, piece: Piece, blocks: Array, rank: int, noise: float) -> "Scale":
        """`rank` is the most that a block can have, and `noise` what has been measured."""
        sigma = np.linalg.svd(blocks, compute_uv=False)
        least = np.sort(sigma[:, min(rank, sigma.shape[1]) - 1])
        norm = float(np.median(sigma[:, 0]))
        if len(least) > 5 and np.median(least) > _RANGE * least[1]:
            raise Unresolved(Cause.UNEVEN.at(piece.point(piece.center), what="T⁻¹"))
        return cls(norm, float(least[len(least) // 4]), max(noise, 10 * EPS * norm))

    @property
    def allowed(self) -> float:
        return max(PREDICTED * self.least, NOISY * self.noise)

    @property
    def is_useful(self) -> bool:
        return self.noise < HIDING * self.least

    def miss(self, fit: Realization, x: complex, block: Array) -> float:
        """Return the fit's error over what is allowed, which grows as the sample's norm squared."""
        try:
            predicted = fit(x)
        except np.linalg.LinAlgError:
            return np.inf
        difference = block - np.pad(predicted, [(0, len(block) - len(predicted)), (0, 0)])
        size = float(np.linalg.norm(block, 2))
        allowed = min(self.allowed * max(1, size / self.norm) ** 2, HIDING * max(size, self.norm))
        return float(np.linalg.norm(difference) / allowed)

    def count_weak(self, residues: Array) -> int:
        """How many of these poles are so weak that noise beside a true one could make them."""
        return int(np.sum(residues < HIDING * self.least))


def poles_of(piece: Piece, fit: Realization, scale: Scale) -> tuple[Poles, list[Array], Array]:
    """The poles that may be in the piece, the groups of those that are close, and the others.

    One whose residue is below the error of prediction proves nothing, and is dropped.
    """
    x, vectors, rows = fit.modes
    vectors = fit.outputs @ vectors
    lengths = np.linalg.norm(vectors, axis=0) + 1e-300
    values, residues = piece.center + piece.unit * x, np.linalg.norm(rows, axis=1) * lengths
    significant = residues >= min(scale.allowed, HIDING * scale.least)
    kept = significant & (piece.distance(values) <= 0.1 * piece.radius)
    vectors, rows = (vectors / lengths)[:, kept], piece.unit * (rows * lengths[:, None])[kept]
    # Errors scatter a defective eigenvalue into poles with huge residues and one eigenvector.
    gaps, huge = np.abs(x[kept, None] - x[kept]), residues[kept] > 3 * scale.norm
    parallel = (np.abs(vectors.conj().T @ vectors) > 0.9) & np.outer(huge, huge) & (gaps < 0.1)
    count, labels = connected_components((gaps < CLOSE) | parallel)
    poles, inside = Poles(values[kept], vectors, rows), np.zeros(len(labels), dtype=bool)
    for members in (labels == label for label in range(count)):
        mean = poles.values[members].mean()
        spread = np.abs(poles.values[members] - mean).max()
        inside[members] = piece.distance(mean) <= CLOSE * piece.radius + 2 * spread
    groups = [np.flatnonzero(labels[inside] == label) for label in np.unique(labels[inside])]
    return poles.select(inside), groups, poles.values[~inside]

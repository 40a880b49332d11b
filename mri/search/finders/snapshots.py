"""The paper's finder: block minimal rational interpolation of U(z) = T(z)⁻¹V.

1. Each sample is orthogonalised into a distributed basis, which gives the Gramian's factor R.
2. The weights are the m smallest right singular vectors of R, and the poles those of the block
   arrowhead pencil (`rational.weights`).
3. The next sample goes where 1/|d| is largest, d being the m-th root of the denominator's
   determinant.

Minimal interpolation needs independent residues, and turns a solver's noise into spurious poles.
So Loewner fits of the same samples, truncated at several levels, compete with it.

D. Pradovera, Adaptive approximation of nonlinear eigenproblems by minimal rational interpolation,
arXiv:2209.13205.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mri.check.answers import Answer
from mri.check.store import Store
from mri.errors import SingularError
from mri.linalg.basis import Basis
from mri.parallel import Array
from mri.rational.loewner import Realization, truncations
from mri.rational.weights import minimal_realization
from mri.search.ledger import Ledger, Work
from mri.search.model.large import Large
from mri.search.piece import Piece
from mri.surrogate import Patch

_LOEWNER_FROM = 8
"""Fewer samples than this are left to minimal interpolation."""
_LEVELS = [1e-2, 1e0, 1e2, 1e4, 1e6]
"""A solver's noise is not known, and may be any of these multiples of the estimate."""


class Snapshots:
    """The responses to Gaussian probes in one piece, with rows of like size.

    A checkpoint keeps them under `name`. All methods are collective.
    """

    def __init__(self, large: Large, store: Store, ledger: Ledger, seed: int, name: str) -> None:
        self._large, self._ledger, self._seed, self._name = large, ledger, seed, name
        self._store, self.layout = store, large.layout
        self.rhs = self.layout.probes(seed, 1, 1)[:, 0] / large.scales.left

    def begin(self, width: int) -> None:
        """Start with at least `width` probes, and with what a checkpoint has of the piece."""
        small, rows = self._ledger.earlier_work() or ({}, {})
        saved = small["widths"] if self._name in rows else np.zeros(0, dtype=int)
        self.width = max(width, saved.min(initial=saved.max(initial=0)))
        self.probes = self.layout.probes(self._seed, 1, self.width)
        self._basis = Basis(self.layout.comm, self.layout.local)
        self.points: list[complex] = []
        for j in np.flatnonzero(saved >= self.width):
            block = rows[self._name][:, saved[:j].sum() :][:, : self.width]
            self._add(small["points"][j].item(), block / self._large.scales.right[:, None])

    @property
    def factor(self) -> Array:
        return self._basis.factor

    def sample(self, z: complex) -> None:
        if z in self.points:  # A sample that had to move may land on another.
            raise SingularError(f"z = {z} has been sampled")
        self._ledger.offer(self._work)
        self._add(z, self._large.solve(z, self.probes))

    def nonlinearity(self, z: complex) -> float:
        """Measure an iterative solver's error, by how far its solves are from linear in the probes.

        Unlike rounding, that changes smoothly with z while the number of iterations stays.
        """
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal((self.width,) * 2))[0]
        first = self.factor[:, self.points.index(z) * self.width :][:, : self.width]
        difference = self._large.solve(z, self.probes @ turn) - self.whole(first @ turn)
        return float(np.linalg.norm(self.layout.norms(difference / self._sizes)) / 2**0.5)

    def record(self, answer: Answer, patch: Patch | None) -> None:
        """End the piece, with a surrogate that is given in coordinates."""
        patches = []
        if patch is not None:
            columns = self._large.scales.right[:, None] * self.whole(patch.basis)
            basis, triangle = self.layout.qr(columns, overwrite=True)
            patches.append(replace(patch, basis=basis, outputs=triangle @ patch.outputs))
        self._store.record(answer, patches, self._work)

    def whole(self, coordinates: Array) -> Array:
        """Return the long vectors that have these coordinates."""
        padded = np.pad(coordinates, [(0, self._basis.size - len(coordinates)), (0, 0)])
        return self._sizes * self._basis.combine(padded)

    def _add(self, z: complex, response: Array) -> None:
        if not self.points:  # Unknowns in small units must not be lost beside the others.
            sizes = np.hypot.reduce(np.abs(response), axis=1, keepdims=True, initial=0)
            self._sizes = np.where(sizes > 0, sizes, 1.0)
        self._basis.extend(response / self._sizes)
        self.points.append(z)

    def _work(self) -> Work:
        if not self.points:
            return {}, {}
        small = {"points": np.array(self.points), "widths": np.full(len(self.points), self.width)}
        return small, {self._name: self._large.scales.right[:, None] * self.whole(self.factor)}


def interpolants(
    piece: Piece, points: list[complex], blocks: Array, noise: float
) -> dict[float, Realization]:
    """Fit the samples, whose coordinates at `points[j]` are `blocks[j]`, in several ways.

    The key is a Loewner fit's level of truncation, or 0 for the minimal interpolant. `noise` is
    that of a sample of the usual size.
    """
    x, sizes = piece.scaled(points), np.linalg.norm(blocks, axis=(1, 2))
    anchor, fits = x[np.argsort(sizes)[len(sizes) // 2]], {}
    with suppress(np.linalg.LinAlgError):
        fits[0.0] = minimal_realization(x, np.hstack(list(blocks)), anchor)
    if len(points) >= _LOEWNER_FROM or not fits:
        rows = min(blocks.shape[1], 8 * blocks.shape[2], 128)
        views = np.linalg.qr(piece.rng(0).standard_normal((blocks.shape[1], rows)))[0].T
        noises = noise * np.maximum(sizes / np.median(sizes), 1) ** 2
        found = truncations(x, views @ blocks, noises, anchor, _LEVELS)
        for level, fit in zip(_LEVELS, found, strict=True):
            fits[level] = replace(fit, outputs=np.hstack(list(blocks[fit.support])) @ fit.mix)
    return fits


def next_point(piece: Piece, points: list[complex], fit: Realization) -> complex:
    """Choose the next sample greedily, where 1/|d| is largest."""
    poles = piece.center + piece.unit * fit.poles
    return piece.spread(1, points, poles, 1 / fit.inputs.shape[1])[0]

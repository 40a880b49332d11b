"""Rational matrix functions as linear systems, and their fit to samples by the Loewner pencil.

The divided differences of samples at two sets of points form the Loewner matrix, and those of
x·F(x) the shifted one. Cut to its numerical rank by an SVD, that pencil is a system that has the
samples (Mayo and Antoulas, Linear Algebra Appl. 425, 2007). Unlike minimal interpolation, this
needs no independent residues, and a pole comes out as often as its algebraic multiplicity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from mri.parallel import Array

_INFINITE = 1e-6
"""A pole whose distance is beyond the inverse of this stands for a polynomial part."""


@dataclass(frozen=True)
class Realization:
    """F(x) ≈ [F(x_j) for j in `support`] · mix · (I − (x − anchor) dynamics)⁻¹ · inputs."""

    anchor: complex
    support: Array
    mix: Array
    dynamics: Array
    inputs: Array
    outputs: Array

    def __call__(self, x: complex) -> Array:
        pencil = np.eye(len(self.dynamics)) - (x - self.anchor) * self.dynamics
        return self.outputs @ np.linalg.solve(pencil, self.inputs)

    @cached_property
    def poles(self) -> Array:
        """The finite poles, repeated by multiplicity."""
        inverse = np.linalg.eigvals(self.dynamics).astype(complex)
        return self.anchor + 1 / inverse[np.abs(inverse) > _INFINITE]

    @cached_property
    def modes(self) -> tuple[Array, Array, Array]:
        """Finite poles, states and rows: residue j is `outputs` · states[:, j] · rows[j]."""
        inverse, vectors = np.linalg.eig(self.dynamics)
        finite = np.abs(inverse) > _INFINITE
        rows = -np.linalg.lstsq(vectors, self.inputs, 0)[0][finite] / inverse[finite, None]
        return self.anchor + 1 / inverse[finite].astype(complex), vectors[:, finite], rows


def loewner(points: Array, values: Array, noise: Array, anchor: complex) -> Realization:
    """Fit `values[j]`, which is known to within `noise[j]`, at `points[j]`.

    `anchor` is any point that is not near a pole.
    """
    return truncations(points, values, noise, anchor, [1])[0]


def truncations(
    points: Array, values: Array, noise: Array, anchor: complex, factors: list[float]
) -> list[Realization]:
    """The fits of `loewner`, for each of these multiples of the noise."""
    # The pencil is best conditioned when its two point sets interlace.
    order = np.argsort(np.angle(points) if np.iscomplexobj(points) else points)
    # Tall samples need fewer points on the left for a square pencil.
    period = (
        2 if values.shape[1] < 2 * values.shape[2] or values.shape[1] * len(points) < 400 else 4
    )
    on_left = np.arange(len(points)) % period == 0
    left, right = order[on_left], order[~on_left]
    weight = np.minimum(1, np.median(noise) / noise)
    cauchy = np.outer(weight[left], weight[right]) / (points[left, None] - points[right])
    shifted = (points - anchor)[:, None, None] * values

    def differences(data: Array) -> Array:
        blocks = (data[left, None] - data[right]) * cauchy[:, :, None, None]
        return blocks.transpose(0, 2, 1, 3).reshape(len(left) * data.shape[1], -1)

    u, sigma, vh = svd(differences(shifted))
    floor = la.norm(np.abs(cauchy) * (noise[left, None] + noise[right]), 2)
    ranks = [int(np.sum(sigma > max(4 * f * floor, 1e-15 * sigma[0]))) for f in factors]
    root = np.sqrt(sigma[: max(ranks)])
    rows, columns = (u[:, : len(root)] / root).conj().T, vh[: len(root)].conj().T / root
    mix = np.repeat(weight[right], values.shape[2])[:, None] * columns
    inputs = rows @ np.vstack(list(weight[left, None, None] * values[left]))
    dynamics, outputs = rows @ differences(values) @ columns, np.hstack(list(values[right])) @ mix
    return [
        Realization(anchor, right, mix[:, :r], dynamics[:r, :r], inputs[:r], outputs[:, :r])
        for r in ranks
    ]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by the slower algorithm if the quick one does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return la.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def right_singular(tall: Array) -> tuple[Array, Array]:
    """The singular values and right singular vectors; from the Gramian where that is accurate."""
    squares, vectors = np.linalg.eigh(tall.conj().T @ tall)
    if squares[0] > 1e-6 * squares[-1] > 0:
        return np.sqrt(squares[::-1]), vectors[:, ::-1].conj().T
    return svd(np.linalg.qr(tall, "r"))[1:]

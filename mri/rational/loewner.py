"""Least-squares rational fits of small matrix-valued samples, by the Loewner pencil.

Unlike minimal interpolation, this needs no independent residues, and a pole comes out as often
as its algebraic multiplicity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from mri.parallel import Array


@dataclass(frozen=True)
class Loewner:
    """The fit F(x) ≈ [F(x_j) for j in `support`] · mix · (I − (x − anchor) A)⁻¹ · inputs."""

    anchor: complex
    support: Array
    mix: Array
    dynamics: Array
    inputs: Array
    outputs: Array

    @classmethod
    def fit(cls, points: Array, values: Array, noise: Array, anchor: complex) -> "Loewner":
        """Fit `values[j]`, which is known to within `noise[j]`, at `points[j]`.

        `anchor` is any point that is not near a pole.
        """
        # The pencil is best conditioned when its two point sets interlace.
        order = np.argsort(np.angle(points) if np.iscomplexobj(points) else points)
        # Tall samples need fewer points on the left for a square pencil.
        period = 2 if values.shape[1] < 2 * values.shape[2] or len(points) < 24 else 4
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
        rank = int(np.sum(sigma > max(4 * floor, 1e-15 * sigma[0])))
        root = np.sqrt(sigma[:rank])
        rows, columns = (u[:, :rank] / root).conj().T, vh[:rank].conj().T / root
        mix = np.repeat(weight[right], values.shape[2])[:, None] * columns
        inputs = rows @ np.vstack(list(weight[left, None, None] * values[left]))
        dynamics = rows @ differences(values) @ columns
        return cls(anchor, right, mix, dynamics, inputs, np.hstack(list(values[right])) @ mix)

    def __call__(self, x: complex) -> Array:
        pencil = np.eye(len(self.dynamics)) - (x - self.anchor) * self.dynamics
        return self.outputs @ np.linalg.solve(pencil, self.inputs)

    @cached_property
    def poles(self) -> Array:
        """The finite poles, repeated by multiplicity."""
        inverse = np.linalg.eigvals(self.dynamics).astype(complex)
        return self.anchor + 1 / inverse[np.abs(inverse) > 1e-6]

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The poles and the norms of their residues, which are very large at a defective one."""
        inverse, vectors = np.linalg.eig(self.dynamics)
        with np.errstate(all="ignore"):
            try:
                loads = np.linalg.norm(np.linalg.solve(vectors, self.inputs), axis=1)
            except np.linalg.LinAlgError:
                loads = np.full(len(inverse), np.inf)
            sizes = np.linalg.norm(self.outputs @ vectors, axis=0) * loads / np.abs(inverse)
        finite = np.abs(inverse) > 1e-6
        return self.anchor + 1 / inverse[finite].astype(complex), sizes[finite]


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

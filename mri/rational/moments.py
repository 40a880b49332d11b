"""Divided differences of samples round a point: a filter that keeps only the nearby poles.

On a circle this is the trapezoidal rule for contour integrals, but it holds on any nodes, real
ones included.
"""

import numpy as np

from mri.parallel import Array
from mri.rational.loewner import svd


def roughness(points: Array, values: Array) -> float:
    """The relative size of what no polynomial of degree len(points) − 2 explains."""
    residue = np.tensordot(_weights(points), values, 1)
    return float(np.linalg.norm(residue) / (np.linalg.norm(values[0]) + 1e-300))


def enclosed_poles(points: Array, values: Array, count: int, blocks: int) -> Array:
    """The at most `count` poles that stand out from the rest, by a block Hankel pencil.

    The points are scaled to about the unit disk. The result is empty if no poles stand out.
    """
    powers = points ** np.arange(2 * blocks)[:, None]
    moments = np.tensordot(powers * _weights(points), values, 1)
    index = np.add.outer(np.arange(blocks), np.arange(blocks))
    size = blocks * values.shape[1]
    plain, shifted = (moments[index + s].transpose(0, 2, 1, 3).reshape(size, -1) for s in (0, 1))
    u, sigma, vh = svd(plain)
    sigma = np.maximum(np.append(sigma, 0), 1e-15 * np.abs(values).max())
    steps = np.flatnonzero(sigma[:-1][:count] > 300 * sigma[1:][:count])
    rank = steps[-1] + 1 if len(steps) else 0
    reduced = u[:, :rank].conj().T @ shifted @ vh[:rank].conj().T / sigma[:rank]
    return np.linalg.eigvals(reduced).astype(complex)


def _weights(points: Array) -> Array:
    weights = 1 / np.prod(points[:, None] - points + np.eye(len(points)), axis=1)
    return weights / np.linalg.norm(weights)

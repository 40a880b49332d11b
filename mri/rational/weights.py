"""The weights q of the minimal rational interpolant: those that minimise ‖Σ q_j u_j‖ = ‖Rq‖.

Everything works on the triangular factor R. Forming the Gramian RᴴR would lose half the digits.
"""

import numpy as np
import scipy.linalg

from mri.parallel import Array
from mri.rational.barycentric import Barycentric, Nodes
from mri.rational.loewner import Realization, svd

NORMALIZATIONS = ("euclidean", "sum")
_EPS = np.finfo(float).eps


def minimal_interpolant(points: Array, factor: Array, normalization: str) -> Barycentric:
    """Weights with Σ|q_j|² = 1 ("euclidean") or Σq_j = 1 ("sum") for samples with factor R."""
    nodes = Nodes(points, _scale(points, norms(factor.T)))
    square = np.zeros((len(points),) * 2, factor.dtype)
    square[: len(factor)] = factor * nodes.powers
    sizes = norms(square.T)
    plain = nodes.orders == 0
    if not sizes[plain].all():
        # A sample that vanishes is a minimiser by itself.
        return Barycentric(nodes, np.eye(len(points))[np.argmax(plain & (sizes == 0))])
    # A sample next to a pole dwarfs the others; with unit columns it costs them no digits.
    sizes[sizes == 0] = sizes[plain].min()
    unit, sizes = square / sizes, sizes / sizes.min()
    if normalization == "sum":
        weights = _unit_sum(unit, plain / sizes) / sizes
    else:
        weights = _unit_norm(unit, sizes, nodes)
    return Barycentric(nodes, weights * nodes.powers)


def minimal_realization(points: Array, factor: Array, anchor: complex) -> Realization:
    """The minimal interpolant of blocks of m columns, whose weights Q_j are m × m matrices.

    It is (Σ U_j Q_j/(x − x_j)) D(x)⁻¹ with D(x) = Σ Q_j/(x − x_j), and its poles are those of the
    block arrowhead pencil. `anchor` is any point that is not near one.
    """
    count, size = len(points), factor.shape[1]
    width = size // count
    square = np.zeros((size, size), factor.dtype)
    square[: len(factor)] = factor if len(factor) <= size else np.linalg.qr(factor, "r")
    sizes = norms(square.T.reshape(count, -1)).repeat(width)
    _, values, right = svd(square / sizes)
    inverse = right.conj().T / (sizes / sizes.min())[:, None] / np.maximum(values, _EPS * values[0])
    weights = np.split(np.linalg.qr(_dominant(inverse, width))[0], count)
    # The states are D⁻¹/(x − x_j): times x − x_j they are all alike.
    differences = np.diff(np.eye(count), axis=0)
    shifted = np.vstack(
        [np.hstack(weights), np.kron(differences * (points - anchor), np.eye(width))]
    )
    mass = np.vstack([np.zeros((width, size)), np.kron(differences, np.eye(width))])
    dynamics, inputs = np.hsplit(
        np.linalg.solve(shifted, np.hstack([mass, np.eye(size, width)])), [size]
    )
    mix = scipy.linalg.block_diag(*weights)
    return Realization(anchor, np.arange(count), mix, dynamics, inputs, factor @ mix)


def norms(rows: Array) -> Array:
    """The 2-norms along the last axis, without overflow or underflow."""
    return np.hypot.reduce(np.abs(rows), axis=-1, initial=0.0)


def _scale(points: Array, sizes: Array) -> float:
    if radius := np.abs(points - points[0]).max():
        return float(radius / 2)
    # A single point has no extent: use the rate at which its Taylor coefficients grow.
    known = np.flatnonzero(sizes)
    if len(known) < 2:
        return 1.0
    return float((sizes[known[0]] / sizes[known[-1]]) ** (1 / (known[-1] - known[0])))


def _unit_sum(matrix: Array, constraint: Array) -> Array:
    """Solve the KKT system of min ‖Ay‖, cᵀy = 1 by the null-space method; A may be singular."""
    start = constraint / (constraint @ constraint)
    free = scipy.linalg.null_space(constraint[None])
    return start - free @ np.linalg.lstsq(matrix @ free, matrix @ start)[0]


def _unit_norm(unit: Array, sizes: Array, nodes: Nodes) -> Array:
    """The last right singular vector of `unit` · diag(`sizes`), its largest entry positive."""
    _, values, right = scipy.linalg.svd(unit, lapack_driver="gesvd")
    vectors = right.conj().T / sizes[:, None]
    null = values <= 4 * _EPS * values[0]
    if null.any():
        weights = _lowest_degree(vectors[:, null], nodes)
    else:
        weights = _dominant(vectors / values, 1)[:, 0]
    weights = weights / weights[np.abs(weights).argmax()]
    return weights / np.linalg.norm(weights)


def _dominant(inverse: Array, count: int) -> Array:
    """The leading left singular vectors of R⁻¹, not normalised: the q that minimise ‖Rq‖/‖q‖.

    The product restores the relative accuracy of tiny weights, which multiply huge samples.
    """
    return inverse @ svd(inverse)[2][:count].conj().T


def _lowest_degree(null: Array, nodes: Nodes) -> Array:
    """Of several exact minimisers, the one with the fewest poles: the others add false ones."""
    # Row k is the k-th orthogonal polynomial on the nodes. If the first k rows annihilate the
    # weights, d has k zeros fewer.
    _, turn = scipy.linalg.hessenberg(nodes.arrowhead(np.zeros(len(null))), calc_q=True)
    for row in turn[1:, 1:].T:
        if null.shape[1] == 1:
            break
        moments = row @ null
        if np.linalg.norm(moments) > len(null) * _EPS * np.linalg.norm(null):
            null = null @ scipy.linalg.null_space(moments[None])
    return null[:, 0]

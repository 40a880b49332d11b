"""The branch points and cuts on the edge of a piece, found from T's scalar functions alone.

A fourth difference over a step h is of order h⁴ where a function is analytic. It is of order hᵃ
beside a branch point such as that of zᵃ, and does not fall at all across a cut. So the step is
halved round each peak of those differences until they show which case it is.

Nothing that is reported rests on this. It only spares fits that would fail.
"""

from typing import NamedTuple

import numpy as np

from mri.parallel import Array
from mri.search.model.entries import Entries
from mri.search.piece import EPS, Piece

_POINTS, _FINEST = 64, 1e-11
"""So many points go round the edge, and the step then falls to this share of the piece."""
_PEAK, _MOST_PEAKS = 10, 8
"""Empirical: a peak is so many times the differences beside it. More peaks are poles or noise."""
_JUMP = 1e-2
"""Empirical: a jump below this share of a function's variation may be noise."""
_NOISE = 1e3 * EPS
"""A difference below this share of the values is taken for rounding errors."""


class Singularity(NamedTuple):
    place: complex
    error: float
    """How far the true place may be."""
    is_cut: bool


@np.errstate(all="ignore")
def on_edge(entries: Entries, piece: Piece) -> list[Singularity]:
    """Find the cuts across the piece's edge, and the branch points on the region's boundary."""
    edge = piece.outline if piece.flat else piece.outline[piece.thinning(_POINTS)]
    points, values = entries.table(edge)
    if len(points) < max(12, len(edge) - _MOST_PEAKS):
        return []
    variations = np.quantile(np.abs(values - values.mean(axis=0)), 0.8, axis=0)
    scales = variations + 1e-6 * np.median(np.abs(values), axis=0) + 1e-300
    if not piece.flat:  # The edge is closed.
        points, values = np.append(points, points[:4]), np.vstack([values, values[:4]])
    differences = _differences(points, values / scales)
    padded = np.pad(differences, 6, "constant" if piece.flat else "wrap")
    # T may be undefined at the very point, which then needs no search.
    found = [
        Singularity(piece.point(z), 0.0, False)
        for z in np.setdiff1d(edge, points).tolist()
        if _is_branch_point(entries, piece, piece.point(z), scales)
    ]
    peaks = 0
    for j in np.argsort(-differences):
        near = padded[j : j + 13]
        is_peak = differences[j] == near[2:-2].max() > _PEAK * near.min()
        if not is_peak:
            continue
        peaks += 1
        if peaks > _MOST_PEAKS:
            break
        around = slice(max(j - 1, 0), j + 6)
        if point := _zoom(entries, piece, points[around], values[around], scales):
            found.append(point)
    return found


def _differences(points: Array, values: Array) -> Array:
    """Return the largest fourth divided difference on each five points, in the values' units."""
    stencils = np.arange(len(points) - 4)[:, None] + np.arange(5)
    gaps = points[stencils, None] - points[stencils][:, None]
    gaps /= np.abs(gaps).max(axis=(1, 2), keepdims=True)
    weights = 1 / np.prod(gaps + np.eye(5), axis=2)
    weights /= np.abs(weights).sum(axis=1, keepdims=True)
    differences = np.abs(np.einsum("ij,ijk->ik", weights, values[stencils]))
    rounding = _NOISE * np.abs(values[stencils]).max(axis=1)
    return np.where(differences > rounding, differences, 0).max(axis=1)


def _zoom(
    entries: Entries, piece: Piece, points: Array, values: Array, scales: Array
) -> Singularity | None:
    """Halve the step round the largest difference. None if the functions are analytic there."""
    history: list[float] = []
    while True:
        differences = _differences(points, values / scales)
        if not differences.any():  # Rounding errors hide the rest.
            width = float(np.abs(points - points[2]).max())
            break
        largest = slice(differences.argmax(), differences.argmax() + 5)
        points, values = points[largest], values[largest]
        history.append(differences.max())
        width = float(np.abs(points - points[2]).max())
        if len(history) > 4 and history[-1] < history[-5] / 1e4:
            return None
        if width < _FINEST * piece.radius + 1e2 * EPS * abs(points[2]):
            break
        middles = piece.between(points[:-1], points[1:])
        finite, rows = entries.table(piece.region.nearest(middles))
        if len(finite) < 4:
            place = piece.point(np.setdiff1d(piece.region.nearest(middles), finite)[0])
            is_found = _is_branch_point(entries, piece, place, scales)
            return Singularity(place, 0.0, False) if is_found else None
        points = np.insert(points, np.arange(1, 5), finite)
        values = np.insert(values.astype(complex), np.arange(1, 5), rows, axis=0)
    if width > 1e-6 * piece.radius or len(history) < 10:
        return None
    place = piece.point(0.0 if abs(points[2]) <= 2 * width else points[2])
    steps = np.abs(np.diff(values / scales, axis=0)).max(axis=1)
    is_steady = max(history) < 30 * min(history)
    if is_steady and steps.max() > _JUMP and np.sort(steps)[-2] < steps.max() / 100:
        return Singularity(place, 2 * width, True)
    if _is_branch_point(entries, piece, place, scales):
        return Singularity(place, 2 * width, False)
    return None


def _is_branch_point(entries: Entries, piece: Piece, place: complex, scales: Array) -> bool:
    """Whether a point of the boundary is neither a pole nor a removable singularity.

    Near those the functions change like a whole power of the distance, which a fit can follow.
    """

    def exponents(share: float) -> Array:
        distances = share * piece.radius * np.array([1, 10, 100])
        points, values = entries.table(piece.ray(place, distances))
        if len(points) < 3:
            return np.ones(1)
        near, far = np.abs(np.diff(values / scales, axis=0))
        varies = far > _NOISE * np.abs(values[2] / scales)
        return np.log10(far[varies] / near[varies])

    def are_whole(powers: Array) -> bool:
        return bool(np.all((np.abs(powers - powers.round()) < 0.02) & (np.abs(powers) > 0.5)))

    if not piece.window(place, 1e-4 * piece.radius).reaches_boundary(2e-4 * piece.radius):
        return False
    # Rounding errors may spoil the nearer test, and other singularities the farther one.
    return not (are_whole(exponents(1e-8)) or are_whole(exponents(1e-5)))

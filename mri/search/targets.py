"""Where the surrogate of a piece must be accurate, for its Ritz pairs to be all and right."""

import numpy as np

from mri.parallel import Array
from mri.rational.aaa import AAA
from mri.search.direct import MARGIN
from mri.search.galerkin import Target
from mri.search.piece import Piece
from mri.search.ritz import SAME

_NODES = 24
_AIM = 0.5
"""The share of the tolerance to aim for, as residuals are estimated from a sketch."""


def nodes(piece: Piece, singular: list[complex], rng: np.random.Generator) -> list[Target]:
    """The targets that bound the probes' residuals on the piece; T has poles at `singular`."""
    # A little inside, since a node on an eigenvalue could never be satisfied.
    spread = piece.box.nearest(piece.spread(_NODES)).tolist()
    points = [piece.point(z + rng.uniform(2e-3, 1e-2) * (piece.center - z)) for z in spread]
    # The residual is analytic only away from the poles of T, so it is bounded beside them too.
    points += [z for pole in singular for z in piece.around(pole, 1e-6 * piece.radius, 2)]
    return [Target(z) for z in points]


def centroid(piece: Piece, coefficients: AAA, sizes: Array) -> complex:
    """Where the eigenvalues' mean should be, as they lie densest where T changes fastest.

    `coefficients` gives the f_k in the scaled variable, and `sizes` has a column for each A_k.
    """
    side, half = np.linspace(-0.95, 0.95, 20), (piece.upper - piece.lower) / 2
    grid = half * side if piece.flat else (half.real * side + 1j * half.imag * side[:, None])
    points = piece.center + grid.ravel()
    x = piece.scaled(points[piece.region.distance(points) <= 1e-3 * piece.radius])
    slopes = np.linalg.norm((coefficients(x + 1e-4) - coefficients(x - 1e-4)) @ sizes.T, axis=1)
    x, slopes = x[np.isfinite(slopes)], slopes[np.isfinite(slopes)]
    if not (len(x) and (usual := np.median(slopes))):
        return piece.center
    # A pole of T must not draw all the weight. Rounding keeps a real problem's point real.
    mean = np.average(x, weights=np.minimum(slopes / usual, 2) ** 2)
    point = piece.center + piece.unit * mean.round(2).item()
    # Spectra thicken away from 0. A slope that says otherwise is that of a stiff or local term.
    return max(piece.center, point, key=abs)


def mode_targets(
    piece: Piece, tol: float, values: Array, vague: dict[complex, float]
) -> list[Target]:
    """The targets that converge these Ritz values, which are repeated by multiplicity."""
    targets = []
    for i, value in enumerate(values):
        same = np.abs(values - value) <= SAME * piece.radius
        if not same[:i].any() and piece.distance(value) <= MARGIN * piece.radius:
            aim = min(vague.get(other, _AIM * tol) for other in values[same])
            targets.append(Target(piece.point(value), int(same.sum()), aim))
    return targets


def crowd_targets(piece: Piece, tol: float, values: Array, probes: int) -> list[Target]:
    """The targets that converge every copy of a multiple eigenvalue that some probe excites."""
    targets = []
    for i, value in enumerate(values):
        close = np.abs(values - value) <= 0.1 * MARGIN * piece.radius
        if (
            close.sum() > 1
            and not close[:i].any()
            and piece.distance(value) <= MARGIN * piece.radius
        ):
            # On the eigenvalue itself, the copies that have converged would drown the others.
            (z,) = piece.around(piece.point(value), 1e-5 * piece.radius, 1)
            targets.append(Target(z, probes, _AIM * tol))
    return targets


def guards(piece: Piece, poles: Array, avoided: Array) -> list[Target]:
    """The targets that show that these poles, just outside, are no eigenvalues of the piece.

    On the `avoided` points, which are eigenvalues or poles of T, no residual would be small.
    """
    targets: list[Target] = []
    for pole in poles[piece.distance(poles) > SAME * piece.radius]:
        foot = piece.point(piece.box.nearest(pole).item())
        steps = abs(foot - pole) * piece.unit / piece.radius * np.array([0, 1, -1, 1j, -1j])
        points = piece.region.nearest(piece.box.nearest(foot + steps))
        room = np.abs(points[:, None] - avoided).min(axis=1, initial=abs(foot - pole) / 2)
        z = points[room.argmax()].item()
        if not any(abs(z - other.z) < abs(foot - pole) / 10 for other in targets):
            targets.append(Target(z))
    return targets

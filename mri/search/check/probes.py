"""What random probes prove of a surrogate ũ for the response u(z) = T(z)⁻¹v.

At an eigenvalue that ũ lacks, with unit left eigenvector y, the residual r(z) = v − T(z)ũ(z) has
‖r‖ ≥ |yᴴv|. Away from the poles of T and ũ, r is analytic and so largest on the piece's edge. For
Gaussian v, |yᴴv| is below a small ρ with probability about ρ, or ρ² if v is complex. So small
residuals on the edge, for a few more probes than any multiplicity, leave little chance of a miss.
"""

import numpy as np

from mri.parallel import Array
from mri.search.piece import Piece

CERTIFICATE = 1e-3
"""The aim for ‖r‖: with it, two real probes beyond the multiplicity bound the risk."""
USELESS = 0.2
"""A residual this large shows nothing."""
_RISK = 1e-5
"""The chance, at most, that an eigenvector is hidden from every probe."""
_POINTS = 24
_BESIDE = np.array([0, 1, -1, 1j, -1j, 0.43, -0.43])
"""Where to try beside a foot. A regular spectrum may have eigenvalues at the first three."""
_SAME = 1e-6
"""Eigenvalues within this share of a piece count as one multiple one, since r peaks among them."""


def edge_points(piece: Piece, poles: Array, rng: np.random.Generator) -> list[complex]:
    """Where r is bounded: round the piece, and beside the `poles` of T."""
    # A little inside, since users put a region's edge on eigenvalues, where r cannot be small.
    spread = piece.box.nearest(piece.spread(_POINTS)).tolist()
    points = [piece.point(z + rng.uniform(2e-3, 1e-2) * (piece.center - z)) for z in spread]
    return points + [
        z for p in poles for z in piece.around(piece.point(p), _SAME * piece.radius, 2)
    ]


def feet(piece: Piece, poles: Array, avoided: Array) -> list[complex]:
    """Where r peaks under these poles of ũ, which are just outside the piece.

    On the `avoided` points, which are eigenvalues or poles of T, no residual would be small.
    """
    found: list[complex] = []
    for pole in poles:
        foot = piece.point(piece.box.nearest(pole).item())
        steps = abs(foot - pole) * piece.unit / piece.radius * _BESIDE
        points = piece.region.nearest(piece.box.nearest(foot + steps))
        room = np.abs(points[:, None] - avoided).min(axis=1, initial=abs(foot - pole) / 2)
        z = points[room.argmax()].item()
        if not any(abs(z - other) < abs(foot - pole) / 10 for other in found):
            found.append(z)
    return found


def largest_multiplicity(piece: Piece, values: Array) -> tuple[int, complex]:
    """Of these eigenvalues, which are repeated by multiplicity; and where that is."""
    if not len(values):
        return 1, piece.center
    counts = np.sum(np.abs(values[:, None] - values) <= _SAME * piece.radius, axis=1)
    return int(counts.max()), values[counts.argmax()].item()


def spare_probes(residual: float, real: bool) -> int:
    """How many probes beyond the largest multiplicity bound the risk, given the largest ‖r‖."""
    return int(np.ceil(np.log(_RISK) / np.log(residual + 1e-300) / (1 if real else 2)))


def is_negligible(pole: complex, points: Array, images: Array) -> bool:
    """Whether r would be as small without a pole of ũ. That of an eigenvalue adds about |yᴴv|.

    `images[j]` is T(`points[j]`) times the pole's residue.
    """
    changes = np.linalg.norm(images, axis=(1, 2)) / np.abs(points - pole)
    return bool(changes.max() < CERTIFICATE / 10)

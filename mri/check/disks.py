"""The disks that a large T's evidence leaves out: round its poles, and round blurred clusters."""

import numpy as np

from mri.check.answers import Disk, Exclusion
from mri.check.probes import Surrogate, covered
from mri.check.tolerances import CERTIFICATE, NEGLIGIBLE_DISK, ZOOM
from mri.check.winding import unit_circle
from mri.parallel import Array
from mri.search.piece import EPS, Piece

_DEEPEST = 12
"""The most windows, one within the other."""
_STEP = 4
_NODES = unit_circle(16)
_SPLIT = 1e-6
"""Poles within this share of the piece of each other get one disk. Empirical."""
_RESIDUE = 0.01
"""A contour integral above this share of its integrand's size is a residue. Empirical."""


def round_poles(
    piece: Piece, surrogate: Surrogate, neighbours: Array, known: list[Disk]
) -> list[Disk]:
    """Round each pole of T, the least disk outside which noise cannot hide a probe's residual.

    The rims keep clear of the `neighbours`. Poles in the `known` disks need none.
    """
    poles, disks = surrogate.functions.poles, list(known)
    for pole in poles[piece.distance(poles) <= 1e-4 * piece.radius].tolist():
        if covered(disks, pole):
            continue
        # A fit splits a multiple pole, and then the parts' places are only known together.
        gaps = np.abs(poles - pole)
        least = (
            1e3 * EPS * (abs(pole) + piece.radius) + 2 * gaps[gaps < _SPLIT * piece.radius].max()
        )
        # A window was already the least such disk of a coarser piece, so it may gain little.
        radius = piece.radius / (3 if piece.zooms else _STEP**3)
        while radius > _STEP * least and _is_clear_of_noise(surrogate, pole, radius / _STEP):
            radius /= _STEP
        radius = _clear_of(np.append(neighbours, poles), pole, radius)
        if piece.distance(pole) < radius:
            closer = radius > NEGLIGIBLE_DISK * piece.region.size and _has_room(piece, radius)
            disks = [d for d in disks if d in known or abs(d.center - pole) > radius]
            disks.append(Disk(pole, radius, Exclusion.WINDOW if closer else Exclusion.POLE))
    return [disk for disk in disks if disk not in known]


def window(
    piece: Piece, center: complex, bound: float, order: int, neighbours: Array
) -> Disk | None:
    """The disk outside which a cluster's error leaves the probes' residuals small, if it is small.

    `bound` is where they are about 1, and they fall with this `order` of the distance.
    """
    radius = max(bound * (10 / CERTIFICATE) ** (1 / order), 1e5 * EPS * abs(center))
    if not _has_room(piece, radius):
        return None
    radius = _clear_of(neighbours, center, radius)
    return Disk(center, radius, Exclusion.WINDOW) if _has_room(piece, radius) else None


def _has_room(piece: Piece, radius: float) -> bool:
    return piece.zooms < _DEEPEST and ZOOM * radius < piece.radius


def holds_an_eigenvalue(surrogate: Surrogate, disk: Disk) -> bool:
    """Whether the response has a residue in the disk, which only an eigenvalue gives it."""
    responses = np.array([surrogate(disk.center + disk.radius * x) for x in _NODES.tolist()])
    residue = np.tensordot(_NODES, responses, 1)
    return not np.linalg.norm(residue) < _RESIDUE * np.linalg.norm(responses, axis=(1, 2)).sum()


def _is_clear_of_noise(surrogate: Surrogate, pole: complex, radius: float) -> bool:
    # An eigenvalue near one point makes the noise large there alone.
    points = (pole + radius * _NODES[::8]).tolist()
    return any(sum(surrogate.noise(z, surrogate(z))) < CERTIFICATE / 30 for z in points)


def _clear_of(points: Array, center: complex, radius: float) -> float:
    """The least radius from this one up that is within a factor 2 of no point's distance."""
    for distance in np.sort(np.abs(points - center)):
        if radius / 2 < distance < 2 * radius:
            radius = 2.01 * distance
    return float(radius)

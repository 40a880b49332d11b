"""Find a radius within which a half-plane has all its eigenvalues.

Half rings are tested from radius 1e15, or as far out as rounding errors allow, inwards until one is
not empty (`check.rings`). A pole of T would cancel an eigenvalue in a ring's winding number. So
fits of T on disks in the rings look for poles, and each is confirmed by a fit round it.
"""

from contextlib import suppress
from functools import cache
from typing import Protocol

import numpy as np

from mri.check import rings
from mri.check.determinant import Determinant
from mri.check.gate import FAILURES, reason_of
from mri.check.reasons import Cause
from mri.errors import NotFiniteError, SingularError
from mri.parallel import Array
from mri.regions import Disk, HalfPlane
from mri.search.model.entries import Entries
from mri.search.model.fit import first_points, fit_functions
from mri.search.model.noise import polynomial_misfits
from mri.search.piece import Piece
from mri.search.state import Reach

_NEAREST, _FARTHEST = 1e-14, 1e15
_CLEAR_UP_TO = 1e14
"""det T must be clear of its noise out to this multiple of the `_natural_scale`."""
_RATIO = 16.0


class Rings(Protocol):
    """A way to test the half rings of a half-plane for eigenvalues."""

    def farthest(self, radius: float, floor: float) -> float:
        """Return how far out, up to `radius`, T is clear of its rounding errors."""

    def turns(self, inner: float, outer: float) -> int | None:
        """Return 0 if the half ring is empty, and None if rounding or oscillations hide that."""


class DeterminantRings:
    """Tests rings by the winding number of det T, at a factorization for each point."""

    def __init__(self, determinant: Determinant, region: HalfPlane) -> None:
        self._logarithm, self._region = cache(determinant.logarithm), region

    def farthest(self, radius: float, floor: float) -> float:
        # Where rows that grow are mixed with rows that do not, rounding hides the latter far out.
        while radius > _CLEAR_UP_TO * floor and self._is_noise(radius):
            radius /= _RATIO
        return radius

    def turns(self, inner: float, outer: float) -> int | None:
        return rings.turns(self._logarithm, self._region, inner, outer)

    def _is_noise(self, radius: float) -> bool:
        """Whether det T has under two correct digits this far out, by its second differences."""
        steps = radius * self._region.normal * (0.9 + 0.3j) * (1 + 1e-7 * np.arange(5))
        try:
            sizes = [self._logarithm(z).real for z in (self._region.point + steps).tolist()]
        except SingularError as error:
            return not isinstance(error, NotFiniteError)
        return bool(np.abs(np.diff(sizes, 2)).max() > 1e-2)


def reach(region: HalfPlane, halves: Rings, determinant: Determinant, entries: Entries) -> Reach:
    """Bound the half-plane's eigenvalues, or say why that fails. It runs on rank 0."""
    floor = _natural_scale(determinant, region)
    try:
        limit = halves.farthest(_FARTHEST * max(1.0, abs(region.point)), floor)
        if halves.turns(limit / _RATIO, limit) != 0:
            return Reach(1e6 * floor, Cause.UNBOUNDED.at())
        return Reach(_radius(region, halves, entries, floor, limit / _RATIO), None, limit)
    except FAILURES as error:
        return Reach(1e3 * floor, reason_of(error))


def _radius(
    region: HalfPlane, halves: Rings, entries: Entries, floor: float, radius: float
) -> float:
    """Shrink `radius` for as long as the half rings beyond it are empty."""
    farthest = radius
    last: int | None = 0
    for ratio in (_RATIO, 2.0):
        while radius > ratio * floor:
            last = halves.turns(radius / ratio, radius)
            if last != 0:
                break
            radius /= ratio
    # Near a multiple eigenvalue on the edge, noise ends the rings. A search needs room beyond that.
    if not last and _is_smooth(entries, Piece.whole(region.within(1e3 * radius))):
        radius *= 1e3
    while not entries.polynomial and farthest > radius / 4:
        if poles := _poles(entries, region, farthest):
            # The eigenvalue that a pole has cancelled is in the same ring.
            return max(radius, _RATIO * max(poles))
        farthest /= 4
    return radius


def _is_smooth(entries: Entries, piece: Piece) -> bool:
    """Whether T is all but a polynomial on the piece, so that searching it costs little."""
    points = first_points(piece, 12)
    try:
        entries.weigh(points[0])
        values = np.array([entries.at(z) for z in points])
    except SingularError:
        return False
    typical = polynomial_misfits(piece.scaled(points), values, np.ones(len(points)), 8)[1]
    return bool(typical[-1] < 1e-6 * typical[0])


def _poles(entries: Entries, region: HalfPlane, distance: float) -> list[float]:
    """Return the distances of the poles that T has, or may have, about this far out."""

    def fitted(center: complex, radius: float) -> Array | None:
        piece = Piece.whole(Disk(center, radius))
        points = first_points(piece, 5)
        with suppress(*FAILURES):
            piece.near(points[0], radius / 20, entries.weigh)
            norms = np.ones(len(piece.near(points[0], radius / 20, entries.at)[1]))
            return fit_functions(entries.at, norms, piece, points)[0].functions.poles
        return None

    def is_confirmed(pole: complex) -> bool:
        """Whether closer fits keep the pole. Those of an exponential's fit would move."""
        for radius in (0.25 * distance, 0.05 * distance):
            inwards = 1.1 * radius * region.normal
            again = fitted(complex(region.nearest(pole - inwards) + inwards), radius)
            if again is not None:
                if not np.abs(again - pole).min(initial=np.inf) < radius / 2:
                    return False
                pole = again[np.abs(again - pole).argmin()]
        return bool(region.distance(pole) < 0.02 * distance)

    for share in (0.7, 0.4, 0.2):
        poles = fitted(region.point + distance * region.normal, share * distance)
        if poles is not None:
            reaches = np.abs(poles - region.point)
            near = (region.distance(poles) < 0.1 * distance) & (reaches > distance / 4)
            near &= reaches < 3 * distance
            return [abs(pole - region.point) for pole in poles[near] if is_confirmed(pole)]
    return [distance]


def _natural_scale(determinant: Determinant, region: HalfPlane) -> float:
    """Return the least distance over which T changes by much more than its rounding errors."""
    # A weak feedback changes T by little at any distance.
    for enough in (1e-5, 1e-9, 1e-13):
        radius = max(_NEAREST, 1e-6 * abs(region.point))
        while radius < _FARTHEST / _RATIO**2:
            ends = region.nearest(region.point + radius * region.normal * np.array([0.9, 1.7]))
            try:
                if determinant.change(*map(complex, ends)) > enough:
                    return radius
            except SingularError:
                return radius
            radius *= 4
    return radius

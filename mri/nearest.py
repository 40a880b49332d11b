"""A number of eigenvalues, near a target or farthest to one side, in place of a region."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mri.errors import InputError
from mri.parallel import Array
from mri.regions import Disk, HalfPlane, Interval, Polygon, Rectangle, Region

_SIDES = 16
"""A disk that has to be clipped is replaced by the circumscribed polygon with so many sides."""


@dataclass(frozen=True)
class Nearest:
    """The `count` eigenvalues nearest to `target`, for `mri.solve` in place of a region.

    A multiple eigenvalue or a tie is never cut, so there may be more.

    Parameters
    ----------
    target
        A real or complex number.
    count
        How many are wanted, with multiplicities.
    within
        A region to which the search keeps, such as one that is clear of branch cuts.

    Examples
    --------
    >>> problem = mri.Polynomial([np.diag([1.0, 5.0, 6.0, 20.0]), -np.eye(4)])
    >>> mri.solve(problem, mri.Nearest(7, 2)).eigenvalues.round(6)
    array([5., 6.])
    """

    target: complex
    count: int
    within: Region | None = None

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "target", Disk(self.target, 1).center)
        except InputError:
            raise InputError(f"Nearest: target must be a finite number: {self.target!r}") from None
        _require_count("Nearest", self.count)
        if not (self.within is None or isinstance(self.within, Region)):
            raise InputError(f"Nearest: within must be a region, or None: {self.within!r}")

    @property
    def on_a_segment(self) -> bool:
        return isinstance(self.within, Interval)

    def start(self, real: bool) -> complex:
        """The point nearest to the target that may be searched; on the real axis, if `real`."""
        if real and not self.on_a_segment and (ends := self._real_part()):
            return float(np.clip(self.target.real, *ends))
        return self.target if self.within is None else self.within.nearest(self.target).item()

    def sampling(self, real: bool = False) -> Region | None:
        """Somewhere to evaluate T before its scale is known. None if no real point may be."""
        if real and not self.on_a_segment and self._real_part() is None:
            return None
        return self.region(
            2 * abs(self.start(real) - self.target) + (abs(self.target) or 1) / 2, real
        )

    def covers(self, radius: float) -> bool:
        """Whether the region of this radius has all that may be searched."""
        if self.within is None or isinstance(self.within, HalfPlane):
            return False
        return self.region(radius, False) == self.within

    def region(self, radius: float, real: bool) -> Region:
        """Return a region that holds all searchable points within `radius` of the target.

        With `real`, it need hold only the real ones.
        """
        within, target = self.within, self.target
        if isinstance(within, Interval):
            along = (target - within.a) / (within.b - within.a)
            half = np.sqrt(max((radius / within.size) ** 2 - along.imag**2, 0))
            first, last = along.real - half, along.real + half
            return (
                within
                if first <= 0 and last >= 1
                else Interval(*within.boundary(np.clip([first, last], 0, 1)))
            )
        if real and (ends := self._real_part()):
            return Interval(*np.clip(target.real + np.array([-radius, radius]), *ends))
        turns = np.exp(2j * np.pi * (np.arange(_SIDES) + 0.5) / _SIDES)
        ring = target + radius / np.cos(np.pi / _SIDES) * turns
        if within is None or (self._is_convex() and within.contains(ring).all()):
            return Disk(target, radius)
        if isinstance(within, HalfPlane):
            return Polygon(tuple(_cut(ring, within.point, within.normal)))
        corners = self._corners()
        if corners is None or not self._is_convex() or np.abs(corners - target).max() <= radius:
            return within
        for corner, side in zip(corners, np.roll(corners, -1) - corners, strict=True):
            ring = _cut(ring, corner, 1j * side)
        return Polygon(tuple(ring))

    def _corners(self) -> Array | None:
        if isinstance(self.within, Rectangle):
            a, b = self.within.bounds()
            return np.array([a, complex(b.real, a.imag), b, complex(a.real, b.imag)])
        return np.array(self.within.vertices) if isinstance(self.within, Polygon) else None

    def _is_convex(self) -> bool:
        if (corners := self._corners()) is None:
            return True
        sides = np.roll(corners, -1) - corners
        return bool(np.all((np.roll(sides, -1) / sides).imag >= 0))

    def _real_part(self) -> tuple[float, float] | None:
        """The real points that may be searched, unless `within` makes them hard to tell."""
        within = self.within
        if within is None:
            return -np.inf, np.inf
        if isinstance(within, HalfPlane) and not within.normal.imag:
            edge = within.point.real
            return (edge, np.inf) if within.normal.real > 0 else (-np.inf, edge)
        return None


@dataclass(frozen=True)
class Rightmost:
    """The `count` eigenvalues with the largest real parts, for `mri.solve` in place of a region.

    The verdict says that no other lies farther right. A tie is never cut, so there may be more.

    Parameters
    ----------
    count
        How many are wanted, with multiplicities.
    direction
        The way to look: -1 for the leftmost, or 1j for the largest imaginary parts.

    Examples
    --------
    >>> problem = mri.Polynomial([np.diag([-1.0, -5.0, -6.0]), -np.eye(3)])
    >>> mri.solve(problem, mri.Rightmost(2)).eigenvalues.real.round(6)
    array([-5., -1.])
    """

    count: int
    direction: complex = 1.0

    def __post_init__(self) -> None:
        _require_count("Rightmost", self.count)
        try:
            object.__setattr__(self, "direction", self.sampling().direction)
        except InputError:
            raise InputError(
                f"Rightmost: direction must be a finite number, not zero: {self.direction!r}"
            ) from None

    def sampling(self, real: bool = False) -> HalfPlane:
        """Somewhere to evaluate T before its scale is known."""
        return HalfPlane(0, self.direction)


def _require_count(name: str, count: object) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or int(count) < 1:
        raise InputError(f"{name}: count must be a positive whole number: {count!r}")


def _cut(polygon: Array, point: complex, normal: complex) -> Array:
    """Clip a convex polygon to the side of a line into which `normal` points."""
    depths, kept = ((polygon - point) / normal).real, []
    for a, b, u, v in zip(polygon, np.roll(polygon, -1), depths, np.roll(depths, -1), strict=True):
        if u >= 0:
            kept.append(a)
        if u * v < 0:
            # Exactly on the line, beyond which T may not be defined.
            crossing = a + (b - a) * u / (u - v)
            kept.append(point + normal * 1j * ((crossing - point) / normal).imag)
    return np.array(kept)

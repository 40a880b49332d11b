"""The parts into which a search splits its region, and the points at which it samples them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mri.errors import NotFiniteError, SingularError
from mri.parallel import Array
from mri.regions import HalfPlane, Interval, Polygon, Rectangle, Region

T = TypeVar("T")
EPS = float(np.finfo(float).eps)

SCALED_DEPTH = 10
"""Pieces that are cut more often than this keep the scales of a larger one."""
_CUT = 0.5 - np.pi / 200
"""Pieces are cut off centre, since problems have eigenvalues and kinks at round numbers."""


@dataclass(frozen=True)
class Piece:
    """The part of `region` in the box, or on the segment, from `lower` to `upper`.

    `path` names it by the halves taken from the whole, such as "01". Every point that its methods
    return lies in the region, since T need not be defined elsewhere.
    """

    region: Region
    lower: complex
    upper: complex
    path: str = ""
    zooms: int = 0
    """How many windows, one within the other, have led to this piece."""
    limits: tuple[complex, complex] | None = None
    """The corners of a box that a fit must keep to, since a branch point lies just beyond."""

    @classmethod
    def whole(cls, region: Region) -> "Piece":
        if not isinstance(region, Interval):
            return cls(region, *region.bounds())
        lower, upper = sorted([region.a, region.b], key=lambda z: (z.real, z.imag))
        return cls(region, lower, upper)

    @classmethod
    def sampling(cls, region: Region) -> "Piece":
        """Return a piece in which to evaluate T: the whole region, or a part of a half-plane."""
        if isinstance(region, HalfPlane):
            region = region.within(1 + abs(region.point))
        return cls.whole(region)

    @property
    def flat(self) -> bool:
        return isinstance(self.region, Interval)

    @cached_property
    def box(self) -> Region:
        return (Interval if self.flat else Rectangle)(self.lower, self.upper)

    @property
    def center(self) -> complex:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> float:
        return abs(self.upper - self.lower) / 2

    @property
    def corners(self) -> Array:
        return np.array([self.lower, self.upper])

    @property
    def long_side(self) -> complex:
        """The step in z along the segment, or along the longer side of the box."""
        span = self.upper - self.lower
        if self.flat:
            return span
        return span.real if span.real >= span.imag else 1j * span.imag

    @property
    def unit(self) -> complex:
        """The step in z that is 1 in the scaled variable."""
        return (self.upper - self.lower) / 2 if self.flat else self.radius

    def scaled(self, z: ArrayLike) -> Array:
        """Map points to the variable in which the piece has radius 1. It is real on a segment."""
        x = (np.asarray(z) - self.center) / self.unit
        return x.real if self.flat else x

    def distance(self, z: ArrayLike) -> Array:
        """Return a lower bound on each point's distance from the piece."""
        return np.maximum(self.box.distance(z), self.region.distance(z))

    def point(self, z: complex) -> complex:
        """Return the nearest point of the region as a Python number: a float on the real axis."""
        return np.asarray(self.region.nearest(z)).item()

    def rng(self, seed: int) -> np.random.Generator:
        """Return a generator that does not depend on the order in which pieces are searched."""
        return np.random.default_rng([seed, *self.path.encode()])

    def window(self, center: complex, radius: float, name: str = "w") -> "Piece":
        """Return a small piece that reaches `radius` from the region's point nearest `center`."""
        center = self.point(center)
        radius = max(radius, 1e4 * EPS * abs(center))  # Its points must differ by many roundings.
        half = radius * (self.unit / self.radius if self.flat else 1 + 1j)
        lower, upper = center - half, center + half
        if self.flat:
            lower, upper = self.point(lower), self.point(upper)
        return Piece(self.region, lower, upper, self.path + name, self.zooms + 1)

    def accuracy(self, z: Any, tol: float) -> Any:
        """Return the absolute error that `tol` allows an eigenvalue at z."""
        return np.maximum(tol * np.minimum(np.abs(z), self.region.size), 8 * EPS * np.abs(z))

    @cached_property
    def outline(self) -> Array:
        """Many points along the segment, or anticlockwise round the piece. It may be empty."""
        if self.flat:
            return self.region.nearest(np.linspace(self.lower, self.upper, 65))
        a, b = self.lower, self.upper
        corners = np.array([a, complex(b.real, a.imag), b, complex(a.real, b.imag), a])
        # Projecting the box's edge on the region keeps its winding number round points inside.
        points = self.region.nearest(np.interp(np.arange(256) / 64, np.arange(5), corners))
        points = points[self.box.distance(points) <= 0.1 * self.radius]
        if isinstance(self.region, Polygon) and len(points):
            points = self._through_tips(points, np.array(self.region.vertices))
        return points[np.abs(points - np.roll(points, 1)) > 1e-13 * self.radius]

    def _through_tips(self, points: Array, vertices: Array) -> Array:
        """Lead an outline through the vertices that its projection has only just cut off."""
        for vertex in vertices[self.box.contains(vertices)] if len(vertices) < 100 else []:
            steps, distances = np.abs(np.roll(points, -1) - points), np.abs(points - vertex)
            detours = distances + np.roll(distances, -1) - steps
            if detours.min() < self.radius / 8:
                points = np.insert(points, detours.argmin() + 1, vertex)
        return points

    def thinning(self, count: int) -> Array:
        """Return a mask of the outline's corners, and of points that cut it into equal arcs."""
        steps = np.roll(self.outline, -1) - self.outline
        marks = np.cumsum(np.abs(steps)) // (np.abs(steps).sum() / count)
        return (marks != np.roll(marks, 1)) | (np.abs(np.angle(steps / np.roll(steps, 1))) > 0.2)

    def between(self, a: Array, b: Array) -> Array:
        """Return points of the outline between those at `a` and their successors at `b`."""
        middle = a + (np.sqrt(2) - 1) * (b - a)  # No regular oscillation hides from this ratio.
        if self.flat:
            return middle
        pushed = self.region.nearest(self.box.nearest(middle - 0.25j * (b - a)))
        # Across a notch of the region the outline is the chord.
        on_curve = np.maximum(np.abs(pushed - a), np.abs(pushed - b)) < 0.9 * np.abs(b - a)
        return np.where(on_curve, pushed, middle)

    def reaches_boundary(self, reach: float) -> bool:
        """Whether the region's boundary, or a segment's end, is within `reach` of the centre."""
        turns = np.array([1, -1]) if self.flat else np.exp(2j * np.pi * np.arange(16) / 16)
        ring = self.center + reach * turns * self.unit / self.radius
        return bool(self.region.distance(ring).max() > reach / 100)

    def halves(self) -> list["Piece"]:
        """Cut the piece across its long side, and return the halves that meet the region."""
        a, b, cut = self.lower, self.upper, self.long_side
        first = replace(self, upper=b - (1 - _CUT) * cut, path=self.path + "0")
        seam = first.upper if self.flat else a + _CUT * cut
        second = replace(self, lower=seam, path=self.path + "1")
        return [p for p in (first, second) if self.region.distance(p.center) <= p.radius]

    def cut_out(self, center: complex, radius: float) -> list["Piece"]:
        """Return the box that reaches `radius` from a point, and then the parts round it."""
        a, b = self.lower, self.upper
        half = radius * (self.unit / self.radius if self.flat else 1 + 1j)
        low, high = self.box.nearest([center - half, center + half]).tolist()
        corners = [(low, high), (a, low), (high, b)]
        if not self.flat:
            corners[1:] = [
                (a, complex(low.real, b.imag)),
                (complex(high.real, a.imag), b),
                (complex(low.real, a.imag), complex(high.real, low.imag)),
                (complex(low.real, high.imag), complex(high.real, b.imag)),
            ]
        parts = [
            Piece(self.region, *box, self.path + name, limits=box)
            for box, name in zip(corners, "clrbt", strict=False)
        ]
        return parts[:1] + [part for part in parts[1:] if part._is_wider_than(1e-7 * radius)]

    def confined(self) -> "Piece":
        """Return the same piece, with its region cut down to its `limits`."""
        if self.limits is None:
            return self
        if self.flat:
            return replace(self, region=Interval(*self.limits))
        return replace(self, region=_Overlap(self.region, Rectangle(*self.limits)))

    def _is_wider_than(self, width: float) -> bool:
        """Whether it holds a part of the region, and not just a line or a point of its boundary."""
        span = self.upper - self.lower
        if self.flat or min(span.real, span.imag) <= width:
            return self.flat and abs(span) > width
        return bool(np.any(self.box.distance(self.outline) <= width))

    def ray(self, start: complex, distances: Array) -> Array:
        """Return points at about these distances from a point of the boundary, going inwards."""
        ring = self.around(start, self.radius / 100, 8)
        return self.region.nearest(start + distances * np.sign(np.mean(ring) - start))

    def scaling_points(self, count: int) -> list[complex]:
        """Return the points at which to scale T anew. The whole region has none.

        Tiny halves share them, since there T may be small only for being near an eigenvalue.
        Windows, and the parts round a branch point, always take their own.
        """
        if self.path.strip("01"):
            return self.generic(count, self.rng(0))
        piece = Piece.whole(self.region)
        for depth in range(1, min(len(self.path), SCALED_DEPTH) + 1):
            piece = next(half for half in piece.halves() if half.path == self.path[:depth])
        return piece.generic(count, piece.rng(0)) if self.path else []

    @cached_property
    def candidates(self) -> Array:
        """A few hundred points that cover the piece, denser towards its edge."""
        if self.flat or len(_distinct(self._grid, 100 * self.radius)) > 150:
            return self._grid
        # On a thin piece the grid's points nearly coincide, so add points along the diagonals.
        half, side = (self.upper - self.lower) / 2, np.cos(np.linspace(0, np.pi, 300))
        points = self.region.nearest(self.center + np.outer([half, half.conjugate()], side).ravel())
        points = points[self.distance(points) <= 0.1 * self.radius]
        return _distinct(np.append(self._grid, points), self.radius)

    @cached_property
    def _grid(self) -> Array:
        """A Chebyshev grid. Checkpoints depend on these points, through `generic`."""
        half = (self.upper - self.lower) / 2
        if self.flat:
            # Reach over the seams, or a kink beside one would escape both halves.
            ends = self.region.nearest([self.lower - half / 8, self.upper + half / 8])
            share = (1 - np.cos(np.linspace(0, np.pi, 402))) / 2
            return np.unique(self.region.nearest((1 - share) * ends[0] + share * ends[1]))
        side = np.cos(np.linspace(0, np.pi, 26))
        grid = (half.real * side + 1j * half.imag * side[:, None]).ravel()
        for stretch in 1.5 ** np.arange(6):  # A box may hold no more than a corner of the region.
            points = self.region.nearest(self.center + stretch * grid)
            near = self.distance(points) <= (stretch - 0.9) * self.radius
            points = _distinct(points[near], self.radius)
            if len(points) >= 100:
                break
        return points

    def generic(self, count: int, rng: np.random.Generator) -> list[complex]:
        """Return random points, which are off the edge if the piece has an inside."""
        if self.flat:
            return [self.point(self.center + t * self.unit) for t in rng.uniform(-0.9, 0.9, count)]
        ends = rng.choice(self._grid, (16 * count, 2))
        points = ends[:, 0] + rng.uniform(0.2, 0.8, len(ends)) * (ends[:, 1] - ends[:, 0])
        outside = ~self.region.contains(points) | (ends[:, 0] == ends[:, 1])
        return [self.point(z) for z in points[np.argsort(outside, kind="stable")[:count]]]

    def spread(
        self, count: int, taken: ArrayLike = (), poles: ArrayLike = (), pull: float = 1
    ) -> list[complex]:
        """Return the Leja-Bagby points that follow `taken`: each is where 1/|d(z)| is largest.

        d is a barycentric denominator with these `poles`, each counting `pull` times.
        """
        distances = np.abs(self.candidates[:, None] - np.asarray(poles))
        distances = np.maximum(distances, self.radius / 200)
        return leja(self.candidates, count, taken, -pull * np.log(distances).sum(axis=1))

    def around(self, center: complex, radius: float, count: int) -> list[complex]:
        """Return points of the region up to `radius` from `center`, but none very near it."""
        ring = center + radius * np.exp(2j * np.pi * (np.arange(8 * count) + 0.3) / (8 * count))
        points = self.region.nearest(ring)
        if np.array_equal(points, ring):
            return ring[::8].tolist()
        points = _distinct(points, radius)
        # Points on one side only must come closer, or they would hardly see the centre.
        hole = 0.2 if abs(points.mean() - center) < 0.2 * radius else 0.05
        clear = points[np.abs(points - center) > hole * radius]
        return leja(clear if len(clear) >= count else points, count)

    def near(self, z: complex, step: float, action: Callable[[complex], T]) -> tuple[complex, T]:
        """Try `action` at z, then up to `step` away if T is singular or has a pole there."""
        tried: list[complex] = []
        for move in (0, 0.3, -0.4, 0.7j, -1, 0.9, -0.8j):
            point = z if move == 0 else self.point(z + move * step * self.unit / self.radius)
            if point in tried:
                continue
            tried.append(point)
            try:
                return point, action(point)
            except SingularError as error:
                failure = error
        if isinstance(failure, NotFiniteError):
            raise NotFiniteError(f"{failure}, and at {len(tried) - 1} more points nearby")
        raise SingularError(f"T(z) is singular at z = {z:.6g} and at every point tried near it")


@dataclass(frozen=True)
class _Overlap(Region):
    """The part of a region in a box. Its `nearest` points are only near, but are in the region."""

    region: Region
    box: Rectangle

    def nearest(self, z: ArrayLike) -> Array:
        for _ in range(2):
            z = self.region.nearest(self.box.nearest(z))
        return np.asarray(z)

    def boundary(self, t: ArrayLike) -> Array:
        return self.nearest(self.box.boundary(t))

    def bounds(self) -> tuple[complex, complex]:
        return self.box.bounds()


def leja(candidates: Array, count: int, taken: ArrayLike = (), bias: ArrayLike = 0.0) -> list[Any]:
    """Choose Leja points: each maximises the product of its distances to the earlier ones."""
    chosen: list[Any] = []
    with np.errstate(divide="ignore"):
        score = np.log(np.abs(candidates[:, None] - np.asarray(taken))).sum(axis=1) + bias
        for _ in range(min(count, len(candidates))):
            lead = score if np.size(taken) or chosen else np.abs(candidates - candidates.mean())
            chosen.append(candidates[np.argmax(lead)].item())
            score += np.log(np.abs(candidates - chosen[-1]))
    return chosen


def _distinct(points: Array, scale: float) -> Array:
    _, first = np.unique(np.round((points - points[:1]) / scale, 5), return_index=True)
    return points[np.sort(first)]

"""Closed regions of the complex plane in which to search."""

import cmath
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri.errors import InputError
from mri.parallel import Array

_DIGITS = 6
"""Messages give a region's numbers to so many digits of its width and height."""
_MOST_LISTED = 6
"""Messages give only the bounding box of a polygon with more vertices."""


class Region(ABC):
    """A closed set of complex numbers.

    Its kinds are `Interval`, `Disk`, `Rectangle`, `Ellipse`, `Polygon` and `HalfPlane`.

    Examples
    --------
    >>> mri.Disk(0, 1).contains([1, 1 + 1j])
    array([ True, False])
    """

    @abstractmethod
    def nearest(self, z: ArrayLike) -> Array:
        """The point of the region nearest to each z."""

    @abstractmethod
    def boundary(self, t: ArrayLike) -> Array:
        """The boundary, once round anticlockwise (a segment: end to end) for t in [0, 1]."""

    @abstractmethod
    def bounds(self) -> tuple[complex, complex]:
        """The lower left and upper right corners of the bounding box."""

    @property
    def size(self) -> float:
        """The diagonal of the bounding box."""
        lower, upper = self.bounds()
        return abs(upper - lower)

    @property
    def is_real(self) -> bool:
        """Whether the region lies on the real axis, in which case T only ever sees floats."""
        return False

    def distance(self, z: ArrayLike) -> Array:
        """The distance from each z to the region; 0 inside."""
        return np.abs(np.asarray(z) - self.nearest(z))

    def contains(self, z: ArrayLike, slack: float = 0.0) -> Array:
        """Whether each z is in the region, or within `slack` or rounding error of it."""
        rounding = (
            8 * np.finfo(float).eps * (np.abs(z) + np.abs(self.boundary([0.25, 0.5, 0.75])).max())
        )
        return self.distance(z) <= slack + rounding

    def candidates(self, count: int) -> Array:
        """About `count` distinct points that cover the region and its boundary."""
        lower, upper = self.bounds()
        side = np.linspace(0, 1, max(2, round(count**0.5)))
        grid = lower + side * (upper - lower).real + 1j * side[:, None] * (upper - lower).imag
        rim = self.boundary(np.linspace(0, 1, 4 * len(side), endpoint=False))
        points = np.concatenate([rim, self.nearest(grid.ravel())])
        _, first = np.unique(np.round((points - lower) / self.size, 9), return_index=True)
        return points[np.sort(first)]

    def __str__(self) -> str:
        """A rounded form for messages; `repr` is exact."""
        if not is_dataclass(self):
            return repr(self)
        parts = [f"{f.name}={self._rounded(getattr(self, f.name))}" for f in fields(self)]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _rounded(self, z: complex) -> str:
        """One of the region's numbers, without the rounding error in a part that should be 0."""
        width, height = self._extent()
        real = z.real if abs(z.real) > 1e-14 * min(width, abs(z)) else 0
        imag = z.imag if abs(z.imag) > 1e-14 * min(height, abs(z)) else 0
        if not imag:
            return _decimal(real, width)
        if not real:
            return f"{_decimal(imag, height)}j"
        sign = "+" if imag > 0 else "-"
        return f"{_decimal(real, width)}{sign}{_decimal(abs(imag), height)}j"

    def _extent(self) -> tuple[float, float]:
        """The lengths that the real and the imaginary parts in a message must resolve."""
        lower, upper = self.bounds()
        width, height = (upper - lower).real, (upper - lower).imag
        return width or height, height or width

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _number(self, name: str, value: Any) -> Any:
        """A finite float, or a complex if it must be."""
        try:
            number = cmath.nan if isinstance(value, str | bytes) else complex(value)
        except (TypeError, ValueError, OverflowError):
            number = cmath.nan
        if not cmath.isfinite(number):
            raise InputError(f"{type(self).__name__}: {name} must be a finite number: {value!r}")
        return number if number.imag else number.real

    def _length(self, name: str, value: Any) -> float:
        number = self._number(name, value)
        if isinstance(number, complex) or number <= 0:
            raise InputError(f"{type(self).__name__}: {name} must be positive: {value!r}")
        return number


@dataclass(frozen=True)
class Interval(Region):
    """A straight segment, which may be complex.

    Parameters
    ----------
    a, b
        The ends. If both are real, T only ever sees floats, and the eigenvalues are floats.
    """

    a: complex
    b: complex

    def __post_init__(self) -> None:
        self._set(a=self._number("a", self.a), b=self._number("b", self.b))
        if self.a == self.b:
            raise InputError(f"Interval: the two ends must differ, but both are {self.a}")

    @property
    def is_real(self) -> bool:
        return self.a.imag == self.b.imag == 0

    def nearest(self, z: ArrayLike) -> Array:
        if self.is_real:
            return np.asarray(z).real.clip(
                min(self.a.real, self.b.real), max(self.a.real, self.b.real)
            )
        return _on_segment(np.asarray(z), self.a, self.b)

    def boundary(self, t: ArrayLike) -> Array:
        t = np.asarray(t)
        return self.nearest((1 - t) * self.a + t * self.b)

    def bounds(self) -> tuple[complex, complex]:
        return _box(np.array([self.a, self.b]))

    def candidates(self, count: int) -> Array:
        return self.boundary(np.linspace(0, 1, count))


@dataclass(frozen=True)
class Disk(Region):
    """The points within `radius` of `center`.

    Parameters
    ----------
    center
        A real or complex number.
    radius
        A positive number.
    """

    center: complex
    radius: float

    def __post_init__(self) -> None:
        self._set(
            center=self._number("center", self.center), radius=self._length("radius", self.radius)
        )

    def nearest(self, z: ArrayLike) -> Array:
        z = np.asarray(z, dtype=complex)
        reach = np.maximum(np.abs(z - self.center) / self.radius, 1)
        return np.where(reach > 1, self.center + (z - self.center) / reach, z)

    def boundary(self, t: ArrayLike) -> Array:
        return self.center + self.radius * np.exp(2j * np.pi * np.asarray(t))

    def bounds(self) -> tuple[complex, complex]:
        return self.center - self.radius * (1 + 1j), self.center + self.radius * (1 + 1j)


@dataclass(frozen=True)
class Rectangle(Region):
    """The axis-parallel rectangle with the two given corners.

    Parameters
    ----------
    lower_left, upper_right
        Complex numbers, which differ in both their real and imaginary parts.
    """

    lower_left: complex
    upper_right: complex

    def __post_init__(self) -> None:
        lower = complex(self._number("lower_left", self.lower_left))
        upper = complex(self._number("upper_right", self.upper_right))
        if not (lower.real < upper.real and lower.imag < upper.imag):
            raise InputError(
                f"Rectangle: upper_right {upper} must be above and to the right of lower_left "
                f"{lower}; for a segment use Interval"
            )
        self._set(lower_left=lower, upper_right=upper)

    def nearest(self, z: ArrayLike) -> Array:
        z, (lower, upper) = np.asarray(z), self.bounds()
        real, imag = z.real.clip(lower.real, upper.real), z.imag.clip(lower.imag, upper.imag)
        return real + 1j * imag

    def boundary(self, t: ArrayLike) -> Array:
        a, b = self.bounds()
        return _along(np.array([a, complex(b.real, a.imag), b, complex(a.real, b.imag)]), t)

    def bounds(self) -> tuple[complex, complex]:
        return self.lower_left, self.upper_right


@dataclass(frozen=True)
class Ellipse(Region):
    """A filled ellipse.

    Parameters
    ----------
    center
        A real or complex number.
    a, b
        The semi-axes.
    angle
        That between the semi-axis `a` and the real axis, in radians.
    """

    center: complex
    a: float
    b: float
    angle: float = 0.0

    def __post_init__(self) -> None:
        angle = self._number("angle", self.angle)
        if isinstance(angle, complex):
            raise InputError(f"Ellipse: angle must be real: {angle}")
        self._set(center=self._number("center", self.center), angle=angle)
        self._set(a=self._length("a", self.a), b=self._length("b", self.b))

    @classmethod
    def bernstein(cls, start: complex, end: complex, rho: float) -> "Ellipse":
        """The Bernstein ellipse of parameter `rho` > 1 whose foci are `start` and `end`."""
        foci = Interval(start, end)
        if not (np.isrealobj(rho) and rho > 1):
            raise InputError(f"Ellipse: rho must be greater than 1: {rho!r}")
        half = (foci.b - foci.a) / 2
        a, b = abs(half) * (rho + 1 / rho) / 2, abs(half) * (rho - 1 / rho) / 2
        return cls(foci.a + half, a, b, cmath.phase(half))

    def nearest(self, z: ArrayLike) -> Array:
        z, turn = np.asarray(z, dtype=complex), cmath.exp(1j * self.angle)
        x, y = ((z - self.center) / turn).real, ((z - self.center) / turn).imag
        a2, b2 = self.a**2, self.b**2
        # Newton's method for the Lagrange multiplier, which rises monotonically from this start.
        t = np.maximum(np.maximum(self.a * abs(x) - a2, self.b * abs(y) - b2), 0)
        outside = x**2 / a2 + y**2 / b2 > 1
        for _ in range(60):
            p, q = a2 * (x / (a2 + t)) ** 2, b2 * (y / (b2 + t)) ** 2
            excess = np.where(outside, p + q - 1, 0)
            if not np.any(excess > 4e-16):
                break
            t = t + excess / np.where(outside, 2 * (p / (a2 + t) + q / (b2 + t)), 1)
        return np.where(
            outside, self.center + turn * (a2 * x / (a2 + t) + 1j * b2 * y / (b2 + t)), z
        )

    def boundary(self, t: ArrayLike) -> Array:
        phase = 2 * np.pi * np.asarray(t)
        upright = self.a * np.cos(phase) + 1j * self.b * np.sin(phase)
        return self.center + cmath.exp(1j * self.angle) * upright

    def bounds(self) -> tuple[complex, complex]:
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        half = complex(np.hypot(self.a * cos, self.b * sin), np.hypot(self.a * sin, self.b * cos))
        return self.center - half, self.center + half


@dataclass(frozen=True)
class Polygon(Region):
    """A filled polygon. It need not be convex, but its edges may not cross.

    Parameters
    ----------
    vertices
        From 3 to 5,000 complex numbers, in order either way round.
    """

    vertices: tuple[complex, ...]

    def __post_init__(self) -> None:
        if not np.iterable(self.vertices):
            raise InputError("Polygon: vertices must be a list of complex numbers")
        most = 5000  # The test for crossing edges takes quadratic time.
        if len(given := list(self.vertices)) > most:
            raise InputError(f"Polygon: {len(given):,} vertices, but at most {most:,} are allowed")
        start = np.array([self._number("each vertex", v) for v in given], dtype=complex)
        start = start[start != np.roll(start, -1)]
        if len(start) < 3:
            raise InputError("Polygon: at least three distinct vertices are needed")
        edge = np.roll(start, -1) - start
        # Whether the ends of edge j lie on both sides of edge i's line.
        straddles = np.empty((len(start), len(start)), dtype=bool)
        for i in range(len(start)):
            side = np.sign((edge[i].conj() * (start - start[i])).imag)
            straddles[i] = side * np.roll(side, -1) < 0
            straddles[i, [i, (i + 1) % len(start)]] = False
        if np.any(straddles & straddles.T):
            raise InputError("Polygon: two edges cross; list the vertices in order round it")
        area = np.sum(((start - start[0]).conj() * edge).imag)
        if abs(area) <= 1e-14 * np.sum(np.abs(edge)) ** 2:
            raise InputError("Polygon: the vertices lie on one line; for a segment use Interval")
        self._set(vertices=tuple(complex(v) for v in (start if area > 0 else start[::-1])))

    def nearest(self, z: ArrayLike) -> Array:
        z = np.asarray(z, dtype=complex)[..., None]
        start = np.array(self.vertices)
        end = np.roll(start, -1)
        inside = np.angle((end - z) * (start - z).conj()).sum(axis=-1, keepdims=True) > np.pi
        on_edges = _on_segment(z, start, end)
        closest = np.take_along_axis(
            on_edges, np.abs(on_edges - z).argmin(axis=-1, keepdims=True), axis=-1
        )
        return np.where(inside, z, closest)[..., 0]

    def boundary(self, t: ArrayLike) -> Array:
        return _along(np.array(self.vertices), t)

    def bounds(self) -> tuple[complex, complex]:
        return _box(np.array(self.vertices))

    def __str__(self) -> str:
        if len(self.vertices) <= _MOST_LISTED:
            return f"Polygon([{', '.join(map(self._rounded, self.vertices))}])"
        lower, upper = map(self._rounded, self.bounds())
        return f"Polygon({len(self.vertices):,} vertices in the box from {lower} to {upper})"


@dataclass(frozen=True)
class HalfPlane(Region):
    """A half-plane. The default is Re z ≥ 0, where an eigenvalue means that a system is unstable.

    Parameters
    ----------
    point
        A point on the edge.
    direction
        A complex number that points into the half-plane, at right angles to the edge.

    Examples
    --------
    >>> mri.solve(lambda s: 1 + 0.5 / (s - 1), mri.HalfPlane()).eigenvalues.real.round(6)
    array([0.5])
    """

    point: complex = 0.0
    direction: complex = 1.0

    def __post_init__(self) -> None:
        direction = self._number("direction", self.direction)
        if direction == 0:
            raise InputError("HalfPlane: direction must not be zero")
        self._set(point=self._number("point", self.point), direction=direction)

    @property
    def normal(self) -> complex:
        """The unit vector that points into the half-plane."""
        return self.direction / abs(self.direction)

    def nearest(self, z: ArrayLike) -> Array:
        z = np.asarray(z, dtype=complex)
        return z - self.normal * np.minimum(((z - self.point) / self.normal).real, 0)

    def boundary(self, t: ArrayLike) -> Array:
        return self.point - 1j * self.normal * np.tan(np.pi * (np.asarray(t) - 0.5))

    def bounds(self) -> tuple[complex, complex]:
        raise InputError("a half-plane is unbounded: only mri.solve can search one")

    def _extent(self) -> tuple[float, float]:
        return math.inf, math.inf

    def within(self, reach: float) -> Polygon:
        """The rectangle of the half-plane that holds all its points within `reach` of `point`."""
        corners = self.point + reach * self.normal * np.array([-1j, 1 - 1j, 1 + 1j, 1j])
        return Polygon(tuple(corners))


_SHAPES = {shape.__name__: shape for shape in Region.__subclasses__()}


def describe(region: Any) -> dict[str, Any]:
    """The region as JSON data, each number as [re, im]."""
    values = {f.name: np.asarray(getattr(region, f.name), dtype=complex) for f in fields(region)}
    pairs = {name: np.stack([v.real, v.imag], axis=-1).tolist() for name, v in values.items()}
    return {"shape": type(region).__name__, **pairs}


def from_description(data: dict[str, Any]) -> Region:
    """The inverse of `describe`."""
    values = {name: np.array(v) @ [1, 1j] for name, v in data.items() if name != "shape"}
    shape: Any = _SHAPES[data["shape"]]
    return shape(**values)


def _decimal(x: float, extent: float) -> str:
    """Round x. A region that is small for its distance from 0 gets more digits."""
    if abs(x) > 1e10 * extent:
        return repr(float(x))
    extra = int(math.log10(abs(x) / extent)) if abs(x) > extent else 0
    return f"{x:.{_DIGITS + extra}g}"


def _on_segment(z: Array, start: Any, end: Any) -> Array:
    return np.asarray(start + (end - start) * np.clip(((z - start) / (end - start)).real, 0, 1))


def _along(vertices: Array, t: ArrayLike) -> Array:
    path = np.append(vertices, vertices[0])
    length = np.append(0, np.cumsum(np.abs(np.diff(path))))
    return np.asarray(np.interp(np.asarray(t) * length[-1], length, path))


def _box(points: Array) -> tuple[complex, complex]:
    lower = complex(points.real.min(), points.imag.min())
    return lower, complex(points.real.max(), points.imag.max())

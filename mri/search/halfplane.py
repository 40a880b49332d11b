"""How much of a half-plane holds all its eigenvalues, by winding numbers round half rings."""

from functools import cache, partial

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.regions import HalfPlane
from mri.search.winding import Determinant, winding_number

_NEAREST, _FARTHEST = 1e-14, 1e15
_RATIO = 16.0


def reach(determinant: Determinant, region: HalfPlane) -> tuple[float, str]:
    """A radius beyond which no half ring holds an eigenvalue; or a guess, and the flaw."""
    logarithm = cache(determinant.logarithm)
    floor = _natural_scale(determinant, region)

    def is_empty(inner: float, outer: float) -> bool:
        try:
            far, near = (logarithm(region.point + r * region.normal).real for r in (outer, inner))
        except SingularError:
            far = near = 0
        # det T grows like a power that may be as high as its size, and would wind as often.
        power = round((far - near) / np.log(outer / inner))

        def deflated(z: complex) -> complex:
            return logarithm(z) - power * np.log(z - region.point)

        return winding_number(deflated, partial(_half_ring, region, inner, outer), 3000) == 0

    radius = _FARTHEST * max(1.0, abs(region.point))
    if not is_empty(radius / _RATIO, radius):
        return 1e6 * floor, (
            "far out in the half-plane det T does not settle: it may hold infinitely many "
            "eigenvalues, or T may overflow there"
        )
    radius /= _RATIO
    for ratio in (_RATIO, 2.0):
        while radius > ratio * floor and is_empty(radius / ratio, radius):
            radius /= ratio
    return radius, ""


def _natural_scale(determinant: Determinant, region: HalfPlane) -> float:
    """The least distance over which T changes by much more than its rounding errors."""
    radius = max(_NEAREST, 1e-6 * abs(region.point))
    while radius < _FARTHEST / _RATIO**2:
        ends = (
            complex(region.nearest(region.point + t * radius * region.normal)) for t in (0.9, 1.7)
        )
        try:
            if determinant.change(*ends) > 1e-5:
                break
        except SingularError:
            break
        radius *= 4
    return radius


def _half_ring(region: HalfPlane, inner: float, outer: float, t: Array) -> Array:
    """Anticlockwise round the half ring, which is a rectangle in the logarithm of z."""
    corners = np.log([inner, outer, outer, inner, inner]) + 0.5j * np.pi * np.array(
        [-1, -1, 1, 1, -1]
    )
    w = np.interp(t, np.linspace(0, 1, 5), corners)
    # On the edge cos(π/2) must be exactly 0, or far out e⁻ᶻ would see the rounding error.
    turn = np.where(np.abs(w.imag) >= np.pi / 2, 1j * np.sign(w.imag), np.exp(1j * w.imag))
    return region.point + region.normal * np.exp(w.real) * turn

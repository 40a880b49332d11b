"""Whether a half ring of a half-plane is free of eigenvalues.

For a small T, the winding number of det T round it must be 0. For a large T, so must that of the
reduced model's determinant, and a probe's residual must be small all round the ring (`probes`).
The points that resolve the determinant crowd beside the surrogate's poles, where residuals peak.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mri.check.answers import Improve
from mri.check.determinant import winding_number
from mri.check.probes import Prober
from mri.check.tolerances import CERTIFICATE
from mri.errors import SingularError
from mri.linalg.factor import LU
from mri.parallel import Array
from mri.regions import HalfPlane

_MOST_POINTS = 3000
"""For one ring. Near an infinite chain of eigenvalues no number would do."""


def path(region: HalfPlane, inner: float, outer: float, t: Array) -> Array:
    """Anticlockwise round the half ring, which is a rectangle in the logarithm of z."""
    angles = 0.5j * np.pi * np.array([-1, -1, 1, 1, -1])
    w = np.interp(t, np.linspace(0, 1, 5), np.log([inner, outer, outer, inner, inner]) + angles)
    # On the edge cos(π/2) must be exactly 0, or far out e⁻ᶻ would see the rounding error.
    turn = np.where(np.abs(w.imag) >= np.pi / 2, 1j * np.sign(w.imag), np.exp(1j * w.imag))
    return region.point + region.normal * np.exp(w.real) * turn


def turns(
    logarithm: Callable[[complex], complex], region: HalfPlane, inner: float, outer: float
) -> int | None:
    """The zeros less the poles of a determinant in the ring, or None if that is not resolved."""
    try:
        far, near = (logarithm(region.point + r * region.normal).real for r in (outer, inner))
    except SingularError:
        far = near = 0
    # det T grows like a power that may be as high as its size, and would wind as often.
    power = round((far - near) / np.log(outer / inner))

    def deflated(z: complex) -> complex:
        return logarithm(z) - power * np.log(z - region.point)

    return winding_number(deflated, partial(path, region, inner, outer), _MOST_POINTS)


def turns_of_surrogate(
    prober: Prober,
    coefficients: Callable[[complex], Array],
    matrices: Array,
    rhs: Array,
    ring: tuple[HalfPlane, float, float],
) -> int | Improve | None:
    """Return the `turns` of a reduced model, or name the points where its residual is large."""
    images, sketched = prober.sketch()
    residuals: dict[complex, float] = {}

    def logarithm(z: complex) -> complex:
        f = coefficients(z)
        factors = LU(np.tensordot(f, matrices, 1))
        residual = sketched - f @ (images @ factors.solve(rhs)).transpose(1, 0, 2)
        residuals[z] = float(np.nan_to_num(np.linalg.norm(residual), nan=np.inf))
        return factors.log_determinant()

    number = turns(logarithm, *ring)
    large = [z for z, norm in residuals.items() if norm > 2 * CERTIFICATE]
    large.sort(key=residuals.__getitem__)
    return Improve(points=tuple(reversed(large))) if large else number

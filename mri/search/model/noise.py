"""Tell a function's noise, and a lack of analyticity, from structure that a fit has not resolved.

On a tiny stencil a smooth function is a polynomial of low degree, and the rest is noise (Moré and
Wild, SIAM J. Sci. Comput. 33, 2011).
"""

from collections.abc import Callable

import numpy as np

from mri.check.reasons import Cause, Hopeless
from mri.parallel import Array
from mri.search.piece import EPS, Piece

Values = Callable[[list[complex]], Array]
"""Gives a row of values for each point."""

_STENCIL = np.array([0, 0.13, 0.41, 0.58, 0.83, 1])
"""Uneven, since rounding errors can repeat on a regular grid."""
_HALVINGS = 12


def polynomial_misfits(x: Array, values: Array, noise: Array, degree: int) -> tuple[Array, Array]:
    """Return the largest and the standard misfit of each degree up to `degree`, over `noise`."""
    basis = np.linalg.qr(np.vander(x, degree + 1, increasing=True) / noise[:, None])[0]
    rest, worst, typical = values / noise[:, None], [], []
    for k in range(degree + 1):
        rest = rest - basis[:, : k + 1] @ (basis[:, : k + 1].conj().T @ rest)
        misfits = np.linalg.norm(rest, axis=1)
        worst.append(misfits.max())
        typical.append(np.linalg.norm(misfits) / np.sqrt(len(x) - k - 1))
    return np.array(worst), np.array(typical)


def measure_noise(values: Values, piece: Piece, place: complex) -> float:
    """Measure the absolute noise near `place`, on two stencils since one may hold a kink."""
    inside = piece.generic(1, piece.rng(2))[0]
    step = 1e-3 * piece.radius * (inside - place) / abs(inside - place) if inside != place else 0
    stencils = (place + step * (start + length * _STENCIL) for start, length in [(3, 1), (1, 0.1)])
    return min(_roughness(values, [piece.point(z) for z in points]) for points in stencils)


def has_kink(values: Values, piece: Piece, place: complex, rounding: float) -> bool:
    """Whether there is a kink or a jump near `place`, and inside the segment.

    Fourth differences fall 16-fold when the step is halved, but at most twofold at a kink.
    """
    ends, sizes = [piece.point(place + side * piece.unit / 10) for side in (-1, 1)], [np.inf]
    for _ in range(_HALVINGS):
        points = [piece.point(z) for z in np.linspace(ends[0], ends[1], 9)]
        differences = np.linalg.norm(np.diff(values(points), 4, axis=0), axis=1)
        first = differences.argmax()
        ends = [points[first], points[first + 4]]
        sizes.append(differences.max())
        if sizes[-1] < 1e3 * rounding or (len(sizes) > 4 and sizes[-1] < sizes[-4] / 1e3):
            return False
    beside = ends[0] + np.array([-1e-3, 1e-3]) * piece.unit
    inside = not piece.region.distance(beside).max() > 1e-4 * piece.radius
    return inside and bool(1e-3 < sizes[-1] / sizes[-7] < 2)


def solver_noise(values: Values, piece: Piece, place: complex) -> float:
    """Measure the noise of solves, on one tiny stencil as they are costly and have poles near."""
    step = 1e-5 * piece.radius * np.sign(piece.generic(1, piece.rng(2))[0] - place)
    return _roughness(values, [piece.point(z) for z in place + step * (0.2 + _STENCIL[:4])], 2)


def require_analytic(values: Values, piece: Piece) -> None:
    """Raise `Hopeless` if the Cauchy-Riemann equations plainly fail at a random point."""
    (z,), step = piece.generic(1, piece.rng(2)), 1e-4 * piece.radius
    cross = z + step * np.array([1, 1j, -1, -1j])
    # Asking again in every small piece would nearly double the cost of a failed fit.
    if (
        piece.flat
        or len(piece.path) > 1
        or step < 1e6 * EPS * abs(z)
        or piece.region.distance(cross).any()
    ):
        return
    wide, middle, narrow = (_roughness(values, piece.around(z, step / s, 6)) for s in (1, 4, 16))
    line = _roughness(values, (z + step * _STENCIL).tolist())
    # A term in the conjugate of z shows round a circle, in proportion to it, but not on a line.
    if wide > 1e3 * line and np.allclose([wide, middle], [4 * middle, 4 * narrow], 0.1, 0):
        raise Hopeless(Cause.NOT_ANALYTIC.at(z))


def _roughness(values: Values, points: list[complex], degree: int = 3) -> float:
    """Return the standard misfit of a polynomial through the values at these points."""
    x = np.subtract(points, points[0])
    if len(set(points)) < len(points):
        return 0.0
    _, typical = polynomial_misfits(x / np.abs(x).max(), values(points), np.ones(len(x)), degree)
    return float(typical[-1])

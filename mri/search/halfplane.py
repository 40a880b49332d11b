"""How much of a half-plane holds all its eigenvalues.

Half rings are passed inwards for as long as they are empty, from radius 1e15 or from where rounding
errors first leave det T some digits. A ring is empty if the
winding number of det T round it is 0 and T has no pole in it, which would cancel an eigenvalue in
that count. Poles are looked for by fits of T on disks that the ring holds, which locate them well
beyond the disk, and each is confirmed by a fit round it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from mri.check.determinant import Determinant, winding_number
from mri.check.gate import FAILURES
from mri.check.reasons import Cause, Reason
from mri.errors import NotFiniteError, SingularError
from mri.linalg.rows import RowMatrix
from mri.parallel import Array, together, total
from mri.problems.protocol import Problem
from mri.regions import Disk, HalfPlane
from mri.search.ledger import Ledger
from mri.search.model.fit import first_points, fit_functions
from mri.search.model.noise import polynomial_misfits
from mri.search.piece import Piece

_NEAREST, _FARTHEST = 1e-14, 1e15
_CLEAR_UP_TO = 1e14
"""det T must be clear of its noise out to this multiple of the `_natural_scale`."""
_RATIO = 16.0
_MOST_POINTS = 3000
"""For one ring. Near an infinite chain of eigenvalues no number would do."""


class Entries:
    """A few functions that have all of T's poles. Collective."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger, self.polynomial = problem, ledger, problem.degree is not None

    def weigh(self, z: complex) -> None:
        """Take each row relative to its size at z, so that a small equation's pole shows too."""
        if not self._problem.terms:
            sizes = abs(sp.csr_array(self._problem.rows(z))).sum(axis=1)
            self._sizes = np.where(sizes > 0, sizes, 1)

    def at(self, z: complex) -> Array:
        """A `Split`'s own functions, or else random linear functions of the entries."""
        self._ledger.pause()
        problem, layout = self._problem, self._problem.layout
        if problem.terms:
            return together(layout.comm, lambda: problem.coefficients(z))
        left, right = np.hsplit(layout.gaussian(0, 4, range(3)), [2])
        image = RowMatrix(layout, sp.csr_array(problem.rows(z))) @ right[:, 0]
        return total(layout.comm, image / self._sizes @ left)


def reach(
    region: HalfPlane, determinant: Determinant, entries: Entries
) -> tuple[float, Reason | None]:
    """A radius beyond which no half ring holds an eigenvalue; or a guess, and the flaw."""
    logarithm = cache(determinant.logarithm)
    floor = _natural_scale(determinant, region)

    def turns(inner: float, outer: float) -> int | None:
        try:
            far, near = (logarithm(region.point + r * region.normal).real for r in (outer, inner))
        except SingularError:
            far = near = 0
        # det T grows like a power that may be as high as its size, and would wind as often.
        power = round((far - near) / np.log(outer / inner))

        def deflated(z: complex) -> complex:
            return logarithm(z) - power * np.log(z - region.point)

        return winding_number(deflated, partial(_half_ring, region, inner, outer), _MOST_POINTS)

    radius = _FARTHEST * max(1.0, abs(region.point))
    # Where rows that grow are mixed with rows that do not, the second drown far out.
    while radius > _CLEAR_UP_TO * floor and _is_noise(logarithm, region, radius):
        radius /= _RATIO
    if turns(radius / _RATIO, radius) != 0:
        return 1e6 * floor, Cause.UNBOUNDED.at()
    farthest = radius = radius / _RATIO
    last: int | None = 0
    for ratio in (_RATIO, 2.0):
        while radius > ratio * floor and (last := turns(radius / ratio, radius)) == 0:
            radius /= ratio
    # Near a multiple eigenvalue on the edge, noise ends the rings. A search needs room beyond that.
    if not last and _is_smooth(entries, Piece.whole(region.within(1e3 * radius))):
        radius *= 1e3
    while not entries.polynomial and farthest > radius / 4:
        if poles := _poles(entries, region, farthest):
            # The eigenvalue that a pole has cancelled is in the same ring.
            return max(radius, _RATIO * max(poles)), None
        farthest /= 4
    return radius, None


def _is_noise(logarithm: Callable[[complex], complex], region: HalfPlane, radius: float) -> bool:
    """Whether det T has under two correct digits this far out, by its second differences."""
    points = region.point + radius * region.normal * (0.9 + 0.3j) * (1 + 1e-7 * np.arange(5))
    try:
        return bool(np.abs(np.diff([logarithm(z).real for z in points.tolist()], 2)).max() > 1e-2)
    except SingularError as error:
        return not isinstance(error, NotFiniteError)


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
    """How far out T has, or may have, poles in the half-plane at about this distance."""

    def fitted(center: complex, radius: float) -> Array | None:
        piece = Piece.whole(Disk(center, radius))
        points = first_points(piece, 5)
        with suppress(*FAILURES):
            piece.near(points[0], radius / 20, entries.weigh)
            norms = np.ones(len(piece.near(points[0], radius / 20, entries.at)[1]))
            return fit_functions(entries.at, norms, piece, points)[0].functions.poles
        return None

    def stands(pole: complex) -> bool:
        """A fit of a delay's exponential has poles too, but closer fits have other ones."""
        for radius in (0.25 * distance, 0.05 * distance):
            inwards = 1.1 * radius * region.normal
            again = fitted(complex(region.nearest(pole - inwards) + inwards), radius)
            if again is not None:
                if not np.abs(again - pole).min(initial=np.inf) < radius / 2:
                    return False
                pole = again[np.abs(again - pole).argmin()]
        return bool(region.distance(pole) < 0.02 * distance)

    for share in (0.7, 0.4, 0.2):
        if (poles := fitted(region.point + distance * region.normal, share * distance)) is not None:
            reaches = np.abs(poles - region.point)
            near = (region.distance(poles) < 0.1 * distance) & (reaches > distance / 4)
            near &= reaches < 3 * distance
            return [abs(pole - region.point) for pole in poles[near] if stands(pole)]
    return [distance]


def _natural_scale(determinant: Determinant, region: HalfPlane) -> float:
    """The least distance over which T changes by much more than its rounding errors."""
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


def _half_ring(region: HalfPlane, inner: float, outer: float, t: Array) -> Array:
    """Anticlockwise round the half ring, which is a rectangle in the logarithm of z."""
    corners = np.log([inner, outer, outer, inner, inner]) + 0.5j * np.pi * np.array(
        [-1, -1, 1, 1, -1]
    )
    w = np.interp(t, np.linspace(0, 1, 5), corners)
    # On the edge cos(π/2) must be exactly 0, or far out e⁻ᶻ would see the rounding error.
    turn = np.where(np.abs(w.imag) >= np.pi / 2, 1j * np.sign(w.imag), np.exp(1j * w.imag))
    return region.point + region.normal * np.exp(w.real) * turn

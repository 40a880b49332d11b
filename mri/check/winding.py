"""The argument principle on a small model: whether it has zeros besides those that are known.

Let g be det T divided by (z − λ)^m for each known zero, and likewise for each pole. Then nothing
is missing from a piece if g has winding number 0 round it, or no zero on it if it is a segment.

The model's error E changes det T by the relative amount tr(T⁻¹E). For independent entries its
standard deviation is ν = ‖E ∘ T⁻ᵀ‖_F. Where ν is well below 1, Rouché's theorem carries the
model's count over to T.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mri.check.reasons import Cause, Unresolved
from mri.check.tolerances import CLEAR, NEAR
from mri.errors import SingularError
from mri.linalg.factor import LU
from mri.linalg.rows import multiply
from mri.parallel import Array
from mri.search.model.small import SmallModel
from mri.search.piece import EPS, Piece

_SLOPE_CHANGE = 2
"""A zero on an arc of length h changes h·g′/g by at least 4 from end to end."""
_QUADRATURE_ERROR = 0.5
"""The trapezoidal rule for g′/g must give the change in log g this well, which is far below π."""
_SHORTEST, _MOST_NODES = 1e-10, 2000
"""No arc is below this share of the piece, and no outline has more nodes."""
_STACKED = 30
"""Up to this size, a call of LAPACK for each matrix costs more than factorizing twice."""
_BATCH = 2**19
"""So many matrix entries are inverted at once."""


class Determinants(NamedTuple):
    """log g, g′/g and ν, at each of some points."""

    logarithms: Array
    slopes: Array
    noise: Array


class Divisor(NamedTuple):
    """The known zeros, and poles with negative `orders`. Within `radii`, g is mostly noise."""

    values: Array
    orders: Array
    radii: Array

    @classmethod
    def of(cls, rows: list) -> "Divisor":
        """Collect rows of a value, an order and a radius."""
        values, orders, radii = np.reshape(rows, (-1, 3)).T
        return cls(values, orders.real, radii.real)


def unit_circle(count: int) -> Array:
    """Return nodes for the trapezoidal rule, turned so that none lies on an axis."""
    return np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)


@np.errstate(all="ignore")
def determinants(model: SmallModel, z: Array, known: Divisor | None = None) -> Determinants:
    """Evaluate g, which is the model's determinant with the `known` factors divided out."""
    parts = np.array_split(z, min(len(z), 1 + len(z) * model.size**2 // _BATCH))
    batches = [_batch(model, part) for part in parts]
    logarithms, slopes, noise = map(np.concatenate, zip(*batches, strict=True))
    if known is not None:
        gaps = (z[:, None] - known.values).astype(complex)
        logarithms = logarithms - np.log(gaps) @ known.orders
        slopes = slopes - 1 / gaps @ known.orders
    is_finite = np.isfinite(logarithms + slopes + noise)
    return Determinants(logarithms, slopes, np.where(is_finite, noise, np.inf))


def _batch(model: SmallModel, z: Array) -> tuple[Array, Array, Array]:
    logarithms, inverses = (_by_lapack if model.size > _STACKED else _by_numpy)(model(z))
    inverses = inverses.transpose(2, 1, 0).reshape(-1, len(z))
    traces = multiply(model.matrices.reshape(-1, len(inverses)), inverses)
    noise = model.determinant_noise(z, inverses)
    return logarithms, np.sum(model.functions.slopes(z) * traces.T, axis=1), noise


def _by_numpy(matrices: Array) -> tuple[Array, Array]:
    """The logarithms of the determinants, which are not finite if singular, and the inverses."""
    signs, sizes = np.linalg.slogdet(matrices)
    matrices[~np.isfinite(sizes)] = np.eye(matrices.shape[1])
    return sizes + 1j * np.angle(signs), np.linalg.inv(matrices)


def _by_lapack(matrices: Array) -> tuple[Array, Array]:
    logarithms = np.full(len(matrices), np.nan, complex)
    for j, matrix in enumerate(matrices):
        with suppress(SingularError):
            factors = LU(matrix)
            logarithms[j], matrices[j] = factors.log_determinant(), factors.inverse()
    return logarithms, matrices


def require_complete(model: SmallModel, piece: Piece, known: Divisor) -> None:
    """Raise `Unresolved` unless the known zeros are all that the model has in the piece."""
    nodes = _first_nodes(piece, model.functions.poles)
    if len(nodes) < 2:
        return
    for center, radius in model.disks:  # Whatever is in one counts as a single zero.
        ring = radius * unit_circle(32)
        order = np.mean(determinants(model, center + ring, known).slopes * ring).real.round()
        known = Divisor(*map(np.append, known, (center, np.nan_to_num(order), radius)))
    turn, detoured = _phase_change(model, piece, known, nodes, 1)
    if piece.flat:
        # There and back encloses nothing but the detours, which go to either side.
        turn = turn - _phase_change(model, piece, known, nodes, -1)[0] if detoured else 0
    if missing := round(turn / (2 * np.pi)):
        found = int(known.orders[piece.distance(known.values) == 0].clip(0).sum())
        counts = {"number": found + missing, "found": found}
        place = piece.point(piece.center)
        raise Unresolved(Cause.COUNT.at(place, method="the winding number of det T", **counts))


def _phase_change(
    model: SmallModel, piece: Piece, known: Divisor, nodes: Array, side: int
) -> tuple[float, bool]:
    """Integrate the phase of g along the outline, halving arcs until each is resolved.

    Also tell whether the path had to avoid a known zero. On a segment it does so to this `side`.
    """

    def table(nodes: Array, along: Array) -> Array:
        """The rows: the nodes, the points at which g is taken, and there log g and g′/g."""
        points = _clear_of(known, nodes, -1j * along)
        values = determinants(model, points, known)
        if values.noise.max() > CLEAR:
            raise Unresolved(Cause.SINGULAR_ZONE.at(piece.point(points[values.noise.argmax()])))
        detours.append(bool(np.any(points != nodes)))
        return np.array([nodes, points, *values[:2]])

    detours: list[bool] = []
    along: Array = np.roll(nodes, -1) - np.roll(nodes, 1) + 1e-300
    if piece.flat:
        along = piece.unit * np.concatenate([[-1j], np.full(len(nodes) - 2, side), [1j]])
    start = table(nodes, along)
    if piece.flat:
        start, end = start[:, :-1], start[:, 1:]
    else:
        end = np.roll(start, -1, axis=1)
    turn, spent = 0.0, 0
    while True:
        _, h, change, slope_change = end - start
        predicted = h * (start[3] + end[3]) / 2
        defect = (change - predicted).real + 1j * np.angle(np.exp(1j * (change - predicted).imag))
        done = (np.abs(h * slope_change) < _SLOPE_CHANGE) & (np.abs(defect) < _QUADRATURE_ERROR)
        turn += (predicted + defect)[done].imag.sum()
        if done.all():
            return turn, any(detours)
        start, end = start[:, ~done], end[:, ~done]
        chords, spent = end[0] - start[0], spent + start.shape[1]
        excess = np.abs(chords) / _shortest(model, piece, known, start[0])
        if excess.min() < 1 or spent > _MOST_NODES:
            place = piece.point(start[0, excess.argmin()])
            raise Unresolved(Cause.NOT_CONVERGED.at(place))
        middle = table(piece.between(start[0], end[0]), side * chords)
        start, end = np.hstack([start, middle]), np.hstack([middle, end])


def _shortest(model: SmallModel, piece: Piece, known: Divisor, points: Array) -> Array:
    """The length below which an arc at each point closes in on an unknown zero.

    Such a zero may be off the outline by less than its error, so it is not enough to pass it by.
    Only beside a known zero or pole may arcs be shorter.
    """
    others = np.append(known.values, model.functions.poles)
    gaps = np.abs(points[:, None] - others).min(axis=1, initial=np.inf)
    lengths = np.clip(gaps / 100, _SHORTEST * piece.radius, NEAR / 10 * piece.radius)
    return lengths + 1e2 * EPS * abs(piece.center)


def _first_nodes(piece: Piece, poles: Array) -> Array:
    """Thin the outline, but keep its corners and its points beside poles, which can hide a zero."""
    outline = piece.outline
    if len(outline) < 2:
        return outline
    if piece.flat:
        # A little beyond the ends, so that a zero on one is inside an arc.
        t = ((poles[piece.distance(poles) < 0.1 * piece.radius] - piece.center) / piece.unit).real
        t = np.unique(np.append(np.linspace(-1, 1, 13) * (1 + 1e-8), t[np.abs(t) < 1].round(9)))
        return piece.center + piece.unit * t
    kept = piece.thinning(16)
    distances = np.abs(outline[:, None] - poles)
    kept[distances.argmin(axis=0)[distances.min(axis=0) < 0.1 * piece.radius]] = True
    return outline[kept]


def _clear_of(known: Divisor, nodes: Array, outwards: Array) -> Array:
    """Move the nodes outwards where they are too near a known zero or pole."""
    points = nodes.astype(complex)
    for _ in range(4):
        within = np.abs(points[:, None] - known.values) < known.radii
        if not within.any():
            break
        points += 2 * np.max(within * known.radii, axis=1) * outwards / np.abs(outwards)
    return points if points.imag.any() else points.real

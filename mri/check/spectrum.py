"""From candidates to the eigenvalues of a small model in a piece, with their multiplicities.

1. A candidate whose first-order error is far below its gap is a simple eigenvalue (`perturbation`).
2. The others, and the poles, are enclosed in circles that give their multiplicities (`clusters`).
3. A cluster's eigenvectors are the singular vectors that the model annihilates at its mean. They
   are fewer than its multiplicity only if the model shows it to be defective.

The caller must then show that nothing else is in the piece (`winding.require_complete`).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from mri.check.clusters import Circle, enclose, may_be_singular, moments
from mri.check.perturbation import Candidates, Estimates, estimate, groups, semisimple, span
from mri.check.reasons import Cause, Reason, Unresolved
from mri.check.tolerances import (
    APART,
    BLIND,
    BLURRED,
    CLEAR,
    ISOLATED,
    NEAR,
    SAME,
    SIGNIFICANT,
    STANDARD_ERRORS,
)
from mri.check.winding import Divisor, determinants
from mri.parallel import Array
from mri.rational.expansion import Powers
from mri.rational.loewner import svd
from mri.search.model.small import SmallModel
from mri.search.piece import EPS, Piece


class Cluster(NamedTuple):
    """An eigenvalue of the model, whose `multiplicity` copies are within `error` of `value`.

    `right` has its independent eigenvectors. Unless it is defective, leftᴴ T′ right = I.
    """

    value: complex
    multiplicity: int
    error: float
    gap: float
    right: Array
    left: Array
    flaw: Reason | None = None
    """Why it may not be reported as it is."""
    known_reach: float | None = None
    """Its `reach`, if more is known of that than `error` tells."""
    distinct: bool = False
    """Whether its copies are known to differ, though this model cannot tell them apart."""

    @property
    def defective(self) -> bool:
        return self.right.shape[1] < self.multiplicity

    @property
    def reach(self) -> float:
        """How far outside the region it may be, and yet belong to it."""
        return 2 * self.error if self.known_reach is None else self.known_reach


class Spectrum(NamedTuple):
    """The `clusters` in and very near a piece, and the candidates `beyond` it."""

    clusters: list[Cluster]
    beyond: Array
    beyond_errors: Array
    """How far noise may have moved each of those, if it is a copy of a defective eigenvalue."""
    known: Divisor
    has_poles: bool
    cancelled: list[Circle]
    """Round poles that det T does not show: artefacts of the fit, or with an eigenvalue beside."""


def examine(
    model: SmallModel, piece: Piece, candidates: Candidates, tol: float, clear: float = CLEAR
) -> Spectrum:
    """Sort the candidates into eigenvalues. A smaller `clear` joins clusters more readily."""
    values, count = candidates.values.astype(complex), len(candidates.values)
    found = estimate(model, candidates, piece.radius)
    points = np.append(values, model.functions.poles)
    near = _are_near(model, piece, points, found.errors)

    # First-order theory resolves the simple and the semisimple eigenvalues.
    isolated = found.isolated & (ISOLATED * CLEAR * found.noise < clear * found.gaps)
    simple = isolated & (found.gaps > SAME * np.abs(values))
    resolved = []
    if np.sum(~simple) > 1:
        resolved = _semisimple_clusters(model, piece, candidates, points, found.errors)
    unresolved = np.append(~simple, np.ones(len(points) - count, dtype=bool))
    for members, _ in resolved:
        unresolved[members] = False

    # The rest get circles. A candidate that is alone in its circle is simple after all.
    circles = enclose(model, piece, points, count, found.errors, unresolved & near, clear)
    enclosed = np.zeros(len(points), dtype=bool)
    for circle in circles:
        if len(circle.members) == 1 and not circle.has_pole:
            found.errors[circle.members] = min(found.errors[circle.members[0]], circle.radius)
            simple[circle.members] = True
        else:
            enclosed[circle.members] = True
    circles = [circle for circle in circles if enclosed[circle.members[0]]]
    for j in np.flatnonzero(simple & ~enclosed[:count]).tolist():
        cluster = _simple(piece, candidates, found, j, tol)
        # One that only a circle has told from its neighbour may yet be a scattered copy of it.
        if not isolated[j] and may_be_singular(model, piece, values[[j]]):
            cluster = cluster._replace(known_reach=found.gaps[j])
        resolved.append((np.array([j]), cluster))

    clusters, known, beyond = _sort_by_place(piece, resolved, near[:count], enclosed[:count])
    for circle in circles:
        known.append((circle.center, circle.order, min(3 * circle.radius, circle.gap / 2)))
        if not circle.has_pole:
            clusters.append(_multiple(model, piece, circle, values[circle.members], tol))
        elif circle.order > 0:
            clusters.append(_beside_pole(model, circle))
        elif circle.error > BLIND * piece.region.size:
            raise Unresolved(Cause.POLE.at(circle.center))
    if model.real and piece.region.is_real:
        clusters = [_real(model, cluster) for cluster in clusters]
    return Spectrum(
        _orthogonal(model, clusters),
        values[beyond],
        ISOLATED * found.errors[beyond],
        Divisor.of(known),
        has_poles=any(c.has_pole and c.order < 0 for c in circles),
        cancelled=[c for c in circles if c.has_pole and c.order == 0],
    )


def _semisimple_clusters(
    model: SmallModel, piece: Piece, candidates: Candidates, points: Array, errors: Array
) -> list[tuple[Array, Cluster]]:
    """Find the multiple eigenvalues that have all their vectors, and their candidates' indices."""
    values, resolved = points[: len(errors)], []
    for members in groups(values, errors):
        gap = np.abs(np.delete(points, members) - values[members].mean()).min(initial=piece.radius)
        if len(members) > 1 and (block := semisimple(model, candidates.select(members), gap)):
            (z, right, left), error = block
            right, left = _loewdin(model.slope(z[0]), right, left)
            resolved.append((members, Cluster(complex(z[0]), len(z), error, gap, right, left)))
    return resolved


def _simple(piece: Piece, candidates: Candidates, found: Estimates, j: int, tol: float) -> Cluster:
    """Take candidate j as a simple eigenvalue, with a flaw if Newton's method could improve it."""
    value, error, noise = np.complex128(candidates.values[j]), found.errors[j], found.noise[j]
    converged = error <= max(piece.accuracy(value, tol), ISOLATED * noise)
    flaw = None if converged else Cause.NOT_CONVERGED.at(value.item())
    error = max(error, min(STANDARD_ERRORS * noise, found.gaps[j] / 2))
    left = candidates.left[:, [j]] / found.slopes[j].conjugate()
    return Cluster(value.item(), 1, error, found.gaps[j], candidates.right[:, [j]], left, flaw)


def _sort_by_place(
    piece: Piece, resolved: list[tuple[Array, Cluster]], near: Array, enclosed: Array
) -> tuple[list[Cluster], list[tuple], Array]:
    """Return the piece's clusters, the zeros to divide out, and which candidates lie beyond."""
    clusters, zeros, beyond = [], [], ~near & ~enclosed
    distances = piece.distance([cluster.value for _, cluster in resolved])
    for (members, cluster), distance in zip(resolved, distances, strict=True):
        inside = near[members].any() and not enclosed[members].any()
        if inside:
            clusters.append(cluster)
            beyond[members] = False
        # Farther out, divide out only a zero that is surely there, or it could mask another.
        if inside or (beyond[members].all() and ISOLATED * cluster.error < distance):
            radius = min(ISOLATED * cluster.error, cluster.gap / 2)
            zeros.append((cluster.value, len(members), radius))
    return clusters, zeros, beyond


def _beside_pole(model: SmallModel, circle: Circle) -> Cluster:
    """Stand in for zeros that share a circle with a pole. The flaw keeps them unreported."""
    dummy, flaw = np.ones((model.size, 1)), Cause.POLE.at(circle.center)
    return Cluster(circle.center, circle.order, circle.radius, circle.gap, dummy, dummy, flaw)


def scale_of(piece: Piece, value: complex, gap: float) -> float:
    """What the spread of a cluster is compared with: its size, or else its distance from others."""
    return min(max(abs(value), gap), piece.region.size)


def _are_near(model: SmallModel, piece: Piece, points: Array, errors: Array) -> Array:
    """Which candidates and poles are to be treated as inside the piece."""
    distances = piece.distance(points)
    near = distances <= NEAR * piece.radius
    # Noise may have thrown a copy of a defective eigenvalue far out of the piece.
    distances = distances[: len(errors)]
    may_be_inside = (ISOLATED * errors > distances) & (distances < piece.radius / 2)
    scattered = np.flatnonzero(~near[: len(errors)] & may_be_inside)
    if len(scattered):
        nearest = piece.region.nearest(piece.box.nearest(points[scattered]))
        rounded = piece.scaled(nearest).round(2)
        _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
        near[scattered] = (determinants(model, nearest[first]).noise > CLEAR)[which]
    return near


def _multiple(
    model: SmallModel, piece: Piece, circle: Circle, values: Array, tol: float
) -> Cluster:
    """Take a circle's `values` as one eigenvalue, with a flaw if its moments speak against that."""
    value, order, error, flaw = circle.center, circle.order, circle.error, None
    right, left = _null_vectors(model, piece, value, circle, tol)
    cluster = Cluster(value, order, error, circle.gap, right, left)
    if error <= piece.accuracy(value, tol):
        return cluster
    # Outside the region the model's noise is far above T's, so only the inside can decide.
    if piece.region.distance(value) and not may_be_singular(model, piece, np.append(values, value)):
        return cluster._replace(known_reach=0.0)
    widen = 3 if cluster.defective else 0
    mean, mean_error, deviation, separation = moments(model, circle, values, widen)
    # A window has measured its noise, where a larger piece has only an estimate.
    distinct = separation > (STANDARD_ERRORS if piece.zooms else SIGNIFICANT)
    if cluster.defective and 0 < abs(mean - value) < error:
        value = mean
        right, left = _null_vectors(model, piece, value, circle, tol)
    if cluster.defective and (step := _towards_simple_copy(model, value, circle)):
        moved = _null_vectors(model, piece, value + step, circle, tol)
        if moved[0].shape[1] > right.shape[1]:  # Otherwise the step was rounding error.
            value, (right, left) = value + step, moved
    scale = scale_of(piece, value, circle.gap)
    # On a circle that is far clear of the noise, a better finder would tell them apart.
    unavoidable = error <= BLURRED * scale and circle.noise > CLEAR / ISOLATED**2
    beyond = float(piece.region.distance(mean))
    # A mean that is outside by little more than its own error may yet be on the edge.
    on_edge = max(min(SIGNIFICANT * mean_error, BLURRED * scale), piece.accuracy(mean, tol))
    # Beyond the edge a fit is extrapolated, which shifts the mean by a share of the copies' blur.
    on_edge = max(on_edge, error / ISOLATED) if model.errors else on_edge
    if distinct and not unavoidable:
        flaw = Cause.BLURRED.at(value, copies=order, radius=error)
    elif on_edge < beyond <= 2 * deviation:
        flaw = Cause.BLURRED_EDGE.at(value, copies=order, radius=error)
    elif circle.gap < APART * error and not unavoidable:
        flaw = Cause.MULTIPLICITY.at(value)
    return Cluster(value, order, error, circle.gap, right, left, flaw, 2 * deviation, distinct)


def _towards_simple_copy(model: SmallModel, value: complex, circle: Circle) -> complex:
    """Newton's step for a Jordan block of size 1 beside larger ones, or 0 if there is none.

    That copy is well conditioned, and its vector is a null vector only exactly there.
    """
    u, sigma, vh = svd(model(value))
    last = slice(None, -min(circle.order, model.size) - 1, -1)
    slopes = np.sum(u[:, last].conj() * (model.slope(value) @ vh[last].conj().T), axis=0)
    steps = -sigma[last][1:] / (slopes[1:] + 1e-300)
    steps = steps[np.abs(steps) < circle.error / ISOLATED]
    return complex(steps[-1]) if len(steps) else 0


def _null_vectors(
    model: SmallModel, piece: Piece, value: complex, circle: Circle, tol: float
) -> tuple[Array, Array]:
    """Return the right and left singular vectors that the model annihilates at the value."""
    z = np.array([value.real if model.real and abs(value.imag) <= circle.error else value])
    u, sigma, vh = svd(matrix := model(z)[0])
    rounding = ISOLATED * (model.row_noise(z) + EPS * sigma[0])  # T's own, and the SVD's.
    last = slice(None, -min(circle.order, model.size) - 1, -1)
    left, sigma, right = u[:, last], sigma[last], vh[last].conj().T
    slope = left.conj().T @ model.slope(z)[0] @ right
    # The first-order terms of a semisimple eigenvalue put all its copies within its error.
    noise = model.noise(z.repeat(len(sigma)), left, right)
    offsets = np.hstack([left.conj().T @ matrix @ right, np.diag(noise)])
    with suppress(np.linalg.LinAlgError):
        spread = np.linalg.norm(np.linalg.solve(slope, offsets), 2)
        if len(sigma) == circle.order and spread < 4 * circle.radius:
            dual = np.linalg.solve(slope, left.conj().T).conj().T
            return _loewdin(model.slope(z)[0], right, dual)
    offset = min(tol * scale_of(piece, value, circle.gap), circle.error)
    # Where T′ vanishes, as at 0 in K − z²M, it is T″ that relates a copy's offset to its residual.
    curvature = (model(z + circle.error) + model(z - circle.error))[0] - 2 * matrix
    second_order = np.minimum(
        2 * np.linalg.norm(curvature @ right, axis=0), tol * model.row_size(z)
    )
    null = sigma <= rounding + offset * np.abs(slope.diagonal()) + second_order
    rank = int(np.clip(np.sum(null), 1, circle.order - 1))
    return right[:, :rank], left[:, :rank]


def _real(model: SmallModel, cluster: Cluster) -> Cluster:
    """Give a real eigenvalue of a real model real vectors."""
    value, right, left = cluster.value, cluster.right, cluster.left
    if abs(value.imag) > 2 * cluster.error or not np.isfinite(right + left).all():
        return cluster
    if np.any(right.imag) or np.any(left.imag):
        right = span(right, True)
        left = left @ cluster.right.conj().T @ right
        if cluster.multiplicity > 1 and not cluster.defective:
            right, left = _loewdin(model.slope(value.real), right, left)
    return cluster._replace(right=right.real, left=left.real)


def _orthogonal(model: SmallModel, clusters: list[Cluster]) -> list[Cluster]:
    """Make the eigenvectors M-orthonormal, if the model is a Hermitian definite pencil K − zM.

    As computed, those of close eigenvalues are orthogonal only to the ratio of noise and gap.
    """
    linear = isinstance(model.functions, Powers) and len(model.functions.values) == 2
    if not (linear and clusters) or any(c.defective or c.flaw for c in clusters):
        return clusters
    z = np.array([clusters[0].value.real])
    matrix = model(z)[0]
    if la.norm(matrix - matrix.conj().T) > ISOLATED * model.row_noise(z)[0] * model.size**0.5:
        return clusters
    right, left = np.hstack([c.right for c in clusters]), np.hstack([c.left for c in clusters])
    right, left = _loewdin(model.slope(z)[0], right, left)
    cuts = np.cumsum([c.multiplicity for c in clusters])[:-1]
    rights, lefts = np.split(right, cuts, axis=1), np.split(left, cuts, axis=1)
    return [c._replace(right=x, left=y) for c, x, y in zip(clusters, rights, lefts, strict=True)]


def _loewdin(slope: Array, right: Array, left: Array) -> tuple[Array, Array]:
    """The vectors nearest to `right` that are orthonormal in `slope`, if that is definite on them.

    Being nearest, they keep their residuals (Löwdin's symmetric orthogonalisation).
    """
    gramian = right.conj().T @ slope @ right
    scales = np.abs(gramian.diagonal()) ** -0.5 if gramian.diagonal().all() else np.nan
    with np.errstate(invalid="ignore"):
        gramian = gramian * np.outer(scales, scales) / np.sign(gramian[0, 0])
    if not np.abs(gramian - gramian.conj().T).max() < 1e-4:
        return right, left
    values, turn = np.linalg.eigh(gramian + gramian.conj().T, "L")
    if values[0] < 1e-8 * values[-1]:
        return right, left
    root, inverse = (turn * (values / 2) ** p @ turn.conj().T for p in (0.5, -0.5))
    return right * scales @ inverse, left / scales @ root

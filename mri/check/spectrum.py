"""From candidates to the eigenvalues of a small model in a piece, and the proof that they are all.

1. A candidate whose first-order error is far below its gap is a simple eigenvalue (`perturbation`).
2. The others, and the poles, are enclosed in circles that give their multiplicities (`clusters`).
3. A cluster's eigenvectors are the singular vectors that the model annihilates at its mean. They
   are fewer than its multiplicity only if the model shows it to be defective.
4. The argument principle shows that nothing else is in the piece (`winding`).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from mri.check.clusters import Circle, enclose, moments, touches
from mri.check.perturbation import Candidates, estimate, groups, semisimple, span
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
from mri.check.winding import Known, determinants, require_complete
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
    stray: float | None = None
    """Its `reach`, if that is not twice `error`."""

    @property
    def defective(self) -> bool:
        return self.right.shape[1] < self.multiplicity

    @property
    def reach(self) -> float:
        """How far outside the region it may be, and yet belong to it."""
        return 2 * self.error if self.stray is None else self.stray


class Spectrum(NamedTuple):
    """The `clusters` in and very near a piece, the candidates `beyond`, and the poles in it."""

    clusters: list[Cluster]
    beyond: Array
    poles: Array
    known: Known
    cancelled: list[Circle]
    """Round poles that det T does not show: artefacts of the fit, or with an eigenvalue beside."""
    doubts: Array
    """How far noise may have thrown each of those `beyond`, if it is a copy of a defective one."""

    def require_complete(self, model: SmallModel, piece: Piece) -> None:
        require_complete(model, piece, self.known)


def examine(
    model: SmallModel,
    piece: Piece,
    candidates: Candidates,
    tol: float,
    clear: float = CLEAR,
) -> Spectrum:
    """Steps 1 to 3. A smaller `clear` joins clusters more readily."""
    values, count = candidates.values.astype(complex), len(candidates.values)
    found = estimate(model, candidates, piece.radius)
    points = np.append(values, model.functions.poles)
    near = _are_near(model, piece, points, found.errors)
    isolated = found.isolated & (ISOLATED * CLEAR * found.noise < clear * found.gaps)
    alone = isolated & (found.gaps > SAME * np.abs(values))
    doubtful = np.append(~alone, np.ones(len(points) - count, dtype=bool))
    # Each entry has the indices of an eigenvalue's candidates, and the eigenvalue.
    settled: list[tuple[Array, Cluster]] = []
    for members in groups(values, found.errors) if np.sum(~alone) > 1 else []:
        gap = np.abs(np.delete(points, members) - values[members].mean()).min(initial=piece.radius)
        if len(members) > 1 and (block := semisimple(model, candidates.select(members), gap)):
            (z, right, left), error = block
            right, left = _loewdin(model.slope(z[0]), right, left)
            settled.append((members, Cluster(complex(z[0]), len(z), error, gap, right, left)))
            doubtful[members] = False
    circles = enclose(model, piece, points, count, found.errors, doubtful & near, clear)

    enclosed, poles, known = np.zeros(len(points), dtype=bool), [], []
    for circle in circles:
        if len(circle.members) == 1 and circle.members[0] < count:
            found.errors[circle.members] = min(found.errors[circle.members[0]], circle.radius)
            alone[circle.members] = True
        else:
            enclosed[circle.members] = True
    for j in np.flatnonzero(alone & ~enclosed[:count]):
        error, noise = found.errors[j], found.noise[j]
        converged = error <= max(piece.accuracy(values[j], tol), ISOLATED * noise)
        flaw = None if converged else Cause.NOT_CONVERGED.at(values[j].item())
        error = max(error, min(STANDARD_ERRORS * noise, found.gaps[j] / 2))
        vectors = candidates.right[:, [j]], candidates.left[:, [j]] / found.slopes[j].conjugate()
        # One that only a circle has told from its neighbour may be a stray copy of it after all.
        stray = None if isolated[j] or not touches(model, piece, values[[j]]) else found.gaps[j]
        settled.append(
            (
                np.array([j]),
                Cluster(values[j].item(), 1, error, found.gaps[j], *vectors, flaw, stray),
            )
        )

    clusters, beyond = [], ~near[:count] & ~enclosed[:count]
    distances = piece.distance([cluster.value for _, cluster in settled])
    for (members, cluster), distance in zip(settled, distances, strict=True):
        if inside := near[members].any() and not enclosed[members].any():
            clusters.append(cluster)
            beyond[members] = False
        # Farther out, divide out only a zero that is surely there, or it could mask another.
        if inside or (beyond[members].all() and ISOLATED * cluster.error < distance):
            known.append(
                (cluster.value, len(members), min(ISOLATED * cluster.error, cluster.gap / 2))
            )
    for circle in [circle for circle in circles if enclosed[circle.members[0]]]:
        known.append((circle.center, circle.order, min(3 * circle.radius, circle.gap / 2)))
        if circle.members[-1] >= count and circle.order > 0:
            vector = np.ones((model.size, 1))
            clusters.append(
                Cluster(
                    circle.center,
                    circle.order,
                    circle.radius,
                    circle.gap,
                    vector,
                    vector,
                    Cause.POLE.at(circle.center),
                )
            )
        elif circle.members[-1] >= count:
            if circle.error > BLIND * piece.region.size:
                raise Unresolved(Cause.POLE.at(circle.center))
            poles += [circle.center] * (circle.order < 0)
        else:
            clusters.append(_multiple(model, piece, circle, values[circle.members], tol))
    places, orders, radii = np.reshape(known, (-1, 3)).T
    if model.real and piece.region.is_real:
        clusters = [_real(model, cluster) for cluster in clusters]
    return Spectrum(
        _orthogonal(model, clusters),
        values[beyond],
        np.array(poles, complex),
        Known(places, orders.real, radii.real),
        [c for c in circles if c.members[-1] >= count and c.order == 0],
        ISOLATED * found.errors[beyond],
    )


def scale_of(piece: Piece, value: complex, gap: float) -> float:
    """What the spread of a cluster is compared with: its size, or else its distance from others."""
    return min(max(abs(value), gap), piece.region.size)


def _are_near(model: SmallModel, piece: Piece, points: Array, errors: Array) -> Array:
    """Which candidates and poles are to be treated as inside the piece."""
    distances = piece.distance(points)
    near = distances <= NEAR * piece.radius
    # Noise may have thrown a copy of a defective eigenvalue far out of the piece.
    strays = np.flatnonzero(~near[: len(errors)] & (ISOLATED * errors > distances[: len(errors)]))
    if len(strays := strays[distances[strays] < piece.radius / 2]):
        feet = piece.region.nearest(piece.box.nearest(points[strays]))
        _, first, which = np.unique(piece.scaled(feet).round(2), True, True)
        near[strays] = (determinants(model, feet[first]).noise > CLEAR)[which]
    return near


def _multiple(
    model: SmallModel, piece: Piece, circle: Circle, values: Array, tol: float
) -> Cluster:
    value, order, error, flaw = circle.center, circle.order, circle.error, None
    right, left = _null_vectors(model, piece, value, circle, tol)
    cluster = Cluster(value, order, error, circle.gap, right, left)
    if error <= piece.accuracy(value, tol):
        return cluster
    # Outside the region the model's noise is far above T's, so only the inside can decide.
    if piece.region.distance(value) and not touches(model, piece, np.append(values, value)):
        return cluster._replace(stray=0.0)
    mean, doubt, stray, spread = moments(model, circle, values, 3 * cluster.defective)
    # A window has measured its noise, where a larger piece has only an estimate.
    distinct = spread > (STANDARD_ERRORS if piece.zooms else SIGNIFICANT)
    if cluster.defective and 0 < abs(mean - value) < error:
        right, left = _null_vectors(model, piece, value := mean, circle, tol)
    if cluster.defective and (step := _towards_simple_copy(model, value, circle)):
        moved = _null_vectors(model, piece, value + step, circle, tol)
        if moved[0].shape[1] > right.shape[1]:  # Otherwise the step was rounding error.
            value, (right, left) = value + step, moved
    scale = scale_of(piece, value, circle.gap)
    # On a circle that is far clear of the noise, a better finder would tell them apart.
    unavoidable = error <= BLURRED * scale and circle.noise > CLEAR / ISOLATED**2
    beyond = float(piece.region.distance(mean))
    # A mean that is outside by little more than its own error may yet be on the edge.
    on_edge = max(min(SIGNIFICANT * doubt, BLURRED * scale), piece.accuracy(mean, tol))
    if distinct and not unavoidable:
        flaw = Cause.BLURRED.at(value, copies=order, radius=error)
    elif on_edge < beyond <= 2 * stray and error > BLURRED * scale:
        flaw = Cause.BLURRED_EDGE.at(value, copies=order, radius=error)
    elif circle.gap < APART * error and not unavoidable:
        flaw = Cause.MULTIPLICITY.at(value)
    return Cluster(value, order, error, circle.gap, right, left, flaw, 2 * stray)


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
    """The eigenvectors of a cluster, and the left ones."""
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
            return _loewdin(
                model.slope(z)[0], right, np.linalg.solve(slope, left.conj().T).conj().T
            )
    offset = min(tol * scale_of(piece, value, circle.gap), circle.error)
    # Where T′ vanishes, as at 0 in K − z²M, it is T″ that relates a copy's offset to its residual.
    bend = (model(z + circle.error) + model(z - circle.error))[0] - 2 * matrix
    bends = np.minimum(2 * np.linalg.norm(bend @ right, axis=0), tol * model.row_size(z))
    null = sigma <= rounding + offset * np.abs(slope.diagonal()) + bends
    rank = int(np.clip(np.sum(null), 1, circle.order - 1))
    return right[:, :rank], left[:, :rank]


def _real(model: SmallModel, cluster: Cluster) -> Cluster:
    """With real vectors, if it is a real eigenvalue of this real model."""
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
    """With M-orthonormal eigenvectors, if the model is a Hermitian definite pencil K − zM.

    Those of close eigenvalues are so only to the ratio of noise and gap.
    """
    linear = isinstance(model.functions, Powers) and len(model.functions.values) == 2
    if not (linear and clusters) or any(c.defective or c.flaw for c in clusters):
        return clusters
    z = np.array([clusters[0].value.real])
    matrix = model(z)[0]
    if la.norm(matrix - matrix.conj().T) > ISOLATED * model.row_noise(z)[0] * model.size**0.5:
        return clusters
    right, left = (
        np.hstack(side) for side in zip(*((c.right, c.left) for c in clusters), strict=True)
    )
    cuts = np.cumsum([c.multiplicity for c in clusters])[:-1]
    rights, lefts = (
        np.split(side, cuts, axis=1) for side in _loewdin(model.slope(z)[0], right, left)
    )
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

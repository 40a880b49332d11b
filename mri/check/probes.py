"""What random probes show of a surrogate ũ(z) = Qc(z) for the response u(z) = T(z)⁻¹v.

1. Let T have an eigenvalue λ, with unit left eigenvector y, that is no pole of ũ. As yᴴT(λ) = 0,
   the residual r(z) = v − T(z)ũ(z) has ‖r(λ)‖ ≥ |yᴴv|, whatever ũ is.
2. T cancels those poles of ũ that are eigenpairs. The other poles, and T's own, are subtracted or
   left out in disks. So r is analytic, and ‖r(λ)‖ is at most its maximum ρ on the edge.
3. For Gaussian v, |yᴴv| ≤ ρ has a probability of about ρ, or ρ² if v is complex (Dixon, SIAM J.
   Numer. Anal. 20, 1983). Independent probes multiply these chances.
4. At an eigenvalue with m known vectors, ũ's pole can absorb m probes. So only the *spare* probes,
   those beyond the largest multiplicity, count.

Nothing rests on how c(z) was made. For T = Σ f_k A_k the gate draws Gaussian rows G once the basis
Q is fixed, and the small matrices G A_k Q then estimate ‖r‖ at any number of points.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mri.check import definite
from mri.check.answers import Disk
from mri.check.tolerances import CERTIFICATE, RISK, ROUNDED, SKETCH_ROWS, USELESS
from mri.errors import SingularError
from mri.linalg.rows import RowMatrix
from mri.parallel import Array, total
from mri.rational.dense import Inverse
from mri.rational.loewner import svd
from mri.search.model.large import Large
from mri.search.model.small import SmallModel
from mri.search.model.span import Span
from mri.search.model.system import System
from mri.search.model.terms import Model
from mri.search.piece import EPS, Piece, leja

_POINTS = 24
"""So many test points round a piece are taken to find the maximum of ‖r‖. Empirical."""
_RIM = 1.01 * np.exp(2j * np.pi * np.arange(32) / 32)
_OFFSETS = np.array([0, 1, -1, 1j, -1j, 0.43, -0.43])
"""Offsets from the point of the piece that is nearest to a pole outside it. A regular spectrum may
have eigenvalues at the first three."""


class Prober:
    """Applies T for the probes' evidence, on all ranks. All methods are collective."""

    def __init__(self, system: System, span: Span, large: Large, seed: int) -> None:
        self._system, self._span, self._large, self._seed = system, span, large, seed
        self._draws = 0

    def sketch(self) -> tuple[Array, Array]:
        """G A_k Q for each k, and GV, for rows G that have not been used before."""
        system, layout = self._system, self._system.layout
        rows = self._gaussian(SKETCH_ROWS) / np.sqrt(SKETCH_ROWS)
        products = self._span.basis.products(system.operator.rows_times(rows).conj()).conj()
        images = total(layout.comm, products).T.reshape(-1, SKETCH_ROWS, self._span.size)
        return images, layout.inner(rows, system.loads)

    def residuals(self, z: complex, coordinates: Array, mix: Array) -> Array:
        """The triangular factor of V·mix − T(z)Q·coordinates, on T itself."""
        system, points = self._system, [z] * coordinates.shape[1]
        images = self._large.images(points, self._span.whole(coordinates)).values
        return system.layout.qr(system.loads @ mix - system.condensation.restrict(images))[1]

    def negatives_by_iteration(self, coefficients: Array) -> int | None:
        """Count the negative eigenvalues of the Hermitian sum of T's terms with these coefficients.

        If Q lacks a negative direction, add that to Q and return None.
        """
        from mri.linalg.iterative import failure

        system, basis = self._system, self._span.basis
        matrix = RowMatrix(system.layout, system.assemble(coefficients))
        found = definite.is_positive_beyond(
            matrix, system.precondition, basis.vectors(), self._gaussian(1)
        )
        if found.positive is None:
            raise failure("does not converge, so further eigenvalues are not ruled out")
        if not found.positive:
            basis.extend(found.vector)
            return None
        projection = system.layout.inner(basis.vectors(), matrix @ basis.vectors())
        return int(np.sum(np.linalg.eigvalsh(projection) < 0))

    def _gaussian(self, count: int) -> Array:
        self._draws += count
        return self._system.layout.gaussian(self._seed, 11, range(self._draws - count, self._draws))


class Residual(NamedTuple):
    """The probes' largest residual at a point."""

    point: complex
    norm: float
    rounded: bool
    """Whether rounding errors explain it, so that no larger basis would help."""
    spent: int = 0
    """How many probes were spent on taking rounding errors out."""


class Surrogate:
    """c(z) = `small`(z)⁻¹ `rhs`, less the simple poles that are `removed`. Rank 0's side.

    `removed` are the spurious ones, as a `Poles`. `sizes` are those of the rows of T's terms.
    """

    def __init__(
        self,
        prober: Prober,
        piece: Piece,
        model: Model,
        small: SmallModel,
        rhs: Array,
        removed: tuple[Array, Array, Array],
        sizes: Array,
        unknowns: int,
    ) -> None:
        self._prober, self._piece, self._model, self._small = prober, piece, model, small
        self._rhs, self._removed, self._sizes, self._unknowns = rhs, removed, sizes, unknowns
        self.functions = model.functions

    @np.errstate(all="ignore")
    def __call__(self, z: complex) -> Array:
        values, vectors, amplitudes = self._removed
        response = Inverse(self._small(z))(self._rhs)
        return response - vectors / (z - values) @ amplitudes if len(values) else response

    @np.errstate(all="ignore")
    def noise(self, z: complex, response: Array) -> tuple[float, float]:
        """How much rounding errors, and how much the fit of T, may add to a probe's residual."""
        model, length = self._model, float(np.linalg.norm(response, axis=0).max())
        if model.errors is None:
            misfit = length * model.error(np.array([z]))[0] / np.sqrt(self._unknowns)
        else:  # The error of f_k multiplies only A_k ũ, which may be small.
            images = np.linalg.norm(self._small.matrices @ response, axis=1).max(axis=1)
            misfit = np.linalg.norm(model.errors(z) * images)
        return float(EPS * length * np.linalg.norm(self.functions(z) * self._sizes)), float(misfit)

    def least_singular_vectors(self, z: complex, count: int) -> Array:
        """The coordinates on which the small model is least at z."""
        return svd(self._small(z))[2][-count:].conj().T

    def residuals(self, points: Sequence[complex]) -> list[Residual]:
        """Estimate ‖r‖ by a new sketch, or on T itself where the fit of T is too coarse."""
        images, rhs = self._prober.sketch()
        found = []
        for z in points:
            response = self(z)
            residuals = rhs - np.tensordot(self.functions(z), images, 1) @ response
            rounding, misfit = self.noise(z, response)  # Their factors below are empirical.
            if 10 * misfit > CERTIFICATE and np.isfinite(misfit):
                residuals = self._prober.residuals(z, response, np.eye(response.shape[1]))
            norm, spent = float(np.linalg.norm(residuals, axis=0).max()), 0
            rounded = norm <= ROUNDED / EPS * rounding + 30 * misfit
            if rounded and norm > USELESS / 10:
                # Those errors come with the dominant mode. Mixes of the probes that lack it have
                # fewer of them.
                others = svd(response)[2][1:].conj().T
                norm, spent = float(np.linalg.norm(residuals @ others, axis=0).max()), 1
            found.append(Residual(z, norm if np.isfinite(norm) else np.inf, rounded, spent))
        return found

    def enclose(self, value: complex, spread: float, gap: float) -> tuple[float, float]:
        """The radius within which T has a defective eigenvalue, and the backward error there.

        Both are infinite if the response does not grow faster than at a simple pole.
        """
        piece = self._piece
        radius = max(2 * spread, 1e3 * EPS * abs(value), EPS * gap)
        while radius < gap and sum(self.noise(value + radius, self(value + radius))) > 1:
            radius *= 1.5
        near, far = (np.linalg.norm(self(value + 1j * radius * k)) for k in (1, 4))
        if 8 * radius < gap and near < 8 * far:
            return np.inf, np.inf
        point, distance = piece.point(value), float(piece.region.distance(value))
        while radius < piece.radius:
            (z,) = piece.around(point, max(radius - distance, radius / 2), 1)
            response = self(z)
            mix = svd(response)[2][:1].conj().T
            try:
                norm = float(np.abs(self._prober.residuals(z, response @ mix, mix)).max())
            except SingularError:
                break
            if norm < 1:
                return radius, norm / float(np.linalg.norm(response @ mix))
            radius *= max(1.5, norm**0.25)
        return np.inf, np.inf


def edge_points(piece: Piece, disks: Sequence[Disk], seed: int) -> list[complex]:
    """Choose the test points for ‖r‖: round the piece, and round the disks that are left out."""
    # A little inside, since users put a region's edge on eigenvalues, where r cannot be small.
    rng, spread = piece.rng(seed), piece.box.nearest(piece.spread(_POINTS)).tolist()
    points = [piece.point(z + rng.uniform(2e-3, 1e-2) * (piece.center - z)) for z in spread]
    for center, radius, *_ in disks:
        if piece.distance(center) < radius:
            # Where the rim leaves the region, the points of the boundary beside it stand in.
            rim = piece.region.nearest(center + radius * _RIM * piece.unit / piece.radius)
            rim = rim[~covered(disks, rim)]
            points += leja(rim, 2 if piece.flat else 4)
    return [z for z in points if not covered(disks, z)]


def points_under(
    piece: Piece, poles: Array, avoided: Array, disks: Sequence[Disk]
) -> list[complex]:
    """Choose the point of the piece where r peaks for each of these poles just outside it.

    Keep away from the `avoided` points, which are eigenvalues, where no residual is small.
    """
    found: list[complex] = []
    for pole in poles:
        nearest = piece.point(piece.box.nearest(pole).item())
        distance = abs(nearest - pole)
        steps = distance * piece.unit / piece.radius * _OFFSETS
        points = piece.region.nearest(piece.box.nearest(nearest + steps))
        room = np.abs(points[:, None] - avoided).min(axis=1, initial=distance / 2)
        z = points[room.argmax()].item()
        if not (covered(disks, z) or any(abs(z - other) < distance / 10 for other in found)):
            found.append(z)
    return found


def covered(disks: Sequence[Disk], z: complex | Array) -> Array:
    """Whether each z is inside one of the disks."""
    inside = np.zeros(np.shape(z), dtype=bool)
    for disk in disks:
        inside |= np.abs(z - disk.center) < 0.999 * disk.radius
    return inside


def spare_probes(residual: float, real: bool) -> int:
    """Return the least k with ρᵏ ≤ `RISK`, or ρ²ᵏ for complex probes; ρ is the `residual`."""
    return int(np.ceil(np.log(RISK) / np.log(residual + 1e-300) / (1 if real else 2)))

"""Which of the reduced model's eigenpairs to offer the gate, and how far each should converge.

The estimates come from the model's own sketch, and affect only the cost. Thresholds are empirical.
"""

import numpy as np

from mri.check.perturbation import Candidates
from mri.check.projected import REACH
from mri.check.proposal import may_be_scattered
from mri.check.tolerances import CERTIFICATE, OUTSIDE
from mri.parallel import Array
from mri.rational.expansion import Expansion
from mri.reduced import demands
from mri.reduced.model import ReducedModel
from mri.search.piece import EPS, Piece

_UNCONVERGED = 1e-6
"""A pair with a larger backward error has not begun to converge, and may be spurious."""
_COPIES = 1e-7
"""Values within this share of the piece count as copies, and not as neighbours."""


class Ritz:
    """Eigenpairs of the reduced model, with error estimates. `sizes` are the norms of T's terms.

    The first `principal` have distinct vectors. Any others are more roots of a pencil's g(z) = μ.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: ReducedModel,
        functions: Expansion,
        sizes: Array,
        piece: Piece,
        candidates: Candidates,
        principal: int,
    ) -> None:
        self._model, self._functions, self._piece = model, functions, piece
        self.candidates, self.principal = candidates, principal
        self.values, right, left = candidates
        self.distances = piece.distance(self.values)
        self.factors = _real_if_possible(functions(self.values))
        slopes = _real_if_possible(functions.slopes(self.values))
        self.sizes = np.linalg.norm(self.factors * sizes, axis=1)
        self.residuals = np.linalg.norm(demands.images(model, self.factors, right), axis=0)
        changes = sum(
            a @ (right * f) for a, f in zip(model.matrices, slopes.T, strict=True) if f.any()
        )
        products = np.abs(np.sum(left.conj() * changes, axis=0))
        self._amplitudes = np.linalg.norm(left.conj().T @ model.loads, axis=1) / products
        self._slopes = np.linalg.norm(demands.images(model, slopes, right), axis=0)
        if right is left:
            self.conditions = 1 / products
        else:
            by_probes = self._amplitudes / np.sqrt(model.loads.shape[1])
            self.conditions = np.fmax(by_probes, 1 / self._slopes)
        self.bounds = np.nan_to_num(self.conditions * self.residuals, nan=np.inf)
        """The first-order bounds on the values' errors."""

    def may_be_inside(self) -> Array:
        """Mark the pairs that are in the piece, or so near that only the gate can tell."""
        # This near to an eigenvalue, rounding errors alone would make a probe's residual too large.
        rounding = 10 * EPS * self.sizes * self.conditions / CERTIFICATE
        # One that has not begun to converge may stand for many, and is left to a probe.
        converging = (self.residuals <= _UNCONVERGED * self.sizes) & (self.bounds < self.gaps())
        error = np.where(converging, OUTSIDE * self.bounds, 0)
        reach = np.fmax(error, rounding) + 1e-6 * self._piece.radius
        is_near = self.distances <= np.minimum(reach, REACH * self._piece.radius)
        return is_near | may_be_scattered(self.candidates, self._piece)

    @np.errstate(all="ignore")
    def are_spurious(self, points: Array) -> Array:
        """Mark the unconverged pairs that add next to nothing to the responses at `points`."""
        spurious = self.residuals > _UNCONVERGED * self.sizes
        factors = self._functions(points)
        for j in np.flatnonzero(spurious):
            images = factors @ (self._model.images @ self.candidates.right[:, j])
            changes = np.linalg.norm(images, axis=1) / np.abs(points - self.values[j])
            spurious[j] = changes.max(initial=0) * self._amplitudes[j] < CERTIFICATE / 3
        return spurious

    @np.errstate(all="ignore")
    def allowed(self, tol: float, aims: Array, symmetric: bool) -> Array:
        """Return the residuals that put each vector and value within `aims` times `tol`."""
        accuracy = self._piece.accuracy(self.values, tol)
        if symmetric:  # Then the error is the square of the bound over the gap.
            accuracy = np.maximum(accuracy, np.sqrt(accuracy * self.gaps()))
        allowed = aims * np.fmin(tol * self.sizes, accuracy / self.conditions)
        # One outside needs only to be known to be there.
        outside = CERTIFICATE * self._piece.region.distance(self.values) / self.conditions
        rounded = 8 * EPS * np.abs(self.values) * self._slopes
        return np.fmax(allowed, np.fmax(aims * outside, rounded))

    def gaps(self) -> Array:
        """Return each value's distance from the nearest other that is not a copy of it."""
        distances = np.abs(self.values[:, None] - self.values)
        distances[distances <= _COPIES * self._piece.radius] = np.inf
        return distances.min(axis=1, initial=self._piece.radius)


def _real_if_possible(values: Array) -> Array:
    return values if values.imag.any() else values.real

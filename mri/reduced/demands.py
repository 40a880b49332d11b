"""What a job asks of the reduced model: residuals T(z)Qc − Vl that must be small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mri.parallel import Array
from mri.rational.dense import Inverse
from mri.reduced.model import ReducedModel


class Residuals(NamedTuple):
    """Each residual has an entry of `points` and `allowed`, a row of `factors`, and columns."""

    points: Array
    factors: Array
    """The f_k at the point."""
    coordinates: Array
    """The c of each residual T(z)Qc − Vl."""
    mix: Array
    """The l that combines the loads V. It is zero for an eigenvector."""
    allowed: Array

    @classmethod
    def joined(cls, parts: "list[Residuals]") -> "Residuals":
        points, factors, coordinates, mix, allowed = zip(*parts, strict=True)
        return cls(
            np.concatenate(points),
            np.vstack(factors),
            np.hstack(coordinates),
            np.hstack(mix),
            np.concatenate(allowed),
        )

    def select(self, which: Array) -> "Residuals":
        points, factors, coordinates, mix, allowed = self
        return Residuals(
            points[which], factors[which], coordinates[:, which], mix[:, which], allowed[which]
        )

    def sketch(self, model: ReducedModel) -> Array:
        """Compress each residual to a short column of about the same norm."""
        return images(model, self.factors, self.coordinates) - model.sketched_loads @ self.mix


Demand = Callable[[], Residuals]
"""Gives the residuals for the model as it is now."""


def joined(demands: list[Demand]) -> Residuals:
    return Residuals.joined([demand() for demand in demands])


def images(model: ReducedModel, factors: Array, coordinates: Array) -> Array:
    """Return the sketch of Σ_k factors[j, k] A_k Q coordinates[:, j], for each j."""
    terms = [a @ (coordinates * f) for a, f in zip(model.images, factors.T, strict=True) if f.any()]
    return sum(terms, np.zeros((model.images.shape[1], len(factors))))


def responses(
    model: ReducedModel, points: Array, factors: Array, allowed: float | Array
) -> Residuals:
    """Return the residuals of the reduced solutions, for every load at every point."""
    loads = model.loads.shape[1]
    solutions = [Inverse(np.tensordot(f, model.matrices, 1))(model.loads) for f in factors]
    return Residuals(
        np.repeat(points, loads),
        np.repeat(factors, loads, axis=0),
        np.hstack([np.zeros((model.size, 0)), *solutions]),
        np.tile(np.eye(loads), len(points)),
        np.tile(np.broadcast_to(allowed, loads), len(points)),
    )


def eigenpairs(
    model: ReducedModel, values: Array, factors: Array, vectors: Array, allowed: Array
) -> Residuals:
    """Return the residuals T(λ)Qc of approximate eigenpairs, whose vectors c have unit length."""
    return Residuals(
        values, factors, vectors, np.zeros((model.loads.shape[1], len(values))), allowed
    )

"""The rational approximation of the response u(z) = T(z)⁻¹v that a search leaves behind."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, matrix_balance, schur, solve_triangular

from mri.errors import InputError
from mri.parallel import Array
from mri.rational.loewner import svd

OUTSIDE = "outside the region"


class Rejected(NamedTuple):
    """A pole of a rational fit that was not reported as an eigenvalue, and why not."""

    value: complex
    reason: str


@dataclass(frozen=True)
class Patch:
    """u(z) ≈ basis · outputs · (I − (z − anchor) dynamics)⁻¹ · inputs in one box.

    `basis` holds this rank's rows of orthonormal columns; the rest is small and on every rank.
    Where T grows exponentially, the whole is divided by exp(`rate` (z − anchor)).
    """

    corners: Array
    anchor: complex
    dynamics: Array
    inputs: Array
    outputs: Array
    basis: Array
    rate: complex = 0.0

    def coordinates(self, z: complex) -> Array:
        triangle, inputs, outputs = self._schur
        pencil = np.eye(len(triangle)) - (z - self.anchor) * triangle
        try:
            response = outputs @ solve_triangular(pencil, inputs, check_finite=False)
        except np.linalg.LinAlgError:
            return np.full(len(outputs), np.inf)
        response = response * np.exp(-self.rate * (z - self.anchor))
        parts = z, self.anchor, self.rate, self.dynamics, self.inputs, self.outputs
        return response if np.result_type(*parts).kind == "c" else response.real

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        """The same system with triangular dynamics, since a plot takes thousands of points."""
        balanced, similarity = matrix_balance(self.dynamics, permute=False)
        scales, (triangle, turn) = similarity.diagonal(), schur(balanced, "complex")
        return triangle, turn.conj().T @ (self.inputs / scales), self.outputs * scales @ turn

    def distance(self, z: complex) -> float:
        x, y = np.sort(self.corners.real), np.sort(self.corners.imag)
        return abs(z - complex(np.clip(z.real, *x), np.clip(z.imag, *y)))

    def within(self, columns: Array, least: float) -> "Patch":
        """On an orthonormal basis of the columns' span, without what is below `least` of them."""
        norms = np.linalg.norm(columns, axis=0)
        basis, sigma, _ = svd(columns / (norms + 1e-8 * norms.max() + 1e-300))
        basis = basis[:, sigma > least]
        return replace(self, basis=basis, outputs=basis.conj().T @ self.outputs)

    def plus(self, constant: float) -> "Patch":
        """Plus a constant times one more basis vector, which the caller must add."""
        return replace(
            self,
            dynamics=block_diag(self.dynamics, 0),
            inputs=np.append(self.inputs, 1),
            outputs=block_diag(self.outputs, constant),
        )


@dataclass(frozen=True)
class Surrogate:
    """A piecewise rational function near T(z)⁻¹ `rhs` on the region; `rhs` is a random probe.

    Vectors have this rank's rows. No method communicates.
    """

    patches: tuple[Patch, ...]
    rhs: Array

    def __call__(self, z: ArrayLike) -> Array:
        """The response at z; for an array of points, one column for each."""
        columns = [
            self._patch(x).basis @ self._patch(x).coordinates(x) for x in np.ravel(z).tolist()
        ]
        return np.stack(columns, axis=-1).reshape(len(self.rhs), *np.shape(z))

    def norm(self, z: ArrayLike) -> Array:
        """The Euclidean norm of the whole response at each z."""
        norms = [
            np.hypot.reduce(np.abs(self._patch(x).coordinates(x)), initial=0)
            for x in np.ravel(z).tolist()
        ]
        return np.reshape(norms, np.shape(z))

    def _patch(self, z: complex) -> Patch:
        if not self.patches:
            raise InputError("the search stopped before it had a surrogate")
        return min(self.patches, key=lambda patch: patch.distance(z))

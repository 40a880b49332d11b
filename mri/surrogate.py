"""The rational approximation of the response u(z) = T(z)⁻¹v that a search leaves behind."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from mri.errors import InputError
from mri.parallel import Array


@dataclass(frozen=True)
class Patch:
    """u(z) ≈ basis · outputs · (I − (z − anchor) dynamics)⁻¹ · inputs in one box.

    `basis` holds this rank's rows of orthonormal columns; the rest is small and on every rank.
    """

    corners: Array
    anchor: complex
    dynamics: Array
    inputs: Array
    outputs: Array
    basis: Array

    def coordinates(self, z: complex) -> Array:
        pencil = np.eye(len(self.dynamics)) - (z - self.anchor) * self.dynamics
        try:
            return self.outputs @ np.linalg.solve(pencil, self.inputs)
        except np.linalg.LinAlgError:
            return np.full(len(self.outputs), np.inf)

    def distance(self, z: complex) -> float:
        x, y = np.sort(self.corners.real), np.sort(self.corners.imag)
        return abs(z - complex(np.clip(z.real, *x), np.clip(z.imag, *y)))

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
        norms = [np.linalg.norm(self._patch(x).coordinates(x)) for x in np.ravel(z).tolist()]
        return np.reshape(norms, np.shape(z))

    def _patch(self, z: complex) -> Patch:
        if not self.patches:
            raise InputError("the search stopped before it had a surrogate")
        return min(self.patches, key=lambda patch: patch.distance(z))

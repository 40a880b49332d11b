"""A small dense matrix function Σ f_k(z) A_k, with the standard error of each entry.

It is the model of a small T, or a large one's projection. Unlike T it can be evaluated anywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mri.linalg.rows import multiply
from mri.parallel import Array
from mri.rational.expansion import Expansion
from mri.search.piece import EPS

ROUNDING = EPS
"""The relative standard error of a term's entry, after the few operations that make and use it."""
_SLOW = 16
"""A model of more unknowns than this may take seconds to solve."""


@dataclass(frozen=True, eq=False)
class SmallModel:
    """Beyond rounding, its error at z is `errors(z)` times a random matrix of norm about 1.

    That has independent entries with the variances `pattern`, plus a Gaussian mix of `misfits`: a
    fit's error is not random, and may line up with an eigenvector.
    """

    functions: Expansion
    matrices: Array
    errors: Callable[[Array], Array] | None = None
    pattern: Array | None = None
    misfits: Array | None = None
    disks: tuple[tuple[complex, float], ...] = ()
    """The centres and radii of disks that are left out, each round a kernel of T."""
    pause: Callable[[], None] | None = None
    """Called before each evaluation of a large model, so that progress and signals get through."""

    @property
    def size(self) -> int:
        return self.matrices.shape[1]

    @cached_property
    def real(self) -> bool:
        """Whether it is real on the real axis, and stored so."""
        return not (np.iscomplexobj(self.matrices) or np.iscomplexobj(self.functions([0.0])))

    def __call__(self, z: ArrayLike) -> Array:
        return self.combine(self.functions(z))

    def slope(self, z: ArrayLike) -> Array:
        return self.combine(self.functions.slopes(z))

    def combine(self, coefficients: Array) -> Array:
        """Σ coefficients[..., k] A_k."""
        if self.pause and self.size > _SLOW:
            self.pause()
        flat = self.matrices.reshape(len(self.matrices), -1)
        if np.iscomplexobj(coefficients) and not np.iscomplexobj(flat):
            result = coefficients.real @ flat + 1j * (coefficients.imag @ flat)
        else:
            result = coefficients @ flat
        return result.reshape(*coefficients.shape[:-1], self.size, self.size)

    def products(self, block: Array, transposed: bool = False) -> Array:
        """Multiply the block by each A_k, or by its transpose."""
        matrices = self.matrices.transpose(0, 2, 1) if transposed else self.matrices
        return np.array([multiply(matrix, block) for matrix in matrices])

    @cached_property
    def variances(self) -> Array:
        """The entries' variances from each source of error, before `weights` multiplies them."""
        squares = np.abs(self.matrices) ** 2
        return squares if self.pattern is None else np.concatenate([squares, self.pattern[None]])

    @cached_property
    def _norms(self) -> Array:
        return self.variances.sum(axis=(1, 2))

    def weights(self, z: Array) -> Array:
        """Return a row for each z, with a factor for each of the `variances`."""
        errors = ROUNDING * np.abs(self.functions(z))
        if self.pattern is not None:
            errors = np.column_stack([errors, self.error(z)])
        return errors**2

    def error(self, z: Array) -> Array:
        return np.zeros(len(z)) if self.errors is None else self.errors(z)

    def noise(self, z: Array, left: Array, right: Array) -> Array:
        """Return the standard error of yᴴ T(z) x, for each z and its columns y and x."""
        shares = np.sum(np.abs(left) ** 2 * (self.variances @ np.abs(right) ** 2), axis=1)
        variance = np.sum(self.weights(z) * shares.T, axis=1)
        if self.misfits is not None:
            aligned = np.sum(left.conj() * (self.misfits @ right), axis=1)
            variance += self.error(z) ** 2 * np.sum(np.abs(aligned) ** 2, axis=0)
        return np.sqrt(variance)

    def determinant_noise(self, z: Array, inverses: Array) -> Array:
        """Return the relative standard error of det T(z), given T(z)⁻ᵀ flattened in each column."""
        shares = self.variances.reshape(-1, len(inverses)) @ np.abs(inverses) ** 2
        variance = np.sum(self.weights(z) * shares.T, axis=1)
        if self.misfits is not None:
            aligned = multiply(self.misfits.reshape(-1, len(inverses)), inverses)
            variance += self.error(z) ** 2 * np.sum(np.abs(aligned) ** 2, axis=0)
        return np.sqrt(variance)

    def row_noise(self, z: Array) -> Array:
        """Return the standard error of T(z) x in norm, for a random unit x."""
        aligned = 0 if self.misfits is None else (self.error(z) * np.linalg.norm(self.misfits)) ** 2
        return np.sqrt((self.weights(z) @ self._norms + aligned) / self.size)

    def row_size(self, z: Array) -> Array:
        """Return the norm that T(z) x would have for a random unit x, if no terms cancelled."""
        squares = self._norms[: len(self.matrices)]
        return np.sqrt(np.abs(self.functions(z)) ** 2 @ squares / self.size)

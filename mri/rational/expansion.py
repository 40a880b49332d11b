"""A few polynomial or rational functions with one denominator, and their linearisation.

Each kind has basis functions g(x) that obey (M − xN) g = 0, and in which the functions are
(C − xD) g. So Σ f_k A_k has the eigenvalues of a linear pencil, with eigenvectors g ⊗ w
(Van Beeumen, Meerbergen and Michiels, SIAM J. Matrix Anal. Appl. 36, 2015).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mri.parallel import Array
from mri.rational.aaa import AAA


class Recurrence(NamedTuple):
    """The matrices above, and the `weights` with which the g_j sum to 1."""

    M: Array
    N: Array
    C: Array
    D: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Expansion(ABC):
    """f(z) = `offset` + basis(x) @ `values`, where z = `center` + `unit` · x.

    Methods take an array of z, and give a row for each. The offset keeps constants exact.
    """

    center: complex
    unit: complex
    values: Array
    offset: Array

    @abstractmethod
    def basis(self, z: ArrayLike) -> tuple[Array, Array]:
        """The basis functions, and their derivatives in x."""

    @abstractmethod
    def recurrence(self) -> Recurrence: ...

    @cached_property
    def poles(self) -> Array:
        return np.zeros(0, complex)

    def __call__(self, z: ArrayLike) -> Array:
        return self.offset + self.basis(z)[0] @ self.values

    def slopes(self, z: ArrayLike) -> Array:
        return self.basis(z)[1] @ self.values / self.unit

    def mixed(self, mix: Array) -> Self:
        """The functions f @ mix."""
        return replace(self, values=self.values @ mix, offset=self.offset @ mix)

    def after_one(self) -> Self:
        """The constant 1, followed by these functions."""
        values = np.column_stack([np.zeros(len(self.values)), self.values])
        return replace(self, values=values, offset=np.append(1, self.offset))

    def _scaled(self, z: ArrayLike) -> Array:
        return (np.asarray(z)[..., None] - self.center) / self.unit


class Powers(Expansion):
    """The basis 1, x, x², … of at least two functions."""

    @classmethod
    def of_degree(cls, degree: int, unit: float) -> "Powers":
        """The functions 1, z, z², …, which keep their relative accuracy however small z is."""
        values = np.eye(max(degree, 1) + 1, degree + 1) * unit ** np.arange(degree + 1)
        return cls(0.0, unit, values, np.zeros(degree + 1))

    def basis(self, z: ArrayLike) -> tuple[Array, Array]:
        orders = np.arange(len(self.values))
        powers = self._scaled(z) ** orders
        return powers, orders * powers[..., orders - 1]

    def recurrence(self) -> Recurrence:
        size = len(self.values) - 1
        first, last = np.eye(size)[[0, -1]]
        C, D = self.values[:-1].T + np.outer(self.offset, first), -np.outer(self.values[-1], last)
        return Recurrence(np.eye(size - 1, size, 1), np.eye(size - 1, size), C, D, first)


@dataclass(frozen=True, eq=False)
class Cardinal(Expansion):
    """The barycentric basis: function j is 1 at `nodes[j]`, which is an x, and 0 at the others."""

    nodes: Array
    weights: Array

    @cached_property
    def poles(self) -> Array:
        return self.center + self.unit * AAA(self.nodes, self.weights, self.values).poles()

    def basis(self, z: ArrayLike) -> tuple[Array, Array]:
        gaps = self._scaled(z) - self.nodes
        # Multiplied by the distance to the nearest node, no term is singular there.
        nearest = np.abs(gaps).argmin(axis=-1)[..., None]
        least, own = np.take_along_axis(gaps, nearest, -1), nearest == np.arange(len(self.nodes))
        with np.errstate(all="ignore"):
            terms = self.weights * np.where(own, 1, least / gaps)
            slopes = self.weights * np.where(own, 0, (gaps - least) / gaps**2)
            denominator = terms.sum(axis=-1, keepdims=True)
            basis = terms / denominator
            return basis, (slopes - basis * slopes.sum(axis=-1, keepdims=True)) / denominator

    def recurrence(self) -> Recurrence:
        N = -np.diff(np.eye(len(self.nodes)), axis=0)
        C = (self.values + self.offset).T * self.weights
        return Recurrence(N * self.nodes, N, C, 0 * C, self.weights)

"""The barycentric form ũ(z) = n(z)/d(z), as coefficients that multiply the samples.

A point that occurs for the (k+1)-th time stands for the Taylor coefficient u⁽ᵏ⁾/k! there, and its
weight multiplies the k-th Taylor coefficient of u(ζ)/(z − ζ) in n and of 1/(z − ζ) in d.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mri.parallel import Array


@dataclass(frozen=True, eq=False)
class Nodes:
    """Sample points, perhaps repeated, and the length that makes their mathematics scale-free."""

    points: Array
    scale: float

    @cached_property
    def orders(self) -> Array:
        """How often each point has occurred before: the order of its derivative."""
        return np.tril(self.points[:, None] == self.points, -1).sum(axis=1)

    @cached_property
    def links(self) -> Array:
        """The matrix with a one at (j, i) where sample j is the derivative that follows i."""
        return (self.points[:, None] == self.points) & (self.orders[:, None] == self.orders + 1)

    @property
    def center(self) -> complex:
        return self.points.mean()

    @property
    def powers(self) -> Array:
        """The factors that turn Taylor coefficients in z into those in (z − center)/scale."""
        return self.scale ** self.orders.astype(float)

    def arrowhead(self, weights: Array) -> Array:
        """The paper's arrowhead matrix in the scaled variable, with Jordan blocks for repeats."""
        matrix = np.zeros((len(weights) + 1,) * 2, np.result_type(weights, self.points))
        matrix[0, 1:] = weights / self.powers
        matrix[1:, 0] = self.orders == 0
        matrix[1:, 1:] = np.diag((self.points - self.center) / self.scale) + self.links
        return matrix


@dataclass(frozen=True, eq=False)
class Barycentric:
    """Nodes with weights. Results have the shape of z, then one axis over the samples."""

    nodes: Nodes
    weights: Array

    def resolvent(self, z: ArrayLike, vector: Array) -> Array:
        """`vector`/(z − z_j) for distinct points. Of the weights, n's coefficients."""
        gaps = np.asarray(z)[..., None] - self.nodes.points
        with np.errstate(all="ignore"):
            terms = vector / gaps
            for later, earlier in np.argwhere(self.nodes.links)[::-1]:
                terms[..., earlier] += terms[..., later] / gaps[..., earlier]
        return terms

    def contract(self, terms: Array) -> Array:
        """What `terms` give when they multiply the samples of the constant function 1."""
        with np.errstate(all="ignore"):
            return terms[..., self.nodes.orders == 0].sum(axis=-1)

    def coefficients(self, z: ArrayLike) -> Array:
        """c(z) such that ũ(z) = Σ c_j(z) u_j, at the nodes too."""
        terms = self.resolvent(z, self.weights)
        with np.errstate(all="ignore"):
            values = terms / self.contract(terms)[..., None]
        nearest = np.abs(np.asarray(z)[..., None] - self.nodes.points).argmin(axis=-1)
        unit = nearest[..., None] == np.arange(len(self.weights))
        return np.where(self._on_node(z, terms)[..., None], unit, values)

    def indicator(self, z: ArrayLike) -> Array:
        """1/|d(z)|: zero at the nodes and infinite at the poles."""
        terms = self.resolvent(z, self.weights)
        with np.errstate(all="ignore"):
            return np.where(self._on_node(z, terms), 0.0, 1 / np.abs(self.contract(terms)))

    @staticmethod
    def _on_node(z: ArrayLike, terms: Array) -> Array:
        return np.isfinite(z) & ~np.isfinite(terms).all(axis=-1)

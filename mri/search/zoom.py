"""From the poles of a fit to converged eigenvalues, by sampling ever closer to each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.parallel import Array
from mri.rational.moments import enclosed_poles
from mri.search.findings import Eigenvalue, Unresolved
from mri.search.piece import EPS, Piece

_SAFETY = 30
"""Two estimates of a pole are taken to be within this many times their difference of it."""


class Cluster(NamedTuple):
    """Poles that cannot yet be told apart, their uncertainty, and the distance to any other."""

    poles: Array
    drift: float
    gap: float

    @property
    def center(self) -> complex:
        return complex(self.poles.mean())

    @property
    def spread(self) -> float:
        return float(np.abs(self.poles - self.center).max())


def clusters(poles: Array, drift: Array, resolution: float, gap: float) -> list[Cluster]:
    """Group the poles so that each group is far from the others, for its spread and drift."""
    if not len(poles):
        return []
    distances = np.abs(poles[:, None] - poles)
    linked = distances <= resolution + _SAFETY * np.minimum.outer(drift, drift)
    while True:
        count, labels = connected_components(linked)
        same = labels[:, None] == labels
        reach = np.where(same, distances, 0).max(axis=1)
        # Rounding scatters a defective eigenvalue on a ring, round any other copies of it.
        linked = same | (distances < 2 * reach[:, None])
        if np.array_equal(linked, same):
            break
    apart = np.where(same, gap, distances).min(axis=1)
    members = [labels == label for label in range(count)]
    return [Cluster(poles[m], drift[m].max(), min(apart[m].min(), gap)) for m in members]


@dataclass(frozen=True)
class Zoom:
    """Refines clusters. Whatever contradicts the fit that proposed them raises `Unresolved`."""

    sketch: Callable[[complex, int], Array]
    piece: Piece
    dimension: int
    noise: float
    tol: float

    def refine(self, cluster: Cluster) -> list[Eigenvalue]:
        return [self._simple(cluster)] if len(cluster.poles) == 1 else self._multiple(cluster)

    @property
    def _blur(self) -> float:
        """About how far rounding errors move a well-conditioned eigenvalue."""
        return self.noise * self.piece.radius

    def _simple(self, cluster: Cluster) -> Eigenvalue:
        """The secant method, with both points renewed at each step."""
        value, move = cluster.center, cluster.drift
        for attempt in range(6):
            step = max(0.3 * np.sqrt(self._blur * cluster.gap), _SAFETY * move)
            poles = self._look(value, min(step, cluster.gap / 20), 1, 1, 2)
            if not len(poles) or abs(poles[0] - cluster.center) > cluster.gap / 4:
                raise Unresolved(f"no eigenvalue was found at the pole {cluster.center:.8g}")
            previous, move, value = move, abs(poles[0] - value), complex(poles[0])
            if move <= self.piece.accuracy(value, self.tol) or (attempt and move > previous / 4):
                break
        return Eigenvalue(value, 1, max(move, self._blur, EPS * abs(value)))

    def _multiple(self, cluster: Cluster) -> list[Eigenvalue]:
        """Compare estimates from rings of several sizes: what they agree on is resolved."""
        count, poles = len(cluster.poles), cluster.poles
        target = self.piece.accuracy(cluster.center, self.tol)
        # A wide ring suffers least from rounding near a defective eigenvalue.
        widest = min(max(cluster.gap / 8, 3 * cluster.spread), cluster.gap / 2)
        best = None
        for shrink in (1, 1.7, 30, 50):
            radius = widest / shrink
            if best is not None and shrink > 2 and radius < 8 * best[1]:
                break
            blocks = count + 1 if count <= 12 else 3 + -(-count // self.dimension)
            previous, poles = (
                poles,
                self._look(cluster.center, radius, count, blocks, 2 * blocks + 12),
            )
            if len(poles) != count or np.abs(poles - cluster.center).max() > cluster.gap / 2:
                if shrink > 2:
                    break
                raise Unresolved(f"the multiplicity of the pole {cluster.center:.8g} is unclear")
            drift = np.full(count, np.abs(poles[:, None] - previous).min(axis=1).max())
            parts = clusters(poles, drift, target, cluster.gap)
            if len(parts) > 1:
                return [eigenvalue for part in parts for eigenvalue in self.refine(part)]
            move, spread = abs(poles.mean() - previous.mean()), parts[0].spread
            if best is None or move < best[0]:
                best = move, spread, parts[0].center
            if max(move, spread) <= target:
                break
        assert best is not None
        move, spread, value = best
        error = max(move + min(spread, target + 100 * self._blur), self._blur, EPS * abs(value))
        return [Eigenvalue(value, count, error)]

    def _look(self, center: complex, radius: float, count: int, blocks: int, nodes: int) -> Array:
        outside = float(self.piece.region.distance(center))
        radius = max(radius, 2 * outside, 100 * nodes * EPS * abs(center))
        width = min(count + 2, self.dimension + 1)
        samples = dict(
            self.piece.near(z, radius / nodes, lambda z: self.sketch(z, width))
            for z in self.piece.around(center, radius, nodes)
        )
        points = (np.array(list(samples)) - center) / radius
        return center + radius * enclosed_poles(
            points, np.array(list(samples.values())), count, blocks
        )

"""From the poles of a fit to converged eigenvalues, by sampling ever closer to each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.parallel import Array
from mri.rational.moments import enclosed_poles
from mri.search.findings import Eigenvalue, Unresolved
from mri.search.piece import EPS, Piece

BLURRED = 0.03
"""A residual this large no longer shows that a point is no eigenvalue."""
_SAFETY = 30
"""Two estimates of a pole are taken to be within this many times their difference of it."""


class Vanished(Unresolved):
    """T⁻¹ is smooth where the fit has a pole."""


class Cluster(NamedTuple):
    """Poles that cannot yet be told apart.

    `drift` is how far any of them differs between two estimates, and `mean_drift` how far their
    mean does; that is infinite if their number differs. `gap` is the distance to other poles.
    """

    poles: Array
    drift: float
    mean_drift: float
    gap: float

    @property
    def center(self) -> complex:
        return complex(self.poles.mean())

    @property
    def spread(self) -> float:
        return float(np.abs(self.poles - self.center).max())


def clusters(poles: Array, earlier: Array, resolution: float | Array, gap: float) -> list[Cluster]:
    """Group poles so that each group is far from the others, for its spread and its drift.

    `earlier` is an independent estimate of the poles, and `gap` the distance to any others.
    """
    if not len(poles):
        return []
    distances, moves = np.abs(poles[:, None] - poles), np.abs(poles[:, None] - earlier)
    drift = moves.min(axis=1, initial=gap)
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
    found = []
    for members in (labels == label for label in range(count)):
        free = apart[members].min()
        before = earlier[moves[members].min(axis=0) < free / 2]
        moved = (
            abs(before.mean() - poles[members].mean()) if len(before) == members.sum() else np.inf
        )
        found.append(Cluster(poles[members], drift[members].max(), moved, free))
    return found


@dataclass(frozen=True)
class Zoom:
    """Refines clusters. Whatever contradicts the fit that proposed them raises `Unresolved`."""

    sketch: Callable[[complex, int], Array]
    blur: Callable[[complex], float]
    """How near a point is to T being singular for all that is known: at about 1 it may be."""
    piece: Piece
    anchor: complex
    width: int
    dimension: int
    noise: float
    tol: float

    def refine(self, cluster: Cluster) -> list[Eigenvalue]:
        return [self._simple(cluster)] if len(cluster.poles) == 1 else self._multiple(cluster)

    def loudness(self, z: complex, width: int | None = None) -> float:
        """The size of the response at z, relative to that at the anchor."""
        here, there = (
            np.linalg.norm(self.sketch(x, width or self.width)) for x in (z, self.anchor)
        )
        return float(here / there)

    @property
    def _jitter(self) -> float:
        """About how far rounding errors move a well-conditioned eigenvalue."""
        return self.noise * self.piece.radius

    def _simple(self, cluster: Cluster) -> Eigenvalue:
        """The secant method, with all points renewed at each step."""
        value, move = cluster.center, cluster.drift
        for attempt in range(6):
            step = max(0.3 * np.sqrt(self._jitter * cluster.gap), _SAFETY * move)
            ratio = min(step / cluster.gap, 0.05 / (1 + attempt % 2))
            # With k nodes, what lies beyond the gap shifts the result by gap · ratioᵏ.
            bias = 0.01 * max(self.piece.accuracy(value, self.tol), self._jitter) / cluster.gap
            nodes = int(np.clip(np.ceil(np.log(bias) / np.log(ratio)), 2, 10))
            poles, noise = self._look(value, ratio * cluster.gap, 1, 1, nodes)
            if not len(poles) or abs(poles[0] - cluster.center) > cluster.gap / 4:
                if noise > 1e-3 and cluster.drift < cluster.gap / 100:  # Too near other zeros of T.
                    return self._eigenvalue(cluster.center, 1, cluster.drift)
                raise Vanished(
                    f"a closer look finds no eigenvalue at the pole {cluster.center:.8g}"
                )
            previous, move, value = move, abs(poles[0] - value), complex(poles[0])
            if move <= self.piece.accuracy(value, self.tol) or (attempt and move > previous / 4):
                break
        return self._eigenvalue(value, 1, move)

    def _multiple(self, cluster: Cluster) -> list[Eigenvalue]:
        """Compare estimates from rings of several sizes: what they agree on is resolved."""
        count, poles = len(cluster.poles), cluster.poles
        # From inside the region, poles outside it cannot be told apart beyond their distance.
        outside = float(self.piece.region.distance(cluster.center))
        target = self.piece.accuracy(cluster.center, self.tol)
        target += min(10 * outside, 30 * target)
        # A wide ring suffers least from rounding near a defective eigenvalue; a fit is wider still.
        widest = min(max(cluster.gap / 4, 3 * cluster.spread), cluster.gap / 2)
        blocks = count + 1 if count <= 12 else 3 + -(-count // self.dimension)
        best = cluster.mean_drift, cluster.spread, cluster.center
        for shrink in (1, 1.7, 30, 50):
            if shrink > 2 and widest / shrink < 8 * best[1]:
                break
            previous = poles
            poles, noise = self._look(
                cluster.center,
                widest / shrink,
                count,
                blocks,
                2 * blocks + (10 if self.piece.flat else 16),
            )
            if len(poles) != count or np.abs(poles - cluster.center).max() > cluster.gap / 2:
                if shrink > 2 or (noise > 1e-8 and np.isfinite(best[0])):
                    break
                raise Unresolved(f"the multiplicity of the pole {cluster.center:.8g} is unclear")
            parts = clusters(poles, previous, target, cluster.gap)
            if (len(parts) > 1 or _is_stretched(poles, previous, target)) and not self._is_scattered(poles):
                if len(parts) == 1:
                    raise Unresolved(f"the poles round {cluster.center:.8g} differ, but by unclear amounts")
                return [eigenvalue for part in parts for eigenvalue in self._part(part)]
            parts = clusters(poles, previous, cluster.gap, cluster.gap)
            best = min(
                best, (parts[0].mean_drift, parts[0].spread, parts[0].center), key=lambda b: b[0]
            )
            if max(best[:2]) <= target:
                break
        move, spread, value = best
        eigenvalue = self._eigenvalue(value, count, move + min(spread, target + 3 * self._jitter))
        if 10 * eigenvalue.error < self.piece.region.distance(value) < 2 * spread:
            raise Unresolved(f"the poles round {value:.8g} may lie on both sides of the boundary")
        return [eigenvalue]

    def _is_scattered(self, poles: Array) -> bool:
        """Whether these may be copies of one defective eigenvalue that errors in T have split."""
        center = self.piece.point(poles.mean())
        blur, distances = self.blur(center), self.piece.region.distance([poles.mean(), *poles])
        spread = np.abs(poles - center).max()
        if distances[0] > 0.05 * spread:  # What is singular there is not their mean.
            return False
        # Be quicker to think so if some copies would be lost, having been thrown outside.
        if blur < (BLURRED if distances.max() > 10 * distances[0] else 0.5):
            return False
        near, far = (self.loudness(self.piece.around(center, t * spread, 2)[0]) for t in (2, 20))
        return bool(near > 30 * far)  # Poles of the first order would give about 10.

    def _part(self, part: Cluster) -> list[Eigenvalue]:
        """Refine what a ring has resolved, unless rounding errors allow no closer look."""
        error = part.mean_drift + part.spread
        if error > self.piece.accuracy(part.center, self.tol):
            with suppress(Unresolved):
                return self.refine(part)
        return [self._eigenvalue(part.center, len(part.poles), error)]

    def _eigenvalue(self, value: complex, count: int, error: float) -> Eigenvalue:
        return Eigenvalue(value, count, float(max(error, self._jitter, EPS * abs(value))))

    def _look(
        self, center: complex, radius: float, count: int, blocks: int, nodes: int
    ) -> tuple[Array, float]:
        """The poles that samples round `center` show, and those samples' relative noise."""
        outside = float(self.piece.region.distance(center))
        radius = max(radius, 2 * outside, 100 * nodes * EPS * abs(center))
        width = min(count + 2, self.width)
        samples = dict(
            self.piece.near(z, radius / nodes, lambda z: self.sketch(z, width))
            for z in self.piece.around(center, radius, nodes)
        )
        points, values = (
            (np.array(list(samples)) - center) / radius,
            np.array(list(samples.values())),
        )
        poles = center + radius * enclosed_poles(points, values, count, blocks)
        return poles, self.noise * self.loudness(
            max(samples, key=lambda z: np.abs(samples[z]).max()), width
        )


def _is_stretched(poles: Array, previous: Array, resolution: float) -> bool:
    """Whether two estimates agree on a second moment, which copies of one eigenvalue lack.

    Unlike the poles themselves, their moments are well conditioned.
    """
    now, before = (np.mean((p - p.mean()) ** 2) for p in (poles, previous))
    return bool(abs(now) > max(30 * abs(now - before), resolution**2))

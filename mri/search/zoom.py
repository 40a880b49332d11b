"""From the poles of a fit to converged eigenvalues, by sampling ever closer to each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.moments import enclosed_poles
from mri.search.clusters import SAFETY, Cluster, clusters, is_stretched
from mri.search.findings import Eigenvalue, Unresolved
from mri.search.piece import EPS, Piece

BLURRED = 0.03
"""A residual this large no longer shows that a point is no eigenvalue."""


class Vanished(Unresolved):
    """T⁻¹ is smooth where the fit has a pole."""


@dataclass(frozen=True)
class Zoom:
    """Refines clusters. Whatever contradicts the fit that proposed them raises `Unresolved`."""

    sketch: Callable[[complex, int], Array]
    blur: Callable[[complex], float] | None
    """How near a point is to T being singular for all that is known: at about 1 it may be."""
    piece: Piece
    anchor: complex
    width: int
    dimension: int
    noise: float
    tol: float

    def refine(self, cluster: Cluster) -> list[Eigenvalue]:
        if len(cluster.poles) == 1:
            return [self._simple(cluster)]
        return self._semisimple(cluster) or self._multiple(cluster)

    def is_singular(self, center: complex, radius: float) -> bool:
        """Whether T is singular, for all that is known, at this distance round a point."""
        return all(self._blur(z) > 0.1 for z in self.piece.around(center, radius, 2))

    def loudness(self, z: complex, width: int | None = None) -> float:
        """The size of the response at z, relative to that at the anchor."""
        try:
            here, there = (
                np.linalg.norm(self.sketch(x, width or self.width)) for x in (z, self.anchor)
            )
        except SingularError:
            return np.inf
        return float(here / there)

    def _blur(self, z: complex) -> float:
        # With no matrix to measure it on, the noise at the anchor is scaled up.
        return 10 * self.noise * self.loudness(z) if self.blur is None else self.blur(z)

    @property
    def _jitter(self) -> float:
        """About how far rounding errors move a well-conditioned eigenvalue."""
        return self.noise * self.piece.radius

    def _simple(self, cluster: Cluster) -> Eigenvalue:
        """The secant method, with all points renewed at each step."""
        value, move = cluster.center, cluster.drift
        for attempt in range(6):
            step = max(0.3 * np.sqrt(self._jitter * cluster.gap), SAFETY * move)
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

    def _semisimple(self, cluster: Cluster) -> list[Eigenvalue]:
        """The secant method for a cluster, if that shows it to be one pole of the first order."""
        count, value, move = len(cluster.poles), cluster.center, cluster.drift + cluster.spread
        target = self.piece.accuracy(value, self.tol)
        for _ in range(3 if count < self.width else 0):
            step = max(np.sqrt(self._jitter * cluster.gap), SAFETY * move)
            poles, _ = self._look(value, min(step, cluster.gap / 100), count, 1, 5)
            if len(poles) != count or np.abs(poles - poles.mean()).max() > target:
                break
            move, value = abs(poles.mean() - value), complex(poles.mean())
            if move <= target:
                return [self._eigenvalue(value, count, move + np.abs(poles - value).max())]
        return []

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
            if (len(parts) > 1 or is_stretched(poles, previous, target)) and not self._is_scattered(
                poles
            ):
                if len(parts) == 1:
                    raise Unresolved(
                        f"the poles round {cluster.center:.8g} differ, but by unclear amounts"
                    )
                return [eigenvalue for part in parts for eigenvalue in self._part(part)]
            parts = clusters(poles, previous, cluster.gap, cluster.gap)
            best = min(
                best, (parts[0].mean_drift, parts[0].spread, parts[0].center), key=lambda b: b[0]
            )
            if max(best[:2]) <= target:
                break
        move, spread, value = best
        eigenvalue = self._eigenvalue(value, count, move + min(spread, target + 3 * self._jitter))
        if spread > 10 * eigenvalue.error and not self._peaks(value, spread):
            raise Unresolved(f"the poles round {value:.8g} are not one eigenvalue")
        if 10 * eigenvalue.error < self.piece.region.distance(value) < 2 * spread:
            raise Unresolved(f"the poles round {value:.8g} may lie on both sides of the boundary")
        return [eigenvalue]

    def _peaks(self, center: complex, spread: float) -> bool:
        """Whether the response goes on growing inside a cluster, as at one multiple eigenvalue."""
        if self.piece.region.distance(center) > spread / 10 or self.is_singular(center, spread / 2):
            return True
        inner, halfway, outer = (
            np.array([self.loudness(z) for z in self.piece.around(center, t * spread, 2)])
            for t in (0.1, 0.5, 1)
        )
        # At the boundary the two points are not equally far, so their responses may differ.
        reach = np.abs(np.array(self.piece.around(center, 0.5 * spread, 2)) - center)
        lopsided = reach.max() < 1.1 * reach.min() and halfway.max() > 10 * halfway.min()
        return bool(inner.min() > 5 * outer.max() and not lopsided)

    def _is_scattered(self, poles: Array) -> bool:
        """Whether these may be copies of one defective eigenvalue that errors in T have split."""
        center = self.piece.point(poles.mean())
        distances = self.piece.region.distance([poles.mean(), *poles])
        spread = np.abs(poles - center).max()
        if distances[0] > 0.05 * spread:  # What is singular there is not their mean.
            return False
        # Be quicker to think so if some copies would be lost, having been thrown outside.
        lost = distances.max() > 10 * distances[0] + 0.01 * spread
        if lost:
            # Two estimates may share a bias, but T itself shows a pole of higher order at the mean.
            inner, outer = (self.piece.around(center, t * spread, 2) for t in (0.1, 1))
            if min(map(self.loudness, inner)) > 50 * max(map(self.loudness, outer)):
                return True
        elif self.blur is None:
            return False
        blur = min(self._blur(z) for z in self.piece.around(center, 0.7 * spread, 2))
        if blur < (BLURRED if lost else 0.5):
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

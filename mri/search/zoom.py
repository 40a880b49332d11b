"""From the poles of a fit to converged eigenvalues, by sampling ever closer to each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.moments import enclosed_poles, roughness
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
        secant = self._semisimple(cluster)
        enough = max(2 * self.piece.accuracy(cluster.center, self.tol), 300 * self._jitter)
        if len(secant) > 1 or (secant and secant[0].error <= enough):
            return secant
        found = self._multiple(cluster)
        if secant and len(found) == 1:
            gap = abs(secant[0].value - found[0].value)
            if max(10 * secant[0].error, gap / 3) < found[0].error:
                return secant
        return found

    def is_singular(self, center: complex, radius: float) -> bool:
        """Whether T is singular, for all that is known, at this distance round a point."""
        return all(self._blur(z, radius) > 0.1 for z in self.piece.around(center, radius, 2))

    def loudness(self, z: complex, width: int | None = None) -> float:
        """The size of the response at z, relative to that at the anchor."""
        try:
            here, there = (
                np.linalg.norm(self.sketch(x, width or self.width)) for x in (z, self.anchor)
            )
        except SingularError:
            return np.inf
        return float(here / there)

    def _blur(self, z: complex, scale: float) -> float:
        """`blur`, at a point that is about `scale` from the poles."""
        if self.blur is not None:
            return self.blur(z)
        # With no matrix to measure it on, errors show as roughness on a far finer scale.
        step = max(scale / 1000, 100 * EPS * (abs(z) + self.piece.radius))
        points = self.piece.around(z, step, 3)
        try:
            values = np.array([self.sketch(x, self.width) for x in points])
        except SingularError:
            return np.inf
        return 10 * roughness((np.array(points) - z) / step, values)

    @property
    def _jitter(self) -> float:
        """About how far rounding errors move a well-conditioned eigenvalue."""
        return self.noise * self.piece.radius

    def _simple(self, cluster: Cluster) -> Eigenvalue:
        """The secant method, with all points renewed at each step."""
        value, move, radii = cluster.center, cluster.drift, []
        for attempt in range(6):
            step = max(0.3 * np.sqrt(self._jitter * cluster.gap), SAFETY * move)
            ratio = min(step / cluster.gap, 0.05 / (1 + attempt % 2))
            # With k nodes, what lies beyond the gap shifts the result by gap · ratioᵏ.
            bias = 0.01 * max(self.piece.accuracy(value, self.tol), self._jitter) / cluster.gap
            nodes = int(np.clip(np.ceil(np.log(bias) / np.log(ratio)), 2, 10))
            nodes += attempt  # What lies beyond may be far louder than the pole.
            radii.append(ratio * cluster.gap)
            poles, noise = self._look(value, radii[-1], 1, 1, nodes)
            if not len(poles) or abs(poles[0] - cluster.center) > cluster.gap / 4:
                if noise > 1e-3 and cluster.drift < cluster.gap / 100:  # Too near other zeros of T.
                    return self._eigenvalue(cluster.center, 1, cluster.drift)
                raise Vanished(
                    f"a closer look finds no eigenvalue at the pole {cluster.center:.8g}"
                )
            previous, move, value = move, abs(poles[0] - value), complex(poles[0])
            if move <= self.piece.accuracy(value, self.tol) or (attempt and move > previous / 4):
                break
        # A loud neighbour makes any ring show a pole, but not the same one twice.
        if move > max(max(radii[-2:]) / 5, 100 * self.piece.accuracy(value, self.tol)):
            raise Unresolved(f"closer looks disagree on the pole {cluster.center:.8g}")
        return self._eigenvalue(value, 1, move)

    def _semisimple(self, cluster: Cluster) -> list[Eigenvalue]:
        """The secant method for a cluster, which suits poles of the first order."""
        count, value, move = len(cluster.poles), cluster.center, cluster.drift + cluster.spread
        target = self.piece.accuracy(value, self.tol)
        found, before = [], np.zeros(0)
        for attempt in range(3 if count < self.width else 0):
            step = max(np.sqrt(self._jitter * cluster.gap), SAFETY * move)
            step = min(step, cluster.gap / (100 + 70 * attempt))
            poles, _ = self._look(value, step, count, 1, 5)
            if len(poles) != count or np.abs(poles - value).max() > step:
                break
            spread = np.abs(poles - poles.mean()).max()
            move, value = abs(poles.mean() - value), complex(poles.mean())
            found = [self._eigenvalue(value, count, move + spread)]
            if spread <= max(target, 100 * self._jitter):
                if move <= target:
                    break
            elif len(parts := clusters(poles, before, target, cluster.gap)) > 1 and len(before):
                steady = all(SAFETY * part.drift < part.gap for part in parts)
                if steady and not self._is_scattered(poles):
                    return [eigenvalue for part in parts for eigenvalue in self._part(part)]
                break
            before, move = poles, max(move, spread)
        return found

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
        move, spread, value = cluster.mean_drift, cluster.spread, cluster.center
        rings: list[Array] = []
        for shrink in (1, 1.7, 30, 50):
            if shrink > 2 and widest / shrink < 8 * spread:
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
                if shrink > 2 or (noise > 1e-8 and move < 1e-6 * self.piece.region.size):
                    break
                raise Unresolved(f"the multiplicity of the pole {cluster.center:.8g} is unclear")
            parts = clusters(poles, previous, target, cluster.gap)
            rings.append(poles)
            split = len(parts) > 1 or is_stretched(poles, previous, target)
            if split and not (self._wavers(rings) or self._is_scattered(poles)):
                if len(parts) == 1:
                    raise Unresolved(
                        f"the poles round {cluster.center:.8g} differ, but by unclear amounts"
                    )
                return [eigenvalue for part in parts for eigenvalue in self._part(part)]
            parts = clusters(poles, previous, cluster.gap, cluster.gap)
            spread = min(spread, parts[0].spread)
            if parts[0].mean_drift < move:
                move, value = parts[0].mean_drift, parts[0].center
            if max(move, spread) <= target:
                break
        eigenvalue = self._eigenvalue(value, count, move + min(spread, target + 3 * self._jitter))
        if spread > 2 * eigenvalue.error and not self._peaks(value, spread, eigenvalue.error):
            raise Unresolved(f"the poles round {value:.8g} are not one eigenvalue")
        if 10 * eigenvalue.error < self.piece.region.distance(value) < 2 * spread:
            raise Unresolved(f"the poles round {value:.8g} may lie on both sides of the boundary")
        return [eigenvalue]

    def _peaks(self, center: complex, spread: float, error: float) -> bool:
        """Whether the response goes on growing inside a cluster, as at one multiple eigenvalue."""
        outside, radius = float(self.piece.region.distance(center)), spread
        # The spread may be overestimated, so go on until errors hide the rest.
        while radius > max(10 * outside, 2 * error if radius == spread else 100 * error):
            if self.is_singular(center, radius / 2):
                break
            if not self._grows(center, radius):
                return self.is_singular(center, radius / 10) and radius < spread
            radius /= 10
        return True

    def _grows(self, center: complex, radius: float) -> bool:
        inner, halfway, outer = (
            np.array([self.loudness(z) for z in self.piece.around(center, t * radius, 2)])
            for t in (0.1, 0.5, 1)
        )
        # At the boundary the two points are not equally far, so their responses may differ.
        reach = np.abs(np.array(self.piece.around(center, 0.5 * radius, 2)) - center)
        lopsided = reach.max() < 1.1 * reach.min() and halfway.max() > 10 * halfway.min()
        return (inner.min() > 5 * outer.max() and not lopsided) or self._order(center, radius) > 1.6

    def _wavers(self, rings: list[Array]) -> bool:
        """Whether the last estimate puts a pole outside that another does not have.

        Of many noisy estimates two may agree by chance, and a pole outside is checked no further.
        """
        poles = rings[-1]
        outside = self.piece.region.distance(poles)
        moves = np.abs(poles[:, None, None] - np.array(rings)).min(axis=2).max(axis=1)
        lost = outside > 0.1 * np.abs(poles - poles.mean()).max()
        return bool(np.any(lost & (moves > outside / 2)))

    def _is_scattered(self, poles: Array) -> bool:
        """Whether these may be copies of one defective eigenvalue that errors in T have split."""
        center = self.piece.point(poles.mean())
        distances = self.piece.region.distance([poles.mean(), *poles])
        spread = np.abs(poles - center).max()
        if distances[0] > 0.05 * spread:  # What is singular there is not their mean.
            return False
        # Two estimates may share a bias, but T itself shows a pole of higher order at the mean.
        if (order := self._order(center, spread)) > 1.6:
            return not self._is_pole(poles[np.abs(poles - center).argmax()], spread)
        # Errors level the response off; only distinct poles leave a dip between them.
        if order < -0.7 and self._blur(center, spread) < 0.5:
            return False
        # Be quicker to think so if some copies would be lost, having been thrown outside.
        lost = distances.max() > 10 * distances[0] + 0.01 * spread
        blur = min(self._blur(z, spread) for z in self.piece.around(center, 0.7 * spread, 2))
        if blur < (BLURRED if lost else 0.5):
            return False
        near, far = (self.loudness(self.piece.around(center, t * spread, 2)[0]) for t in (2, 20))
        return bool(near > 30 * far)  # Poles of the first order would give about 10.

    def _is_pole(self, z: complex, scale: float) -> bool:
        """Whether the response peaks at z, which is about `scale` from a stronger pole."""
        if self.piece.region.distance(z) > 0.003 * scale:
            return False
        near, far = (
            [self.loudness(x) for x in self.piece.around(self.piece.point(z), t * scale, 2)]
            for t in (0.003, 0.1)
        )
        return min(near) > 5 * max(far)

    def _order(self, center: complex, radius: float) -> float:
        """The power of 1/|z − center| with which the response grows inside `radius`, at least."""
        outer = self.piece.around(center, radius, 2)
        # At an end one point is much nearer, where errors may stop the growth.
        outer = [z for z in outer if 2 * abs(z - center) >= max(abs(x - center) for x in outer)]
        inner = [self.piece.point(center + (z - center) / 10) for z in outer]
        growth = [self.loudness(a) / self.loudness(b) for a, b in zip(inner, outer, strict=True)]
        return float(np.log10(min(growth) + EPS))

    def _part(self, part: Cluster) -> list[Eigenvalue]:
        """Refine what a ring has resolved, unless rounding errors allow no closer look."""
        error = part.mean_drift + part.spread
        # Two rings of one size share a bias, and a closer look at a simple pole is cheap.
        if len(part.poles) == 1 or error > self.piece.accuracy(part.center, self.tol):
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

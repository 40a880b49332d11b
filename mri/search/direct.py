"""The search of a piece by samples of T(z)⁻¹ alone: fit, zoom in on each pole, verify."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.search.clusters import Cluster, clusters
from mri.search.effort import Effort
from mri.search.findings import OUTSIDE, Eigenvalue, Rejected, Stuck, Unresolved, Verdict
from mri.search.fitting import Fit, choose_anchor, fit_response, measure_noise
from mri.search.ledger import Ledger
from mri.search.piece import EPS, Piece
from mri.search.sampler import Sampler
from mri.search.singularities import require_nothing_hidden
from mri.search.zoom import BLURRED, Vanished, Zoom

MOST_PROBES = 128
NEAR = 0.1
"""Poles farther from a piece, relative to its radius, only model its surroundings."""
MARGIN = 1e-3
"""Poles this near each other or the piece, relative to its radius, get a closer look."""
WORST_ERROR = 1e-5
"""However noisy T is, no eigenvalue is reported that is vaguer than this share of the region."""


class Direct:
    """Rank 0's side of the search; `examine` is for `tree.search`.

    `fits` collects each piece's fit and `examined` its poles in the piece. `hints` are points
    that are known to be worth sampling.
    """

    def __init__(
        self,
        sampler: Sampler,
        ledger: Ledger,
        tol: float,
        seed: int,
        effort: Effort,
        hints: Sequence[complex] = (),
    ) -> None:
        self._sampler, self._ledger, self._tol, self._seed = sampler, ledger, tol, seed
        self._effort, self._hints = effort, hints
        self._width = sampler.given or (
            1 if sampler.dimension == 1 else min(sampler.dimension + 1, 8)
        )
        self.examined: list[complex] = []
        self.fits: dict[Piece, Fit] = {}

    @property
    def _blur(self) -> Callable[[complex], float] | None:
        own = (lambda z: self._sampler.blur(z, self._width)) if self._sampler.has_matrix else None
        return self._effort.blur or own

    def examine(self, piece: Piece) -> None:
        self._pairs: list[tuple[complex, Eigenvalue]] = []
        self._rejected: list[Rejected] = []
        self._zoomed: list[Cluster] = []
        self._ledger.report("sampling")
        fit, verdict = None, Verdict()
        try:
            zoom, fit, found = self._locate(piece)
            for done, cluster in enumerate(found):
                self._ledger.report("refining", len(self._pairs), done / len(found))
                try:
                    self._settle(zoom, cluster)
                except (Unresolved, SingularError) as error:
                    self._rejected.append(Rejected(cluster.center, str(error)))
                    if not self._is_harmless(fit, cluster, error):
                        verdict = Verdict.of(error)
            if self._effort.refine and not verdict.flaw:
                self._explain_misses(fit)
                require_nothing_hidden(self._sampler, self._width, fit, self._effort.checks)
        except (Unresolved, Stuck, SingularError) as error:
            verdict = Verdict.of(error)
        if fit is not None and fit.provisional and not verdict.flaw:
            self._ledger.mark_provisional()
        surrogate = (
            None
            if fit is None or verdict.split or not self._effort.refine
            else (piece, fit.points, fit.loewner)
        )
        self._sampler.finish(self._pairs, self._rejected, surrogate, verdict)

    def _explain_misses(self, fit: Fit) -> None:
        """Where a fit is wrong, it may have put an eigenvalue of the piece outside it."""
        margin = MARGIN * fit.piece.radius
        for z in fit.missed:
            if not any(abs(z - c.center) <= margin + 3 * c.spread for c in self._zoomed):
                raise Unresolved(f"no pole of the fit explains the response at {z:.8g}")

    def _is_harmless(self, fit: Fit, cluster: Cluster, error: Exception) -> bool:
        """Whether a cluster that gave no eigenvalue may be dropped with no closer search."""
        if self._effort.is_pole_of_t(cluster.center):
            return True
        # A fit may have poles that matter less than its error.
        return (
            isinstance(error, Vanished) and len(cluster.poles) == 1 and fit.is_faint(cluster.center)
        )

    def _locate(self, piece: Piece) -> tuple[Zoom, Fit, list[Cluster]]:
        """Fit, with more probes than any cluster has poles."""
        sampler = self._sampler
        known = sampler.begin(piece.path, [] if sampler.given else piece.landmarks(2))
        known = [(z, width) for z, width in known if z not in self._effort.checks]  # Too noisy.
        while True:
            rng = piece.rng(self._seed)
            first = choose_anchor(sampler, piece, self._width, rng)
            noise = measure_noise(lambda z: sampler.sketch(z, self._width), piece, first[0])
            reusable = [z for z, width in known if width >= self._width] + list(self._hints)
            fit = fit_response(
                sampler, piece, self._width, self._effort, noise, first, reusable, rng
            )
            self.fits[piece] = fit
            found = self._candidates(piece, fit) if self._effort.refine else []
            crowded = max(found, key=lambda cluster: len(cluster.poles), default=None)
            if (
                crowded is None
                or len(crowded.poles) < self._width - sampler.rescaled
                or self._width - sampler.rescaled >= sampler.dimension
            ):
                return (
                    Zoom(
                        sampler.sketch,
                        self._blur,
                        piece,
                        first[0],
                        self._width,
                        sampler.dimension,
                        max(noise, piece.grain),
                        self._tol,
                    ),
                    fit,
                    found,
                )
            self._widen(piece, crowded)

    def _widen(self, piece: Piece, crowd: Cluster) -> None:
        """Take more probes, unless the crowd's poles differ, so that smaller pieces will do."""
        exhausted = self._width >= MOST_PROBES
        apart = np.median(np.abs(crowd.poles[:, None] - crowd.poles), axis=1).min() / piece.radius
        distinct = len(crowd.poles) >= 16 and apart > (1e-9 if exhausted else 1e-5)
        # Rounding errors scatter the copies of a defective eigenvalue too.
        if distinct and self._blur and self._blur(piece.point(crowd.center)) < BLURRED:
            raise Unresolved(f"too many eigenvalues crowd round {crowd.center:.8g}")
        if exhausted:
            raise Stuck(f"over {MOST_PROBES - 1} eigenvalues coincide at {crowd.center:.6g}")
        self._width = min(2 * self._width, self._sampler.dimension + 1, MOST_PROBES)

    def _candidates(self, piece: Piece, fit: Fit) -> list[Cluster]:
        """The clusters that may hold an eigenvalue of the piece."""
        poles, margin = self._without_ghosts(fit), MARGIN * piece.radius
        near = piece.distance(poles) <= NEAR * piece.radius
        if not piece.flat:
            # Vague poles that are clearly outside would draw those inside into one cluster.
            drift = np.abs(poles[:, None] - fit.earlier).min(axis=1, initial=np.inf)
            clear = near & (piece.distance(poles) > np.maximum(2 * drift, 10 * margin))
            outside = poles[clear & (piece.region.distance(poles) > margin)]
            self._rejected += [Rejected(z, OUTSIDE) for z in outside.tolist()]
            near &= ~clear
        found = []
        for cluster in self._clusters(piece, fit, poles[near]):
            others = np.abs(poles[~near, None] - cluster.poles).min(initial=cluster.gap)
            points = np.append(cluster.poles, cluster.center)
            if piece.distance(points).min() > margin:
                if piece.region.distance(points).min() > margin:
                    self._rejected += [Rejected(z, OUTSIDE) for z in cluster.poles.tolist()]
            elif cluster.spread > others / 4:
                raise Unresolved(f"too many eigenvalues crowd round {cluster.center:.8g}")
            else:
                found.append(cluster._replace(gap=others))
                self.examined += cluster.poles.tolist()
        return found

    def _without_ghosts(self, fit: Fit) -> Array:
        poles, is_ghost = fit.poles, self._effort.is_ghost
        ghosts = [
            i
            for i in np.flatnonzero(fit.piece.distance(poles) <= NEAR * fit.piece.radius)
            if is_ghost
            and fit.is_faint(poles[i])
            and is_ghost(
                poles[i].item(), np.abs(np.delete(poles, i) - poles[i]).min(initial=np.inf)
            )
        ]
        return np.delete(poles, ghosts)

    def _clusters(self, piece: Piece, fit: Fit, poles: Array) -> list[Cluster]:
        """Group the poles, minding that errors may scatter a defective eigenvalue off the piece."""
        resolution = np.full((len(poles), len(poles)), MARGIN * piece.radius)
        distances = piece.distance(poles)
        for ring in clusters(
            poles, poles, 3 * np.maximum.outer(distances, distances), piece.radius
        ):
            if piece.distance(ring.center) <= resolution[0, 0] < 2 * ring.spread:
                z = piece.point(ring.center)
                if (self._blur and self._blur(z) > BLURRED) or not fit.predicts(
                    z, partial(self._sampler.sketch, z, self._width)
                ):
                    members = np.isin(poles, ring.poles)
                    resolution[np.outer(members, members) & ~np.eye(len(poles), dtype=bool)] = (
                        np.inf
                    )
        return clusters(poles, fit.earlier, resolution, piece.radius)

    def _settle(self, zoom: Zoom, cluster: Cluster) -> None:
        piece = zoom.piece
        if len(cluster.poles) == 1 and piece.region.distance(cluster.center) > max(
            1e3 * cluster.drift, 1e-6 * piece.radius
        ):
            # Samples in the region can come no closer to it than those of the fit.
            self._rejected.append(Rejected(cluster.center, OUTSIDE))
            return
        self._zoomed.append(cluster)
        eigenvalues = zoom.refine(cluster)
        # A fit that lumps several eigenvalues into one pole puts that pole on none of them.
        mean = sum(e.value * e.multiplicity for e in eigenvalues) / len(cluster.poles)
        doubt = 100 * (cluster.drift + max(e.error for e in eigenvalues)) + 1e-9 * piece.radius
        if abs(mean - cluster.center) > doubt:
            raise Unresolved(f"the pole {cluster.center:.8g} is not where a closer look finds it")
        for eigenvalue in eigenvalues:
            value, count, error = eigenvalue
            if not self._is_inside(zoom, eigenvalue):
                self._rejected += [Rejected(value, OUTSIDE)] * count
                continue
            if self._effort.is_pole_of_t(value):
                self._rejected.append(Rejected(value, "a pole of T"))
                continue
            if error > max(WORST_ERROR, self._tol) * piece.region.size:
                raise Unresolved(f"the eigenvalue near {value:.8g} does not converge")
            self._pairs.append((self._verify(zoom, eigenvalue), eigenvalue))

    def _is_inside(self, zoom: Zoom, eigenvalue: Eigenvalue) -> bool:
        """Whether an eigenvalue is in the region, or only rounding errors keep it out."""
        piece, (value, count, error) = zoom.piece, eigenvalue
        outside, size = float(piece.region.distance(value)), piece.region.size
        slack = max(piece.accuracy(value, self._tol), self._effort.slack, self._tol * size)
        if outside <= max(slack, min(100 * error, 1e-9 * size)):
            return True
        if outside <= max(10 * error, 1e-6 * size) and zoom.is_singular(
            piece.point(value), outside
        ):
            return True
        # Where T is singular to rounding error, no estimate of a simple pole can be trusted.
        near = count == 1 and outside <= MARGIN * piece.radius
        if outside <= 10 * error or (near and zoom.is_singular(piece.point(value), outside)):
            raise Unresolved(f"it is unclear whether the eigenvalue {value:.8g} is in the region")
        return False

    def _verify(self, zoom: Zoom, eigenvalue: Eigenvalue) -> complex:
        """Check an eigenvalue against T. Returns the point, within rounding of it, that passed."""
        piece, (value, count, error) = zoom.piece, eigenvalue
        z = piece.point(value)
        error += abs(z - value)
        offset = 30 * zoom.dimension**0.5 * error / abs(z - zoom.anchor)

        def check(point: complex) -> bool:
            if self._sampler.verify(point, count, max(self._tol, offset, 100 * zoom.noise)):
                return True
            # Beside a pole of T the slope is steep: then z must just beat points near it by far.
            nearby = zoom.loudness(piece.around(z, 30 * error, 2)[0])
            return nearby > 30 and self._sampler.verify(point, count, min(0.1 / nearby, 1e-4))

        try:
            point, passed = piece.near(z, 8 * EPS * max(abs(z), piece.radius), check)
        except SingularError:  # A bare solver fails in a whole zone round a defective eigenvalue.
            point, passed = piece.near(z, 1e-7 * piece.radius, check)
        if not passed:
            raise Unresolved(f"T is not singular at the pole {z:.8g}")
        return point

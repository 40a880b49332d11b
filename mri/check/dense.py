"""The gate for a small T, of which there is a tested model on the piece.

1. The candidates must be the model's whole spectrum there, by the argument principle (`spectrum`).
2. Each eigenpair is checked on T itself.
3. Where the model, and not T, is what limits an eigenvalue's accuracy, the gate names a *window*: a
   small piece round it. The finder searches that, and hands back the window's own examination.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mri.check import gate
from mri.check.answers import Answer, Disk, Eigenvalue, Evidence, Exclusion
from mri.check.clusters import Circle
from mri.check.perturbation import Candidates
from mri.check.reasons import Cause, Reason, Stuck, Trouble, Unresolved
from mri.check.spectrum import Cluster, examine, scale_of
from mri.check.store import Store
from mri.check.tolerances import BLURRED, CLEAR, ISOLATED, NEAR, NEGLIGIBLE_DISK, OUTSIDE
from mri.check.winding import determinants, require_complete
from mri.errors import SingularError
from mri.linalg.basis import orthonormalizer
from mri.parallel import Array
from mri.search.model.dense import DenseModel
from mri.search.model.small import SmallModel
from mri.search.piece import EPS, Piece

_DEEPEST = 6
"""The most windows, one within the other."""
_CAUTION = 10
"""A fit's error is known only roughly, so its circles must be this much clearer of the noise."""
_CONTRAST = 1e5
"""On a window's edge T should be this far above its noise. Empirical."""
_GAIN = 3
"""Refit on a smaller region only if that should cut the error by this factor, and again only if
the last refit did."""
_NARROWEST = 1e-40
"""No window is below this share of the region."""


class Pair(NamedTuple):
    """An eigenvalue's independent vectors, and T times them at `point`, as the user has T."""

    eigenvalue: Eigenvalue
    point: complex
    vectors: Array
    images: Array


class Window(NamedTuple):
    """A closer look that the gate needs: at a cluster, or beside a pole that det T lacks."""

    piece: Piece
    subject: Cluster | Circle
    pair: Pair | None = None
    """The cluster's pair as it stands, if that has passed."""


class Examination:
    """The gate's work on one piece. Call `check_pairs`, `settle` each window, and then `answer`.

    The constructor raises `Unresolved` unless the candidates are the model's whole spectrum.
    """

    def __init__(self, model: DenseModel, piece: Piece, candidates: Candidates, tol: float) -> None:
        self._model, self._piece, self._tol = model, piece, tol
        # Where a window can follow, it is left to that to tell close eigenvalues apart.
        self._cautious = model.small.errors is not None and not piece.zooms
        clear = CLEAR / _CAUTION if self._cautious else CLEAR
        self._spectrum = spectrum = examine(model.small, piece, candidates, tol, clear)
        require_complete(model.small, piece, spectrum.known)
        self.pairs: list[Pair] = []
        beyond = zip(spectrum.beyond.tolist(), spectrum.beyond_errors.tolist(), strict=True)
        self.outside = [Eigenvalue(z, 1, e) for z, e in beyond if piece.distance(z) <= piece.radius]
        self.flaw: Trouble | None = None

    @property
    def is_flawless(self) -> bool:
        """Whether every cluster may be reported. If not, better candidates may help."""
        return not any(cluster.flaw for cluster in self._spectrum.clusters)

    def check_pairs(self) -> list[Window]:
        """Check each cluster on T, and return the windows that must still be searched."""
        windows = [self._check(cluster) for cluster in self._spectrum.clusters]
        windows += [self._window_at_pole(pole) for pole in self._spectrum.cancelled]
        return [window for window in windows if window is not None]

    def settle(self, window: Window, seen: "Examination | Exception") -> None:
        """Take what the search of a window has shown, or the failure that ended it."""
        if isinstance(window.subject, Circle):
            self._settle_pole(window.subject, seen)
        elif isinstance(seen, Exception):
            self._keep(window.subject, window.pair, unconfirmed=not self._piece.zooms)
        else:
            self._settle_cluster(window.subject, window.pair, seen)

    def _settle_pole(self, pole: Circle, seen: "Examination | Exception") -> None:
        """Add the eigenvalues that the pole had cancelled in det T."""
        if isinstance(seen, Exception):
            raise seen
        self.pairs += [
            p for p in seen.pairs if abs(p.eigenvalue.value - pole.center) <= pole.radius
        ]
        self.flaw = self.flaw or seen.flaw

    def _settle_cluster(self, cluster: Cluster, pair: Pair | None, seen: "Examination") -> None:
        """Replace a cluster by the window's eigenvalues, if those are as many and better."""
        radius = min(max(cluster.gap / 2, 2 * cluster.error), self._width(cluster))
        pairs = [p for p in seen.pairs if abs(p.eigenvalue.value - cluster.value) <= radius]
        outside = [e for e in seen.outside if abs(e.value - cluster.value) <= radius]
        found = [p.eigenvalue for p in pairs] + outside
        if sum(e.multiplicity for e in found) != cluster.multiplicity:
            self._note_miscount(cluster, seen.flaw)
            return self._keep(cluster, pair, unconfirmed=not self._piece.zooms)
        # A window that is no sharper may have scattered the copies out of the region.
        distance = self._piece.region.distance
        scattered = any(e.error >= max(cluster.error, float(distance(e.value))) for e in outside)
        better = bool(cluster.flaw) or len(found) > 1 or found[0].error < cluster.error
        if len(found) == len(pairs) == 1 and pair and not cluster.flaw:
            # Both have passed. A null vector can be overlooked, but not invented.
            more = pairs[0].vectors.shape[1] - pair.vectors.shape[1]
            better = more > 0 if more else better
        if scattered or not better:
            return self._keep(cluster, pair)
        self.pairs += pairs
        self.outside += outside

    def _note_miscount(self, cluster: Cluster, flaw: Trouble | None) -> None:
        """Record why a window, which has this `flaw`, disagrees with a cluster's multiplicity."""
        # A window does not know how far the other eigenvalues are, and so what blur matters.
        is_slight = cluster.error <= BLURRED * scale_of(self._piece, cluster.value, cluster.gap)
        blurs = [Cause.BLURRED_EDGE] if is_slight else [Cause.BLURRED_EDGE, Cause.BLURRED]
        if flaw and flaw.reason.cause in blurs:
            self.flaw = Stuck(flaw.reason)  # The blur is T's own, so halves could only overlook it.
        elif not (flaw or cluster.flaw):
            self._note(Cause.MULTIPLICITY.at(cluster.value))

    def answer(self, store: Store, failure: Exception | None = None) -> Answer:
        """Answer with the pairs that have passed, even if a `failure` has cut the work short."""
        piece, found = self._piece, []
        for eigenvalue, _, vectors, images in _joined_on_edge(self.pairs):
            if gate.are_independent(vectors.conj().T @ vectors):
                found.append((eigenvalue, store.keep_whole(vectors, images)))
            else:
                self._note(Cause.MULTIPLICITY.at(eigenvalue.value))
        outside = [
            e.value
            for e in self.outside
            if piece.region.distance(e.value)
            and piece.distance(e.value) <= 100 * NEAR * piece.radius
            for _ in range(e.multiplicity)
        ]
        pairs = gate.pairs(found, outside)
        if failure is not None:
            return gate.refuse(failure, pairs)
        evidence = Evidence.MODEL if piece.flat else Evidence.WINDING
        if self._model.source.is_inverse:
            evidence = Evidence.PROBES
        # Within the circle round a pole, det T shows only the poles less the eigenvalues.
        disks = [
            Disk(complex(center), float(radius), Exclusion.POLE)
            for center, order, radius in zip(*self._spectrum.known, strict=True)
            if order < 0
            and max(NEGLIGIBLE_DISK * piece.region.size, piece.distance(center)) < radius
        ]
        return gate.answer(pairs, evidence, self.flaw, disks, self._spectrum.has_poles)

    def _check(self, cluster: Cluster) -> Window | None:
        """Keep a cluster, or return the window that it needs for its accuracy or its flaw."""
        piece, pair = self._piece, None
        if not gate.is_near(piece, cluster.value, OUTSIDE * cluster.error):
            self.outside.append(Eigenvalue(*cluster[:3]))
            return None
        # The model's error is an estimate, so T itself must confirm a narrow miss of the region.
        widened = cluster
        if not cluster.defective:
            widened = cluster._replace(error=ISOLATED * cluster.error)
        if not cluster.flaw and gate.belongs(piece, cluster.value, widened.reach, self._tol):
            cluster, pair = self._check_on_t(cluster)
            if not gate.belongs(piece, cluster.value, cluster.reach, self._tol):
                pair = None
        joined = (self._cautious or cluster.distinct) and cluster.defective and pair is not None
        may_be_inside = cluster.known_reach != 0
        inaccurate = may_be_inside and self._excess_noise(cluster, piece.zooms > 0) > _GAIN
        if self._model.kinked or not (inaccurate or joined or cluster.flaw):
            self._keep(cluster, pair)
        elif piece.zooms < _DEEPEST and self._has_room(width := self._width(cluster)):
            return Window(piece.window(cluster.value, width), cluster, pair)
        else:
            self._keep(cluster, pair, unconfirmed=not piece.zooms)
        return None

    def _keep(self, cluster: Cluster, pair: Pair | None, unconfirmed: bool = False) -> None:
        """Take a cluster as it is. It is `unconfirmed` if a window was wanted, and gave nothing."""
        if cluster.flaw:
            self._note(cluster.flaw)
        elif pair is None:
            self.outside.append(Eigenvalue(*cluster[:3]))
        elif unconfirmed and self._excess_noise(cluster, True) > ISOLATED**2:
            # Unless T's own noise is shown to be the limit, a smaller piece will do better.
            self._note(Cause.MODEL.at(cluster.value))
        else:
            self.pairs.append(pair)

    def _note(self, reason: Reason) -> None:
        self.flaw = self.flaw or Unresolved(reason)

    def _window_at_pole(self, pole: Circle) -> Window | None:
        """A window in which a faint pole of T dominates shows the eigenvalue that cancels it."""
        width = max(100 * pole.radius, 1e4 * EPS * abs(pole.center))
        if self._has_room(width) and self._piece.distance(pole.center) <= pole.radius:
            return Window(self._piece.window(pole.center, width), pole)
        return None

    def _width(self, cluster: Cluster) -> float:
        width = window_width(cluster.error, cluster.multiplicity - cluster.right.shape[1] + 1)
        if cluster.distinct and self._piece.zooms:  # Then its error is a spread, and not noise.
            width = min(width, OUTSIDE * cluster.error)
        width = min(width, max(cluster.gap / 2, 4 * cluster.error))
        return float(width + 4 * self._piece.region.distance(cluster.value))

    def _has_room(self, width: float) -> bool:
        return _NARROWEST * self._piece.region.size < width < self._piece.radius / _GAIN

    def _excess_noise(self, cluster: Cluster, measured: bool) -> float:
        """How many times noisier the model is than T, at an eigenvalue that is not accurate enough.

        T's noise is that of rounding, or with `measured` whatever more the fit has found.
        """
        model, z = self._model, cluster.value
        if cluster.error <= self._piece.accuracy(z, self._tol) or model.small.errors is None:
            return 0.0
        left, right = cluster.left[:, :1], cluster.right[:, :1]
        noise = model.small.noise(np.array([z]), left, right)[0]
        excess = noise / (model.least_noise(z, left[:, 0], right[:, 0]) + 1e-300)
        amplified = model.small.errors(np.array([z])).item() / (model.measured + 1e-300)
        return min(excess, amplified) if measured else excess

    def _check_on_t(self, cluster: Cluster) -> tuple[Cluster, Pair]:
        """Apply T itself to a cluster's vectors, and update its error and its flaw."""
        model, small, error, flaw = self._model, self._model.small, cluster.error, None
        right = cluster.right
        # The vectors that will be returned get their own products, as mixing magnifies rounding.
        returned = self._orthonormal(right)
        point, products = self._images(cluster, np.hstack([right, returned]))
        images, products = np.hsplit(products, 2)
        z, offset = np.array([point]), point - cluster.value
        if not cluster.defective:  # Then leftᴴ T(value) right is the error, to first order.
            change = (small(point) - small(cluster.value)) @ right
            bias = np.abs(cluster.left.conj().T @ (images - change)).max()
            explained = min(ISOLATED * error, cluster.gap / 4)
            if not bias <= max(self._piece.accuracy(point, self._tol), explained):
                flaw = Cause.MODEL.at(point)
            error = float(max(error, bias))
        lengths = np.linalg.norm(right, axis=0)
        residuals = np.linalg.norm(images, axis=0) / lengths
        slopes = np.linalg.norm(small.slope(z)[0] @ right, axis=0) / lengths
        size, noise = small.row_size(z)[0], ISOLATED * small.row_noise(z)[0]
        if not gate.is_null(residuals, size, noise, (error + abs(offset)) * slopes, self._tol):
            flaw = Cause.MODEL.at(point)
        eigenvalue = Eigenvalue(cluster.value, cluster.multiplicity, error, cluster.defective)
        vectors = model.source.unknowns(model.right[:, None] * returned)
        products = products / model.left[:, None] / model.factor(np.array(point))
        images = model.source.equations(products)
        return cluster._replace(error=error, flaw=flaw), Pair(eigenvalue, point, vectors, images)

    def _orthonormal(self, block: Array) -> Array:
        """Orthonormalize in the user's units, repeatedly if those are far from the model's."""
        model = self._model
        for attempt in range(8):
            vectors = model.source.unknowns(model.right[:, None] * block)
            gramian = vectors.conj().T @ vectors
            if attempt and np.allclose(gramian, np.eye(len(gramian)), atol=1e-9):
                break
            block = block @ orthonormalizer(gramian)
        return block

    def _images(self, cluster: Cluster, block: Array) -> tuple[complex, Array]:
        piece = self._piece

        def at(z: complex) -> Array:
            return self._model.times([z] * block.shape[1], block)

        z = piece.point(cluster.value)
        # A solver may fail on an eigenvalue, and in a whole zone round a defective one.
        with suppress(SingularError):
            return piece.near(z, 4 * EPS * abs(z) + min(cluster.error, EPS * piece.radius), at)
        return piece.near(z, 3 * cluster.error, at)


def _joined_on_edge(pairs: list[Pair]) -> list[Pair]:
    """Join the values that are moved to one point of the region's edge, if they share a vector.

    Such are ±iε in K − z²M on a real interval, which are then reported as a defective 0.
    """
    joined: list[Pair] = []
    for pair in pairs:
        for i, other in enumerate(joined):
            first, second = other.eigenvalue, pair.eigenvalue
            gap = abs(first.value - second.value)
            if abs(other.point - pair.point) >= gap / ISOLATED:
                continue
            if np.linalg.norm(other.vectors.conj().T @ pair.vectors, axis=0).min() > 0.99:
                error = max(abs(e.value - other.point) + e.error for e in (first, second))
                copies = first.multiplicity + second.multiplicity
                joined[i] = other._replace(
                    eigenvalue=Eigenvalue(complex(other.point), copies, error, True)
                )
                break
        else:
            joined.append(pair)
    return joined


def window_width(error: float, order: int) -> float:
    """Return a width that is enough for a good fit, yet lets T's noise exceed the fit's rounding.

    `order` is the most that the pole of T⁻¹ can have.
    """
    return error * max(_CONTRAST ** (1 / order), 10)


def require_regular(model: SmallModel, piece: Piece) -> None:
    """Raise `Stuck` if even a perfect model would be singular to rounding error all over."""
    points = np.array(piece.generic(4, piece.rng(3)))
    if determinants(SmallModel(model.functions, model.matrices), points).noise.min() > CLEAR:
        place = points[0].item()
        raise Stuck(Cause.SINGULAR.at(place, detail=f"so it is all round z = {place:.6g}"))

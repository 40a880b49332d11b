"""The search of a piece of a small problem.

1. Fit a model of T (`model.dense`).
2. The dense finder proposes, with growing effort, until the checker accepts the model's spectrum.
3. Each eigenpair is checked against T itself.
4. Where the model is what limits the accuracy, a window round the eigenvalue gets its own.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mri.errors import SingularError
from mri.linalg.basis import orthonormalizer
from mri.parallel import Array
from mri.search.check.clusters import Circle
from mri.search.check.pairs import ISOLATED
from mri.search.check.residuals import check_on_t
from mri.search.check.spectrum import BLUR, Cluster, Spectrum, examine
from mri.search.check.winding import CLEAR, determinants
from mri.search.finders.dense import REACH, proposals
from mri.search.findings import (
    FAILURES,
    OUTSIDE,
    SINGULAR,
    Eigenvalue,
    Findings,
    Stuck,
    Unresolved,
    Verdict,
)
from mri.search.ledger import Ledger, log
from mri.search.model.dense import model_of
from mri.search.model.small import SmallModel
from mri.search.model.sources import Inverted, Samples, Source
from mri.search.piece import EPS, Piece
from mri.surrogate import Patch, Rejected

_DEEPEST_WINDOW = 6
_CAUTION = 10
"""A fit's error is known only roughly, so its circles must be this much clearer of the noise."""
_CONTRAST = 1e5
"""Empirical: on a window's edge T should be this far above its noise."""
_WORTH_A_WINDOW = 3
"""A window must promise, and to get one of its own must have given, this factor in noise."""


class Pair(NamedTuple):
    """An eigenvalue's independent vectors, and T times them at `point`, as the user has T."""

    eigenvalue: Eigenvalue
    point: complex
    vectors: Array
    images: Array


def spectrum_of(
    model: SmallModel,
    piece: Piece,
    rhs: Array,
    tol: float,
    seed: int,
    whole: bool = True,
    count: bool = True,
    clear: float = CLEAR,
) -> tuple[Spectrum, Patch]:
    """The first proposal that the checker finds flawless, or else the last that is complete."""
    failure, flawed = Unresolved(f"too many eigenvalues lie near z = {piece.center:.6g}"), None
    for candidates, patch in proposals(model, piece, rhs, tol, piece.rng(seed), whole):
        try:
            spectrum = examine(model, piece, candidates, tol, whole, clear)
            if count:
                spectrum.require_complete(model, piece)
        except Unresolved as error:
            log.debug("the checker refuses %d candidates: %s", len(candidates.values), error)
            failure = error
            continue
        if not any(cluster.flaw for cluster in spectrum.clusters):
            return spectrum, patch
        flawed = spectrum, patch
    if flawed is None:
        raise failure
    return flawed


class Search:
    """Rank 0's search of one piece or window. What it has verified stays if it then fails."""

    def __init__(self, source: Source, piece: Piece, tol: float, seed: int) -> None:
        self._source, self._piece, self._tol, self._seed = source, piece, tol, seed
        self.pairs: list[Pair] = []
        self.outside: list[Eigenvalue] = []
        self.flaw = ""
        self.final = False
        """Whether a window has shown the flaw to be T's own. Halves could only overlook it."""
        self.patch: Patch | None = None

    def run(self, rhs: Array | None = None) -> Spectrum:
        piece = self._piece
        model = self._model = model_of(self._source, piece)
        load = (
            np.ones(model.small.size) if rhs is None else model.source.equations(rhs, inverse=True)
        )
        require_regular(model.small, piece)
        # Where a window can follow, it is left to that to tell close eigenvalues apart.
        self._caution = 1 if model.small.errors is None or piece.path.endswith("w") else _CAUTION
        load, clear = (model.left * load)[:, None], CLEAR / self._caution
        spectrum, patch = spectrum_of(model.small, piece, load, self._tol, self._seed, clear=clear)
        outputs = model.source.unknowns(model.right[:, None] * patch.outputs)
        outputs = outputs * model.factor(np.array(patch.anchor))
        self.patch = replace(patch, outputs=outputs, rate=model.rate)
        beyond = zip(spectrum.beyond.tolist(), spectrum.doubts.tolist(), strict=True)
        self.outside = [Eigenvalue(z, 1, e) for z, e in beyond if piece.distance(z) <= piece.radius]
        for cluster in spectrum.clusters:
            self._settle(cluster)
        for circle in spectrum.cancelled:
            self._look_beside(circle)
        return spectrum

    def _settle(self, cluster: Cluster) -> None:
        piece, in_window, pair = self._piece, self._piece.path.endswith("w"), None
        # Neighbouring pieces both take an eigenvalue that is on their seam.
        near = piece.distance(cluster.value) <= 1e-7 * piece.radius + 10 * cluster.error
        # The model's error is an estimate, so T itself must confirm a narrow miss of the region.
        wary = cluster._replace(error=ISOLATED * cluster.error)
        if (
            near
            and not cluster.flaw
            and (cluster if cluster.defective else wary).is_in(piece, self._tol)
        ):
            cluster, pair = self._checked(cluster)
            pair = pair if cluster.is_in(piece, self._tol) else None
        looked: bool | None = False
        joined = self._caution > 1 and cluster.defective and pair is not None
        blunt = (
            near and cluster.stray != 0 and self._excess_noise(cluster, in_window) > _WORTH_A_WINDOW
        )
        if blunt or (near and (cluster.flaw or joined)):
            looked = self._look_closer(cluster)
        if looked:
            return
        if near and cluster.flaw:
            self.flaw = self.flaw or cluster.flaw
        elif looked is None and pair and self._excess_noise(cluster, True) > ISOLATED**2:
            # Unless T's own noise is shown to be the limit, a smaller piece will do better.
            self.flaw = self.flaw or f"no model of T is accurate near z = {cluster.value:.8g}"
        elif pair is None:
            self.outside.append(Eigenvalue(*cluster[:3]))
        else:
            self.pairs.append(pair)

    def _look_beside(self, pole: Circle) -> None:
        """A window in which a faint pole of T dominates shows the eigenvalue that cancels it."""
        piece, width = self._piece, max(100 * pole.radius, 1e4 * EPS * abs(pole.center))
        narrow = 1e-40 * piece.region.size < width < piece.radius / _WORTH_A_WINDOW
        if narrow and piece.distance(pole.center) <= pole.radius:
            window = Search(self._source, piece.window(pole.center, width), self._tol, self._seed)
            window.run()
            reach = pole.radius
            self.pairs += [
                p for p in window.pairs if abs(p.eigenvalue.value - pole.center) <= reach
            ]
            self.flaw = self.flaw or window.flaw

    def _excess_noise(self, cluster: Cluster, measured: bool = False) -> float:
        """How many times noisier the model is than T, at an eigenvalue that is not sharp enough."""
        model, z = self._model, cluster.value
        if cluster.error <= self._piece.accuracy(z, self._tol) or model.small.errors is None:
            return 0.0
        left, right = cluster.left[:, :1], cluster.right[:, :1]
        noise = model.small.noise(np.array([z]), left, right)[0]
        excess = noise / (model.least_noise(z, left[:, 0], right[:, 0]) + 1e-300)
        amplified = model.small.errors(np.array([z])).item() / (model.measured + 1e-300)
        return min(excess, amplified) if measured else excess

    def _look_closer(self, cluster: Cluster) -> bool | None:
        """Whether a window has given sharper eigenvalues in its place. None if it gave none."""
        piece, value, error = self._piece, cluster.value, cluster.error
        width = window_width(error, cluster.multiplicity - cluster.right.shape[1] + 1)
        width = min(width, max(cluster.gap / 2, 4 * error)) + 4 * float(
            piece.region.distance(value)
        )
        if self._model.kinked:
            return False
        if (
            piece.path.count("w") == _DEEPEST_WINDOW
            or not 1e-40 * piece.region.size < width < piece.radius / _WORTH_A_WINDOW
        ):
            return False if piece.path.endswith("w") else None
        window = Search(self._source, piece.window(value, float(width)), self._tol, self._seed)
        log.debug("a window of radius %.1e round %s, whose error is %.1e", width, value, error)
        with suppress(Unresolved, Stuck, SingularError):
            window.run()
            reach = min(max(cluster.gap / 2, 2 * error), width)
            pairs = [p for p in window.pairs if abs(p.eigenvalue.value - value) <= reach]
            outside = [e for e in window.outside if abs(e.value - value) <= reach]
            found = [p.eigenvalue for p in pairs] + outside
            if sum(e.multiplicity for e in found) == cluster.multiplicity:
                # A window that is no sharper may have scattered the copies out of the region.
                vague = any(
                    e.error >= max(error, float(piece.region.distance(e.value))) for e in outside
                )
                if vague or not (cluster.flaw or len(found) > 1 or found[0].error < error):
                    return False
                self.pairs += pairs
                self.outside += outside
                return True
            if window.flaw.startswith(BLUR):
                self.flaw, self.final = window.flaw, True
            elif not (window.flaw or cluster.flaw):
                self.flaw = f"the multiplicity of the eigenvalue {value:.8g} is unclear"
        return False if piece.path.endswith("w") else None

    def _checked(self, cluster: Cluster) -> tuple[Cluster, Pair]:
        """With the error and any flaw that T itself shows."""
        model, (point, images) = self._model, self._images(cluster)
        error, flaw = check_on_t(model.small, self._piece, cluster, point, images, self._tol)
        eigenvalue = Eigenvalue(cluster.value, cluster.multiplicity, error, cluster.defective)
        vectors = model.source.unknowns(model.right[:, None] * cluster.right)
        images = model.source.equations(
            images / model.left[:, None] / model.factor(np.array(point))
        )
        return cluster._replace(error=error, flaw=flaw), Pair(eigenvalue, point, vectors, images)

    def _images(self, cluster: Cluster) -> tuple[complex, Array]:
        piece, width = self._piece, cluster.right.shape[1]

        def at(z: complex) -> Array:
            return self._model.times([z] * width, cluster.right)

        z = piece.point(cluster.value)
        # A solver may fail on an eigenvalue, and in a whole zone round a defective one.
        with suppress(SingularError):
            return piece.near(z, 4 * EPS * abs(z) + min(cluster.error, EPS * piece.radius), at)
        return piece.near(z, 3 * cluster.error, at)


def window_width(error: float, order: int) -> float:
    """Wide enough for a good fit, and so narrow that T's own noise shows above the fit's rounding.

    `order` is the most that the pole of T⁻¹ can have.
    """
    return error * max(_CONTRAST ** (1 / order), 10)


def require_regular(model: SmallModel, piece: Piece) -> None:
    """Raise `Stuck` if even a perfect model would be singular to rounding error all over."""
    points = np.array(piece.generic(4, piece.rng(3)))
    if (
        determinants(replace(model, errors=None, pattern=None, misfits=None), points).noise.min()
        > CLEAR
    ):
        raise Stuck(f"{SINGULAR}: so it is all round z = {points[0]:.6g}")


class Dense:
    """Rank 0's side; `examine` is for `loop.search`."""

    def __init__(
        self, samples: Samples, finish: "Finish", ledger: Ledger, tol: float, seed: int
    ) -> None:
        self._samples, self._finish, self._ledger = samples, finish, ledger
        self._tol, self._seed = tol, seed
        plain = Source(samples.at, samples.terms, samples.degree)
        self._source = Inverted(samples.at) if samples.inverse else plain

    def examine(self, piece: Piece) -> None:
        self._samples.begin()
        self._ledger.report("sampling T")
        search, rejected = Search(self._source, piece, self._tol, self._seed), []
        try:
            spectrum = search.run(self._finish.whole_rhs)
            evidence = "probes" if self._samples.inverse else "model" if piece.flat else "winding"
            split = bool(search.flaw) and not search.final
            verdict = Verdict(search.flaw, split, False, evidence, poles=len(spectrum.poles) > 0)
            rejected = [
                Rejected(value, OUTSIDE)
                for value, copies, *_ in search.outside
                if piece.region.distance(value) and piece.distance(value) <= REACH * piece.radius
                for _ in range(copies)
            ]
        except FAILURES as error:
            verdict = Verdict.of(error)
        self._finish.record(
            search.pairs, rejected, None if verdict.split else search.patch, verdict
        )


class Finish:
    """Spreads what rank 0 has found over the ranks. Collective."""

    def __init__(self, samples: Samples, ledger: Ledger, rhs: Array) -> None:
        self._samples, self._ledger = samples, ledger
        self.rhs, self.whole_rhs = rhs, samples.gather(rhs)

    def record(
        self, pairs: list[Pair], rejected: list[Rejected], patch: Patch | None, verdict: Verdict
    ) -> None:
        scatter = self._samples.scatter
        columns, residuals = [np.zeros((len(self.whole_rhs), 0))], [np.zeros(0)]
        for (_, copies, *_), _, vectors, images in pairs:
            mix = orthonormalizer(vectors.conj().T @ vectors)
            mix = mix[:, np.arange(copies) % len(mix)]
            columns.append(vectors @ mix)
            residuals.append(np.hypot.reduce(np.abs(images @ mix), axis=0, initial=0))
        patches = [] if patch is None else [replace(patch, basis=scatter(patch.basis))]
        eigenvalues = [pair.eigenvalue for pair in pairs]
        rows, norms = scatter(np.hstack(columns)), np.concatenate(residuals)
        findings = Findings(eigenvalues, rows, norms, rejected, patches, verdict)
        self._ledger.record(findings, lambda: self._samples.work(finished=not verdict.hopeless))

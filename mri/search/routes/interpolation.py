"""The search of a piece by solves alone.

1. Sample greedily until an interpolant predicts the next sample (`finders.interpolation`).
2. Its poles are checked on T: by their residuals if T can be applied, and otherwise by a solve at
   each, which is a step of the secant method too. Clusters get a window (`windows`).
3. Unless inertia agrees, it must predict fresh samples (`check.prediction`).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.loewner import Realization
from mri.search.check import inertia, probes
from mri.search.check.pairs import span
from mri.search.check.prediction import CLOSE, Scale, poles_of
from mri.search.check.residuals import WILD, Proposal, Referee, gap_of, repeated
from mri.search.finders.interpolation import Snapshots, interpolants, next_point
from mri.search.findings import (
    FAILURES,
    OUTSIDE,
    Eigenvalue,
    Findings,
    Rough,
    Stuck,
    Unresolved,
    Verdict,
    crowded,
)
from mri.search.ledger import Ledger
from mri.search.model.fit import first_samples, trouble
from mri.search.model.large import Large
from mri.search.model.noise import require_analytic, solver_noise
from mri.search.piece import EPS, Piece
from mri.search.routes import windows
from mri.surrogate import Patch, Rejected

_PROBES, _MOST_PROBES = 8, 128
"""Empirical: a solve with eight columns costs little more than with one, and halves the samples."""
_MOST_SAMPLES, _FEWEST, _STALL = 50, 12, 5


class Interpolation:
    """Rank 0's side; `examine` is for `loop.search`. `count` is by inertia, if that is valid."""

    def __init__(
        self,
        snapshots: Snapshots,
        large: Large,
        ledger: Ledger,
        tol: float,
        seed: int,
        count: Callable[[Piece], int | None],
    ) -> None:
        self.snapshots, self.large, self.ledger = snapshots, large, ledger
        self.tol, self.seed, self.count = tol, seed, count

    def examine(self, piece: Piece) -> None:
        search = _Search(self, piece)
        try:
            verdict = search.run()
        except FAILURES as error:
            verdict = Verdict.of(error)
        self.large.close()
        findings = replace(
            Findings.nothing(verdict, 0),
            eigenvalues=[eigenvalue for eigenvalue, _ in search.found],
            rejected=search.rejected,
            patches=[] if verdict.split else search.patches,
        )
        self.snapshots.finish(findings, [key for _, key in search.found])


class _Search:
    """The state of one piece."""

    def __init__(self, route: Interpolation, piece: Piece) -> None:
        self._route, self._piece, self._snapshots = route, piece, route.snapshots
        self._rng, self._noise = piece.rng(route.seed), 0.0
        self._aside: list[int] = []
        """The samples that were taken only to measure noise."""
        self.found: list[tuple[Eigenvalue, int]] = []
        self.rejected: list[Rejected] = []
        self.patches: list[Patch] = []

    def run(self) -> Verdict:
        piece, route, width = self._piece, self._route, _PROBES
        self._snapshots.begin(min(width, self._snapshots.layout.dimension + 1))
        if (count := route.count(piece)) is not None and not piece.path:
            route.ledger.expect(count)
        for attempt in range(8):
            fit, scale = self._interpolate()
            groups, others = poles_of(piece, fit, scale)
            width = self._snapshots.width
            crowd = max(groups, key=lambda p: p.multiplicity, default=None)
            if crowd and width <= min(crowd.multiplicity, self._snapshots.layout.dimension):
                if width >= _MOST_PROBES:
                    raise Stuck(crowded(width - 1, crowd.value))
                self._snapshots.begin(2 * width)
                self._aside = []
                continue
            counted = sum(p.multiplicity for p in groups) == count
            if not (counted or self._predicts(fit, scale, groups, others)):
                continue
            if not self._settle(fit, scale, groups, others, patient=attempt < 3):
                continue
            self.patches = [self._patch(fit)]
            if inertia.agrees([e for e, _ in self.found], piece, route.tol, count):
                return Verdict(evidence="inertia")
            if not counted or self._predicts(fit, scale, groups, others):
                return Verdict(evidence="probes")
        raise Unresolved(f"the poles of T⁻¹ near z = {piece.center:.6g} do not settle")

    def _samples(self) -> tuple[list[complex], Array]:
        """The points to fit, and their coordinates."""
        points, factor = self._snapshots.points, self._snapshots.factor
        used = np.delete(np.arange(len(points)), self._aside)
        blocks = factor.reshape(len(factor), len(points), -1).transpose(1, 0, 2)
        return [points[j] for j in used], blocks[used]

    def _take(self, z: complex) -> tuple[complex, Array]:
        z, _ = self._piece.near(z, self._piece.radius / 200, self._snapshots.sample)
        return self._piece.scaled(z).item(), self._snapshots.factor[:, -self._snapshots.width :]

    def _take_aside(self, points: list[complex]) -> Array:
        for z in points:
            self._aside.append(len(self._snapshots.points))
            self._take(z)
        columns = self._snapshots.factor.T[-len(points) * self._snapshots.width :]
        return columns.reshape(len(points), -1)

    def _interpolate(self) -> tuple[Realization, Scale]:
        """A fit that has predicted a sample, renewed with that sample."""
        piece, snapshots = self._piece, self._snapshots
        misses: list[float] = []
        if not snapshots.points:
            first_samples(piece, 4, snapshots.sample)
        for z in piece.spread(4 - len(snapshots.points), snapshots.points):
            self._take(z)
        most, best = max(_FEWEST, _MOST_SAMPLES * _PROBES // snapshots.width), [0.0]
        while True:
            points, blocks = self._samples()
            self._route.ledger.report("interpolating", 0, len(points) / most)
            scale = Scale.of(piece, blocks, snapshots.layout.dimension, self._noise)
            fits = interpolants(piece, points, blocks, scale.noise)
            # Of the fits that did well, the one with the fewest poles has the fewest spurious ones.
            good = [fits[level] for level in best if level in fits] or list(fits.values())
            fit = min(
                good,
                key=lambda f: np.sum(piece.distance(_places(piece, f)) < CLOSE * piece.radius),
            )
            if misses and misses[-1] <= 1:
                return fit, scale
            recent, earlier = misses[-_STALL:], misses[-2 * _STALL : -_STALL]
            stalled = len(earlier) == _STALL and np.median(recent) > np.median(earlier) / 3
            if stalled and not self._noise and min(misses) * scale.allowed < scale.least:
                usual = points[np.argsort(np.linalg.norm(blocks, axis=(1, 2)))[len(points) // 2]]
                self._noise, misses = solver_noise(self._take_aside, piece, usual), []
                self._noise = max(self._noise, snapshots.nonlinearity(usual))
                if not scale._replace(noise=self._noise).is_useful:
                    raise Stuck(
                        f"near z = {usual:.6g} solves have a relative error of "
                        f"{self._noise / scale.norm:.0e}, which could hide an eigenvalue; tighten "
                        "the solver's tolerance, unless T is too ill-conditioned for that"
                    )
                continue
            if len(points) >= min(most, _MOST_SAMPLES):
                require_analytic(self._take_aside, piece)
                raise Rough(trouble(piece, _places(piece, fit)), "T⁻¹")
            x, block = self._take(next_point(piece, points, fit))
            tried = {level: scale.miss(each, x, block) for level, each in fits.items()}
            misses.append(min(tried.values()))
            enough = 1 if misses[-1] <= 1 else 10 * misses[-1]
            best = [level for level, miss in tried.items() if miss <= enough]

    def _predicts(
        self, fit: Realization, scale: Scale, groups: list[Proposal], others: Array
    ) -> bool:
        """At random points, and under the poles just outside, with which a fit can mimic a cut."""
        piece, values = self._piece, np.array([p.value for p in groups], complex)
        choices = np.array(piece.generic(8, self._rng)).reshape(2, -1)
        clearest = np.abs(choices[..., None] - values).min(axis=2, initial=np.inf).argmax(axis=1)
        gaps = np.abs(others[:, None] - self._snapshots.points).min(axis=1, initial=np.inf)
        # Noise scatters a defective eigenvalue, and a fit then follows whatever samples it has.
        unseen = others[(gaps > 3 * piece.distance(others)) | (self._noise > 0)]
        points = choices[[0, 1], clearest].tolist() + probes.feet(piece, unseen, values)
        return all(scale.miss(fit, *self._take(z)) <= 3 for z in points)

    def _settle(
        self, fit: Realization, scale: Scale, groups: list[Proposal], others: Array, patient: bool
    ) -> bool:
        """Check each group. If `patient`, False when more samples would spare many solves."""
        piece, route, large, tol = self._piece, self._route, self._route.large, self._route.tol
        route.ledger.report("checking the pairs against T", len(groups), 1.0)
        self.found, doubtful = [], groups
        if large.applies:
            size = large.size(piece.generic(1, piece.rng(0))[0])
            if self._snapshots.factor.dtype == float:
                groups = [_real(group) for group in groups]
            referee = Referee(self._snapshots.measure, lambda z: (size, size), piece, tol, others)
            judged = referee.judge(groups)
            inside = [
                j for j in judged if piece.region.distance(j.value) <= piece.accuracy(j.value, tol)
            ]
            good = [j for j in inside if j.passes and j.sharp]
            doubtful = [j.proposal for j in judged if not any(j is other for other in good)]
            # A sample on a spurious pole removes it from the fit, for far less than a window.
            wild = [j.value for j in judged if j.backward > WILD and j.proposal.multiplicity == 1]
            if patient and (wild or len(doubtful) > 3):
                for z in wild[:3]:
                    self._take(piece.point(z))
                return False
            self.found = [(j.eigenvalue, j.key) for j in good]
        values = np.append(repeated(groups), others)
        outside = [Eigenvalue(z, 1, 0.0) for z in others.tolist() if piece.region.distance(z) > 0]
        for group in doubtful:
            gap = gap_of(piece, values, group.value, group.multiplicity)
            if group.multiplicity == 1 and (
                pair := self._by_secant(group, min(gap, self._dominance(fit, group, gap)))
            ):
                self.found.append(pair)
            else:
                error = max(group.error, CLOSE**2 * piece.radius)
                cluster = Eigenvalue(group.value, group.multiplicity, error)
                faint = scale.count_doubtful(
                    np.linalg.norm(group.amplitudes, axis=1) / piece.radius
                )
                found, beyond = windows.resolve(
                    large, piece, cluster, gap, route.tol, route.seed, faint
                )
                self.found, outside = self.found + found, outside + beyond
        self.rejected = [Rejected(e.value, OUTSIDE) for e in outside for _ in range(e.multiplicity)]
        return True

    def _dominance(self, fit: Realization, pole: Proposal, gap: float) -> float:
        """Within about this distance a pole's own term is the larger part of the response."""
        beside = fit((pole.value + 0.5j * gap - self._piece.center) / self._piece.unit)
        return float(
            np.linalg.norm(pole.amplitudes) ** 2 / np.linalg.norm(beside @ pole.amplitudes.conj().T)
        )

    def _by_secant(self, pole: Proposal, gap: float) -> tuple[Eigenvalue, int] | None:
        """Near a simple pole the response is its residue over z − λ, which gives λ anew.

        That holds well within `gap` of it. A spurious pole shows no such response.
        """
        piece, value, before = self._piece, pole.value, np.inf
        pole = _real(pole) if self._snapshots.factor.dtype == float else pole
        mix = pole.amplitudes.conj().T / np.linalg.norm(pole.amplitudes) ** 2
        with suppress(SingularError):
            for _ in range(4):
                z, (key, ratio, cosine) = piece.near(
                    piece.point(value),
                    8 * EPS * (abs(value) + EPS * piece.radius),
                    lambda z: self._snapshots.invert(z, pole.states, mix),
                )
                if not (cosine > 0.99 and abs(1 / ratio) < gap / 30):
                    return None
                step, value = abs(1 / ratio), z - 1 / ratio
                if step <= piece.accuracy(value, self._route.tol):
                    return Eigenvalue(z, 1, max(step, EPS * abs(z))), key
                if step > before / 4:  # The solver's noise has been reached, or the region's edge.
                    inside = piece.region.distance(value) < step / 2
                    return (Eigenvalue(z, 1, max(step, before)), key) if inside else None
                before = step
        return None

    def _patch(self, fit: Realization) -> Patch:
        """On the few vectors that the first probe's response needs."""
        piece = self._piece
        first = self._samples()[1][:, : len(fit.outputs), 0].T
        x, states, _ = fit.modes
        near = piece.distance(piece.center + piece.unit * x) <= 0.1 * piece.radius
        columns = np.hstack([first, fit.outputs @ states[:, near]])
        columns = columns if np.iscomplexobj(first) else np.hstack([columns.real, columns.imag])
        anchor, corners = (
            piece.center + piece.unit * fit.anchor,
            np.array([piece.lower, piece.upper]),
        )
        patch = Patch(
            corners, anchor, fit.dynamics / piece.unit, fit.inputs[:, 0], fit.outputs, first
        )
        return patch.within(columns, 1e-9)


def _places(piece: Piece, fit: Realization) -> Array:
    return piece.center + piece.unit * fit.poles


def _real(pole: Proposal) -> Proposal:
    """With real vectors, if those span the same space: so they do for a real eigenvalue."""
    states = pole.states
    basis = span(states, True)
    shares = basis.T @ states
    if np.linalg.norm(states - basis @ shares) > 1e-10:
        return pole
    return pole._replace(states=basis, amplitudes=(shares @ pole.amplitudes).real)

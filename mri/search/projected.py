"""The search of a piece of a large problem: grow snapshots, extract Ritz pairs, verify, count."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mri.errors import InputError, SingularError
from mri.parallel import Array
from mri.search.direct import MARGIN, WORST_ERROR
from mri.search.findings import (
    SINGULAR,
    Eigenvalue,
    Findings,
    Hopeless,
    OutOfBudget,
    Rejected,
    Unresolved,
    Verdict,
)
from mri.search.growth import FLOOR, Growth, Target
from mri.search.inertia import agrees
from mri.search.krylov import Krylov
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.ritz import SAME, Extraction
from mri.search.subspace import Subspace
from mri.search.terms import Terms, approximate

_NODES = 24
_RISK = 1e-5
"""The chance, at most, that an eigenvector is hidden from every probe."""
_MOST_EIGENVALUES = 60
"""A piece known to hold more is split at once."""
_MOST_PROBES = 40
_PASSES = 12
_LAST_STEPS = 10


class Projected:
    """Rank 0's side; `examine` is for `tree.search`. `one_way` allows a count by inertia."""

    def __init__(
        self, terms: Terms, space: Subspace, ledger: Ledger, tol: float, seed: int, one_way: bool
    ) -> None:
        self._terms, self._space, self._ledger = terms, space, ledger
        self._tol, self._seed, self._one_way = tol, seed, one_way
        self._probes = 3 if space.real and not one_way else 2

    def examine(self, piece: Piece) -> None:
        self._piece, space = piece, self._space
        self._ledger.report("approximating T")
        rng = np.random.default_rng([self._seed, int("1" + piece.path, 2)])
        try:
            coefficients, fit = approximate(self._terms, piece, self._tol)
        except Unresolved as error:
            self._ledger.give_up(Verdict.of(error))
            return
        coefficients = lru_cache(4096)(coefficients)
        _, anchor = piece.near(piece.generic(1, rng)[0], piece.radius / 20, coefficients)
        space.begin(anchor)
        state = space.state
        if not state:
            state.update(points=fit.points, weights=fit.weights, probes=np.array(0))
        values = np.array(
            [coefficients(piece.point(piece.center + x * piece.unit)) for x in state["points"]]
        )
        self._growth = Growth(space, self._ledger, piece, coefficients, Krylov(state, values))
        self._ritz = Extraction(self._growth.matrix, piece, self._tol / 10, self._seed)
        self._probe(max(self._probes, int(state["probes"])))
        # A little inside, since a node on an eigenvalue could never be satisfied.
        self._nodes = [
            Target(piece.point(z + rng.uniform(2e-3, 1e-2) * (piece.center - z)))
            for z in piece.spread(_NODES)
        ]
        try:
            findings = self._converge(self._count())
        except OutOfBudget as error:
            findings = replace(self._salvage(), verdict=Verdict.of(error))
        except (Unresolved, Hopeless, SingularError) as error:
            findings = Findings.nothing(Verdict.of(error), space.size)
        space.finish(findings)

    def _probe(self, count: int) -> None:
        self._probes, self._space.state["probes"] = count, np.array(count)
        self._space.probe(count)

    def _count(self) -> int | None:
        """The number of eigenvalues, by inertia at the ends; the factors give snapshots too."""
        if not self._one_way:
            return None
        space, piece = self._space, self._piece
        names = {z: f"inertia at {z!r}" for z in (piece.lower, piece.upper)}
        notes = self._ledger.notes
        missing = [z for z, name in names.items() if name not in notes]
        while missing:
            batch = missing[: int(min(space.groups, max(1, self._ledger.remaining)))]
            missing = missing[len(batch) :]
            try:
                self._growth.factorize(batch, move=False)
                negatives = space.inertia(len(batch))
                self._growth.visit()
            except (SingularError, InputError):  # An end is an eigenvalue, or a pole of T.
                self._growth.discard()
                return None
            if None in negatives:
                return None
            for z, negative in zip(batch, negatives, strict=True):
                self._ledger.note(names[z], negative)
        count = abs(notes[names[piece.upper]] - notes[names[piece.lower]])
        if piece.path == "":
            self._ledger.expect(count)
        if count > _MOST_EIGENVALUES and len(piece.path) < 12:
            raise Unresolved(f"{count} eigenvalues are too many for one piece")
        return count

    def _converge(self, count: int | None) -> Findings:
        """Alternate growth and extraction until the Ritz pairs need no more growth."""
        piece, growth = self._piece, self._growth
        growth.satisfy(self._nodes)
        targets = self._targets(self._ritz.poles(self._space.loads), MARGIN, {})
        for attempt in range(_PASSES):
            growth.satisfy([*targets, *(self._nodes if attempt else [])])
            self._ledger.report("extracting eigenpairs", sum(t.modes for t in targets), 0.9)
            findings, poles = self._ritz.pairs(self._space.loads)
            findings, vague = self._with_errors(findings)
            targets = self._targets(poles, SAME, vague)
            counted = agrees(findings, piece, self._tol, count)
            checks = [t for t in targets if t.modes] if counted else [*targets, *self._nodes]
            if growth.unmet(checks) and not growth.stalled:
                continue
            if counted or not self._needs_probes(findings, poles):
                return self._judge(self._verified(findings), count, counted)
        raise Unresolved(f"the Ritz values near {piece.center:.6g} do not settle")

    def _needs_probes(self, findings: Findings, poles: Array) -> bool:
        """Add probes unless those beyond the largest multiplicity bound the risk."""
        piece, residual = self._piece, max(node.error for node in self._nodes)
        if not residual < 0.2:
            raise Hopeless(f"{SINGULAR}: the probes' residuals stay large near {piece.center:.6g}")
        inside = poles[piece.distance(poles) <= MARGIN * piece.radius]
        crowds = np.sum(np.abs(inside[:, None] - inside) <= 1e-6 * piece.radius, axis=1)
        largest = int(max([1, *crowds, *(e.multiplicity for e in findings.eigenvalues)]))
        # A complex probe is as good as two real ones.
        spare = math.ceil(
            np.log(_RISK) / np.log(residual + 1e-300) / (1 if self._space.real else 2)
        )
        if self._probes >= largest + spare:
            return False
        if largest + spare > _MOST_PROBES:
            raise Hopeless(f"too many eigenvalues coincide near {piece.center:.6g}")
        self._probe(min(largest + max(spare, largest * (largest >= self._probes)), _MOST_PROBES))
        return True

    def _targets(self, poles: Array, reach: float, vague: dict[complex, float]) -> list[Target]:
        """Converge each pole within `reach` of the piece; show of each outside it that it is."""
        piece, targets = self._piece, []
        margin, same = MARGIN * piece.radius, SAME * piece.radius
        for i, pole in enumerate(poles):
            distances = np.abs(poles - pole)
            if np.any(distances[:i] <= same):
                continue
            z = piece.point(piece.box.nearest(pole).item())
            if abs(z - pole) > same:
                targets.append(Target(z))
            if abs(z - pole) <= reach * piece.radius:
                tighter = [tol for value, tol in vague.items() if abs(value - pole) < margin]
                targets.append(
                    Target(z, int(np.sum(distances <= same)), min([0.3 * self._tol, *tighter]))
                )
        return targets

    def _with_errors(self, findings: Findings) -> tuple[Findings, dict[complex, float]]:
        """Estimate each error from how far the value moved with the latest snapshots.

        Also gives, for the values that are too vague, the backward error to aim for.
        """
        piece, eigenvalues, vague = self._piece, [], {}
        values = np.array([e.value for e in findings.eigenvalues])
        step, fewer = 1e-5 * piece.radius, max(1, int(0.9 * self._space.size) - self._probes)
        for value, copies, error in findings.eigenvalues:
            z = piece.point(value)
            now, then = Target(z, copies), Target(z, copies)
            aside = Target(
                max(
                    (piece.point(z + t * 1e-5 * piece.unit) for t in (1, -1, 1j, -1j)),
                    key=lambda x: abs(x - z),
                )
            )
            self._growth.assess(now)
            self._growth.assess(then, fewer)
            self._growth.assess(aside)
            # Near a pole, the response is inversely proportional to the distance from it.
            moved = step * aside.response / then.response
            error = max(error, moved * min(1, now.error / then.error))
            # Values this close may be one defective eigenvalue, which any error splits widely.
            crowded = np.sum(np.abs(values - value) < 0.1 * MARGIN * piece.radius) > 1
            if now.error > FLOOR and (crowded or error > piece.accuracy(value, self._tol)):
                vague[value] = 0.0 if crowded else 0.02 * now.error
            eigenvalues.append(Eigenvalue(value, copies, error))
        return replace(findings, eigenvalues=eigenvalues), vague

    def _verified(self, findings: Findings) -> Findings:
        """Only the pairs that T itself confirms. Any failure in the piece is a flaw."""
        findings = self._orthonormal(findings)
        piece, verdict, rejected = self._piece, findings.verdict, list(findings.rejected)
        points = [piece.point(value) for value in findings.values]
        self._ledger.report("checking the pairs against T", len(points), 1.0)
        residuals, backward = self._space.check(points, findings.vectors)
        kept = []
        for index, (value, _, error) in enumerate(findings.eigenvalues):
            worst = backward[findings.columns([index])].max()
            if piece.region.distance(value) > max(piece.accuracy(value, self._tol), 10 * error):
                rejected.append(Rejected(value, "outside the region"))
            elif (
                worst <= max(self._tol, 100 * FLOOR)
                and error <= max(WORST_ERROR, self._tol) * piece.region.size
            ):
                kept.append(index)
            else:
                reason = f"backward error {worst:.0e} and estimated error {error:.0e}"
                rejected.append(Rejected(value, f"not converged: {reason}"))
                if piece.distance(value) <= 1e-7 * piece.radius and not verdict.flaw:
                    verdict = Verdict(f"the pole {value:.8g} stays at {reason}", split=True)
        return replace(findings, residuals=residuals, rejected=rejected, verdict=verdict).select(
            kept
        )

    def _judge(self, findings: Findings, count: int | None, counted: bool) -> Findings:
        found = len(findings.residuals)
        if findings.verdict.flaw:
            return findings
        if count is not None and found < count:
            flaw = f"inertia counts {count} eigenvalues where {found} were found"
            return replace(findings, verdict=Verdict(flaw))
        return replace(findings, verdict=Verdict(counted=counted))

    def _orthonormal(self, findings: Findings) -> Findings:
        """With orthonormal vectors for each multiple eigenvalue, as far as it has distinct ones."""
        if all(e.multiplicity == 1 for e in findings.eigenvalues):
            return findings
        states = findings.vectors.copy()
        gramian = self._space.gramian(states)
        states = states.astype(gramian.dtype)
        for index in range(len(findings.eigenvalues)):
            columns = findings.columns([index])
            distinct = columns[: np.unique(states[:, columns], axis=1).shape[1]]
            values, vectors = np.linalg.eigh(gramian[np.ix_(distinct, distinct)])
            block = states[:, distinct] @ (
                vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1]))
            )
            states[:, columns] = block[:, np.arange(len(columns)) % len(distinct)]
        return replace(findings, vectors=states)

    def _salvage(self) -> Findings:
        """The pairs that a few more steps with the live factors bring to convergence."""
        with suppress(Unresolved, SingularError):
            self._growth.advance(_LAST_STEPS)
        if not self._space.size:
            return Findings.nothing(Verdict(), 0)
        self._space.project()
        findings, vague = self._with_errors(self._ritz.pairs(self._space.loads)[0])
        sharp = [
            e.error <= self._piece.accuracy(e.value, self._tol) or e.value not in vague
            for e in findings.eigenvalues
        ]
        return self._verified(findings.select(np.flatnonzero(sharp).tolist()))

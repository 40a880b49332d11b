"""The search of a piece of a large problem: grow snapshots, extract Ritz pairs, verify, count."""

import os
from dataclasses import replace

import numpy as np

from mri.errors import InputError, SingularError
from mri.parallel import Array
from mri.rational.loewner import svd
from mri.search.direct import MARGIN, MOST_PROBES, WORST_ERROR
from mri.search.findings import (
    SINGULAR,
    Findings,
    Hopeless,
    OutOfBudget,
    Rejected,
    Unresolved,
    Verdict,
)
from mri.search.growth import CERTIFICATE, FLOOR, Growth, Target
from mri.search.inertia import agrees
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.ritz import ritz_pairs
from mri.search.subspace import Subspace
from mri.search.terms import Terms, approximate

_PROBES = int(os.environ.get("M", 4))
_NODES = int(os.environ.get("NODES", 20))
_MOST_EIGENVALUES = 50
"""A piece known to hold more is split at once."""
_PASSES = 12


class Projected:
    """Rank 0's side; `examine` is for `tree.search`. `one_way` allows a count by inertia."""

    def __init__(
        self, terms: Terms, space: Subspace, ledger: Ledger, tol: float, seed: int, one_way: bool
    ) -> None:
        self._terms, self._space, self._ledger = terms, space, ledger
        self._tol, self._seed, self._one_way = tol, seed, one_way
        self._probes = _PROBES

    def examine(self, piece: Piece) -> None:
        self._piece, self._history = piece, []
        self._ledger.report("approximating T")
        rng = np.random.default_rng([self._seed, int("1" + piece.path, 2)])
        try:
            coefficients = approximate(self._terms, piece, self._tol)
        except Unresolved as error:
            self._ledger.give_up(Verdict.of(error))
            return
        _, anchor = piece.near(piece.generic(1, rng)[0], piece.radius / 20, coefficients)
        self._space.begin(piece.path, anchor, self._probes)
        self._growth = Growth(self._space, self._ledger, piece, coefficients)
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
            findings = Findings.nothing(Verdict.of(error), self._space.size)
        if findings.verdict.split and self._space.size:
            self._bequeath()
        self._space.finish(findings)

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
            except (SingularError, InputError):
                return None
            negatives = space.inertia(len(batch))
            if None in negatives or not self._growth.start(batch):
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
        targets = self._targets(self._extract(survey=True)[1], None)
        for attempt in range(_PASSES):
            growth.satisfy([*targets, *(self._nodes if attempt else [])])
            findings, poles = self._extract(survey=False)
            findings, vague = self._with_errors(findings)
            targets = self._targets(poles, findings, vague)
            probes = 2 + max((e.multiplicity for e in findings.eigenvalues), default=0)
            probes = max(probes, 2 + _crowding(poles, piece))
            counted = agrees(findings, piece, self._tol, count)
            if probes > self._probes and not counted:
                if self._probes >= MOST_PROBES:
                    raise Hopeless(
                        f"over {MOST_PROBES - 3} eigenvalues coincide near {piece.center:.6g}"
                    )
                self._probes = min(2 * probes - 2, MOST_PROBES)
                self._space.widen(self._probes)
                continue
            checks = [t for t in targets if t.modes] if counted else [*targets, *self._nodes]
            if not growth.unmet(checks) or growth.stalled:
                return self._judge(self._verified(findings), count, counted)
        raise Unresolved(f"the Ritz values near {piece.center:.6g} do not settle")

    def _extract(self, survey: bool) -> tuple[Findings, Array]:
        self._ledger.report("extracting eigenpairs", 0, 0.5 if survey else 0.95)
        load = self._space.loads[:, 0]
        return ritz_pairs(
            self._growth.matrix, load, self._piece, self._tol / 10, self._seed, survey
        )

    def _targets(
        self, poles: Array, findings: Findings | None, vague: dict[complex, float] | None = None
    ) -> list[Target]:
        """Converge each pole in the piece, and show of each one near it that it is outside."""
        piece, targets = self._piece, []
        margin = MARGIN * piece.radius
        for pole in poles:
            z = piece.point(piece.box.nearest(pole).item())
            distances = np.abs(poles - pole)
            same = distances <= 1e-7 * piece.radius
            if any(abs(t.z - z) <= 1e-7 * piece.radius and t.modes for t in targets):
                continue
            if abs(z - pole) > 1e-7 * piece.radius:
                targets.append(Target(z))
            if abs(z - pole) <= (margin if findings is None else 1e-7 * piece.radius):
                # Poles this close may be one defective eigenvalue, which any error splits widely.
                tol = 0.0 if np.any((distances < margin) & ~same) else 0.3 * self._tol
                tighter = [t for value, t in (vague or {}).items() if abs(value - pole) < margin]
                targets.append(Target(z, int(same.sum()), min([tol, *tighter])))
        for target in targets:
            if target.modes:
                self._growth.assess(target)
                self._history.append((target.z, target.error))
        return targets

    def _with_errors(self, findings: Findings) -> tuple[Findings, dict[complex, float]]:
        """Estimate each error from how far the value moved while its residual fell.

        Also gives, for the values that are too vague, the backward error to aim for.
        """
        eigenvalues, vague = [], {}
        for eigenvalue in findings.eigenvalues:
            value, copies, error = eigenvalue
            target = Target(self._piece.point(value), copies)
            self._growth.assess(target)
            now = max(target.error, FLOOR / 16)
            worse = [(abs(z - value), then) for z, then in self._history if then > 10 * now]
            moved, then = min(worse, default=(np.inf, 0.0))
            allowed = self._piece.accuracy(value, self._tol)
            if moved < 10 * MARGIN * self._piece.radius:
                error = max(error, moved * now / then)
                if error > allowed and now > FLOOR:
                    vague[value] = min(0.3 * allowed / error, 0.05) * now
            elif now > FLOOR:
                vague[value] = 0.05 * now
            eigenvalues.append(eigenvalue._replace(error=error))
        return replace(findings, eigenvalues=eigenvalues), vague

    def _verified(self, findings: Findings) -> Findings:
        """Only the pairs that T itself confirms. Any failure in the piece is a flaw."""
        piece, verdict, rejected = self._piece, findings.verdict, list(findings.rejected)
        points = [piece.point(e.value) for e in findings.eigenvalues for _ in range(e.multiplicity)]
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
        if findings.verdict.flaw:
            return findings
        if counted:
            return replace(findings, verdict=Verdict(counted=True))
        verdict, found = Verdict(), len(findings.residuals)
        if count is not None and found < count:
            verdict = Verdict(f"inertia counts {count} eigenvalues where {found} were found")
        self._growth.unmet(self._nodes)
        if max(node.error for node in self._nodes) > 5 * CERTIFICATE:
            verdict = Verdict(
                f"{SINGULAR}: the probes' residuals stay large near {self._piece.center:.6g}"
            )
        return replace(findings, verdict=verdict)

    def _salvage(self) -> Findings:
        """The pairs that a few more solves with the live factors can bring to convergence."""
        if not self._space.size:
            return Findings.nothing(Verdict(), 0)
        try:
            self._growth.persevere(self._nodes)
            self._growth.persevere(self._targets(self._extract(survey=True)[1], None))
        except Unresolved:
            pass
        findings, vague = self._with_errors(self._extract(survey=False)[0])
        sharp = [i for i, e in enumerate(findings.eigenvalues) if e.value not in vague]
        return self._verified(findings.select(sharp))

    def _bequeath(self) -> None:
        """Hand each half the part of the snapshots that the response there is made of."""
        for half in self._piece.halves():
            nodes = [Target(z) for z in half.generic(_NODES, np.random.default_rng(self._seed))]
            try:
                self._growth.unmet(nodes)
            except SingularError:
                continue
            states = np.hstack([node.request.states for node in nodes])
            u, sigma, _ = svd(states / np.linalg.norm(states, axis=0))
            self._space.bequeath(half.path, u[:, sigma > 1e-4][:, : self._space.capacity // 4])


def _crowding(poles: Array, piece: Piece) -> int:
    """The most poles that lie too close together for the probes to tell how many they are."""
    inside = poles[piece.distance(poles) <= MARGIN * piece.radius]
    return int(
        np.sum(np.abs(inside[:, None] - inside) <= 1e-6 * piece.radius, axis=1).max(initial=0)
    )

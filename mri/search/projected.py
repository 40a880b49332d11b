"""The search of a piece of a large problem: grow snapshots, extract Ritz pairs, verify, count."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mri.errors import InputError, SingularError
from mri.parallel import Array
from mri.search.direct import MARGIN, WORST_ERROR
from mri.search.findings import (
    OUTSIDE,
    SINGULAR,
    Eigenvalue,
    Findings,
    OutOfBudget,
    Rejected,
    Stuck,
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
from mri.search.zoom import BLURRED

_NODES = 24
_RISK = 1e-5
"""The chance, at most, that an eigenvector is hidden from every probe."""
_MOST_EIGENVALUES = 60
"""A piece known to hold more is split at once."""
_MOST_PROBES = 40
_USELESS = 0.2
"""A probe whose residual is this large shows nothing."""
_PASSES = 12
_LAST_STEPS = 10


class Projected:
    """Rank 0's side; `examine` is for `tree.search`. `one_way` allows a count by inertia."""

    def __init__(
        self, terms: Terms, space: Subspace, ledger: Ledger, tol: float, seed: int, one_way: bool
    ) -> None:
        self._terms, self._space, self._ledger = terms, space, ledger
        self._tol, self._seed, self._one_way = tol, seed, one_way
        self._model_tol = min(tol, 1e-8)
        self._crowds: dict[complex, int] = {}
        """How many probes the multiple eigenvalues seen so far have needed."""

    def examine(self, piece: Piece) -> None:
        self._piece, space = piece, self._space
        self._ledger.report("approximating T")
        rng = piece.rng(self._seed)
        try:
            coefficients, fit, self._coarse = approximate(self._terms, piece, self._model_tol)
        except (Unresolved, Stuck) as error:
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
        poles = piece.center + piece.unit * fit.poles()
        singular = [piece.point(z) for z in poles[piece.distance(poles) <= 1e-4 * piece.radius]]
        self._ritz = Extraction(self._growth, piece, singular, self._tol / 10, self._seed)
        needed = [
            n
            for z, n in self._crowds.items()
            if np.isfinite(z) and piece.distance(z) <= MARGIN * piece.radius
        ]
        self._probe(
            max(3 if space.real and not self._one_way else 2, int(state["probes"]), *needed)
        )
        # A little inside, since a node on an eigenvalue could never be satisfied.
        self._nodes = [
            Target(piece.point(z + rng.uniform(2e-3, 1e-2) * (piece.center - z)))
            for z in piece.box.nearest(piece.spread(_NODES)).tolist()
        ]
        # The residual is analytic only away from the poles of T, so it is bounded beside them too.
        self._nodes += [
            Target(z) for pole in singular for z in piece.around(pole, 1e-6 * piece.radius, 2)
        ]
        try:
            findings = self._converge(self._count())
        except OutOfBudget as error:
            findings = replace(self._salvage(), verdict=Verdict.of(error))
        except (Unresolved, Stuck, SingularError) as error:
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
        poles = self._ritz.poles(self._space.loads)
        targets = self._modes(poles, {}) + self._guards(poles, poles)
        for attempt in range(_PASSES):
            growth.satisfy([*targets, *(self._nodes if attempt else [])])
            self._ledger.report("extracting eigenpairs", sum(t.modes for t in targets), 0.9)
            findings, poles = self._ritz.pairs(self._space.loads)
            findings, vague = self._with_errors(findings)
            if self._coarse and 0 in vague.values():
                self._model_tol = 0.0
                raise Unresolved(
                    "nearly defective eigenvalues need T approximated to rounding error"
                )
            modes = self._modes(findings.values, vague)
            targets = modes + self._guards(np.append(poles, findings.values), findings.values)
            counted = agrees(findings, piece, self._tol, count)
            checks = modes if counted else [*targets, *self._nodes]
            if growth.unmet(checks):
                continue
            if counted or not self._needs_probes(findings):
                return self._judge(self._verified(findings), count, counted, targets)
        raise Unresolved(f"the Ritz values near {piece.center:.6g} do not settle")

    def _needs_probes(self, findings: Findings) -> bool:
        """Add probes unless they bound the risk, or no number of them could."""
        wanted, crowd = self._probes_wanted(findings)
        if wanted <= self._probes or self._probes == _MOST_PROBES or np.isinf(wanted):
            return False
        self._probe(int(min(max(wanted, 1.5 * self._probes), _MOST_PROBES)))
        self._crowds[crowd] = self._probes
        return True

    def _probes_wanted(self, findings: Findings) -> tuple[float, complex]:
        """The largest multiplicity and enough more to bound the risk; and where that is."""
        piece, values = self._piece, np.append(findings.values, np.inf)
        with np.errstate(invalid="ignore"):
            crowds = np.sum(np.abs(values[:, None] - values) <= 1e-6 * piece.radius, axis=1)
        residual = max(node.probed for node in self._nodes)
        if not residual < _USELESS:
            return np.inf, piece.center
        # A complex probe is as good as two real ones.
        spare = np.log(_RISK) / np.log(residual + 1e-300) / (1 if self._space.real else 2)
        return max(crowds.max(), 1) + np.ceil(spare), values[crowds.argmax()]

    def _modes(self, values: Array, vague: dict[complex, float]) -> list[Target]:
        """The targets that converge these Ritz values, which are repeated by multiplicity."""
        piece, targets = self._piece, []
        for i, value in enumerate(values):
            same = np.abs(values - value) <= SAME * piece.radius
            if not same[:i].any() and piece.distance(value) <= MARGIN * piece.radius:
                tol = min(vague.get(other, 0.3 * self._tol) for other in values[same])
                targets.append(Target(piece.point(value), int(same.sum()), tol))
        return targets

    def _guards(self, poles: Array, eigenvalues: Array) -> list[Target]:
        """The targets that show that these poles, just outside, are no eigenvalues of the piece."""
        piece, targets = self._piece, []
        for pole in poles[piece.distance(poles) > SAME * piece.radius]:
            foot = piece.point(piece.box.nearest(pole).item())
            steps = abs(foot - pole) * piece.unit / piece.radius * np.array([0, 1, -1, 1j, -1j])
            points = piece.region.nearest(piece.box.nearest(foot + steps))
            # On an eigenvalue the residual would never be small.
            room = np.abs(points[:, None] - eigenvalues).min(axis=1, initial=abs(foot - pole) / 2)
            targets.append(Target(points[room.argmax()].item()))
        return targets

    def _with_errors(self, findings: Findings) -> tuple[Findings, dict[complex, float]]:
        """Estimate each error from how far the value moved with the latest snapshots.

        Also gives, for the values that are too vague, the backward error to aim for.
        """
        piece, eigenvalues, vague = self._piece, [], {}
        values = np.array([e.value for e in findings.eigenvalues])
        step, fewer = 1e-5 * piece.radius, max(1, int(0.9 * self._space.size) - self._probes)
        for index, (value, copies, error) in enumerate(findings.eigenvalues):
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
            error = max(error, moved * min(1, now.backward / then.backward))
            # Values this close may be one defective eigenvalue, which any error splits widely.
            crowded = np.sum(np.abs(values - value) < 0.1 * MARGIN * piece.radius) > 1
            crowded |= findings.rank(index) < copies
            if crowded or (
                error > piece.accuracy(value, self._tol) and now.backward > self._growth.floor
            ):
                vague[value] = 0.0 if crowded else 0.02 * now.backward
            eigenvalues.append(Eigenvalue(value, copies, error))
        return replace(findings, eigenvalues=eigenvalues), vague

    def _verified(self, findings: Findings) -> Findings:
        """Only the pairs that T itself confirms. Any failure in the piece is a flaw."""
        findings = self._orthonormal(findings)
        piece, verdict, rejected = self._piece, findings.verdict, list(findings.rejected)
        points = [piece.point(value) for value in findings.values]
        self._ledger.report("checking the pairs against T", len(points), 1.0)
        residuals, backward = self._space.check(
            points, self._growth.coefficients_at(points), findings.vectors
        )
        kept = []
        for index, (value, _, error) in enumerate(findings.eigenvalues):
            columns = findings.columns([index])
            worst, first = backward[columns].max(), columns[0]
            floor = self._growth.least_error(
                points[first],
                min(error, piece.accuracy(value, self._tol)),
                findings.vectors[:, first],
            )
            if piece.region.distance(value) > max(piece.accuracy(value, self._tol), 10 * error):
                rejected.append(Rejected(value, OUTSIDE))
            elif (
                worst <= max(self._tol, 100 * FLOOR, floor)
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

    def _judge(
        self, findings: Findings, count: int | None, counted: bool, targets: list[Target]
    ) -> Findings:
        if findings.verdict.flaw:
            return findings
        if counted:
            return replace(findings, verdict=Verdict(counted=True))
        flaw, found = "", len(findings.residuals)
        wanted, crowd = self._probes_wanted(findings)
        blurred = [t.z for t in targets if not t.modes and t.probed > BLURRED]
        if np.isinf(wanted):
            flaw = f"{SINGULAR}: the probes' residuals stay large near z = {crowd:.6g}"
        elif wanted > self._probes:
            flaw = f"too many eigenvalues coincide at {crowd:.6g} for {self._probes} probes"
        elif blurred:
            flaw = f"rounding errors blur whether there is an eigenvalue at {blurred[0]:.6g}"
        elif count is not None and found < count:
            flaw = f"inertia counts {count} eigenvalues where {found} were found"
        return replace(findings, verdict=Verdict(flaw))

    def _orthonormal(self, findings: Findings) -> Findings:
        """With orthonormal vectors for each multiple eigenvalue, as far as it has distinct ones."""
        if all(e.multiplicity == 1 for e in findings.eigenvalues):
            return findings
        states = findings.vectors.copy()
        gramian = self._space.gramian(states)
        states = states.astype(gramian.dtype)
        for index in range(len(findings.eigenvalues)):
            columns = findings.columns([index])
            distinct = columns[: findings.rank(index)]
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

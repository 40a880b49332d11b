"""The search of a piece of a large problem: grow snapshots, extract Ritz pairs, verify, count."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mri.errors import InputError, SingularError
from mri.parallel import Array
from mri.rational.aaa import AAA
from mri.search.appraisal import Appraisal
from mri.search.approximation import approximate
from mri.search.direct import MARGIN
from mri.search.findings import (
    OUTSIDE,
    SINGULAR,
    Findings,
    OutOfBudget,
    Stuck,
    Unresolved,
    Verdict,
)
from mri.search.galerkin import Galerkin, Target
from mri.search.growth import Growth
from mri.search.inertia import agrees
from mri.search.krylov import Krylov
from mri.search.ledger import Ledger
from mri.search.piece import SCALED_DEPTH, Piece
from mri.search.ritz import SPLIT_DEPTH, Extraction
from mri.search.subspace import Subspace
from mri.search.targets import centroid, crowd_targets, guards, mode_targets, nodes
from mri.search.terms import Terms

_RISK = 1e-5
"""The chance, at most, that an eigenvector is hidden from every probe."""
_MOST_EIGENVALUES = 60
"""A piece known to hold more is split at once."""
_SURVEY = 0.6
"""Locating the eigenvalues may take this share of the snapshots; converging them needs the rest."""
_MOST_PROBES = 40
_USELESS = 0.2
"""A probe whose residual is this large shows nothing."""
_UNEVEN = 1e8
"""The most by which the sizes of the scaled T's rows may differ in a piece."""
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
        self._terms.rescale(piece.landmarks(1))
        try:
            model = approximate(self._terms, piece, self._model_tol)
        except (Unresolved, Stuck) as error:
            self._ledger.give_up(Verdict.of(error))
            return
        coefficients, fit, self._coarse = (
            lru_cache(4096)(model.coefficients),
            model.fit,
            model.coarse,
        )
        _, anchor = piece.near(piece.generic(1, rng)[0], piece.radius / 20, coefficients)

        def values(points: Array) -> Array:
            return np.array(
                [coefficients(piece.point(piece.center + x * piece.unit)) for x in points]
            )

        space.begin(anchor, np.all(values(fit.points) == anchor, axis=0))
        coordinates, state = space.resume(), space.state
        if not state:
            state.update(points=fit.points, weights=fit.weights, probes=np.array(0))
        functions = AAA(state["points"], state["weights"], values(state["points"]))
        krylov = Krylov(state, functions.values)
        if coordinates is not None:
            krylov.rebase(coordinates)
        self._galerkin = Galerkin(space, piece, model._replace(coefficients=coefficients))
        lone = space.groups == 1 and space.is_thick()
        start = centroid(piece, functions, space.sizes) if lone else piece.center
        self._growth = Growth(space, self._ledger, piece, self._galerkin, krylov, start)
        poles = piece.center + piece.unit * fit.poles()
        self._singular = singular = [
            piece.point(z) for z in poles[piece.distance(poles) <= 1e-4 * piece.radius]
        ]
        self._nodes = nodes(piece, singular, rng)
        self._ritz = Extraction(
            self._galerkin, piece, singular, self._nodes, self._tol / 10, self._seed
        )
        needed = [
            n
            for z, n in self._crowds.items()
            if np.isfinite(z) and piece.distance(z) <= MARGIN * piece.radius
        ]
        least = (3 if space.real and not self._one_way else 2) + self._terms.rescaled
        self._probe(max(least, int(state["probes"]), *needed))
        self._beside: dict[complex, float] = {}
        """The probes' residuals where poles lie just outside."""
        self._appraisal = Appraisal(space, self._galerkin, piece, self._tol, singular)
        try:
            self._require_even_rows()
            findings = self._converge(self._count())
        except OutOfBudget as error:
            findings = replace(self._salvage(), verdict=Verdict.of(error))
        except (Unresolved, Stuck, SingularError) as error:
            findings = Findings.nothing(Verdict.of(error), space.size)
        space.finish(findings)

    def _probe(self, count: int) -> None:
        self._probes, self._space.state["probes"] = count, np.array(count)
        self._space.probe(count)

    def _require_even_rows(self) -> None:
        """A few huge rows would excuse any residual in the others. Halves get their own scales."""
        piece, points = self._piece, [node.z for node in self._nodes[:8]]
        # One point may be near a pole of T, or a zero of a row.
        if sorted(self._space.unevenness(self._galerkin.coefficients_at(points)))[-2] > _UNEVEN:
            doubt = Unresolved if len(piece.path) < SCALED_DEPTH else Stuck
            raise doubt(f"the sizes of T's rows change too quickly near z = {piece.center:.6g}")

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
                self._growth.visit()  # First, as a solve may show that the factors are poor.
                negatives = space.inertia(len(batch))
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
        piece, tol = self._piece, self._tol
        self._growth.satisfy(self._nodes, _SURVEY)
        poles = crowd = self._ritz.poles(self._space.loads)
        targets = mode_targets(piece, tol, poles, {}) + self._guards(poles, poles)
        for attempt in range(_PASSES):
            around = crowd_targets(piece, tol, crowd, self._probes)
            self._growth.satisfy([*targets, *around, *(self._nodes if attempt else [])])
            self._ledger.report("extracting eigenpairs", sum(t.modes for t in targets), 0.9)
            findings, poles = self._ritz.pairs(self._space.loads)
            findings = self._appraisal.without_ghosts(findings, self._nodes)
            findings, vague = self._appraisal.with_errors(findings)
            if self._coarse and 0 in vague.values():
                self._model_tol = 0.0
                raise Unresolved(
                    "nearly defective eigenvalues need T approximated to rounding error"
                )
            modes = mode_targets(piece, tol, findings.values, vague)
            beside = self._guards(np.append(poles, findings.values), findings.values)
            # What the extraction could not resolve may be a crowd that needs more snapshots.
            failed = [z for z, why in findings.rejected if why != OUTSIDE and findings.verdict.flaw]
            doubts = np.repeat(np.array(failed, complex), 2)
            targets, crowd = modes + beside, np.append(findings.values, doubts)
            counted = agrees(findings, piece, tol, count)
            # Copies that no probe excites would converge only as rounding errors grow.
            saturated = not counted and self._crowd(findings)[0] >= self._probes
            if saturated and self._needs_probes(findings):
                continue
            checks = modes if counted else [*targets, *self._nodes]
            if self._galerkin.unmet(checks + crowd_targets(piece, tol, doubts, self._probes)):
                continue
            if not counted:
                self._galerkin.confirm([*beside, *self._nodes])
                self._beside = {guard.z: self._galerkin.doubt(guard) for guard in beside}
            if counted or not self._needs_probes(findings):
                return self._conclude(findings, count, counted)
        raise Unresolved(f"the Ritz values near {piece.center:.6g} do not settle")

    def _guards(self, poles: Array, eigenvalues: Array) -> list[Target]:
        return guards(self._piece, poles, np.append(eigenvalues, self._singular))

    def _conclude(self, findings: Findings, count: int | None, counted: bool) -> Findings:
        self._ledger.report("checking the pairs against T", len(findings.residuals), 1.0)
        if not self._piece.path:  # Halves would need the analysis, but there are rarely any now.
            self._growth.discard()
            self._space.release()
        findings = self._judge(
            self._appraisal.verified(findings, self._coarse, counted), count, counted
        )
        if self._coarse and (flaw := findings.verdict.flaw):
            self._model_tol = 0.0
            return replace(findings, verdict=Verdict(flaw, split=True))
        return findings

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
        residual = max(node.probed for node in self._nodes)
        if not residual < _USELESS:
            return np.inf, self._piece.center
        residual = max([residual, *(r for r in self._beside.values() if r < _USELESS)])
        # A complex probe is as good as two real ones.
        spare = np.log(_RISK) / np.log(residual + 1e-300) / (1 if self._space.real else 2)
        copies, crowd = self._crowd(findings)
        return copies + np.ceil(spare) + self._terms.rescaled, crowd

    def _crowd(self, findings: Findings) -> tuple[int, complex]:
        """The largest multiplicity, and where that is."""
        values = np.append(findings.values, np.inf)
        with np.errstate(invalid="ignore"):
            crowds = np.sum(np.abs(values[:, None] - values) <= 1e-6 * self._piece.radius, axis=1)
        return max(crowds.max(), 1), values[crowds.argmax()]

    def _judge(self, findings: Findings, count: int | None, counted: bool) -> Findings:
        if (verdict := findings.verdict).flaw:
            split = verdict.split or len(self._piece.path) < SPLIT_DEPTH
            return replace(findings, verdict=Verdict(verdict.flaw, split))
        if counted:
            return replace(findings, verdict=Verdict(counted=True))
        flaw, found = "", len(findings.residuals)
        wanted, crowd = self._probes_wanted(findings)
        blurred = [z for z, residual in self._beside.items() if not residual < _USELESS]
        if np.isinf(wanted):
            flaw = f"{SINGULAR}: the probes' residuals stay large near z = {crowd:.6g}"
        elif wanted > self._probes:
            flaw = f"too many eigenvalues coincide at {crowd:.6g} for {self._probes} probes"
        elif blurred:
            flaw = f"rounding errors blur whether there is an eigenvalue at {blurred[0]:.6g}"
        elif count is not None and found < count:
            flaw = f"inertia counts {count} eigenvalues where {found} were found"
        return replace(findings, verdict=Verdict(flaw))

    def _salvage(self) -> Findings:
        """The pairs that a few more steps with the live factors bring to convergence."""
        with suppress(Unresolved, SingularError):
            self._growth.advance(_LAST_STEPS)
        if not self._space.size:
            return Findings.nothing(Verdict(), 0)
        self._space.project()
        findings, vague = self._appraisal.with_errors(self._ritz.pairs(self._space.loads)[0])
        sharp = [
            e.error <= self._piece.accuracy(e.value, self._tol) or e.value not in vague
            for e in findings.eigenvalues
        ]
        return self._appraisal.verified(
            findings.select(np.flatnonzero(sharp).tolist()), self._coarse
        )

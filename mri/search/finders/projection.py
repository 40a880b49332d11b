"""The search of a piece of a large matrix problem, by the reduced model.

1. Write T as a short sum (`model.terms`), and let the gate count by inertia if that is valid.
2. Grow the basis until the probes' residuals are small round the piece. A definite pencil that has
   been counted needs no probes, but only that many converged pairs.
3. Solve the small eigenproblem, and grow until its pairs in the piece have converged.
4. Offer them to the gate, and improve what it asks for.

This is a nonlinear Arnoldi method (Voss, BIT 44, 2004). See `preconditioned` for the steps that
differ when a definite pencil has a preconditioner in place of factors.
"""

import operator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from mri.check import gate
from mri.check.answers import Answer, Improve, Split
from mri.check.perturbation import Candidates
from mri.check.probes import covered, edge_points
from mri.check.projected import SUSPECT, Gate, Instruments
from mri.check.proposal import Proposal
from mri.check.reasons import Cause, Hopeless, OutOfBudget, Stuck, Unresolved
from mri.check.tolerances import CERTIFICATE, LISTED, NEAR
from mri.parallel import Array
from mri.problems.structure import Structure
from mri.reduced import demands, ritz
from mri.reduced.demands import Demand, Residuals
from mri.reduced.growth import FLOOR, Growth, Workers
from mri.reduced.krylov import Arnoldi, RationalKrylov
from mri.reduced.shifts import centroid
from mri.search.finders import small
from mri.search.finders.candidates import Ritz
from mri.search.finders.preconditioned import GUARDS, Davidson
from mri.search.ledger import log
from mri.search.model.small import ROUNDING, SmallModel
from mri.search.model.terms import Model, Terms, model_of
from mri.search.piece import SCALED_DEPTH, Piece
from mri.surrogate import Patch

_MOST, _MOST_IF_COSTLY = 80, 160
"""A piece with more eigenvalues is split at once. The second limit holds for costly factors."""
_MANY = 1000
"""A search for so many eigenvalues is announced as a long one."""
_KEPT = 0.75
"""A half that keeps this share of the count may have a kernel."""
_CUTS = 12
"""So many cuts that leave the count as it was have closed in on a multiple eigenvalue."""
_REUSED = 150
"""A basis of up to so many vectors is kept for the next piece."""
_STEERING = 12
"""So many test points steer the growth. The others are tried only afterwards."""
_AIMS = 0.5, 0.01, 0.0
"""The share of the tolerance to aim for, by how often the gate has found a pair inaccurate."""
_PASSES = 30
"""The most rounds of offers to the gate, and of growth before each offer."""
_UNEVEN = 1e8
"""Rows that differ more than this in size would lose the small ones in the large ones' errors."""


class _TooCoarse(Exception):
    """The model of T, and not the basis, is what keeps a pair from converging."""


@dataclass(frozen=True)
class Projection:
    """The finder, which runs on rank 0. `slope` and `promised` are passed on to the gate."""

    terms: Terms
    structure: Structure
    workers: Workers
    instruments: Instruments
    tol: float
    seed: int
    slope: int
    promised: bool

    def search(self, piece: Piece) -> None:
        """Search with a cheap fit of T, and again with the closest one if that is too coarse."""
        terms = self.terms
        self.workers.ledger.report("approximating T")
        terms.rescale(piece.scaling_points(1), always=piece.zooms > 0)
        # An error in T moves eigenvalues by that share of the piece, if they are well conditioned.
        distance = float(np.clip(piece.distance(0.0) / piece.radius, 0.01, 1))
        share = 0.05 * min(self.tol, 1e-8) * distance
        if piece.zooms or not (terms.symmetric or terms.hermitian):
            share = 0.0
        for accuracy in (share, 0.0):
            try:
                search = _Search(self, piece, model_of(terms, self.structure, piece, accuracy))
            except gate.FAILURES as error:
                return self.instruments.store.record_nothing(gate.refuse(error))
            try:
                answer, patch = search.run()
            except _TooCoarse:
                continue
            except gate.FAILURES as error:
                answer, patch = search.salvage(error), None
            self.instruments.large.close()
            return self.workers.model.record(answer, patch)


class _Search:
    """The search of one piece, with one model of T."""

    def __init__(self, finder: Projection, piece: Piece, fit: Model) -> None:
        self._finder, self._piece, self._fit = finder, piece, fit
        self._system, self._model, _, self._ledger = finder.workers
        self._functions = functions = fit.functions
        system, model, points = self._system, self._model, piece.generic(2, piece.rng(finder.seed))
        system.prepare(functions(points[0]), ~functions.slopes(points).any(axis=0))
        self._sizes = np.linalg.norm(system.sizes, axis=0)
        self._gate = Gate(finder.instruments, piece, fit, finder.tol, finder.slope, finder.promised)
        # The halves of a counted interval have no eigenvalues in common.
        small_enough = model.is_begun and model.size <= _REUSED and not finder.slope
        model.begin(functions(points[0]), keep=small_enough or not piece.path)
        model.resume()
        self._reuses_basis = model.size > 0
        if not self._reuses_basis and np.any(piece.distance(system.shifts) > piece.radius):
            system.discard()
        self._probe(3 if system.real else 2, spare=finder.terms.rescaled)
        pencil = self._gate.pencil
        recurrence = Arnoldi(pencil.slope) if pencil else RationalKrylov(functions, piece)
        has_one_shift = system.groups == 1 and system.has_large_separators()
        start = centroid(piece, functions, system.sizes) if has_one_shift else piece.center
        self._growth = Growth(finder.workers, piece, functions, recurrence, start)
        self._davidson = Davidson(finder.workers, self._gate, piece, functions)
        self._points: list[complex] = []
        """Where the probes' residuals must be small. It is empty if a count replaces them."""
        self._inaccurate: list[tuple[complex, int]] = []
        """Each value that the gate has found inaccurate, and at which attempt."""
        self._effort, self._certificate = 0, CERTIFICATE
        self._patch: Patch | None = None
        self._solved: tuple[tuple, Ritz] | None = None

    def run(self) -> tuple[Answer, Patch | None]:
        """Offer pairs until the gate asks for no more. Returns its answer and the surrogate."""
        self._require_even_rows()
        self._start()
        asked = Improve()
        for _ in range(_PASSES):
            size = self._model.size
            found, proposed = self._converge()
            attempts = self._attempts()
            if asked.values and self._model.size == size and attempts < len(_AIMS):
                self._improve(asked)  # The gate would only say the same again.
                continue
            if attempts == len(_AIMS) and self._fit.coarse:
                raise _TooCoarse
            answer = self._gate.judge(self._proposal(found, proposed, attempts >= len(_AIMS)))
            if not isinstance(answer, Improve):
                unused = isinstance(answer, Split) or self._piece.zooms
                return answer, None if unused else self._surrogate(found, proposed)
            log.debug("with %d vectors, the gate asks for %s", self._model.size, answer)
            asked = answer
            self._improve(asked)
        raise Unresolved(Cause.NOT_CONVERGED.at(self._piece.point(self._piece.center)))

    def salvage(self, failure: Exception) -> Answer:
        """Return the answer for a failed search, with the pairs that have converged even so."""
        if self._ledger.remaining < 1 and not isinstance(failure, OutOfBudget):
            failure = self._ledger.shortage()  # More factorizations might have done it.
        if isinstance(failure, Hopeless) and self._model.size:
            with suppress(*gate.FAILURES):
                self._model.update()
                found = self._extract()
                proposal = self._proposal(found, found.distances == 0, exhausted=True)
                return self._gate.salvage(proposal, failure)
        return gate.refuse(failure)

    def _attempts(self) -> int:
        """Return how often the gate has asked for more accurate pairs."""
        return max((n for _, n in self._inaccurate), default=0)

    def _start(self) -> None:
        """Count the eigenvalues if possible, and choose the probes and their test points."""
        system, growth, piece = self._system, self._growth, self._piece
        if system.iterative and self._gate.definite:
            self._davidson.make_preconditioner()
            growth.may_refactorize = False
            self._probe(2 * GUARDS)
            return
        count = self._count()
        if count is None or not self._gate.definite:
            if count is not None:  # Then a probe only grows the basis, and need prove nothing.
                self._probe(1)
            self._points = edge_points(piece, self._gate.disks, 0)[:_STEERING]
            if not self._points:
                raise Stuck(Cause.POLE.at(piece.center))
            return
        # A wide block needs more vectors in all, which only large factors' block solves repay.
        width = np.clip(count / (6 if system.has_large_separators() else 15), 2, 8)
        self._probe(int(width), spare=self._finder.terms.rescaled)
        if not self._reuses_basis:
            width = self._model.loads.shape[1] * system.groups
            steps = int(np.ceil((1.5 * count + 8) / width))
            # The count has left factors at an end, which need more steps than ones in the middle.
            if system.shifts and growth.cost() < steps / 2 and self._ledger.remaining >= 1:
                system.discard()
            growth.advance(steps)

    def _count(self) -> int | None:
        """Count the eigenvalues, apart from kernels. If there are many, have the piece split."""
        piece, facts, judge = self._piece, self._ledger.facts, self._gate
        most = _MOST_IF_COSTLY if self._system.has_large_separators() else _MOST
        judge.take_count(most)
        before = facts.counts.get(piece.path[:-1], np.inf) if piece.path else np.inf
        may_have_kernel = judge.count is None or judge.count > max(most, _KEPT * before)
        holds_zero = piece.distance(0.0) == 0
        if judge.counts and may_have_kernel and holds_zero and not facts.zero_is_measured:
            facts.zero_is_measured = True
            if judge.measure_eigenspace(0.0) > LISTED:
                judge.take_count(most)
        if (count := judge.count) is None:
            return None
        if not piece.path:
            self._ledger.expect(count)
        if count >= _MANY and before == np.inf:
            log.warning("inertia counts %d eigenvalues, so this search will be long", count)
        if count <= most:
            return count
        facts.counts[piece.path] = count
        is_due = piece.path and len(piece.path) % _CUTS == 0
        if is_due and facts.counts.get(piece.path[:-_CUTS]) == count:
            return None
        raise Unresolved(Cause.TOO_MANY.at(piece.point(piece.center)))

    def _converge(self) -> tuple[Ritz, Array]:
        """Grow until the sketch shows nothing that the gate would refuse."""
        model, growth, judge = self._model, self._growth, self._gate
        for _ in range(_PASSES):
            if self._points:
                self._converge_probes()
                self._look_for_kernel()
            else:
                growth.satisfy(self._pencil_pairs, self._report_pairs)
            found, size = self._extract(), model.size
            judge.leave_out_poles(self._small_model(), model.loads, found.values)
            proposed = self._choose(found)
            wanted = [self._followed(found, proposed), self._rings(found)]
            if self._points and np.sum(proposed & (found.distances == 0)) != judge.count:
                unmet = self._unmet(judge.test_points(found.values, proposed))
                wanted.append(self._responses(unmet))
            met = growth.satisfy(partial(demands.joined, wanted), self._report_pairs)
            if model.size == size:
                return found, proposed
            if not met:
                break
        found = self._extract()
        return found, self._choose(found)

    def _converge_probes(self) -> None:
        """Grow until the probes' residuals are small, which locates the eigenvalues."""
        model, growth, judge = self._model, self._growth, self._gate
        clear = [z for z in self._points if not covered(judge.disks, z)]
        self._points = clear or edge_points(self._piece, judge.disks, 0)
        if not self._points:
            raise Stuck(Cause.POLE.at(self._piece.center))
        per_group = (150 + 15 * model.loads.shape[1]) * (1 if judge.count is None else 4)
        least = model.size + (50 if self._reuses_basis else 0)
        growth.most = max(per_group * self._system.groups, least)
        growth.satisfy(self._responses(self._points, self._certificate), self._report_probes)
        growth.most *= 2  # The other half is the room in which the pairs converge.

    def _look_for_kernel(self) -> None:
        """Rounding errors bring ever more of a kernel into the basis, so it is best found early."""
        facts, matrices = self._ledger.facts, self._model.matrices
        if facts.zero_is_measured or self._piece.distance(0.0) > 0:
            return
        here, beside = self._functions(np.array([0.0, NEAR * self._piece.radius]))
        # Where factors are costly, more probes are the cheaper way to find a few rigid motions.
        least = (
            SUSPECT
            if self._system.has_large_separators()
            else min(SUSPECT, self._model.loads.shape[1])
        )
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            ratios = np.linalg.solve(*np.tensordot([beside, here], matrices, 1))
            if np.sum(np.abs(np.linalg.eigvals(ratios)) < NEAR) >= least:
                facts.zero_is_measured = True
                if self._gate.measure_eigenspace(0.0) > LISTED:
                    self._gate.take_count(0)
                    self._points += edge_points(self._piece, self._gate.disks, 0)[-4:]

    def _improve(self, asked: Improve) -> None:
        """Take on what the gate asks for, so that the next pass meets it."""
        if asked.candidates:
            self._effort += 1
        if asked.probes:
            self._probe(asked.probes)
        if set(asked.points) & set(self._points):  # The gate sees more there than the sketch does.
            self._certificate /= 10
        self._points += [z for z in asked.points if z not in self._points]
        needs_edge = (asked.probes and self._gate.count is None) or not any(asked)
        if needs_edge and not self._system.iterative:
            self._points += edge_points(self._piece, self._gate.disks, 0)
        attempts = self._attempts() + 1
        self._inaccurate += [(z, attempts) for z in asked.values]

    def _probe(self, count: int, spare: bool = False) -> None:
        """Use `count` probes. A piece with its own scales needs a `spare` for the surrogate."""
        self._system.probe(count + 1 if spare else count)
        self._model.reload()

    def _require_even_rows(self) -> None:
        piece = self._piece
        coefficients = self._functions(np.array(edge_points(piece, [], 0)[:8]))
        # One point may be near a pole of T, or a zero of a row. Halves get their own scales.
        if not piece.zooms and sorted(self._system.unevenness(coefficients))[-2] > _UNEVEN:
            failure = Unresolved if len(piece.path) < SCALED_DEPTH else Stuck
            raise failure(Cause.UNEVEN.at(piece.point(piece.center), what="T's rows"))

    def _small_model(self) -> SmallModel:
        """Return the projection. It inherits only a share of T's errors, as those are random."""
        functions, error, rows = self._functions, self._fit.error, self._system.layout.size
        sizes, matrices = self._sizes, self._model.matrices

        def errors(z: Array) -> Array:
            rounding = ROUNDING * np.linalg.norm(functions(z) * sizes, axis=1)
            return np.hypot(rounding, error(z) / np.sqrt(rows)) / np.sqrt(rows)

        disks = tuple((disk.center, disk.radius) for disk in self._ledger.facts.kernels)
        pattern = np.ones(matrices.shape[1:])
        return SmallModel(
            functions, matrices, errors, pattern, disks=disks, pause=self._ledger.pause
        )

    def _extract(self) -> Ritz:
        """Return the Ritz pairs, which are computed again only if the model has changed."""
        state = self._model.matrices, self._model.loads, self._effort, len(self._gate.disks)
        if not (self._solved and all(map(operator.is_, state, self._solved[0]))):
            self._solved = state, self._solve()
        return self._solved[1]

    def _solve(self) -> Ritz:
        """Solve the small problem: as a definite pencil, or by the next of `small.proposals`."""
        model, piece, functions = self._model, self._piece, self._functions
        pairs = None
        if not self._effort:
            pairs = ritz.of_definite_pencil(model, functions, self._gate.pencil, piece)
        if pairs is not None:
            roots, vectors = pairs
            near = piece.distance(roots) <= piece.radius
            near[:, 0] |= self._system.iterative
            # Each eigenvalue's nearest root comes before all other roots.
            order, columns = np.nonzero(near.T)
            vectors, self._patch = vectors[:, columns], None
            candidates = Candidates(roots[columns, order], vectors, vectors)
            principal = int(np.sum(order == 0))
        else:
            rng = piece.rng(self._finder.seed)
            attempts = small.proposals(self._small_model(), piece, model.loads, 1e-14, rng, False)
            attempt = next(islice(attempts, self._effort, None), None)
            if attempt is None:
                raise Unresolved(Cause.NOT_CONVERGED.at(piece.point(piece.center)))
            candidates, self._patch = attempt
            principal = len(candidates.values)
        return Ritz(model, functions, self._sizes, piece, candidates, principal)

    def _choose(self, found: Ritz) -> Array:
        """Return a mask of the pairs to converge and to offer."""
        proposed, allowed = found.may_be_inside(), ~covered(self._gate.disks, found.values)
        if self._points:
            points = np.array(edge_points(self._piece, self._gate.disks, 0))
            return proposed & allowed & ~found.are_spurious(points)
        if self._system.iterative:
            return self._davidson.are_below_top(found) | proposed
        # A count says how many there are. Any further ones inside are spurious, and converge last.
        firsts = np.flatnonzero(allowed[: found.principal])
        order = np.lexsort((found.bounds[firsts], self._gate.distances(found.values[firsts])))
        chosen = np.zeros(len(proposed), dtype=bool)
        chosen[firsts[order[: self._gate.count]]] = True
        # The other roots of g(z) = μ have the same vector.
        right = found.candidates.right
        parallel = np.abs(right.conj().T @ right[:, chosen]).max(axis=1, initial=0) > 1 - 1e-12
        return chosen | (parallel & proposed)

    def _allowed(self, found: Ritz) -> Array:
        """Return each pair's target residual, which is lower where the gate has asked for more."""
        finder, aims = self._finder, np.full(len(found.values), _AIMS[0])
        for value, attempts in self._inaccurate:
            near = np.abs(found.values - value) <= 1e-4 * self._piece.radius + 10 * found.bounds
            aims[near] = np.minimum(aims[near], _AIMS[min(attempts, len(_AIMS) - 1)])
        return found.allowed(finder.tol, aims, finder.terms.symmetric or finder.terms.hermitian)

    def _pencil_pairs(self) -> Residuals:
        """Return a definite pencil's residuals. Its small problem is cheap to solve each time."""
        model, found = self._model, self._extract()
        chosen, allowed = self._choose(found), self._allowed(found)
        if self._system.iterative:
            self._davidson.add_guards(found, chosen, allowed)
            if self._davidson.restart(found.candidates.right[:, chosen]):
                return self._pencil_pairs()
        values, vectors = found.values[chosen], found.candidates.right[:, chosen]
        parts = [demands.eigenpairs(model, values, found.factors[chosen], vectors, allowed[chosen])]
        if not (self._reuses_basis or self._system.iterative):
            # The result's surrogate needs the first probe, though only roughly.
            enough = np.full(model.loads.shape[1], np.inf)
            enough[0] = 1e-4 * np.sqrt(self._system.layout.dimension)
            points = self._piece.center.real + self._piece.radius * np.array([-0.83, 0.77])
            parts.append(demands.responses(model, points, self._functions(points), enough))
        return Residuals.joined(parts)

    def _followed(self, found: Ritz, proposed: Array) -> Demand:
        """Demand that the worst of the proposed pairs converge. The others gain from that too."""
        allowed = self._allowed(found)
        with np.errstate(all="ignore"):
            ratios = found.residuals / np.maximum(allowed, FLOOR * found.sizes)
            excess = np.nan_to_num(np.where(proposed, ratios, 0))
        worst = np.argsort(-excess)[: min(_STEERING, np.sum(excess > 1))]
        values, vectors = found.values[worst], found.candidates.right[:, worst]
        reaches = np.minimum(found.gaps() + 10 * found.bounds, self._piece.radius / 10)[worst]
        return ritz.Followed(self._model, self._functions, values, vectors, allowed[worst], reaches)

    def _rings(self, found: Ritz) -> Demand:
        """Demand exact responses round inaccurate clusters, to put their Jordan chains into Q."""
        radius = self._piece.radius / 20
        points: list[complex] = []
        inaccurate = self._inaccurate if self._points else []
        for value, _ in inaccurate:
            clustered = np.sum(np.abs(found.values - value) < radius / 10) > 1
            if clustered and not np.any(np.abs(np.subtract(points, value)) < 1.1 * radius):
                points += (value + radius * np.exp(2j * np.pi * (np.arange(5) + 0.3) / 5)).tolist()
        return self._responses(points, 0.0)

    def _responses(self, points: list[complex], allowed: float = CERTIFICATE) -> Demand:
        places = np.array(points)
        factors = self._functions(places)
        return lambda: demands.responses(self._model, places, factors, allowed)

    def _unmet(self, points: list[complex]) -> list[complex]:
        """Return the points at which some probe's residual is still too large."""
        residuals = self._responses(points)()
        norms = np.linalg.norm(residuals.sketch(self._model), axis=0)
        return np.unique(residuals.points[~(norms <= CERTIFICATE)]).tolist()

    def _proposal(self, found: Ritz, proposed: Array, exhausted: bool) -> Proposal:
        kept = proposed | (found.distances <= self._piece.radius)
        candidates = found.candidates.select(kept)
        return Proposal(
            self._small_model(), self._model.loads, candidates, proposed[kept], exhausted
        )

    def _surrogate(self, found: Ritz, proposed: Array) -> Patch:
        """Make the surrogate on only the eigenvectors and a few responses, to save memory."""
        model, piece = self._model, self._piece
        patch = self._patch
        if patch is None:
            patch = small.response(self._small_model(), piece, model.loads[:, 0], piece.rng(0))
        on_edge = self._responses(edge_points(piece, [], 0))()
        responses = on_edge.coordinates[:, :: model.loads.shape[1]]
        columns = np.hstack([responses, found.candidates.right[:, proposed]])
        if self._system.real and np.iscomplexobj(columns):
            columns = np.hstack([columns.real, columns.imag])
        return patch.within(columns[:, np.isfinite(columns).all(axis=0)], 1e-7)

    def _report_probes(self, missing: Array) -> None:
        self._ledger.report("growing the basis", 0, 0.7 * max(0, 1 - missing.mean() / 14))

    def _report_pairs(self, missing: Array) -> None:
        share = float(np.mean(missing == 0)) if len(missing) else 0.0
        found = int(share * (self._gate.count or 0))
        self._ledger.report("converging the pairs", found, 0.7 + 0.2 * share)

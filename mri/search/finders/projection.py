"""The search of a piece of a large matrix problem, by the reduced model.

1. Write T as a short sum (`model.terms`), and let the gate count by inertia if that is valid.
2. Grow the basis until the probes' residuals are small round the piece. A definite pencil that has
   been counted needs no probes, but only that many converged pairs.
3. Solve the small eigenproblem, and grow until its pairs in the piece have converged.
4. Offer them to the gate, and improve what it asks for.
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
from mri.search.ledger import log
from mri.search.model.small import ROUNDING, SmallModel
from mri.search.model.system import Inexact
from mri.search.model.terms import Model, Terms, model_of
from mri.search.piece import SCALED_DEPTH, Piece
from mri.surrogate import Patch

_MOST, _MOST_IF_THICK = 80, 160
"""A piece that is counted to hold more is split at once, as its cost grows faster than that."""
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
"""The shares of the tolerance to aim for, each time that the gate wants a pair to be better."""
_PASSES = 30
_UNEVEN = 1e8
"""Rows that differ more than this in size would drown the small ones in the large ones' errors."""
_GUARDS, _MOST_BY_ITERATION = 4, 120
"""A preconditioner converges so many pairs beyond the interval, and finds at most so many."""


class _TooCoarse(Exception):
    """The model of T, and not the basis, is what keeps a pair from converging."""


@dataclass(frozen=True)
class Projection:
    """Rank 0's side. `slope` and `promised` are for the gate."""

    terms: Terms
    structure: Structure
    workers: Workers
    instruments: Instruments
    tol: float
    seed: int
    slope: int
    promised: bool

    def search(self, piece: Piece) -> None:
        terms = self.terms
        self.workers.ledger.report("approximating T")
        terms.rescale(piece.landmarks(1), always=piece.zooms > 0)
        # An error in T moves eigenvalues by that share of the piece, if they are well conditioned.
        share = (
            0.05 * min(self.tol, 1e-8) * float(np.clip(piece.distance(0.0) / piece.radius, 0.01, 1))
        )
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
    """The state of one piece."""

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
        self._is_warm = model.size > 0
        if not self._is_warm and np.any(piece.distance(system.shifts) > piece.radius):
            system.discard()
        self._probe((3 if system.real else 2) + finder.terms.rescaled)
        pencil, lone = self._gate.pencil, system.groups == 1 and system.is_thick()
        recurrence = Arnoldi(pencil.slope) if pencil else RationalKrylov(functions, piece)
        start = centroid(piece, functions, system.sizes) if lone else piece.center
        self._growth = Growth(finder.workers, piece, functions, recurrence, start)
        self._points: list[complex] = []
        """Where the probes' residuals must be small; none if a count makes up for them."""
        self._troubles: list[tuple[complex, int]] = []
        """Each value that the gate has found inaccurate, and how often."""
        self._effort, self._certificate = 0, CERTIFICATE
        self._patch: Patch | None = None
        self._solved: tuple[tuple, Ritz] | None = None

    def run(self) -> tuple[Answer, Patch | None]:
        self._require_even_rows()
        self._start()
        asked = Improve()
        for _ in range(_PASSES):
            size = self._model.size
            found, proposed = self._converge()
            attempts = max((n for _, n in self._troubles), default=0)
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
            self._improve(asked := answer)
        raise Unresolved(Cause.NOT_CONVERGED.at(self._piece.point(self._piece.center)))

    def salvage(self, failure: Exception) -> Answer:
        """The answer for a search that has failed, with the pairs that have converged even so."""
        if self._ledger.remaining < 1 and not isinstance(failure, OutOfBudget):
            failure = self._ledger.shortage()  # More factorizations might have done it.
        if isinstance(failure, Hopeless) and self._model.size:
            try:
                self._model.update()
                found = self._extract()
                return self._gate.salvage(
                    self._proposal(found, found.distances == 0, True), failure
                )
            except gate.FAILURES:
                pass
        return gate.refuse(failure)

    def _start(self) -> None:
        system, growth, piece = self._system, self._growth, self._piece
        if system.iterative and self._gate.definite:
            return self._start_iteration()
        count = self._count()
        if count is None or not self._gate.definite:
            if count is not None:  # Then a probe only grows the basis, and need prove nothing.
                self._probe(1)
            self._points = edge_points(piece, self._gate.disks, 0)[:_STEERING]
            return
        # A wide block needs more vectors in all, which only large factors' block solves repay.
        width = np.clip(count / (6 if system.is_thick() else 15), 2, 8)
        self._probe(int(width) + self._finder.terms.rescaled)
        if not self._is_warm:
            width = self._model.loads.shape[1] * system.groups
            steps = int(np.ceil((1.5 * count + 8) / width))
            # Live factors are at an end, where they need more steps than in the middle.
            if system.shifts and growth.cost() < steps / 2 and self._ledger.remaining >= 1:
                system.discard()
            growth.advance(steps)

    def _count(self) -> int | None:
        """The number of eigenvalues, apart from kernels. If it is large, the piece is split."""
        piece, facts, judge = self._piece, self._ledger.facts, self._gate
        most = _MOST_IF_THICK if self._system.is_thick() else _MOST
        judge.take_count(most)
        before = facts.counts.get(piece.path[:-1], np.inf) if piece.path else np.inf
        doubtful = judge.count is None or judge.count > max(most, _KEPT * before)
        if judge.counts and doubtful and piece.distance(0.0) == 0 and not facts.zero_is_measured:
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
        if (
            len(piece.path) % _CUTS == 0
            and piece.path
            and facts.counts.get(piece.path[:-_CUTS]) == count
        ):
            return None
        raise Unresolved(Cause.TOO_MANY.at(piece.point(piece.center)))

    def _start_iteration(self) -> None:
        """A preconditioner serves only at the low end of a spectrum, so it is made just below 0."""
        from mri.linalg.iterative import has_method

        piece, judge = self._piece, self._gate
        near = min(0.0, piece.lower.real) if judge.top > 0 else max(0.0, piece.upper.real)
        below = judge.oriented(near) - 0.02 * (judge.oriented(judge.top) - judge.oriented(near))
        # The outer iteration is a Krylov method itself, so it needs no inner one.
        inexact = Inexact(self._system.real, bare=not has_method())
        self._system.factorize([piece.point(near)], [below], inexact)
        self._growth.may_refactorize = False
        self._previous = np.zeros((0, 0))
        self._probe(2 * _GUARDS)

    def _converge(self) -> tuple[Ritz, Array]:
        """Grow until the sketch shows nothing that the gate would refuse."""
        model, growth, judge = self._model, self._growth, self._gate
        for _ in range(_PASSES):
            if self._points:
                clear = [z for z in self._points if not covered(judge.disks, z)]
                self._points = clear or edge_points(self._piece, judge.disks, 0)
                if not self._points:
                    raise Stuck(Cause.POLE.at(self._piece.center))
                # Locating the eigenvalues must leave room to converge them.
                growth.most = (150 + 15 * model.loads.shape[1]) * (1 if judge.count is None else 4)
                growth.most = max(
                    growth.most * self._system.groups, model.size + 50 * self._is_warm
                )
                growth.satisfy(
                    self._responses(self._points, self._certificate), self._report_probes
                )
                growth.most *= 2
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

    def _look_for_kernel(self) -> None:
        """Rounding errors bring ever more of a kernel into the basis, so it is best found early."""
        facts, matrices = self._ledger.facts, self._model.matrices
        if facts.zero_is_measured or self._piece.distance(0.0) > 0:
            return
        here, beside = self._functions(np.array([0.0, NEAR * self._piece.radius]))
        # Where factors are costly, more probes are the cheaper way to find a few rigid motions.
        least = SUSPECT if self._system.is_thick() else min(SUSPECT, self._model.loads.shape[1])
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            ratios = np.linalg.solve(*np.tensordot([beside, here], matrices, 1))
            if np.sum(np.abs(np.linalg.eigvals(ratios)) < NEAR) >= least:
                facts.zero_is_measured = True
                if self._gate.measure_eigenspace(0.0) > LISTED:
                    self._gate.take_count(0)
                    self._points += edge_points(self._piece, self._gate.disks, 0)[-4:]

    def _improve(self, asked: Improve) -> None:
        if asked.candidates:
            self._effort += 1
        if asked.probes:
            self._probe(asked.probes)
        if set(asked.points) & set(self._points):  # The gate sees more there than the sketch does.
            self._certificate /= 10
        self._points += [z for z in asked.points if z not in self._points]
        if (asked.probes and self._gate.count is None) or not any(asked):
            self._points += (
                [] if self._system.iterative else edge_points(self._piece, self._gate.disks, 0)
            )
        attempts = 1 + max((n for _, n in self._troubles), default=0)
        self._troubles += [(z, attempts) for z in asked.values]

    def _probe(self, count: int) -> None:
        self._system.probe(count)
        self._model.reload()

    def _require_even_rows(self) -> None:
        piece = self._piece
        coefficients = self._functions(np.array(edge_points(piece, [], 0)[:8]))
        # One point may be near a pole of T, or a zero of a row. Halves get their own scales.
        if not piece.zooms and sorted(self._system.unevenness(coefficients))[-2] > _UNEVEN:
            doubt = Unresolved if len(piece.path) < SCALED_DEPTH else Stuck
            raise doubt(Cause.UNEVEN.at(piece.point(piece.center), what="T's rows"))

    def _small_model(self) -> SmallModel:
        """The projection. Long vectors see only a share of T's errors, as those are random."""
        functions, error, rows = self._functions, self._fit.error, self._system.layout.size
        sizes, matrices = self._sizes, self._model.matrices

        def errors(z: Array) -> Array:
            rounding = ROUNDING * np.linalg.norm(functions(z) * sizes, axis=1)
            return np.hypot(rounding, error(z) / np.sqrt(rows)) / np.sqrt(rows)

        disks = tuple((disk.center, disk.radius) for disk in self._ledger.facts.kernels)
        return SmallModel(functions, matrices, errors, np.ones(matrices.shape[1:]), disks=disks)

    def _extract(self) -> Ritz:
        """The small eigenproblem's solution, which stands until the model changes."""
        state = self._model.matrices, self._model.loads, self._effort, len(self._gate.disks)
        if not (self._solved and all(map(operator.is_, state, self._solved[0]))):
            self._solved = state, self._solve()
        return self._solved[1]

    def _solve(self) -> Ritz:
        model, piece, functions = self._model, self._piece, self._functions
        pairs = (
            None
            if self._effort
            else ritz.of_definite_pencil(model, functions, self._gate.pencil, piece)
        )
        if pairs is not None:
            roots, vectors = pairs
            near = piece.distance(roots) <= piece.radius
            near[:, 0] |= self._system.iterative
            # Each eigenvalue's nearest root comes before all other roots.
            order, columns = np.nonzero(near.T)
            vectors, self._patch, self._firsts = vectors[:, columns], None, int(np.sum(order == 0))
            candidates = Candidates(roots[columns, order], vectors, vectors)
        else:
            attempts = small.proposals(
                self._small_model(), piece, model.loads, 1e-14, piece.rng(self._finder.seed), False
            )
            attempt = next(islice(attempts, self._effort, None), None)
            if attempt is None:
                raise Unresolved(Cause.NOT_CONVERGED.at(piece.point(piece.center)))
            candidates, self._patch = attempt
            self._firsts = len(candidates.values)
        return Ritz(model, functions, self._sizes, piece, candidates)

    def _choose(self, found: Ritz) -> Array:
        """Which pairs to converge and to offer."""
        proposed, allowed = found.may_be_inside(), ~covered(self._gate.disks, found.values)
        if self._points:
            points = np.array(edge_points(self._piece, self._gate.disks, 0))
            return proposed & allowed & ~found.are_spurious(points)
        if self._system.iterative:
            return (self._beyond_top(found) <= 0) & (
                np.arange(len(proposed)) < self._firsts
            ) | proposed
        # A count says how many there are. Any further ones inside are spurious, and converge last.
        firsts = np.flatnonzero(allowed[: self._firsts])
        order = np.lexsort((found.bounds[firsts], self._gate.distances(found.values[firsts])))
        chosen = np.zeros(len(proposed), dtype=bool)
        chosen[firsts[order[: self._gate.count]]] = True
        right = found.candidates.right
        twins = np.abs(right.conj().T @ right[:, chosen]).max(axis=1, initial=0) > 1 - 1e-12
        return chosen | (twins & proposed)

    def _beyond_top(self, found: Ritz) -> Array:
        """How far each value is beyond the interval, in g and as a share of g's range there."""
        assert self._gate.pencil is not None
        points = np.append(found.values, [self._gate.top, self._piece.center.real])
        *g, top, middle = self._functions(points)[:, self._gate.pencil.index].real
        return (np.array(g) - top) / (top - middle)

    def _allowed(self, found: Ritz) -> Array:
        finder, aims = self._finder, np.full(len(found.values), _AIMS[0])
        for value, attempts in self._troubles:
            near = np.abs(found.values - value) <= 1e-4 * self._piece.radius + 10 * found.bounds
            aims[near] = np.minimum(aims[near], _AIMS[min(attempts, len(_AIMS) - 1)])
        return found.allowed(finder.tol, aims, finder.terms.symmetric or finder.terms.hermitian)

    def _pencil_pairs(self) -> Residuals:
        """The demand of a definite pencil, whose small problem is cheap enough to solve anew."""
        model, found = self._model, self._extract()
        chosen, allowed = self._choose(found), self._allowed(found)
        if self._system.iterative:
            if chosen.sum() > _MOST_BY_ITERATION:
                detail = (
                    f"over {_MOST_BY_ITERATION} eigenvalues lie below the interval's end, and a "
                    "preconditioner finds them from the lowest up; leave out -ksp_type and -pc_type"
                )
                raise Hopeless(Cause.PRECONDITIONER.at(detail=detail))
            beyond = np.where(chosen, np.inf, self._beyond_top(found))[: self._firsts]
            guards = np.argsort(beyond)[: max(_GUARDS, chosen.sum() // 4)]
            # A pair beyond the end is left alone once its error is small beside its distance.
            clear = 0.05 * found.distances / found.conditions
            allowed[guards], chosen[guards] = np.maximum(allowed, clear)[guards], True
            if self._restart(found.candidates.right[:, chosen]):
                return self._pencil_pairs()
        vectors = found.candidates.right[:, chosen]
        parts = [
            demands.eigenpairs(
                model, found.values[chosen], found.factors[chosen], vectors, allowed[chosen]
            )
        ]
        if not (self._is_warm or self._system.iterative):
            # The result's surrogate needs the first probe, though only roughly.
            enough = np.full(model.loads.shape[1], np.inf)
            enough[0] = 1e-4 * np.sqrt(self._system.layout.dimension)
            points = self._piece.center.real + self._piece.radius * np.array([-0.83, 0.77])
            parts.append(demands.responses(model, points, self._functions(points), enough))
        return Residuals.joined(parts)

    def _restart(self, vectors: Array) -> bool:
        """Keep only the Ritz vectors of this step and the last, if the basis is large.

        This is GD+k (Stathopoulos, SIAM J. Sci. Comput. 29, 2007), whose recurrence is LOBPCG's.
        """
        previous, self._previous, size = self._previous, vectors, self._model.size
        if size <= 4 * vectors.shape[1] + _GUARDS:
            return False
        previous = np.pad(previous, [(0, size - len(previous)), (0, 0)])
        self._model.compress(np.linalg.qr(np.hstack([vectors, previous]))[0])
        self._previous = np.zeros((0, 0))
        return True

    def _followed(self, found: Ritz, proposed: Array) -> Demand:
        """The pairs that are farthest from converging steer the growth for all."""
        allowed = self._allowed(found)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(
                proposed * found.residuals / np.maximum(allowed, FLOOR * found.sizes)
            )
        worst = np.argsort(-excess)[: min(_STEERING, np.sum(excess > 1))]
        values, vectors = found.values[worst], found.candidates.right[:, worst]
        reaches = np.minimum(found.gaps() + 10 * found.bounds, self._piece.radius / 10)[worst]
        return ritz.Followed(self._model, self._functions, values, vectors, allowed[worst], reaches)

    def _rings(self, found: Ritz) -> Demand:
        """Exact responses round a troublesome cluster put its generalised eigenvectors into Q."""
        radius = self._piece.radius / 20
        points: list[complex] = []
        for value, _ in self._troubles if self._points else []:
            clustered = np.sum(np.abs(found.values - value) < radius / 10) > 1
            if clustered and not np.any(np.abs(np.subtract(points, value)) < 1.1 * radius):
                points += (value + radius * np.exp(2j * np.pi * (np.arange(5) + 0.3) / 5)).tolist()
        return self._responses(points, 0.0)

    def _responses(self, points: list[complex], allowed: float = CERTIFICATE) -> Demand:
        places = np.array(points)
        factors = self._functions(places)
        return lambda: demands.responses(self._model, places, factors, allowed)

    def _unmet(self, points: list[complex]) -> list[complex]:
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
        """On few vectors, as each will become a long one: eigenvectors, and responses."""
        model, piece = self._model, self._piece
        patch = self._patch or small.response(
            self._small_model(), piece, model.loads[:, 0], piece.rng(0)
        )
        responses = self._responses(edge_points(piece, [], 0))().coordinates[
            :, :: model.loads.shape[1]
        ]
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

"""Run a search: set up the workers, let rank 0 cover the region, and assemble the result."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mri.check import verdict
from mri.check.branch import NeumannSeries
from mri.check.determinant import Determinant
from mri.check.inertia import Inertia
from mri.check.reasons import Reason
from mri.check.verdict import Conclusion, Counters
from mri.io.identity import identify
from mri.io.restart import Restart
from mri.mirror import lead
from mri.parallel import Array, total
from mri.problems.protocol import Problem
from mri.problems.structure import Structure
from mri.regions import HalfPlane, Region
from mri.result import Result
from mri.search import halfplane, loop, teams
from mri.search.finders.rings import ProjectedRings
from mri.search.ledger import Ledger, log
from mri.search.model.entries import Entries
from mri.search.options import Options
from mri.search.piece import Piece
from mri.search.state import Reach
from mri.search.teams import DenseTeam, InterpolationTeam, ProjectionTeam, Setting, Workshop
from mri.surrogate import OUTSIDE, Rejected, Surrogate

T = TypeVar("T")


class Driver:
    """Searches regions for one problem, and keeps its basis and its factors from one to the next.

    A large problem's basis starts from the vectors `start`. A `workshop` keeps what may serve the
    next problem. All methods are collective, and the owner must call `close`.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Array | None = None,
        workshop: Workshop | None = None,
    ) -> None:
        self._problem, self._options, self._start = problem, options, start
        self.ledger = Ledger(problem.layout, options.budget, options.progress)
        self._stack, self._team_stack = ExitStack(), ExitStack()
        self._workshop = workshop or self._stack.enter_context(closing(Workshop()))
        self._stack.enter_context(self._team_stack)
        self._team: Any = None
        self._is_real = False

    def close(self) -> None:
        self._team = None
        self._stack.close()

    def search(self, region: Region, checkpoint: str | Path | None) -> Result:
        """Find the eigenvalues in the region. A half-plane is bounded first."""
        ledger, bounded = self.ledger, region
        ledger.facts.forget_region()
        with ExitStack() as stack:
            restart = None
            if checkpoint is not None:
                restart = stack.enter_context(self._restart(region, checkpoint))
            ledger.begin(restart)
            flaw = None
            if isinstance(region, HalfPlane):
                known = self._problem.layout.comm.bcast(ledger.facts.reach)
                reach = ledger.facts.reach = known or self.reach(region)
                bounded, flaw = region.within(reach.radius), reach.flaw
            whole = Piece.whole(bounded)
            conclusion = self.lead(whole, partial(self._cover, whole, flaw))
        return self._result(region, conclusion)

    def reach(self, region: HalfPlane) -> Reach:
        """Find a radius within which all the half-plane's eigenvalues lie."""
        problem, ledger, options = self._problem, self.ledger, self._options
        projected = bool(problem.terms) and teams.is_projected(problem, options)
        if not (projected or teams.is_small(problem, options)) and problem.layout.comm.rank == 0:
            log.warning(
                "bounding this half-plane takes hundreds of factorizations on one rank, so the "
                "search will be long; a Split, or a Rectangle, needs only a few"
            )

        near = Piece.sampling(region)
        structure = Structure.of(problem, near.spread(12))

        def decide(determinant: Determinant, entries: Entries, *workers: Any) -> Reach:
            rings: halfplane.Rings = halfplane.DeterminantRings(determinant, region)
            if workers:
                setting = Setting(workers[0], options, structure, 0, None)
                rings = ProjectedRings(self._team.finder(setting, *workers[1:]), region)
            return halfplane.reach(region, rings, determinant, entries)

        workers: tuple[Any, ...] = Determinant(problem, ledger), Entries(problem, ledger)
        if projected:
            workers += ledger, *self._team_for(near).workers
        reach = lead(problem.layout.comm, workers, decide)
        self._team = None  # The part that is searched gets scales of its own.
        return reach

    def lead(self, whole: Piece, decide: Callable[..., T]) -> T:
        """Run `decide(finder, setting, determinant, entries, series)` on rank 0, with mirrors."""
        problem, ledger = self._problem, self.ledger
        team = self._team_for(whole)
        structure = Structure.of(problem, whole.spread(12) + whole.generic(3, whole.rng(0)))
        tools: tuple[Any, ...] = None, None, None, None
        if problem.has_matrix:
            series = NeumannSeries(problem, ledger, self._options.seed)
            counter = self._workshop.inertia(problem, ledger)
            tools = counter, Determinant(problem, ledger), Entries(problem, ledger), series
            self._stack.callback(series.close)

        def on_root(ledger: Ledger, *mirrors: Any) -> T:
            counter, determinant, entries, series, *workers = mirrors
            slope = 0 if counter is None else self._slope(whole, structure, counter)
            setting = Setting(ledger, self._options, structure, slope, counter)
            return decide(team.finder(setting, *workers), setting, determinant, entries, series)

        return lead(problem.layout.comm, (ledger, *tools, *team.workers), on_root)

    def _cover(
        self,
        whole: Piece,
        flaw: Reason | None,
        finder: teams.Finder,
        setting: Setting,
        determinant: Determinant | None,
        entries: Entries | None,
        series: NeumannSeries,
    ) -> Conclusion:
        """Search the pieces, and have the gate give its verdict on the whole region."""
        problem, options = self._problem, self._options
        small, scanner = teams.is_small(problem, options), None
        if entries is not None and setting.structure.polynomial is None:
            scanner = loop.Scanner(entries, series, not small)
        outcome = loop.Cover(whole, finder.search, setting.ledger, scanner).run()
        # The pieces of a small problem in an old checkpoint have no evidence of their own.
        winds = options.count == "winding" or (options.count == "auto" and small)
        counts = setting.slope and not teams.is_projected(problem, options)
        counters = Counters(
            setting.counter if counts else None, determinant if winds else None, options.count
        )
        return verdict.conclude(
            whole, flaw or outcome.flaw, outcome.branch_points, counters, setting.ledger
        )

    def _slope(self, whole: Piece, structure: Structure, counter: Inertia) -> int:
        """Return a nonzero sign if all eigenvalues cross zero the same way, so inertia counts."""
        facts, count = self.ledger.facts, self._options.count
        if count not in ("auto", "inertia") or not whole.region.is_real:
            return 0
        if count == "inertia":
            (z,) = whole.generic(1, whole.rng(0))
            whole.near(z.real, whole.radius / 20, lambda z: counter.require_hermitian(z.real))
        if facts.slope is None:
            facts.slope = counter.slope(whole, structure.pencil)
        return facts.slope or int(count == "inertia")

    def _team_for(self, whole: Piece) -> Any:
        """Return the workers for this region. The last ones serve if both are real or neither."""
        problem, options, ledger = self._problem, self._options, self.ledger
        if self._team is not None and self._is_real == whole.region.is_real:
            return self._team
        self._team_stack.close()
        self._is_real, stack = whole.region.is_real, self._team_stack
        if teams.is_small(problem, options):
            self._team = DenseTeam(problem, whole, options, ledger)
        elif teams.is_projected(problem, options):
            self._team = ProjectionTeam(
                problem, whole, options, ledger, stack, self._workshop, self._start
            )
        else:
            self._team = InterpolationTeam(problem, whole, options, ledger, stack)
        return self._team

    def _restart(self, region: Region, folder: str | Path) -> Restart:
        problem, options = self._problem, self._options
        identity = teams.somewhere_finite(lambda: identify(problem, region, options.seed))
        if not problem.has_matrix:
            self.ledger.extra += 1  # The solve that has identified it.
        small, facts = teams.is_small(problem, options), self.ledger.facts
        return Restart(
            Path(folder), problem.layout, identity, options.tol, options.count, small, facts
        )

    def _result(self, region: Region, conclusion: Conclusion) -> Result:
        """Gather the pairs that the gate has chosen, and the pieces' surrogates."""
        ledger, layout, findings = self.ledger, self._problem.layout, self.ledger.findings
        completeness, reason = conclusion.verdict
        if completeness == "incomplete" and self._problem.single:
            reason = f"T(z) comes in single precision, not double, and {reason}"
        eigenvalues = [findings[path].eigenvalues[i] for path, i in conclusion.chosen]
        columns = [
            (findings[path], j) for path, i in conclusion.chosen for j in findings[path].columns(i)
        ]
        rows = [found.vectors[:, j] for found, j in columns]
        vectors = np.reshape(rows, (len(columns), layout.local)).T
        leaves = [found for found in findings.values() if not found.was_split]
        examined = findings.values() if completeness == "incomplete" else leaves
        values, errors = verdict.reported(region, eigenvalues)
        copies = [e.multiplicity for e in eigenvalues]
        return Result(
            eigenvalues=np.repeat(values, copies),
            eigenvectors=_with_real_phases(layout.comm, vectors),
            residuals=np.array([found.residuals[j] for found, j in columns]),
            errors=np.repeat(errors, copies),
            completeness=completeness,
            reason=reason,
            rejected=tuple(
                Rejected(z, OUTSIDE) for found in examined for z in found.answer.pairs.outside
            ),
            surrogate=Surrogate(
                tuple(patch for found in leaves for patch in found.patches), self._team.rhs
            ),
            region=region,
            samples=np.array(ledger.samples),
            factorizations=ledger.factorizations,
            solves=ledger.solves,
            unknowns=layout.size,
            comm=layout.comm,
            defective=np.repeat(np.array([e.defective for e in eigenvalues], bool), copies),
            kernels=conclusion.kernels,
        )


def _with_real_phases(comm: Any, vectors: Array) -> Array:
    """Turn each column so that its real part, which is what a plot shows, is largest."""
    if np.iscomplexobj(vectors):
        vectors *= np.exp(-0.5j * np.angle(total(comm, np.einsum("ij,ij->j", vectors, vectors))))
    return vectors

"""The response of a matrix problem, by the reduced model.

1. Grow the basis until the loads are met at a few watched points of the band.
2. Try a sample of the points, and watch those where the residual peaks.
3. Have all points checked on T (`check.responses`). If some fail, go on with those alone.

The points that are left when the basis is full are split in two bands. If a band is short, or the
model gains nothing on it, its points are solved directly. The thresholds here are empirical, and
affect the cost alone.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mri.analysis.response.direct import Direct
from mri.analysis.response.small import Polynomial, SmallSolver, eliminate
from mri.analysis.response.table import Field, Table, halves
from mri.check import gate
from mri.check.reasons import OutOfBudget
from mri.check.responses import Checker, Judgement, judge
from mri.check.store import Store
from mri.errors import IterationError, SingularError, SolverError
from mri.linalg.groups import Lender
from mri.mirror import lead
from mri.parallel import Array, on_root, total
from mri.problems.protocol import Problem
from mri.problems.structure import Structure
from mri.reduced.demands import Residuals
from mri.reduced.growth import FLOOR, Growth, Workers
from mri.reduced.krylov import Arnoldi, RationalKrylov
from mri.reduced.model import ReducedModel
from mri.reduced.shifts import Factorizer
from mri.regions import Interval, Rectangle, Region
from mri.search.model.span import Span
from mri.search.model.system import System
from mri.search.model.terms import Terms, model_of
from mri.search.piece import Piece
from mri.search.teams import sample_of

_TINY, _FEW = 100, 4
"""Up to so many unknowns, or so many points in a band, direct solves are cheapest."""
_MOST_VECTORS, _MOST_LOADS = 260, 32
"""A band is split beyond so many vectors, and a few for each load; or so many independent loads."""
_WATCHED, _SAMPLE = 8, 64
"""So many points are added to the watched ones at a time, out of a first sample of this size."""
_AIM = 0.25
"""The share of the tolerance that each point must reach before the check, which needs a half."""
_ROUNDS, _CHECKS = 10, 4
_REFITS = 4
"""A fit of T may be spoilt by a kink, so such a band is halved so many times, gain or not."""
_RUN = 256
"""So many solutions at a time are held in reduced coordinates."""


class Band(NamedTuple):
    """Some of the table's points, with a row of the f_k and the loads' coordinates for each."""

    indices: Array
    factors: Array
    mix: Array
    polynomial: Polynomial | None

    def select(self, which: Array) -> "Band":
        whole = self.polynomial
        polynomial = whole and whole._replace(variable=whole.variable[which])
        return Band(self.indices[which], self.factors[which], self.mix[which], polynomial)

    def solutions(self, matrices: Array, loads: Array, stride: int = 1) -> Iterator[Any]:
        """Runs of the band's places, each with the reduced solutions there."""
        places = np.arange(0, len(self.indices), stride)
        solver = SmallSolver(matrices, self.factors, self.polynomial if stride == 1 else None)
        for run in np.array_split(places, -(-len(places) * self.mix.shape[2] // _RUN)):
            if len(run):
                yield run, solver.solve(run, loads @ self.mix[run])


def region_of(points: Array) -> Region:
    """The segment on which these sorted points lie, or else their bounding box."""
    a, b = points[0].item(), points[-1].item()
    if abs(b - a) <= 1e-12 * abs(a) and len(points) < 3:
        return Interval(a, a + 1e-6 * (abs(a) or 1))
    along = (points - a) / (b - a)
    if np.abs(along.imag).max() < 1e-12 and np.abs(along.real - 0.5).max() < 0.5 + 1e-12:
        return Interval(a, b)
    return Rectangle(complex(a.real, points.imag.min()), complex(b.real, points.imag.max()))


def fill(problem: Problem, table: Table) -> None:
    """Collective. Raises `OutOfBudget` with the table as far as it has come."""
    layout, ledger, everything = problem.layout, table.ledger, np.arange(len(table.points))
    checker = Checker(problem)
    with ExitStack() as stack:
        direct = stack.enter_context(closing(Direct(problem, table, checker)))
        if layout.dimension <= _TINY or _is_short(table.points, ledger.remaining):
            for index in everything.tolist():
                direct.serve(index)
            return
        whole = Piece.whole(region_of(table.points))
        terms = Terms(problem, sample_of(problem, whole), ledger.facts)
        structure = Structure.of(problem, whole.spread(12) + whole.generic(3, whole.rng(0)))
        groups = stack.enter_context(closing(Lender())).groups(layout, 1)
        system = stack.enter_context(closing(System(terms, groups, ledger, 0, False)))
        span = Span(system, 0)
        model = ReducedModel(system, span, Store(layout, ledger), ledger, 0)
        bands = _Bands(problem, table, checker, system, span, model)
        workers = table, direct, bands, terms, system, model, Factorizer(system, ledger), ledger
        lead(layout.comm, workers, partial(_cover, structure))


def _is_short(points: Array, budget: float) -> bool:
    close = np.abs(points - points[0]).max() <= 1e-10 * abs(points[0])
    return bool(len(points) <= min(_FEW, max(budget, 2)) or close)


def _cover(
    structure: Structure, table: Table, direct: Direct, bands: "_Bands", terms: Terms, *rest: Any
) -> None:
    """Rank 0's side."""
    workers, pending = Workers(*rest), [(np.arange(len(table.points)), 0)]
    while pending:
        band, failures = pending.pop()
        workers.ledger.afford(1)
        is_large = False
        if not _is_short(table.points[band], workers.ledger.remaining):
            is_large = _Approximation(structure, table, bands, terms, workers).run(band)
        left = band[~table.settled[band]]
        failures = 0 if is_large or len(left) < len(band) else failures + 1
        if len(left) > _FEW and failures <= (0 if terms.exact else _REFITS):
            pending += [(half, failures) for half in halves(table.points, left)]
        elif len(left):
            bands.release()
            for index in left.tolist():
                direct.serve(index)


class _Approximation:
    """Rank 0's side, on one band."""

    def __init__(
        self, structure: Structure, table: Table, bands: "_Bands", terms: Terms, workers: Workers
    ) -> None:
        self._structure, self._table, self._bands, self._terms = structure, table, bands, terms
        self._workers, self._model = workers, workers.model
        self._aim, self._fraction = _AIM * table.tol, 0.0

    def run(self, indices: Array) -> bool:
        """Enter what the model gives. Returns whether a shorter band should fare better."""
        growth = None
        try:
            if (growth := self._begin(indices)) is None:
                return self._table.loads.varies
            self._converge(growth)
        except IterationError as error:
            raise SolverError(str(error)) from error
        except gate.FAILURES as error:
            if growth is not None and self._model.size:
                self._model.update()
                self._bands.check(self._band)
            if isinstance(error, OutOfBudget):
                raise
            return True
        return False

    def _begin(self, indices: Array) -> Growth | None:
        terms, structure = self._terms, self._structure
        piece = Piece.whole(region_of(self._table.points[indices]))
        self._table.report("approximating T")
        if terms.exact:
            functions: Any = terms.coefficients
            indices, factors = self._bands.coefficients(indices)
        else:
            functions = model_of(terms, structure, piece, 0.0).functions
            factors = functions(self._table.points[indices])
        if not len(indices) or (loads := self._bands.begin(indices, factors)) is None:
            return None
        (mix, norms), points = loads, self._table.points[indices]
        self._take(Band(indices, factors, mix, Polynomial.of(structure, points, factors)), norms)
        self._watched = np.unique(np.linspace(0, len(points) - 1, _WATCHED).astype(int))
        recurrence = self._recurrence(piece, functions)
        growth = Growth(self._workers, piece, functions, recurrence, piece.center)
        growth.most = _MOST_VECTORS + 10 * mix.shape[1]
        return growth

    def _recurrence(self, piece: Piece, functions: Any) -> Arnoldi | RationalKrylov | None:
        """One that needs no further fit. It would serve all of a varying load at all points."""
        terms, structure = self._terms, self._structure
        if self._table.loads.varies:
            return None
        if structure.pencil is not None:
            return Arnoldi(structure.pencil.slope)
        if structure.polynomial is not None:
            return RationalKrylov(model_of(terms, structure, piece, 0.0).functions, piece)
        return None if terms.exact else RationalKrylov(functions, piece)

    def _converge(self, growth: Growth) -> None:
        self._grow(growth)
        for checks in range(1, _CHECKS + 1):
            size = self._model.size
            residuals, met, singular = self._bands.check(self._band)
            left = ~(met | singular)
            self._take(self._band.select(left), self._norms[left])
            if not left.any() or checks == _CHECKS:
                return
            excess = residuals[left] / (_AIM * self._table.tol)
            self._watch(np.arange(len(excess)), excess)
            self._grow(growth)
            if self._model.size == size:
                # The model steers by the balanced T, whose residuals are not the user's.
                self._aim /= np.clip(10 * excess.max(), 10, 1e6)
                self._grow(growth)
            if self._model.size == size:
                return

    def _take(self, band: Band, norms: Array) -> None:
        """Work on these points, where the balanced loads have these norms."""
        self._band, self._norms, self._points = band, norms, self._table.points[band.indices]
        self._watched = np.zeros(0, int)

    def _grow(self, growth: Growth) -> None:
        """Until the model's own sketch shows nothing amiss at a sample of the points."""
        model, band, stride = self._model, self._band, max(1, len(self._points) // _SAMPLE)
        sizes = np.linalg.norm(self._workers.system.sizes, axis=0)
        for _ in range(_ROUNDS):
            if not growth.satisfy(self._demand, self._report):
                return
            places, excess = [], []
            for run, solutions in band.solutions(model.matrices, model.loads, stride):
                residuals = self._residuals(run, solutions)
                floor = np.linalg.norm(residuals.factors * sizes, axis=1) * 2 * FLOOR
                floor *= np.linalg.norm(residuals.coordinates, axis=0)
                allowed = np.maximum(residuals.allowed, floor) + 1e-300
                ratios = np.linalg.norm(residuals.sketch(model), axis=0) / allowed
                places.append(run)
                excess.append(ratios.reshape(len(run), -1).max(axis=1))
            if not self._watch(np.concatenate(places), np.concatenate(excess)):
                return

    def _watch(self, places: Array, excess: Array) -> bool:
        """Add the highest peaks above 1. Returns whether there are new ones."""
        excess = np.where(np.isin(places, self._watched), 0, np.nan_to_num(excess))
        padded = np.pad(excess, 1)
        peaks = np.flatnonzero((excess > 1) & (excess >= padded[:-2]) & (excess >= padded[2:]))
        new = places[peaks[np.argsort(-excess[peaks])[:_WATCHED]]]
        self._watched = np.append(self._watched[-2 * _WATCHED :], new)
        return bool(len(new))

    def _demand(self) -> Residuals:
        model, band, watched = self._model, self._band, self._watched
        sides = model.loads @ band.mix[watched]
        residuals = self._residuals(
            watched, eliminate(model.matrices, band.factors[watched], sides)
        )
        # The points between the watched ones are then likely to be met too.
        return residuals._replace(allowed=residuals.allowed / 8)

    def _residuals(self, places: Array, solutions: Array) -> Residuals:
        width = solutions.shape[2]
        return Residuals(
            np.repeat(self._points[places], width),
            np.repeat(self._band.factors[places], width, axis=0),
            np.hstack(list(solutions)),
            np.hstack(list(self._band.mix[places])),
            self._aim * self._norms[places].ravel(),
        )

    def _report(self, missing: Array) -> None:
        share = 1 + missing.mean() / np.log(self._aim / 8)
        self._fraction = max(self._fraction, 0.9 * share)
        self._table.report(f"{self._model.size} vectors", self._fraction * len(self._points))


class _Bands:
    """The long vectors of the present band, on all ranks. All methods are collective."""

    def __init__(
        self,
        problem: Problem,
        table: Table,
        checker: Checker,
        system: System,
        span: Span,
        model: ReducedModel,
    ) -> None:
        self._problem, self._table, self._checker = problem, table, checker
        self._system, self._span, self._model = system, span, model
        self._comm = problem.layout.comm

    def coefficients(self, indices: Array) -> tuple[Array, Array]:
        """Those of the points that are no poles of T, and a row of the f_k for each."""
        rows = {}
        for index in indices.tolist():
            with suppress(SingularError):
                rows[index] = self._system.terms.coefficients(self._table.points[index].item())
        return np.array(list(rows), int), np.array(list(rows.values()))

    def begin(self, indices: Array, factors: Array) -> tuple[Array, Array] | None:
        """Start an empty model. Returns the loads' coordinates, and their balanced norms."""
        system, table = self._system, self._table
        loads = table.loads.expand(table.points[indices], table.accuracy, _MOST_LOADS)
        if loads is None or not loads.basis.shape[1]:
            return None
        self._fields: list[Field] = []
        self._loads, middle = loads.basis, factors[len(factors) // 2]
        parts = factors, loads.basis, table.points[indices]
        system.real = system.terms.real and not any(map(np.iscomplexobj, parts))
        system.prepare(middle, np.all(factors == middle, axis=0))
        system.discard()
        # The reference point is off the band's own, where T may be singular.
        self._model.begin(middle + (factors[0] - middle) * np.e / 200, keep=False)
        balanced = system.terms.scales.left[:, None] * loads.basis
        system.load(balanced)
        self._model.reload()
        triangle = self._problem.layout.qr(balanced)[1]
        return loads.coordinates, np.linalg.norm(triangle @ loads.coordinates, axis=1)

    def check(self, band: Band) -> Judgement:
        """Have the model's solutions judged, and enter them in the table."""
        system, table, comm = self._system, self._table, self._comm
        matrices, loads, points = (
            self._model.matrices,
            self._model.loads,
            table.points[band.indices],
        )
        basis = np.hstack([system.offsets, system.condensation.extend(self._span.basis.vectors())])
        basis *= system.terms.scales.right[:, None]
        offsets = system.offsets.shape[1]
        for earlier in self._fields:  # The basis only grows, so one copy serves all checks.
            earlier.basis = basis[:, : earlier.basis.shape[1]]

        def with_offsets(places: Array, solutions: Array) -> Array:
            return np.concatenate([band.mix[places, :offsets], solutions], axis=1)

        def coordinates(place: int) -> Array:
            at = np.array([place])
            return with_offsets(at, eliminate(matrices, band.factors[at], loads @ band.mix[at]))[0]

        outputs = table.outputs.expand(points, table.accuracy)
        assert outputs is not None
        views = total(comm, outputs.basis.T @ basis)
        exact = system.terms.exact
        sketch = self._checker.sketch(basis, self._loads, points[0].item()) if exact else None
        runs, values, measures = band.solutions(matrices, loads), [], []
        while (found := on_root(comm, lambda: next(runs, None))) is not None:
            table.ledger.pause()
            run, solutions = found[0], with_offsets(*found)
            values.append(outputs.coordinates[run].transpose(0, 2, 1) @ (views @ solutions))
            if sketch is not None:
                measures.append(sketch.measure(band.factors[run], solutions, band.mix[run]))
            else:
                measures.append(self._measured(points[run], basis, solutions, band.mix[run]))
        residuals, sizes = np.concatenate(measures, axis=1)
        judgement = comm.bcast(judge(residuals, sizes, table.tol, sketched=exact))
        field = Field(basis, coordinates)
        self._fields.append(field)
        table.enter(band.indices, comm.bcast(np.concatenate(values)), judgement, field)
        return judgement

    def release(self) -> None:
        """Free the model's factors, before others are made."""
        if self._system.shifts:
            self._system.release()

    def _measured(self, points: Array, basis: Array, solutions: Array, mix: Array) -> Array:
        """A fit of T may be wrong at any point, so a black box is evaluated at each."""
        found = np.full((2, len(points), mix.shape[2]), np.inf)
        for j, z in enumerate(points.tolist()):
            if j % 8 == 0:
                fields = np.hsplit(
                    basis @ np.hstack(list(solutions[j : j + 8])), len(mix[j : j + 8])
                )
            with suppress(SingularError):
                found[:, j] = self._checker.measure(z, fields[j % 8], self._loads @ mix[j])
        return found

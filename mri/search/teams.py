"""Set up each finder's *team*: the workers that hold a problem's long vectors on all ranks.

Rank 0 gets proxies of a team's `workers`, whose calls all ranks repeat (`mri.mirror`). The team's
`finder` method builds the finder on those proxies.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from mri.check import interpolated, projected
from mri.check.inertia import Inertia
from mri.check.measure import Meter
from mri.check.probes import Prober
from mri.check.store import Store
from mri.errors import InputError, NotFiniteError
from mri.linalg.factor import wants_inexact
from mri.linalg.graph import is_thin
from mri.linalg.groups import Lender
from mri.linalg.scaling import condition
from mri.parallel import Array
from mri.problems.protocol import Problem
from mri.problems.structure import Structure
from mri.reduced.growth import Workers
from mri.reduced.model import ReducedModel
from mri.reduced.shifts import Factorizer
from mri.search.finders.dense import Dense, Recorder
from mri.search.finders.interpolation import Interpolation
from mri.search.finders.projection import Projection
from mri.search.finders.snapshots import Snapshots
from mri.search.ledger import Ledger
from mri.search.model.large import Large
from mri.search.model.sources import Samples
from mri.search.model.span import Span
from mri.search.model.system import System
from mri.search.model.terms import Terms
from mri.search.options import Options
from mri.search.piece import Piece

T = TypeVar("T")

_SMALL, _SMALL_SOLVER = 400, 64
"""Empirical: up to so many unknowns T, or a `Solver`'s inverse, is cheapest as a dense matrix."""


class Finder(Protocol):
    def search(self, piece: Piece) -> None:
        """Record the gate's answer for the piece in the ledger."""


class Setting(NamedTuple):
    """What rank 0 knows before the first piece."""

    ledger: Ledger
    options: Options
    structure: Structure
    slope: int
    """Nonzero if inertia is valid; see `Inertia.slope`."""
    counter: Inertia | None


class Workshop(Lender):
    """Makes the workers that a parameter sweep replaces by ones that reuse earlier problems."""

    terms: Callable[..., Terms] = Terms
    model: Callable[..., ReducedModel] = ReducedModel
    inertia: Callable[..., Inertia] = Inertia


def is_small(problem: Problem, options: Options) -> bool:
    limit = _SMALL if problem.has_matrix else _SMALL_SOLVER
    return options.method != "interpolation" and problem.layout.dimension <= limit


def is_projected(problem: Problem, options: Options) -> bool:
    if not problem.has_matrix or options.method == "interpolation":
        return False
    return not is_small(problem, options)


class DenseTeam:
    """The workers for a small problem, whose samples rank 0 fits as dense matrices."""

    def __init__(self, problem: Problem, whole: Piece, options: Options, ledger: Ledger) -> None:
        samples = Samples(problem, ledger)
        self.rhs = problem.layout.gaussian(options.seed, 1, range(1))[:, 0]
        if problem.has_matrix and ledger.facts.scaled_probe:
            self.rhs = self.rhs / _scales_of_format_3(problem, whole, ledger)
        store = Store(problem.layout, ledger, samples)
        self.workers: tuple[Any, ...] = samples, Recorder(samples, store, self.rhs), store

    def finder(self, setting: Setting, *workers: Any) -> Finder:
        samples, recorder, store = workers
        ledger, options, structure, *_ = setting
        return Dense(
            samples, recorder, store, ledger, structure.polynomial, options.tol, options.seed
        )


class InterpolationTeam:
    """The workers for a search by solves alone."""

    def __init__(
        self, problem: Problem, whole: Piece, options: Options, ledger: Ledger, stack: ExitStack
    ) -> None:
        terms = None
        if problem.has_matrix:
            terms = Terms(problem, sample_of(problem, whole), ledger.facts)
        large = stack.enter_context(closing(Large(problem, terms, ledger, options.seed)))
        store = Store(problem.layout, ledger)
        name = "responses" if terms else "samples"
        snapshots = Snapshots(large, store, ledger, options.seed, name)
        meter = Meter(large, snapshots, store)
        inverter = interpolated.Inverter(large, snapshots, meter, store)
        self.rhs = snapshots.rhs
        self.workers: tuple[Any, ...] = snapshots, large, meter, inverter, store

    def finder(self, setting: Setting, *workers: Any) -> Finder:
        ledger, options, _, slope, counter = setting
        instruments = interpolated.Instruments(*workers[1:])
        return Interpolation(
            workers[0], instruments, counter if slope else None, ledger, options.tol, options.seed
        )


class ProjectionTeam:
    """The workers of the reduced model, whose basis starts from the vectors `start`, if any."""

    def __init__(
        self,
        problem: Problem,
        whole: Piece,
        options: Options,
        ledger: Ledger,
        stack: ExitStack,
        workshop: Workshop,
        start: Array | None,
    ) -> None:
        layout, seed, sample = problem.layout, options.seed, sample_of(problem, whole)
        terms = workshop.terms(problem, sample, ledger.facts)
        # Where factors are small, a distributed solver gains least, so two groups make their own.
        paired = layout.comm.size % 2 == 0 and is_thin(layout.comm, sample)
        count = 1 if wants_inexact(layout.comm) else options.groups or (2 if paired else 1)
        real = whole.region.is_real and terms.real
        groups = workshop.groups(layout, count)
        system = stack.enter_context(closing(System(terms, groups, ledger, seed, real)))
        large = stack.enter_context(closing(Large(problem, terms, ledger, seed)))
        span, store = Span(system, seed), Store(layout, ledger)
        model = workshop.model(system, span, store, ledger, seed)
        model.start, self.rhs = start, system.rhs
        meter, prober = Meter(large, span, store), Prober(system, span, large, seed)
        factorizer = Factorizer(system, ledger)
        self.workers = terms, system, model, factorizer, large, meter, prober, store

    def finder(self, setting: Setting, *workers: Any) -> Projection:
        ledger, options, structure, slope, _ = setting
        terms, system, model, factorizer, large, meter, prober, store = workers
        return Projection(
            terms,
            structure,
            Workers(system, model, factorizer, ledger),
            projected.Instruments(system, large, meter, prober, store, ledger),
            options.tol,
            options.seed,
            slope,
            options.count == "inertia" and not ledger.facts.slope,
        )


def sample_of(problem: Problem, whole: Piece) -> sp.csr_array:
    """Evaluate T at a random point of the region. Collective."""
    points = whole.generic(2, np.random.default_rng(0))[:1] + whole.spread(16)
    return sp.csr_array(first_finite(whole, problem.layout.comm.bcast(points), problem.rows))


def first_finite(whole: Piece, points: list[complex], action: Callable[[complex], T]) -> T:
    """Do `action` at the first point where T is finite; T may overflow in part of the region."""
    for z in points[:-1]:
        with suppress(NotFiniteError):
            return whole.near(z, whole.radius / 20, action)[1]
    return somewhere_finite(lambda: whole.near(points[-1], whole.radius / 20, action)[1])


def somewhere_finite(work: Callable[[], T]) -> T:
    """Do the work, and blame the user's input if T is not finite."""
    try:
        return work()
    except NotFiniteError as error:
        raise InputError(str(error)) from error


def _scales_of_format_3(problem: Problem, whole: Piece, ledger: Ledger) -> Array:
    """Recompute the row scales by which a checkpoint of format 3 has divided its probe."""
    points = whole.generic(2, np.random.default_rng(0)) + whole.generic(6, np.random.default_rng(1))
    samples = [
        sp.csr_array(whole.near(z, whole.radius / 20, problem.rows)[1])
        for z in problem.layout.comm.bcast(points)
    ]
    return condition(problem.layout, samples, ledger.facts.scales_from_inverse)[0].left

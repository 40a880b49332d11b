"""The loop that grows the basis until the residuals of a demand are small.

1. Factorize where the residuals are largest, once new factors would have been cheaper than the
   steps taken with the old ones.
2. Solve for new directions, and add the solutions to the basis.

The directions come from a Krylov recurrence (`krylov`) while that is valid. It is not with inexact
factors, with a basis from elsewhere, or once its rounding errors show. The loop then solves for
the residuals' leading singular vectors instead, which corrects any error (Davidson, J. Comput.
Phys. 17, 1975; Voss, BIT 44, 2004).

Costs are judged by operation counts, never by the clock. The thresholds are empirical.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mri.check.reasons import Cause, Stuck, Unresolved
from mri.errors import SingularError
from mri.parallel import Array
from mri.rational.loewner import svd
from mri.reduced.demands import Demand, Residuals
from mri.reduced.krylov import Arnoldi, RationalKrylov, Request
from mri.reduced.model import ReducedModel
from mri.reduced.shifts import Factorizer, next_shifts
from mri.search.ledger import Ledger, log
from mri.search.model.system import System
from mri.search.piece import EPS, Piece

FLOOR = 8 * EPS
"""The backward error that rounding leaves, at best."""
_REUSE = 4
"""Factors are kept until the steps taken with them have cost this many times as much."""
_LEADING, _WIDEST = 0.25, 16
"""A step takes the singular vectors down to this share of the largest, and at most so many."""
_LONGEST_STRIDE = 8
"""The residuals are computed again after at most so many Krylov steps."""
_SLOW, _STALLED, _HOPELESS, _USELESS = 2, 3, 12, 30
"""Counts of rounds that fail to halve the residuals. After these, in turn, the loop drops the
recurrence, suspects rounding errors, gives up, and gives up on a preconditioner."""


class Workers(NamedTuple):
    """What the loop needs on all ranks."""

    system: System
    model: ReducedModel
    factorizer: Factorizer
    ledger: Ledger


class Growth:
    """Grows the basis on one piece. It runs on rank 0.

    `functions(z)` gives the f_k. The first shift is near `start`, unless there are factors already.
    The basis may grow to `most` vectors.
    """

    def __init__(
        self,
        workers: Workers,
        piece: Piece,
        functions: Callable[[complex], Array],
        recurrence: Arnoldi | RationalKrylov | None,
        start: complex,
    ) -> None:
        self._system, self._model, self._factorizer, self._ledger = workers
        self._piece, self._functions, self._start = piece, functions, start
        self._recurrence = None if self._model.size else recurrence
        self._steps, self._floor = 0, FLOOR
        self.most = self._model.capacity
        self.may_refactorize = True

    def satisfy(self, demand: Demand, report: Callable[[Array], None]) -> bool:
        """Grow until the demand is met, or no step helps. `report` gets the digits still missing.

        Returns whether it is met. Raises `Unresolved` if the basis is full.
        """
        if not self._model.size:
            self.advance(1)
        best = before = np.inf
        idle, stride = 0, 1
        while True:
            self._model.update()
            residuals = demand()
            sketch = residuals.sketch(self._model)
            missing, backward = self._assess(residuals, sketch)
            report(missing)
            log.debug(
                "%d vectors: %d residuals lack %.1f digits",
                self._model.size,
                np.count_nonzero(missing),
                missing.sum() / np.log(10),
            )
            unmet = missing > 0
            if not unmet.any():
                return True
            idle = 0 if missing.sum() < best - np.log(2) else idle + 1
            best = min(best, missing.sum())
            if idle >= _STALLED and backward[unmet].max() < 1e3 * FLOOR:
                self._floor = 2 * backward[unmet].max()  # Rounding errors allow no better.
                continue
            if not self._change_strategy(idle):
                return False
            # Estimate the steps that are left from the worst residual's rate of convergence.
            gain = (before - missing.max()) / stride
            left = missing.max() / gain if 0 < gain < np.inf else np.inf
            if self._should_refactorize(left, idle):
                points, groups = residuals.points[unmet], self._system.groups
                self.factorize(next_shifts(self._piece, points, missing[unmet], groups))
            before = missing.max()
            if self._recurrence and not self._system.inexact:
                stride = int(np.clip(min(left / 2, missing.max() / 2), 1, _LONGEST_STRIDE))
                self.advance(stride)
            else:
                stride = 1
                self._correct(residuals.select(unmet), sketch[:, unmet])

    def advance(self, steps: int) -> None:
        """Take steps of the recurrence. Without one, solve for the loads, if the basis is empty."""
        system, model, loads = self._system, self._model, self._model.loads.shape[1]
        if not system.shifts:
            self.factorize(self.first_shifts())
        if system.inexact or not self._recurrence:
            if not model.size:
                split = system.inexact and system.inexact.real and np.iscomplexobj(system.loads)
                mix = np.kron([1, -1j] if split else [1], np.eye(loads))[:, : model.capacity]
                self._expand([Request(np.zeros((len(model.matrices), 0, mix.shape[1])), mix)])
            self._recurrence = None
            return
        for _ in range(steps):
            shifts = system.shifts[: self._room(loads) // loads]
            requests = [
                self._recurrence.request(g, z, model.size, loads) for g, z in enumerate(shifts)
            ]
            for g, solutions in enumerate(self._expand(requests)):
                self._recurrence.advance(g, shifts[g], solutions)

    def first_shifts(self) -> list[complex]:
        """Choose a shift near the start, or one per group along the piece. None is round."""
        piece, groups = self._piece, self._system.groups
        if groups == 1:
            return [piece.point(self._start + piece.unit * np.e / 200)]
        places = (2 * np.arange(groups) + 1 + np.e / 100) / groups - 1
        return [piece.point(piece.center + x * (piece.long_side / 2)) for x in places]

    def factorize(self, points: list[complex]) -> None:
        """Replace the live factors. A point moves a little if T is singular there."""
        piece = self._piece
        points = points[: int(min(len(points), max(1, self._ledger.remaining)))]
        counted = bool(self._ledger.facts.inertia)

        def attempt(first: complex) -> None:
            moved = [first, *(piece.point(z + first - points[0]) for z in points[1:])]
            self._factorizer.factorize(moved, [self._functions(z) for z in moved], counted)

        try:
            piece.near(points[0], piece.radius / 20, attempt)
        except SingularError as error:
            raise Stuck(Cause.SINGULAR.at(points[0], detail=error)) from error
        self._steps = 0

    def cost(self) -> float:
        """Return the cost of new factors, as a number of steps."""
        return self._factorizer.cost(self._model.loads.shape[1])

    def _assess(self, residuals: Residuals, sketch: Array) -> tuple[Array, Array]:
        """Return log(norm / allowed) for each residual, or 0 if met, and its backward error."""
        sizes = np.linalg.norm(self._system.sizes, axis=0)
        scale = np.linalg.norm(residuals.factors * sizes, axis=1)
        scale *= np.linalg.norm(residuals.coordinates, axis=0)
        norms = np.linalg.norm(sketch, axis=0)
        with np.errstate(all="ignore"):
            excess = norms / np.maximum(residuals.allowed, self._floor * scale)
            return np.log(np.clip(np.nan_to_num(excess), 1, 1e16)), norms / scale

    def _change_strategy(self, idle: int) -> bool:
        """React to `idle` rounds without progress. Returns whether it is worth going on."""
        system = self._system
        if idle >= _SLOW:
            self._recurrence = None
        if system.iterative and idle >= _USELESS:
            from mri.linalg.iterative import failure

            raise failure(f"has not reduced the residuals in {_USELESS} steps")
        if system.inexact and not system.iterative and idle >= 2 * _STALLED:
            self._factorizer.insist_on_exact("the residuals do not fall")
        return idle < _HOPELESS or system.iterative

    def _should_refactorize(self, left: float, idle: int) -> bool:
        """Whether new shifts would repay their cost, with about `left` steps still to take."""
        system = self._system
        if not system.shifts:
            return True
        if self._ledger.remaining < 1 or not self.may_refactorize:
            return False
        cost = self.cost()
        if idle >= _SLOW and self._steps >= min(cost, _HOPELESS / 2):
            return True
        return self._steps >= _REUSE * cost and left > 2 * cost

    def _correct(self, residuals: Residuals, sketch: Array) -> None:
        """Solve for the leading directions of the residuals, with each group's factors."""
        system, norms = self._system, np.linalg.norm(sketch, axis=0)
        real = system.real or bool(system.inexact and system.inexact.real)
        split = real and np.iscomplexobj(sketch)
        sketch = sketch / norms
        _, sigma, vh = svd(np.hstack([sketch.real, sketch.imag]) if split else sketch)
        loads = self._model.loads.shape[1]
        # A few directions more cost little, up to the width that a Krylov step would have.
        wanted = max(np.sum(sigma > _LEADING * sigma[0]), np.sum(sigma[:loads] > 1e-3 * sigma[0]))
        groups = min(len(system.shifts), self._room(1))
        weights = vh[: min(wanted, max(_WIDEST, loads), self._room(1) // groups)].conj().T
        if split:
            weights = weights[: len(norms)] - 1j * weights[len(norms) :]
        weights = weights / norms[:, None]
        coordinates = (residuals.factors.T[:, None] * residuals.coordinates) @ weights
        request = Request(coordinates, -residuals.mix @ weights)
        if split and system.real and not np.iscomplexobj(self._model.images):
            request = Request(coordinates.real, request.mix.real)
        self._expand([request] * groups)

    def _expand(self, requests: list[Request]) -> list[Array]:
        self._steps += 1
        return self._model.expand(requests)

    def _room(self, least: int) -> int:
        """Return how many more vectors fit in the basis. Below `least`, have the piece split."""
        room = min(self.most * (2 if self._system.inexact else 1), self._model.capacity)
        if room - self._model.size < least:
            if self._system.inexact and not self._system.iterative:
                self._factorizer.insist_on_exact("too many snapshots")
            raise Unresolved(Cause.TOO_MANY.at(self._piece.point(self._piece.center)))
        return room - self._model.size

"""Greedy growth of the snapshot space, where the residual of its Galerkin surrogate is largest.

That residual is the indicator of Pradovera, arXiv:2209.13205, before it is simplified.

1. Factorize in the middle of the test points whose residuals exceed their aims most.
2. Take rational Krylov steps with those factors, until new ones would have been cheaper.
3. If they stall, solve for the residuals themselves (`correction`).

Large factors are inexact at first, and then every step solves for residuals. They give way to
exact ones, for the rest of the search, if they do not make those residuals fall.

Costs are judged by operation counts, never by the clock. The thresholds are empirical, and affect
the cost alone.
"""

import numpy as np

from mri.errors import SingularError, SolverError
from mri.parallel import Array
from mri.search.finders.projection.correction import correction, first_request
from mri.search.finders.projection.economy import Economy
from mri.search.finders.projection.galerkin import FLOOR, Galerkin, Target
from mri.search.finders.projection.krylov import Krylov, PencilKrylov
from mri.search.finders.projection.pencil import Pencil
from mri.search.finders.projection.subspace import Subspace
from mri.search.findings import SINGULAR, Stuck, Unresolved
from mri.search.ledger import Ledger, log
from mri.search.piece import Piece

_STALL = 1e-8
"""Below this backward error, a mode that stops converging has met the errors of earlier steps."""
_REUSE = {True: 3, False: 5}
"""Factors are kept until the steps taken with them have cost this many times as much. On a segment
that is less, since a new point is then nearer to more of what is missing."""
_USABLE = 0.05
"""Inexact factors whose solutions have a larger relative error are not worth a try."""
_EXTRA = 8
"""Lanczos needs at least so many vectors more than 1.5 for each eigenvalue."""
_REFINEMENTS, _QUICK = 6, 4
"""Empirical: such steps pay if they are this few, and each gains this factor."""
_SAMPLED = 8
"""So many test points, in turn, give the residuals for a step."""


class Growth:
    """Rank 0's side. One set of factors is live in each group, and serves many solves.

    A single group makes its first factors near `start`.
    """

    def __init__(
        self,
        space: Subspace,
        ledger: Ledger,
        piece: Piece,
        galerkin: Galerkin,
        krylov: Krylov | PencilKrylov,
        start: complex,
    ) -> None:
        self._space, self._ledger, self._piece, self._start = space, ledger, piece, start
        self._galerkin, self._coefficients, self._krylov = galerkin, galerkin.coefficients, krylov
        self._shifts: list[complex] = []
        self._spoilt: list[complex] = []
        self._economy: Economy | None = None
        self._pending: list[Target] = []
        self._steps = self._cost = 0.0
        self._share, self._stretch, self._reuse = 1.0, 1.0, _REUSE[piece.flat]

    def satisfy(self, targets: list[Target], share: float = 1) -> None:
        """Grow until every target is met, as far as rounding errors let it be.

        The piece is split if that takes more than this `share` of its capacity.
        """
        self._share = share
        best = before = np.inf
        idle, stride, derailed = 0, 1, False
        pending: list[Target] = []
        while pending := self._galerkin.unmet(pending) or self._galerkin.unmet(targets):
            excess = np.log(np.minimum([t.excess for t in pending], 1e16))
            best, idle = min(best, excess.sum()), 0 if excess.sum() < best - 0.7 else idle + 1
            if idle >= 3 and (worst := max(t.backward for t in pending)) < 1e3 * FLOOR:
                self._galerkin.floor, idle = 2 * worst, 0
                continue
            if idle >= 3 and self._economy:
                self._economize_no_more("the residuals do not fall", idle >= 8)
                idle *= self._space.iterative
            # A split would waste a piece that is nearly done, unless a cluster is holding it up.
            # Only on a large problem do the solves saved outweigh the larger projection.
            if 2 * len(pending) <= len(targets) and all(t.modes <= 1 for t in targets):
                self._stretch = 1 + min(0.5, self._space.layout.size / 1e5)
            # How many steps are left, if the worst target goes on as it has.
            gain = (before - excess.max()) / stride
            left = excess.max() / gain if 0 < gain < np.inf else np.inf
            due = self._steps >= self._reuse * self._cost and left > 2 * self._cost
            due |= idle >= 2 and self._steps >= self._cost
            if not self._shifts or due:
                self.factorize(self._choose(pending, excess))
            self._report(targets, excess)
            before, stride = (
                excess.max() if self._space.size else np.inf,
                int(np.clip(min(left / 2, 4 + 4 * (excess.max() > 10)) + 0.5, 1 + (left > 2), 8)),
            )
            self._pending = pending
            # A recurrence passes rounding errors on, and a kernel multiplies them.
            stalled = idle > 0 and all(t.modes and t.backward < _STALL for t in pending)
            derailed |= stalled or idle >= 2
            if derailed and not self._economy and self._space.size:
                self._correct(False)
                stride = 1
            else:
                self.advance(stride)

    def converge(self, count: int, pencil: Pencil, tol: float) -> bool:
        """Take steps until `count` Ritz pairs have converged, unless they seem not to."""
        space, piece = self._space, self._piece
        width = space.loads.shape[1] * space.groups
        least = space.size + 3 * count // 2 + _EXTRA
        if space.size > count and self._shifts and not self._economy:  # From an earlier search.
            if self._refine(pencil, tol) and pencil.converged(space, tol)[0] >= count:
                return True
            if pencil.converged(space, tol)[0] >= count - _EXTRA // 2:  # The rest are newcomers.
                least = space.size
        # Live factors are at an end, where they need about twice the steps.
        if not self._shifts or self._cost < (least - space.size) / width / 2:
            places = (2 * np.arange(space.groups) + 1 + np.e / 100) / space.groups - 1
            self.factorize([piece.point(piece.center + x * piece.unit) for x in places])
        done, others, missing = 0, 1, least - space.size
        while (
            done < count
            and (others or space.size < least + _EXTRA * width)
            and self._shifts
            and not self._economy
        ):
            if space.size > min(3 * least, space.capacity(1) // 4 * 3) + _EXTRA * width:
                break
            self.advance(int(np.clip(missing / width, 2, 64 / width + 1)))
            if (missing := least - space.size) <= 0:
                done, others = pencil.converged(space, tol)
                missing = count - done
            self._ledger.report("growing the snapshot space", done, 0.9 * done / count)
        return done >= count

    def _refine(self, pencil: Pencil, tol: float) -> bool:
        """Solve for the Ritz pairs' own residuals, for as long as that is quicker than Krylov."""
        before = np.inf
        for _ in range(_REFINEMENTS):
            request, excess = pencil.corrections(self._space, tol)
            if excess <= 1 or excess > before / _QUICK or request.states.shape[2] > self._room(0):
                break
            before = excess
            self._space.expand([request])
        return excess <= 1

    def factorize(self, points: list[complex], move: bool = True) -> None:
        """Replace the live factors. Unless `move`, they are exact, and at these very points."""
        points = points[: int(min(len(points), max(1, self._ledger.remaining)))]

        def attempt(first: complex) -> list[complex]:
            moved = [first, *(self._piece.point(z + first - points[0]) for z in points[1:])]
            coefficients = [self._coefficients(z) for z in moved]
            if len(moved) <= self._ledger.remaining:
                self._shifts = []
            self._economy = self._space.economy(coefficients[0]) if move else None
            if not (self._economy and self._economize(moved, coefficients)):
                self._space.factorize(moved, coefficients)
            return moved

        if not move:
            self._shifts = attempt(points[0])
        else:
            try:
                self._shifts = self._piece.near(points[0], self._piece.radius / 20, attempt)[1]
            except SingularError as error:
                raise Stuck(f"{SINGULAR}: {error}") from error
        self._steps, self._cost = 0, self._space.refactorization_cost()

    def _economize(self, points: list[complex], coefficients: list[Array]) -> bool:
        """Make inexact factors. Returns whether they will do."""
        space, flaw = self._space, "T is too ill-conditioned for them"
        try:
            space.factorize(points, coefficients, self._economy)
            if space.iterative or space.contraction() < _USABLE:
                return True
        except SolverError as error:
            if space.iterative:
                raise
            flaw = str(error)
        self._economize_no_more(flaw)
        return False

    def advance(self, steps: int) -> None:
        """Take steps with the live factors, if there are any."""
        space, probes = self._space, self._space.loads.shape[1]
        size, state = space.size, dict(space.state)
        for _ in range(steps if self._shifts else 0):
            if self._economy:
                self._correct(self._economy.real)
                continue
            shifts = self._shifts[: self._room(probes) // probes]
            points = self._piece.scaled(shifts)
            requests = [
                self._krylov.request(g, points[g], self._coefficients(z), space.size, probes)
                for g, z in enumerate(shifts)
            ]
            gains = [
                self._krylov.advance(g, points[g], x) for g, x in enumerate(space.expand(requests))
            ]
            self._steps += 1
            # So near an eigenvalue the rest of each solution drowns, which no step can mend.
            if self._steps <= 2 and max(gains) > 1e5 and len(self._spoilt) < 4:
                space.truncate(size)
                space.state.clear()
                space.state.update(state)
                self._spoilt.append(shifts[0])
                self.discard()
                return

    def _correct(self, real: bool) -> None:
        space, stride = self._space, max(1, -(-len(self._pending) // _SAMPLED))
        if not space.size:
            split = real and not space.real
            space.expand([first_request(len(space.varying), space.loads.shape[1], split)])
        elif unmet := self._galerkin.unmet(self._pending[int(self._steps) % stride :: stride]):
            space.expand([correction(self._galerkin, unmet, real, self._room(1))])
        self._steps += 1

    def _economize_no_more(self, reason: str, final: bool = False) -> None:
        """With a preconditioner there is nothing to fall back on, so the search ends if `final`."""
        if not self._space.iterative:
            log.info("exact factors replace the inexact ones: %s", reason)
            self._ledger.note("exact factors", True)
            self._economy, self._shifts = None, []
        elif final:
            from mri.linalg.iterative import failure

            raise failure("does not reduce the residuals")

    def _room(self, least: int) -> int:
        """How many more snapshots the piece may have. It is split if that is below `least`."""
        room = self._space.capacity(self._share * self._stretch) - self._space.size
        if room < least:
            if self._economy:
                self._economize_no_more("too many snapshots")
            raise Unresolved(f"too many eigenvalues lie near z = {self._piece.center:.6g}")
        return room

    def visit(self) -> None:
        """Use any live factors as those at an end of the piece, where they serve one side only."""
        if isinstance(self._krylov, Krylov):
            self.advance(int(np.clip(1.5 * self._cost, 2, 12)) - 2)
        self._steps = np.inf

    def discard(self) -> None:
        """Use the live factors no more."""
        self._shifts = []

    def _report(self, targets: list[Target], excess: Array) -> None:
        modes = sum(t.modes for t in targets)
        settled = sum(t.modes for t in targets if t.excess <= 1)
        fraction = (
            0.7 + 0.2 * settled / modes
            if modes
            else 0.7 * max(0, 1 - excess.sum() / (14 * len(targets)))
        )
        self._ledger.report("growing the snapshot space", settled, fraction)

    def _choose(self, targets: list[Target], excess: Array) -> list[complex]:
        """For each group, the middle of the neighbourhood where most digits are missing."""
        piece, groups = self._piece, self._space.groups
        if not self._space.size and groups == 1:
            return [piece.point(self._start + piece.unit * np.e / 200 * (1 + len(self._spoilt)))]
        points = np.array([t.z for t in targets])
        width = piece.radius * (0.3 if piece.flat else 0.6)
        near = np.exp(-(np.abs((points[:, None] - points) / width) ** 2))
        shifts: list[complex] = []
        while len(shifts) < groups:
            weights = near[np.argmax(near @ excess**2 / near.sum(axis=1) ** 0.5)] * excess**2
            # Exactly on an eigenvalue, every solution would be that one eigenvector.
            shift = weights @ points / weights.sum()
            shift += (
                (piece.center - shift + piece.unit / 3)
                * 0.01
                * (1 + len(shifts) + len(self._spoilt))
            )
            shifts.append(piece.point(shift))
            excess = excess * (1 - 0.99 * np.exp(-(np.abs((points - shift) / (2 * width)) ** 2)))
        return shifts

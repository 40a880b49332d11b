"""Greedy growth of the snapshot space, where the residual of its Galerkin surrogate is largest."""

from dataclasses import dataclass

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.problems.factor import LU
from mri.rational.loewner import svd
from mri.search.approximation import Coefficients
from mri.search.findings import SINGULAR, Hopeless, Unresolved
from mri.search.krylov import Krylov
from mri.search.ledger import Ledger
from mri.search.piece import EPS, Piece
from mri.search.subspace import Subspace

CERTIFICATE = 1e-3
"""The aim for ‖v − T(z)ũ(z)‖, v being a Gaussian probe. At an eigenvalue that ũ lacks, with unit
left eigenvector y, this residual is at least |yᴴv|, which is rarely so small."""
FLOOR = 16 * EPS
"""The backward error that rounding leaves."""

_RENT = 3
"""Factors are kept until the steps taken with them have cost this many times as much."""


@dataclass
class Target:
    """A point at which the surrogate must be accurate.

    With `modes` > 0 that many leading directions of the response must have backward errors
    below `tol`; otherwise the probes' residuals must be below `CERTIFICATE`.
    """

    z: complex
    modes: int = 0
    tol: float = 0.0
    probed: float = np.inf
    """The largest residual of a probe, when last assessed."""
    backward: float = np.inf
    """The largest backward error of the modes, or else of the response."""
    excess: float = np.inf
    """How many times too large the residuals are."""
    response: float = 0.0
    """The size of the response."""


class Growth:
    """Rank 0's side. One set of factors is live in each group, and serves many solves."""

    def __init__(
        self,
        space: Subspace,
        ledger: Ledger,
        piece: Piece,
        coefficients: Coefficients,
        krylov: Krylov,
    ) -> None:
        self._space, self._ledger, self._piece = space, ledger, piece
        self._coefficients, self._krylov = coefficients, krylov
        self._shifts: list[complex] = []
        self._spoilt: list[complex] = []
        self._steps = self._price = 0.0
        self.floor = FLOOR
        """The least backward error that can be reached, as far as is known."""

    def matrix(self, z: complex, size: int | None = None) -> Array:
        """The projection of T(z), on the first `size` snapshots or on all."""
        projected = self._space.projected
        flat = self._coefficients(z) @ projected.reshape(len(projected), -1)
        return flat.reshape(projected.shape[1:])[:size, :size]

    def coefficients_at(self, points: list[complex]) -> Array:
        """The f_k, with a row for each point."""
        return np.reshape(
            [self._coefficients(z) for z in points], (len(points), len(self._space.projected))
        )

    def assess(self, target: Target, size: int | None = None) -> None:
        space = self._space
        step = 1e-12 * self._piece.radius + 8 * EPS * abs(target.z)
        z, states = self._piece.near(
            target.z, step, lambda z: LU(self.matrix(z, size)).solve(space.loads[:size])
        )
        f = self._coefficients(z)
        # Rounding errors grow with the terms, even where their sum is small.
        norm, terms = np.linalg.norm(space.sizes @ f), np.linalg.norm(space.sizes * f)
        residuals = space.sketched_probes - f @ (space.images[:, :, :size] @ states).transpose(
            1, 0, 2
        )
        target.response = float(np.linalg.norm(states))
        target.probed = np.linalg.norm(residuals, axis=0).max()
        target.backward = target.probed / (norm * target.response)
        target.excess = target.probed / CERTIFICATE
        if target.modes:
            _, sigma, vh = svd(states)
            count = np.sum(sigma[: target.modes] > 1e-8 * sigma[0])
            leading = residuals @ vh[:count].conj().T / (norm * sigma[:count])
            target.backward = np.linalg.norm(leading, axis=0).max()
            # Where the probes are resolved twice over there is no mode to converge, or no longer.
            target.excess = min(
                target.backward / max(target.tol, 1e-300), target.probed / CERTIFICATE**2
            )
        target.excess = min(target.excess, target.backward / (self.floor * max(1, terms / norm)))

    def least_error(self, z: complex, error: float, state: Array) -> float:
        """The backward error that an error in z alone gives the vector with these coordinates."""
        f, step = self._coefficients(z), max(8 * EPS * abs(z), error)
        changes = (self._coefficients(x) - f for x in self._piece.around(z, step + 1e-300, 2))
        images = self._space.images @ (state / np.linalg.norm(state))
        return max(np.linalg.norm(c @ images) for c in changes) / np.linalg.norm(
            self._space.sizes @ f
        )

    def blur(self, z: complex) -> float:
        """The probes' residual at z."""
        self.assess(target := Target(z))
        return target.probed

    def unmet(self, targets: list[Target]) -> list[Target]:
        """Assess the targets, and give those that need more snapshots."""
        self._space.project()
        for target in targets if self._space.size else []:
            self.assess(target)
        return [t for t in targets if not t.excess <= 1]

    def satisfy(self, targets: list[Target]) -> None:
        """Grow until every target is met, as far as rounding errors let it be."""
        best = before = np.inf
        idle, stride = 0, 1
        pending: list[Target] = []
        while pending := self.unmet(pending) or self.unmet(targets):
            debts = np.log(np.minimum([t.excess for t in pending], 1e16))
            best, idle = min(best, debts.sum()), 0 if debts.sum() < best - 0.7 else idle + 1
            if idle >= 3 and (worst := max(t.backward for t in pending)) < 1e3 * FLOOR:
                self.floor, idle = 2 * worst, 0
                continue
            # How many steps are left, if the worst target goes on as it has.
            gain = (before - debts.max()) / stride
            left = debts.max() / gain if 0 < gain < np.inf else np.inf
            due = self._steps >= _RENT * self._price and left > 2 * self._price
            if not self._shifts or due or (idle >= 2 and self._steps >= self._price):
                self.factorize(self._choose(pending, debts))
            self._report(targets, debts)
            before, stride = (
                debts.max(),
                int(np.clip(min(left / 2, 4 + 4 * (debts.max() > 10)), 2, 8)),
            )
            self.advance(stride)

    def factorize(self, points: list[complex], move: bool = True) -> None:
        """Replace the live factors. With `move`, a singular point gives way to one nearby."""
        points = points[: int(min(len(points), max(1, self._ledger.remaining)))]

        def attempt(first: complex) -> list[complex]:
            moved = [first, *(self._piece.point(z + first - points[0]) for z in points[1:])]
            coefficients = [self._coefficients(z) for z in moved]
            if len(moved) <= self._ledger.remaining:
                self._shifts = []
            self._space.factorize(moved, coefficients)
            return moved

        if not move:
            self._shifts = attempt(points[0])
        else:
            try:
                self._shifts = self._piece.near(points[0], self._piece.radius / 20, attempt)[1]
            except SingularError as error:
                raise Hopeless(f"{SINGULAR}: {error}") from error
        # New factors, in steps. The estimate uses counts alone, so that runs repeat.
        entries, operations = self._space.work()
        step = 30 * entries + 2000 * self._space.layout.size
        self._steps, self._price = 0, (operations + 200 * entries) / step

    def advance(self, steps: int) -> None:
        """Take steps with the live factors, if there are any."""
        space, probes = self._space, self._space.loads.shape[1]
        size, state = space.size, dict(space.state)
        for _ in range(steps if self._shifts else 0):
            shifts = self._shifts[: max(0, space.capacity - space.size) // probes]
            if not shifts:
                raise Unresolved(f"too many eigenvalues lie near z = {self._piece.center:.6g}")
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
                space.state.update(state)
                self._spoilt.append(shifts[0])
                self.discard()
                return

    def visit(self) -> None:
        """Use factors at an end of the piece, where they serve one side only."""
        self.advance(int(np.clip(_RENT / 2 * self._price, 2, 12)))
        self._steps = np.inf

    def discard(self) -> None:
        """Use the live factors no more."""
        self._shifts = []

    def _report(self, targets: list[Target], debts: Array) -> None:
        modes = sum(t.modes for t in targets)
        settled = sum(t.modes for t in targets if t.excess <= 1)
        fraction = (
            0.7 + 0.2 * settled / modes
            if modes
            else 0.7 * max(0, 1 - debts.sum() / (14 * len(targets)))
        )
        self._ledger.report("growing the snapshot space", settled, fraction)

    def _choose(self, targets: list[Target], debts: Array) -> list[complex]:
        """For each group, the middle of the neighbourhood where most digits are missing."""
        piece, groups = self._piece, self._space.groups
        if not self._space.size and groups == 1:
            return [piece.point(piece.center + piece.unit * np.e / 200 * (1 + len(self._spoilt)))]
        points = np.array([t.z for t in targets])
        width = piece.radius * (0.3 if piece.flat else 0.6)
        near = np.exp(-(np.abs((points[:, None] - points) / width) ** 2))
        shifts: list[complex] = []
        while len(shifts) < groups:
            weights = near[np.argmax(near @ debts**2 / near.sum(axis=1) ** 0.5)] * debts**2
            # Exactly on an eigenvalue, every solution would be that one eigenvector.
            shift = weights @ points / weights.sum()
            shift += (
                (piece.center - shift + piece.unit / 3)
                * 0.01
                * (1 + len(shifts) + len(self._spoilt))
            )
            shifts.append(piece.point(shift))
            debts = debts * (1 - 0.99 * np.exp(-(np.abs((points - shift) / (2 * width)) ** 2)))
        return shifts

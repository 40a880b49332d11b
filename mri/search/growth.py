"""Greedy growth of the snapshot space, where the residual of its Galerkin surrogate is largest."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la

from mri.errors import SingularError
from mri.parallel import Array
from mri.problems.factor import LU
from mri.rational.loewner import svd
from mri.search.findings import SINGULAR, Hopeless, Unresolved
from mri.search.ledger import Ledger
from mri.search.piece import EPS, Piece
from mri.search.subspace import Request, Subspace
from mri.search.terms import Coefficients

CERTIFICATE = 0.02
"""The bound on ‖v − T(z)ũ(z)‖ for each Gaussian probe v. At an eigenvalue that ũ lacks, with
left eigenvector y, this residual is at least |yᴴv|: so it escapes each probe with a chance of
about this number."""
FLOOR = 16 * EPS
"""The backward error that rounding leaves."""
import os

_BLOCK = int(os.environ.get("BL", 16))
_RENT = float(os.environ.get("RENT", 1))
_CUT = float(os.environ.get("CUT", 1e-2))
_POW = float(os.environ.get("POW", 2))


@dataclass
class Target:
    """A point at which the surrogate must be accurate.

    With `modes` > 0 that many leading directions of the response must have backward errors
    below `tol`; otherwise the probes' residuals must be below `CERTIFICATE`.
    """

    z: complex
    modes: int = 0
    tol: float = 0.0
    excess: float = np.inf
    """The largest residual, as a multiple of what is allowed."""
    error: float = np.inf
    """The largest backward error or residual itself."""
    request: Request = field(init=False)
    sketch: Array = field(init=False)


class Growth:
    """Rank 0's side. One set of factors is live per group, and is used for many solves."""

    def __init__(
        self, space: Subspace, ledger: Ledger, piece: Piece, coefficients: Coefficients
    ) -> None:
        self._space, self._ledger, self._piece, self._coefficients = (
            space,
            ledger,
            piece,
            coefficients,
        )
        self._shifts: list[complex] = []
        self._used = self._worth = 0.0
        self.stalled = False

    def matrix(self, z: complex) -> Array:
        """The projection of T(z)."""
        return np.tensordot(self._coefficients(z), self._space.projected, 1)

    def assess(self, target: Target) -> None:
        """Set the target's residuals, scaled by what is allowed, for the present space."""
        space = self._space
        mix = np.eye(space.loads.shape[1])
        states = np.zeros((0, len(mix)))
        z = target.z
        if space.size:
            step = 1e-12 * self._piece.radius + 8 * EPS * abs(z)
            z, states = self._piece.near(z, step, lambda z: LU(self.matrix(z)).solve(space.loads))
        f = self._coefficients(z)
        norm = np.linalg.norm(space.sizes @ f)
        if target.modes:
            _, sigma, vh = svd(states)
            count = np.sum(sigma[: target.modes] > 1e-8 * sigma[0])
            mix = vh[:count].conj().T / (norm * sigma[:count])
            states = states @ mix
            allowed = np.full(count, max(target.tol, FLOOR))
        else:
            allowed = np.maximum(CERTIFICATE, FLOOR * norm * np.linalg.norm(states, axis=0))
        residuals = space.sketched_probes @ mix - np.tensordot(f, space.images, 1) @ states
        norms = np.linalg.norm(residuals, axis=0)
        target.error, target.excess = norms.max(), (norms / allowed).max()
        target.sketch = residuals / allowed
        target.request = Request(
            np.repeat(f[:, None], len(norms), axis=1), states / allowed, mix / allowed
        )

    def start(self, points: list[complex]) -> bool:
        """Add the exact response at the live shifts. Returns whether their factors are sound."""
        targets = [Target(z) for z in points]
        try:
            self.unmet(targets)
            self._space.expand([target.request for target in targets])
        except SingularError:
            self._shifts = []
        self._used = np.inf
        return bool(self._shifts)

    def persevere(self, targets: list[Target]) -> None:
        """A few steps with the live factors alone, for when the budget allows no others."""
        for _ in range(6):
            if self._shifts and (targets := self.unmet(targets)):
                self.step(targets)

    def satisfy(self, targets: list[Target]) -> None:
        """Grow until every target is met, or growth has `stalled`."""
        best, idle = np.inf, 0
        open_targets: list[Target] = []
        while True:
            open_targets = self.unmet(open_targets) or self.unmet(targets)
            self.stalled = idle >= 12
            if not open_targets or self.stalled:
                return
            if self._space.size == self._space.capacity:
                raise Unresolved(f"too many eigenvalues lie near z = {self._piece.center:.6g}")
            debt = sum(np.log(t.excess) for t in open_targets)
            best, idle = min(best, debt), 0 if debt < 0.95 * best else idle + 1
            if not self._shifts or self._used >= self._worth or idle % 3 == 2:
                self.factorize(self._choose(open_targets))
            settled = sum(t.modes for t in targets if t.excess <= 1)
            modes = sum(t.modes for t in targets)
            self._ledger.report(
                "growing the snapshot space",
                settled,
                0.5 + 0.5 * settled / modes
                if modes
                else 0.5 * (1 - min(1, debt / (12 * len(targets)))),
            )
            self.step(open_targets)
            if os.environ.get("V"):
                print(
                    self._space.size,
                    np.round(self._shifts, 3),
                    len(open_targets),
                    "debt %.0f" % debt,
                    modes,
                    self._worth,
                )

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

        try:
            self._shifts = self._piece.near(points[0], move * self._piece.radius / 20, attempt)[1]
        except SingularError as error:
            if not move:
                raise
            raise Hopeless(f"{SINGULAR}: {error}") from error
        # Like hiring before buying: move on once the solves have cost as much as new factors.
        entries, operations = self._space.work()
        rows = self._space.layout.size
        self._worth = _RENT * min(80, (operations + 500 * entries) / (12 * entries + 1000 * rows))
        self._used = 0

    def step(self, targets: list[Target]) -> None:
        """Add the solutions for the residuals that matter most near each shift."""
        requests = []
        for shift in self._shifts:
            reach = np.array([abs(t.z - shift) for t in targets]) / self._piece.radius + 0.1
            excess = np.array([t.excess for t in targets])
            # Near the shift a solve gains many digits, far from it few.
            weights = np.log(1 + excess) / excess / reach**_POW
            sketch = np.hstack([w * t.sketch for w, t in zip(weights, targets, strict=True)])
            triangle, order = la.qr(sketch, mode="r", pivoting=True)
            pivots = np.abs(triangle.diagonal())
            chosen = order[: min(_BLOCK, max(1, np.sum(pivots > _CUT * pivots[0])))]
            parts = zip(*(t.request for t in targets), strict=True)
            requests.append(Request(*(np.hstack(part)[:, chosen] for part in parts)))
        try:
            added = self._space.expand(requests)
        except SingularError:
            added = 0
        self._used += added / len(requests) + 4 if added else np.inf

    def unmet(self, targets: list[Target]) -> list[Target]:
        for target in targets:
            self.assess(target)
        return [t for t in targets if not t.excess <= 1]

    def _choose(self, targets: list[Target]) -> list[complex]:
        """For each group, the middle of the neighbourhood where most digits are missing."""
        piece = self._piece
        points = np.array([t.z for t in targets])
        debts = np.log([t.excess for t in targets])
        width = piece.radius * (0.25 if piece.flat else 0.6)
        near = np.exp(-(np.abs((points[:, None] - points) / width) ** 2))
        shifts: list[complex] = []
        if not self._space.size and self._space.groups == 1:
            return [piece.point(piece.center + 0.0123 * piece.unit)]
        while len(shifts) < self._space.groups:
            weights = near[np.argmax(near @ debts * debts)] * debts
            # Exactly on an eigenvalue, every solution would be that one eigenvector.
            shift = weights @ points / weights.sum() + 1e-3 * (1 + len(shifts)) * piece.unit
            shifts.append(piece.point(shift))
            debts = debts * (1 - 0.99 * np.exp(-(np.abs((points - shift) / (2 * width)) ** 2)))
        return shifts

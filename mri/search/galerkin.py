"""The Galerkin surrogate of the probes' response on the snapshots, and how good it is."""

from dataclasses import dataclass

import numpy as np

from mri.errors import SingularError
from mri.linalg.factor import LU
from mri.parallel import Array
from mri.rational.loewner import svd
from mri.search.approximation import Model
from mri.search.piece import EPS, Piece
from mri.search.subspace import Subspace
from mri.search.zoom import BLURRED

CERTIFICATE = 1e-3
"""The aim for ‖v − T(z)ũ(z)‖, v being a Gaussian probe. At an eigenvalue that ũ lacks, with unit
left eigenvector y, this residual is at least |yᴴv|, which is rarely so small."""
FLOOR = 16 * EPS
"""The backward error that rounding leaves."""
_STEADY = 3e-3
"""A response is steady if other rounding errors change it by a smaller share than this."""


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
    known: tuple[float, ...] = ()
    """The state of the space that these figures are for."""


class Galerkin:
    """Rank 0's side."""

    def __init__(self, space: Subspace, piece: Piece, model: Model) -> None:
        self._space, self._piece = space, piece
        self.coefficients, self._model_error = model.coefficients, model.error
        self.is_exact = not model.error
        self.floor = FLOOR
        """The least backward error that can be reached, as far as is known."""
        self._shape: tuple[int, ...] = ()
        self._responses: dict[tuple[complex, int], tuple[complex, Array]] = {}
        """Those computed since the loads took that shape."""

    def response(self, z: complex, size: int | None = None) -> tuple[complex, Array]:
        """A point within rounding of z, and the surrogate's coordinates there."""
        step, loads = 1e-12 * self._piece.radius + 8 * EPS * abs(z), self._space.loads[:size]
        if self._space.loads.shape != self._shape:
            self._shape, self._responses = self._space.loads.shape, {}
        if (key := (z, len(loads))) not in self._responses:
            self._responses[key] = self._piece.near(
                z, step, lambda z: LU(self.matrix(z, size)).solve(loads)
            )
        return self._responses[key]

    def matrix(self, z: complex, size: int | None = None) -> Array:
        """The projection of T(z), on the first `size` snapshots or on all."""
        projected = self._space.projected
        flat = self.coefficients(z) @ projected.reshape(len(projected), -1)
        return flat.reshape(projected.shape[1:])[:size, :size]

    def coefficients_at(self, points: list[complex]) -> Array:
        """The f_k, with a row for each point."""
        return np.reshape(
            [self.coefficients(z) for z in points], (len(points), len(self._space.projected))
        )

    def assess(self, target: Target, size: int | None = None) -> None:
        space = self._space
        if target.known == (state := (size or space.size, space.loads.shape[1], self.floor)):
            return
        target.known = state
        z, states = self.response(target.z, size)
        f = self.coefficients(z)
        # Rounding errors grow with the terms, even where their sum is small.
        norm, terms = np.linalg.norm(space.sizes @ f), np.linalg.norm(space.sizes * f)
        images = f @ space.images.reshape(len(f), -1)
        residuals = (
            space.sketched_probes - images.reshape(space.images.shape[1:])[:, :size] @ states
        )
        target.response = float(np.linalg.norm(states))
        target.probed = np.linalg.norm(residuals, axis=0).max()
        target.backward = target.probed / (norm * target.response)
        target.excess = target.probed / CERTIFICATE
        if target.modes:
            _, sigma, vh = svd(states)
            count = np.sum(sigma[: target.modes] > 1e-8 * sigma[0])
            leading = np.linalg.norm(residuals @ vh[:count].conj().T, axis=0)
            leading[1:] -= self.floor * terms * sigma[0]  # The first direction's rounding errors.
            target.backward = np.max(leading / (norm * sigma[:count]))
            # Where the probes are resolved twice over there is no mode to converge, or no longer.
            target.excess = min(
                target.backward / max(target.tol, 1e-300), target.probed / CERTIFICATE**2
            )
        target.excess = min(target.excess, target.backward / (self.floor * max(1, terms / norm)))

    def is_needless(self, pole: complex, gap: float, nodes: list[Target]) -> bool:
        """Whether the probes' residuals at the nodes would be as small without a simple pole.

        Without an eigenvalue with unit left eigenvector y they would be about |yᴴv| or more.
        `gap` is the distance to the next pole.
        """
        piece, space = self._piece, self._space
        step = max(min(1e-5 * piece.radius, gap / 1000), 1e3 * EPS * (abs(pole) + piece.radius))
        a, b = piece.around(pole, max(step, 2 * float(piece.distance(pole))), 2)
        try:
            first, second = (LU(self.matrix(z)).solve(space.loads) for z in (a, b))
        except SingularError:
            return False
        residue = (first - second) * (a - pole) * (b - pole) / (b - a)
        points = [node.z for node in nodes]
        images = np.tensordot(self.coefficients_at(points), space.images @ residue, 1)
        changes = np.linalg.norm(images, axis=(1, 2)) / np.abs(np.array(points) - pole)
        return bool(changes.max() < CERTIFICATE / 10)

    def least_error(self, z: complex, error: float, state: Array) -> float:
        """The backward error that an error in z alone gives the vector with these coordinates."""
        f, step = self.coefficients(z), max(8 * EPS * abs(z), error)
        changes = (self.coefficients(x) - f for x in self._piece.around(z, step + 1e-300, 2))
        images = self._space.images @ (state / np.linalg.norm(state))
        return max(np.linalg.norm(c @ images) for c in changes) / np.linalg.norm(
            self._space.sizes @ f
        )

    def relative_rounding(self, target: Target) -> float:
        """About the relative error that rounding in the projection gives an assessed response.

        It is random, so the products of long vectors see only a small part of it.
        """
        space = self._space
        terms = np.linalg.norm(space.sizes * self.coefficients(target.z))
        inverse = target.response / np.sqrt(space.loads.shape[1])
        return float(EPS / 2 * terms * inverse / np.sqrt(space.layout.size))

    def blur(self, z: complex) -> float:
        """The probes' residual at z."""
        self.assess(target := Target(z))
        self.confirm([target])
        return target.probed

    def confirm(self, targets: list[Target]) -> None:
        """Measure the probes' residuals on T itself wherever its approximation could hide one."""
        for target in targets:
            if 10 * self._model_error * target.response > CERTIFICATE:
                squares = self._space.misfit(*self.response(target.z))[0].diagonal()
                target.probed = np.sqrt(squares.real.max())

    def doubt(self, guard: Target) -> float:
        """The probes' residual beside a pole, or infinity if rounding blurs where that pole is.

        A stiff T magnifies the rounding errors of that pole's own mode, which hardly move it. So
        if the response is steady, the residual is that of the mixes of probes that lack the mode.
        """
        if guard.probed <= BLURRED:
            return guard.probed
        z, states = self.response(guard.z)
        gramian, loads = self._space.misfit(z, states)
        if not np.linalg.norm(LU(self.matrix(z)).solve(loads)) < _STEADY * guard.response:
            return np.inf
        others = svd(states)[2][1:]
        return float(np.sqrt(np.abs(others @ gramian @ others.conj().T).max(initial=0)))

    def unmet(self, targets: list[Target]) -> list[Target]:
        """Assess the targets, and give those that need more snapshots."""
        self._space.project()
        for target in targets if self._space.size else []:
            self.assess(target)
        return [t for t in targets if not t.excess <= 1]

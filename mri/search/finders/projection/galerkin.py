"""The Galerkin surrogate of the probes' response on the snapshots, and how good it is."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mri.linalg.factor import LU
from mri.parallel import Array
from mri.rational.loewner import svd
from mri.search.check.probes import CERTIFICATE, USELESS, is_negligible
from mri.search.check.residuals import Proposal
from mri.search.check.spectrum import Spectrum
from mri.search.finders.projection.subspace import Subspace
from mri.search.model.small import ROUNDING, SmallModel
from mri.search.model.terms import Model
from mri.search.piece import EPS, Piece
from mri.surrogate import Patch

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
        self.model, functions = model, model.functions
        self.coefficients = lru_cache(4096)(lambda z: functions(z))
        self.floor = FLOOR
        """The least backward error that can be reached, as far as is known."""
        self._loads = np.zeros(0)
        self._responses: dict[complex, tuple[complex, Array]] = {}
        """Those computed with these loads."""

    def response(self, z: complex) -> tuple[complex, Array]:
        """A point within rounding of z, and the surrogate's coordinates there."""
        step, loads = 1e-12 * self._piece.radius + 8 * EPS * abs(z), self._space.loads
        if loads is not self._loads:
            self._loads, self._responses = loads, {}
        if z not in self._responses:
            self._responses[z] = self._piece.near(
                z, step, lambda z: LU(self.matrix(z)).solve(loads)
            )
        return self._responses[z]

    def matrix(self, z: complex) -> Array:
        """The projection of T(z)."""
        projected = self._space.projected
        flat = self.coefficients(z) @ projected.reshape(len(projected), -1)
        return flat.reshape(projected.shape[1:])

    def small_model(self) -> SmallModel:
        """The projection. Long vectors see only a share of T's errors, as those are random."""
        functions, error, rows = self.model.functions, self.model.error, self._space.layout.size
        sizes = np.linalg.norm(self._space.sizes, axis=0)

        def errors(z: Array) -> Array:
            rounding = ROUNDING * np.linalg.norm(functions(z) * sizes, axis=1)
            return np.hypot(rounding, error(z) / np.sqrt(rows)) / np.sqrt(rows)

        projected = self._space.projected
        return SmallModel(functions, projected, errors, np.ones(projected.shape[1:]))

    def sizes(self, z: complex) -> tuple[float, float]:
        """The size of T's rows, and that of its terms'; rounding errors grow with the second."""
        sizes, f = self._space.sizes, self.coefficients(z)
        return float(np.linalg.norm(sizes @ f)), float(np.linalg.norm(sizes * f))

    def claims(self, proposal: Proposal) -> tuple[float, float]:
        """By the sketch: a Ritz pair's backward error, and the first-order bound on its error."""
        value, _, _, states, amplitudes = proposal
        images = np.tensordot(self.coefficients(value), self._space.images @ states, 1)
        backward = float(np.linalg.norm(images) / np.linalg.norm(states)) / (
            self.sizes(value)[0] + 1e-300
        )
        return float(backward), float(
            np.linalg.norm(images @ amplitudes) / np.sqrt(amplitudes.shape[1])
        )

    def is_spurious(self, proposal: Proposal, points: Array) -> bool:
        """Whether the probes' residuals at the points would be as small without a Ritz pair."""
        images = self._space.images @ (proposal.states @ proposal.amplitudes)
        return is_negligible(
            proposal.value, points, np.tensordot(self.model.functions(points), images, 1)
        )

    def compressed(self, patch: Patch, spectrum: Spectrum, points: Array) -> Patch:
        """On few vectors, as each will become a long one: eigenvectors, and responses."""
        responses = [self.response(z)[1][:, :1] for z in points.tolist()]
        columns = np.hstack([*responses, *(cluster.right for cluster in spectrum.clusters)])
        columns = np.hstack([columns.real, columns.imag]) if self._space.real else columns
        return patch.within(columns, 1e-7)

    def residuals(self, z: complex, states: Array) -> Array:
        """The sketch of the probes' residuals, if these are the coordinates of the response."""
        space, f = self._space, self.coefficients(z)
        images = (f @ space.images.reshape(len(f), -1)).reshape(space.images.shape[1:])
        return space.sketched_probes - images @ states

    def change(self, a: complex, b: complex) -> float:
        """About ‖T(a) − T(b)‖ / ‖T(a)‖."""
        difference = self._space.sizes @ (self.coefficients(a) - self.coefficients(b))
        return float(np.linalg.norm(difference)) / (self.sizes(a)[0] + 1e-300)

    def assess(self, target: Target) -> None:
        space = self._space
        if target.known == (state := (space.size, space.loads.shape[1], self.floor)):
            return
        target.known = state
        z, states = self.response(target.z)
        (norm, terms), residuals = self.sizes(z), self.residuals(z, states)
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

    def confirm(self, targets: list[Target]) -> None:
        """Measure the probes' residuals on T itself wherever its approximation could hide one."""
        for target in targets:
            if 10 * self.model.error(np.array([target.z]))[0] * target.response > CERTIFICATE:
                squares = self._space.misfit(*self.response(target.z))[0].diagonal()
                target.probed = np.sqrt(squares.real.max())

    def doubt(self, guard: Target) -> float:
        """The probes' residual beside a pole, or infinity if rounding blurs where that pole is.

        A stiff T magnifies the rounding errors of that pole's own mode, which hardly move it. So
        if the response is steady, the residual is that of the mixes of probes that lack the mode.
        """
        if guard.probed <= USELESS / 10:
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

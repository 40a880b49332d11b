"""T(z)⁻¹ for problems that are sampled directly: small matrices, and bare solvers.

Both give the response in a gauge in which it is near the identity at an anchor point. So no
eigenvalue has a tiny residue merely because T is badly scaled. All is collective.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from mri.errors import NotFiniteError, SingularError
from mri.linalg.factor import LU
from mri.linalg.layout import Layout
from mri.linalg.rows import Rows, dense, multiply
from mri.linalg.scaling import Scales, condition
from mri.parallel import SERIAL, Array, on_root
from mri.problems.callback import Solver
from mri.problems.protocol import MatrixProblem
from mri.rational.loewner import svd
from mri.search.piece import EPS


class Resolvent(Protocol):
    layout: Layout
    probe_scale: Array
    """The natural size of each row of a right-hand side."""

    def rescale(self, points: list[complex]) -> bool:
        """Take scales from T at these points if the overall ones do not suit it, and say so."""

    def solve(self, z: complex, rhs: Array, near_pole: bool = False) -> Array:
        """T(z)⁻¹ rhs. `near_pole` says that z is an eigenvalue, to rounding error."""

    def anchor(self, z: complex, response: Array) -> None:
        """Fix the gauge, given the response to the probes at z."""

    def gauged(self, block: Array) -> Array:
        """The block in the gauge."""

    def defects(self, z: complex, vectors: Array, rhs: Array) -> tuple[Array, Array]:
        """‖T(z) w‖ for the columns w = T(z)⁻¹ rhs, as it is and in the gauge less rounding."""


class SmallMatrix:
    """A matrix small enough for every rank to hold, with the scales that `condition` gives."""

    def __init__(
        self, problem: MatrixProblem, samples: Sequence[Rows], notes: dict[str, Any]
    ) -> None:
        self._problem, self.layout, self._notes = problem, problem.layout, notes
        whole = self.layout.whole
        self._serial = Layout.of(
            SERIAL, self.layout.size, whole(self.layout.ids), whole(self.layout.free)
        )
        self._at: complex | None = None
        self._overall = self._scales(samples)
        self._use(self._overall)

    def rescale(self, points: list[complex]) -> bool:
        scales = self._overall
        if points and self._notes.get("conditioned", True):
            with suppress(SingularError):
                local = self._scales([self._problem.rows(z) for z in points])
                scales = scales.or_better(self._serial, local)
        self._use(scales)
        return scales is not self._overall

    def solve(self, z: complex, rhs: Array, near_pole: bool = False) -> Array:
        matrix = self._matrix(z)
        if near_pole:
            # An exact Jordan block would drown the other eigenvectors, or not factorize at all.
            matrix = matrix + self._noise * (self._typical + matrix)
        block = self._left * self.layout.whole(rhs)

        def solve() -> Array:
            solution = self._right * LU(matrix).solve(block)
            if not np.isfinite(solution).all():
                raise SingularError("the matrix is singular")
            return solution

        return on_root(self.layout.comm, solve)[self.layout.owned]

    def anchor(self, z: complex, response: Array) -> None:
        self._gauge = self._matrix(z)
        self._typical = np.abs(self._gauge).mean()

    def gauged(self, block: Array) -> Array:
        return self._apply(self._gauge, block)

    def defects(self, z: complex, vectors: Array, rhs: Array) -> tuple[Array, Array]:
        image = self._apply(self._matrix(z), vectors)
        size = np.linalg.norm(self._gauge) / np.sqrt(self.layout.size)
        rounding = 100 * EPS * size * self.layout.norms(vectors / self._right[self.layout.owned])
        return self.layout.norms(self.probe_scale[:, None] * image), self.layout.norms(
            image
        ) - rounding

    def swing(self, z: complex, response: Array) -> float:
        """The size of T(z) relative to T at the anchor, given the response there."""
        here, there = (
            np.linalg.norm(self.layout.norms(self._apply(matrix, response)))
            for matrix in (self._matrix(z), self._gauge)
        )
        return float(here / there)

    def misfit(self, z: complex, response: Array, rhs: Array) -> float:
        """About the relative error of solves with Gaussian probes, T's own rounding included."""
        rhs, matrix = rhs / self.probe_scale[:, None], self._matrix(z)
        rounding = EPS / 4 * self._apply(np.abs(matrix), np.abs(response))
        residual, least = (
            np.linalg.norm(self.layout.norms(block))
            for block in (self._apply(matrix, response) - rhs, rounding)
        )
        return float(max(residual, least) / np.sqrt(rhs.shape[1]))

    @cached_property
    def _noise(self) -> Array:
        free = self._serial.free
        return EPS * np.random.default_rng(0).standard_normal(2 * free.shape) * np.outer(free, free)

    def _apply(self, matrix: Array, block: Array) -> Array:
        return multiply(matrix[self.layout.owned], self.layout.whole(block) / self._right)

    def _matrix(self, z: complex) -> Array:
        if z != self._at:
            matrix = self._dense(self._problem.rows(z))
            self._at, self._latest = z, matrix * (self._left * self._right.T)
        return self._latest

    def _scales(self, samples: Sequence[Rows]) -> Scales:
        matrices = [sp.csr_array(self._dense(sample)) for sample in samples]
        return on_root(self.layout.comm, lambda: condition(self._serial, matrices, self._notes))

    def _use(self, scales: Scales) -> None:
        self.probe_scale = 1 / scales.left[self.layout.owned]
        self._left, self._right = scales.left[:, None], scales.right[:, None]
        self._at = None

    def _dense(self, rows: Rows) -> Array:
        return self.layout.whole(dense(rows))


class BareSolver:
    """A solver callback. Its gauge evens out the rows and the leading directions at the anchor."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self.layout = solver, solver.layout
        self.probe_scale = np.ones(self.layout.local)

    def rescale(self, points: list[complex]) -> bool:
        return False

    def solve(self, z: complex, rhs: Array, near_pole: bool = False) -> Array:
        try:
            return self._solver.solve(z, rhs)
        except NotFiniteError as error:
            if near_pole:
                raise SingularError(str(error)) from error
            raise

    def anchor(self, z: complex, response: Array) -> None:
        size = np.sqrt(np.mean(np.abs(response) ** 2, axis=1, keepdims=True))
        self._size = np.where(size > 0, size, 1.0)
        basis, triangle = self.layout.qr(response / self._size)
        turn, sigma, _ = on_root(self.layout.comm, lambda: svd(triangle))
        sigma = sigma[: self.layout.dimension]
        least = max(sigma[-1], 1e-10 * sigma[0], 1e-300)
        self._leading, self._damping = (
            basis @ turn[:, : len(sigma)],
            1 - least / np.maximum(sigma, least),
        )
        self._size *= least / np.sqrt(self.layout.size)

    def gauged(self, block: Array) -> Array:
        scaled = block / self._size
        return scaled - self._leading @ (
            self._damping[:, None] * self.layout.inner(self._leading, scaled)
        )

    def defects(self, z: complex, vectors: Array, rhs: Array) -> tuple[Array, Array]:
        norms = self.layout.norms(rhs)
        return norms, norms / np.sqrt(self.layout.size)

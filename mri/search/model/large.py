"""A large T itself: products and solves with long vectors that stay spread over the ranks."""

import numpy as np
import scipy.sparse as sp

from mri.errors import NotFiniteError, SingularError
from mri.linalg.factor import Factor
from mri.linalg.scaling import Scales, extremes
from mri.parallel import Array, on_root, total
from mri.problems.protocol import Problem
from mri.rational.loewner import svd
from mri.search.ledger import Ledger
from mri.search.model.terms import Images, Terms

_ROW_WISE = 1e-5
"""Empirical: two steps of inverse iteration leave a null vector a smaller row-wise residual."""


class Large:
    """Multiplies and solves with diag(left) T diag(right). `terms` is None for a `Solver`.

    All methods are collective, and the owner must call `close`.
    """

    def __init__(self, problem: Problem, terms: Terms | None, ledger: Ledger, seed: int) -> None:
        self._problem, self.terms, self._ledger, self._seed = problem, terms, ledger, seed
        self.layout = problem.layout
        self.applies = terms is not None or problem.applies
        self.symmetric = terms.symmetric if terms else False
        self.hermitian = terms.hermitian if terms else False
        self._factor = Factor(self.layout)
        self._factored: complex | None = None
        self._row_size = 0.0

    @property
    def scales(self) -> Scales:
        return self.terms.scales if self.terms else Scales(*np.ones((2, self.layout.local)))

    def close(self) -> None:
        self._factor.close()
        self._factored = None

    def solve(self, z: complex, rhs: Array) -> Array:
        """Return T(z)⁻¹ rhs. Raises `SingularError` on an eigenvalue."""
        if z != self._factored:
            self._ledger.spend([z])
        self._ledger.solves += rhs.shape[1]
        if self.terms is None:
            return self._problem.solve(z, rhs)
        if z != self._factored:
            self._factored = None
            rows = self.terms.balanced(sp.csr_array(self._problem.rows(z)))
            self._factor.factorize(rows, self.symmetric)
        solution = self._factor.solve(rhs)
        self._factored = z
        return solution

    def solve_near_eigenvalue(self, z: complex, rhs: Array) -> Array:
        try:
            return self.solve(z, rhs)
        except NotFiniteError as error:  # There it is the solver that overflows, and not T.
            raise SingularError(str(error)) from error

    def images(self, points: list[complex], block: Array) -> Images:
        """Multiply each column by T at the point of the same index."""
        if self.terms is not None:
            return self.terms.images(points, block, self._ledger.pause)
        values = [self._problem.apply(z, block[:, [j]]) for j, z in enumerate(points)]
        rows = np.full(block.shape, self._row_size**2)
        return Images(np.hstack(values), rows * np.abs(block) ** 2, rows)

    def sample_size(self, z: complex) -> None:
        """Learn the size and the symmetries of a T that shows only its products."""
        if self.terms is not None:
            return
        probes = self.layout.gaussian(0, 4, range(2))
        images = self._times(z, probes)
        (_, upper), (lower, _) = self.layout.inner(probes, images)
        size = self.layout.norms(images).mean()
        symmetric = abs(lower - upper) < 1e-13 * size
        hermitian = not z.imag and abs(lower - upper.conjugate()) < 1e-13 * size
        self.symmetric, self.hermitian = self.layout.comm.bcast((symmetric, hermitian))
        self._row_size = float(size / np.sqrt(self.layout.dimension))

    def row_changes(self, z: complex, near: complex) -> tuple[float, float]:
        """Return the least relative change of a row between two points, and the harmonic rms.

        Rows that do not change at all are left out.
        """
        layout, probes = self.layout, self.layout.gaussian(0, 8, range(3))
        first, second = self._times(z, probes), self._times(near, probes)
        sizes, changes = (np.linalg.norm(a, axis=1) for a in (second, second - first))
        ratios = sizes[changes > 0] / changes[changes > 0]
        squares, count = total(layout.comm, np.array([ratios @ ratios, len(ratios)]))
        least = 1 / (extremes(layout, ratios)[1] + 1e-300)
        return least, float(np.sqrt(count / (squares + 1e-300)))

    def nullity(self, z: complex, near: complex, width: int) -> int:
        """Count the null vectors of T(z) among `width` vectors from inverse iteration at `near`.

        They are if T(z) is a hundred times smaller on them than T(`near`), and nearly annihilates
        them row by row. In a huge region the first holds for distinct eigenvalues too.
        """
        layout, solve = self.layout, self.solve_near_eigenvalue
        block = layout.qr(solve(near, layout.gaussian(self._seed, 12, range(width))))[0]
        block = layout.qr(block - solve(near, self._times(z, block)))[0]
        images, _, squares = self.images([z] * width, block)
        changes = self._times(near, block) - images
        # A row that vanishes at z is still as uncertain as z is.
        sizes = np.sqrt(squares[:, 0]) + abs(z / (near - z)) * np.linalg.norm(changes, axis=1)
        relative = images / np.where(sizes > 0, sizes, np.inf)[:, None]
        limits = np.median(layout.norms(changes)) / 100, _ROW_WISE
        counts = [
            np.sum(np.linalg.svd(layout.qr(residuals)[1], compute_uv=False) < limit)
            for residuals, limit in zip((images, relative), limits, strict=True)
        ]
        return layout.comm.bcast(int(min(counts)))

    def focus(self, z: complex, width: int) -> None:
        """Prepare `compressed`, for the `width` directions in which T(z)⁻¹ is largest."""
        probes = self.layout.gaussian(self._seed, 9, range(width + 2))
        basis, triangle = self.layout.qr(self.solve_near_eigenvalue(z, probes))
        u, _, vh = on_root(self.layout.comm, lambda: svd(triangle))
        self._views, self.focused = basis @ u[:, :width], probes @ vh[:width].conj().T
        self._compressions: dict[complex, Array] = {}

    def compressed(self, z: complex) -> Array:
        """Return LᴴT(z)⁻¹R, a small matrix with the poles of T⁻¹ near the focus; R is `focused`."""
        if z not in self._compressions:
            self._ledger.pause()
            response = self.solve_near_eigenvalue(z, self.focused)
            self._compressions[z] = self.layout.inner(self._views, response)
        return self._compressions[z]

    def _times(self, z: complex, block: Array) -> Array:
        return self.images([z] * block.shape[1], block).values

"""A large T as the checker sees it: products and solves with long vectors that stay spread."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import NotFiniteError, SingularError
from mri.linalg.basis import orthonormalizer
from mri.linalg.factor import Factor
from mri.linalg.scaling import Scales, extremes
from mri.parallel import Array, on_root, total
from mri.rational.loewner import svd
from mri.search.findings import Eigenvalue
from mri.search.ledger import Ledger
from mri.search.model.terms import Terms

_RUN = 12
"""So many long vectors at a time stay in the cache."""


class Measured(NamedTuple):
    """Of the unit columns X of one eigenvalue, with R = T(λ)X, in the balanced T."""

    key: int
    unmix: Array
    """The columns as they were given are X @ unmix."""
    residual: float
    concentration: float
    """√Σ|x_i|⁴: 1 if a column has one entry, and 1/√n if it is spread evenly."""
    loads: Array | None
    """If T's symmetry gives the left eigenvectors Y, YᴴV for the probes V."""
    quotient: Array
    """Then YᴴR."""


class Large:
    """Works on diag(left) T diag(right), and keeps eigenvectors by key. All is collective.

    `terms` is None for a `Solver`. The owner must call `close`.
    """

    def __init__(self, problem: Any, terms: Terms | None, ledger: Ledger, seed: int) -> None:
        self._problem, self._terms, self._ledger, self._seed = problem, terms, ledger, seed
        self.layout, self.applies = problem.layout, terms is not None or problem.applies
        self.polynomial = problem.degree is not None
        self._factor = Factor(self.layout)
        self._factored: complex | None = None
        self._symmetries = terms and (terms.symmetric, terms.hermitian)
        self._kept: list[tuple[Array, Array]] = []

    @property
    def scales(self) -> Scales:
        terms = self._terms
        return (
            Scales(*np.ones((2, self.layout.local)))
            if terms is None
            else Scales(terms.left, terms.right)
        )

    def close(self) -> None:
        self._factor.close()
        self._factored = None

    def solve(self, z: complex, rhs: Array) -> Array:
        """T(z)⁻¹ rhs. Raises `SingularError` on an eigenvalue."""
        if z != self._factored:
            self._ledger.spend([z])
        self._ledger.solves += rhs.shape[1]
        if self._terms is None:
            return self._problem.solve(z, rhs)
        if z != self._factored:
            self._factored = None
            rows = self._terms.balanced(sp.csr_array(self._problem.rows(z)))
            self._factor.factorize(rows, self._terms.symmetric)
        solution = self._factor.solve(rhs)
        self._factored = z
        return solution

    def size(self, z: complex) -> float:
        """The norm of T(z) x for a random unit x. Without symmetries, this looks for them too."""
        probes = self.layout.gaussian(0, 4, range(2))
        images = self._images([z, z], probes)
        (_, upper), (lower, _) = self.layout.inner(probes, images)
        size = self.layout.norms(images).mean()
        if self._symmetries is None:
            mirrors = upper, upper.conjugate() if not np.iscomplex(z) else np.inf
            self._symmetries = self.layout.comm.bcast(
                [abs(lower - m) < 1e-13 * size for m in mirrors]
            )
        return float(size / np.sqrt(self.layout.dimension))

    def measure(
        self, points: list[complex], widths: list[int], block: Array, probes: Array
    ) -> list[Measured]:
        """Apply T at each point to the next `widths[i]` columns of this rank's block."""
        cuts = np.cumsum([0, *widths])
        runs = [list(run) for _, run in groupby(range(len(widths)), lambda i: cuts[i] // _RUN)]
        return [
            one
            for first, last in ((run[0], run[-1] + 1) for run in runs)
            for one in self._measure(
                points[first:last], widths[first:last], block[:, cuts[first] : cuts[last]], probes
            )
        ]

    def _measure(
        self, points: list[complex], widths: list[int], block: Array, probes: Array
    ) -> list[Measured]:
        layout, right = self.layout, self.scales.right[:, None]
        cuts = np.cumsum([0, *widths])
        parts = [slice(*ends) for ends in pairwise(cuts)]
        norms = layout.norms(block)
        block, unmixes = block / norms, [np.diag(norms[part]) for part in parts]
        for i, part in enumerate(parts):
            if widths[i] > 1:
                mix = self._orthonormalizer(right * block[:, part] @ unmixes[i])
                columns = block[:, part] @ unmixes[i] @ mix
                scales = layout.norms(columns)
                block[:, part], unmixes[i] = columns / scales, np.linalg.inv(mix / scales)
        images = self._images(np.repeat(np.array(points, object), widths).tolist(), block)
        images = np.asfortranarray(images)
        residuals = layout.norms(images)
        fourth = np.sqrt(
            total(layout.comm, np.array([np.sum(np.abs(x * x) ** 2) for x in block.T]))
        )
        measured = []
        for z, part, unmix in zip(points, parts, unmixes, strict=True):
            key, left = self._keep(block[:, part], images[:, part]), self._left(z, block[:, part])
            loads = None if left is None else layout.inner(left, probes)
            quotient = unmix if left is None else layout.inner(left, images[:, part])
            measured.append(
                Measured(key, unmix, residuals[part].max(), fourth[part].max(), loads, quotient)
            )
        return measured

    def row_changes(self, z: complex, near: complex) -> tuple[float, float]:
        """The least share by which a row of T changes between two points, and the harmonic rms.

        Rows that do not change at all are left out.
        """
        layout, probes = self.layout, self.layout.gaussian(0, 8, range(3))
        first, second = (self._images([point] * 3, probes) for point in (z, near))
        sizes, changes = (np.linalg.norm(a, axis=1) for a in (second, second - first))
        ratios = sizes[changes > 0] / changes[changes > 0]
        squares, count = total(layout.comm, np.array([ratios @ ratios, len(ratios)]))
        return 1 / (extremes(layout, ratios)[1] + 1e-300), float(
            np.sqrt(count / (squares + 1e-300))
        )

    def nullity(self, z: complex, near: complex, width: int) -> int:
        """How many of `width` vectors, after inverse iteration `near` z, are null vectors at z.

        They are if T(z) is a hundred times smaller on them than T(`near`).
        """
        layout = self.layout
        block = layout.qr(self._near(near, layout.gaussian(self._seed, 12, range(width))))[0]
        block = layout.qr(block - self._near(near, self._images([z] * width, block)))[0]
        images = self._images([z] * width, block)
        change = np.median(layout.norms(self._images([near] * width, block) - images))
        sigma = np.linalg.svd(layout.qr(images)[1], compute_uv=False)
        return layout.comm.bcast(int(np.sum(sigma < change / 100)))

    def focus(self, z: complex, width: int) -> None:
        """Prepare `compressed`, for the `width` directions in which T(z)⁻¹ is largest."""
        probes = self.layout.gaussian(self._seed, 9, range(width + 2))
        basis, triangle = self.layout.qr(self._near(z, probes))
        u, _, vh = on_root(self.layout.comm, lambda: svd(triangle))
        self._views, self._probes = basis @ u[:, :width], probes @ vh[:width].conj().T
        self._responses: dict[complex, Array] = {}

    def compressed(self, z: complex) -> Array:
        """LᴴT(z)⁻¹R, a small matrix with the poles that T⁻¹ has near the focus."""
        if z not in self._responses:
            self._ledger.pause()
            self._responses[z] = self._near(z, self._probes)
        return self.layout.inner(self._views, self._responses[z])

    def keep_responses(self, z: complex, mix: Array) -> int:
        """Keep T(z)⁻¹R·mix as eigenvectors, where z is a point of `compressed`."""
        vectors = self._responses[z] @ mix
        mix = mix @ self._orthonormalizer(self.scales.right[:, None] * vectors)
        return self._keep(self._responses[z] @ mix, self._probes @ mix)

    def invert(self, z: complex, vector: Array, rhs: Array) -> tuple[int, complex, float]:
        """Keep w = T(z)⁻¹ rhs. Also gives w over `vector`, and their angle's cosine."""
        solution = self._near(z, rhs)
        product = self.layout.inner(vector, solution).item()
        sizes = self.layout.norms(np.hstack([vector, solution]))
        return self._keep(solution, rhs), product / sizes[0] ** 2, abs(product) / sizes.prod()

    def take(self, keys: Sequence[int], eigenvalues: Sequence[Eigenvalue]) -> tuple[Array, Array]:
        """A column and a residual for each copy of each eigenvalue. Forgets all keys."""
        kept, self._kept = [self._kept[key] for key in keys], []
        copies = [
            np.arange(e.multiplicity) % len(r) for (_, r), e in zip(kept, eigenvalues, strict=True)
        ]
        rows = [x.T[j] for (x, _), chosen in zip(kept, copies, strict=True) for j in chosen]
        residuals = [r[chosen] for (_, r), chosen in zip(kept, copies, strict=True)]
        return np.reshape(rows, (len(rows), self.layout.local)).T, np.concatenate([[], *residuals])

    def _near(self, z: complex, rhs: Array) -> Array:
        try:
            return self.solve(z, rhs)
        except NotFiniteError as error:  # So near an eigenvalue, that is a solver's overflow.
            raise SingularError(str(error)) from error

    def _left(self, z: complex, block: Array) -> Array | None:
        symmetric, hermitian = self._symmetries or (False, False)
        if symmetric:
            return block.conj()
        return block if hermitian and abs(z.imag) <= 1e-12 * abs(z) else None

    def _images(self, points: list[complex], block: Array) -> Array:
        if self._terms is not None:
            return self._terms.images(points, block, self._ledger.pause)
        return np.hstack([self._problem.apply(z, block[:, [j]]) for j, z in enumerate(points)])

    def _orthonormalizer(self, block: Array) -> Array:
        gramian = self.layout.inner(block, block)
        return on_root(self.layout.comm, lambda: orthonormalizer(gramian))

    def _keep(self, block: Array, images: Array) -> int:
        left, right = self.scales
        vectors = right[:, None] * block
        norms = self.layout.norms(vectors)
        vectors /= norms
        self._kept.append((vectors, self.layout.norms(images / left[:, None]) / norms))
        return len(self._kept) - 1

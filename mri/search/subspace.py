"""The span of the snapshots, and the projection of T on it."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from mri.parallel import Array, total
from mri.problems.groups import Groups
from mri.problems.rows import RowMatrix, multiply
from mri.search.basis import Basis, Sketch
from mri.search.findings import Findings
from mri.search.krylov import Request
from mri.search.ledger import Ledger, Work
from mri.search.terms import Terms

_CAPACITY = 600
"""The most snapshots held at once, however many probes there are."""


class Subspace:
    """The trial basis Q, a test basis W and the probes V. All methods are collective.

    Rank 0 steers by small arrays, which `project` brings up to date: `projected[k]` = Wᴴ A_k Q,
    `loads` = Wᴴ V and, with a sketch S, `images[k]` = S A_k Q and `sketched_probes` = S V.
    What rank 0 keeps in `state` is saved with Q.
    """

    def __init__(self, terms: Terms, groups: Groups, ledger: Ledger, seed: int, real: bool) -> None:
        self._terms, self._groups, self._ledger, self._seed = terms, groups, ledger, seed
        self.layout = layout = terms.layout
        self.groups = groups.count
        self._room = min(_CAPACITY, layout.dimension)
        self._embedding = Sketch(layout, 3 * _CAPACITY, seed, 5, nonzeros=3)
        self._sketch = Sketch(layout, 96, seed, 3, nonzeros=1)
        self.real = real
        self._probes = self._gaussian(1)
        self.rhs = self._probes[:, 0] / terms.left

    @property
    def size(self) -> int:
        return self._trial.size

    @property
    def capacity(self) -> int:
        """A piece that needs more snapshots than this is split."""
        return min(self._room, 240 + 20 * self._probes.shape[1] * self.groups)

    def begin(self, anchor: Array) -> None:
        """Start on a piece, from what a checkpoint holds of it.

        Unless T is symmetric, W spans T Q at the point with the coefficients `anchor`: then
        the projection does not depend on how T's equations are ordered or combined.
        """
        terms, count = self._terms, len(anchor)
        subsets = [part.rows for part in terms.parts]
        self._trial = self._test = Basis(self.layout, self._room, self._embedding, subsets)
        self._anchor = None
        if not (terms.symmetric or terms.hermitian):
            self._anchor = RowMatrix(self.layout, terms.assemble(anchor))
            self._test = Basis(self.layout, self._room, self._embedding, subsets)
        self.projected = np.zeros((count, 0, 0))
        self.images = np.zeros((count, self._sketch.size, 0))
        self._sketches = [self._sketch.matrix[:, rows] for rows in subsets]
        unit = self._probes[:, :1] / np.sqrt(self.layout.dimension)
        images = [
            s @ p
            for s, part in zip(self._sketches, terms.parts, strict=True)
            for p in part.products(unit[part.rows])
        ]
        self.sizes = total(self.layout.comm, np.hstack(images))
        self._typical = np.linalg.norm(self.sizes @ anchor)
        self.state: dict[str, Array] = {}
        if (work := self._ledger.earlier_work()) is not None:
            self.state = work[0]
            self._trial.append(work[1]["basis"] / terms.right[:, None])

    def probe(self, count: int) -> None:
        """Have this many probes."""
        self._probes = self._gaussian(count)
        self.sketched_probes = self._sketch(self._probes)
        self.loads = total(self.layout.comm, self._test.products(self._probes))

    def factorize(self, points: list[complex], coefficients: list[Array]) -> None:
        """Have the first groups factorize, one at each point."""
        self._ledger.spend(points)
        matrices = [self._terms.assemble(f) for f in coefficients]
        idle = [None] * (self.groups - len(points))
        self._groups.factorize([*matrices, *idle], self._terms.symmetric)

    def inertia(self, active: int) -> list[int | None]:
        return self._groups.inertia(active)

    def work(self) -> tuple[float, float]:
        return self._groups.work()

    def expand(self, requests: list[Request]) -> list[Array]:
        """Solve each group's request with its factors. Returns the solutions' coordinates."""
        self._ledger.offer(self._work)
        sides = self._apply(np.concatenate([request.states for request in requests], axis=2))
        cuts = np.cumsum([request.states.shape[2] for request in requests])[:-1]
        blocks = [
            np.hstack([block, self._probes[:, request.probes]]) if request.probes else block
            for block, request in zip(np.split(sides, cuts, axis=1), requests, strict=True)
        ]
        widths = np.cumsum([block.shape[1] for block in blocks])
        self._ledger.solves += int(widths[-1])
        solutions = self._groups.solve([*blocks, *[None] * (self.groups - len(blocks))])
        return np.split(self._trial.extend(solutions), widths[:-1], axis=1)

    def truncate(self, size: int) -> None:
        """Drop the snapshots after the first `size`, none of which may be projected yet."""
        self._trial.size = size

    def project(self) -> None:
        """Give the small arrays the rows and columns of the new snapshots."""
        terms, comm, old = self._terms, self.layout.comm, self.projected.shape[1]
        if old == self.size:
            return
        if self._anchor is not None:
            self._test.extend(self._anchor @ self._trial.vectors()[:, old:])
        columns, images = [], []
        rows: list[Array] = []
        for i, part in enumerate(terms.parts):
            products = part.products(self._trial.vectors(i)[:, old:])
            columns += [self._test.products(product, i) for product in products]
            images += [multiply(self._sketches[i], product) for product in products]
            for matrix, self_adjoint in zip(part.matrices, part.self_adjoint, strict=True):
                if self._anchor is None and self_adjoint:
                    rows.append(columns[len(rows)])
                else:
                    rows.append(
                        self._trial.products(matrix.adjoint(self._test.vectors(i)[:, old:]), i)
                    )
        summed = total(comm, np.concatenate([columns, rows, images], axis=1))
        right, below, image = np.split(summed, [self.size, 2 * self.size], axis=1)
        upper = np.concatenate([self.projected, below[:, :old].conj().transpose(0, 2, 1)], axis=1)
        self.projected = np.concatenate([upper, right], axis=2)
        self.images = np.concatenate([self.images, image], axis=2)
        loads = self.layout.inner(self._test.vectors()[:, old:], self._probes)
        self.loads = np.vstack([self.loads[:old], loads])

    def gramian(self, states: Array) -> Array:
        """The inner products of the vectors with these coordinates, as users will see them."""
        vectors = self._terms.right[:, None] * self._trial.combine(states)
        return self.layout.inner(vectors, vectors)

    def check(
        self, points: list[complex], coefficients: Array, states: Array
    ) -> tuple[Array, Array]:
        """For the vectors Q·states and T itself: the residuals, and the backward errors."""
        terms, norms, vectors = self._terms, self.layout.norms, self._trial.combine(states)
        if terms.exact is not None:
            images = self._apply(coefficients.T[:, None] * states)
        else:
            blocks = [vectors[:, :0]]
            for z, columns in groupby(range(len(points)), points.__getitem__):
                self._ledger.pause()
                blocks.append(terms.apply(z, vectors[:, list(columns)]))
            images = np.hstack(blocks)
        # Near a pole of T its norm would excuse any vector.
        sizes = np.minimum(np.linalg.norm(self.sizes @ coefficients.T, axis=0), 10 * self._typical)
        backward = norms(images) / (sizes * norms(vectors))
        return norms(images / terms.left[:, None]) / norms(terms.right[:, None] * vectors), backward

    def finish(self, findings: Findings) -> None:
        """Record findings whose vectors are given as coordinates in Q."""
        right = self._terms.right[:, None]
        vectors = right * self._trial.combine(findings.vectors)
        vectors /= self.layout.norms(vectors)
        patches = []
        for patch in findings.patches:
            basis, triangle = self.layout.qr(right * self._trial.combine(patch.basis))
            patches.append(replace(patch, basis=basis, outputs=triangle @ patch.outputs))
        self._ledger.record(replace(findings, vectors=vectors, patches=patches), self._work)

    def _gaussian(self, count: int) -> Array:
        probes = self.layout.gaussian(self._seed, 1, range(count))
        return (
            probes
            if self.real
            else (probes + 1j * self.layout.gaussian(self._seed, 2, range(count))) / 2**0.5
        )

    def _work(self) -> Work:
        return dict(self.state), {"basis": self._terms.right[:, None] * self._trial.vectors()}

    def _apply(self, states: Array) -> Array:
        """Σ_k A_k Q states[k]."""
        result, first = np.zeros((self.layout.local, states.shape[2])), 0
        for i, part in enumerate(self._terms.parts):
            mine, first = states[first : first + len(part.matrices)], first + len(part.matrices)
            if mine.any():
                blocks = self._trial.combine(np.hstack(list(mine)), i)
                image = part.sum(blocks.reshape(len(blocks), len(mine), states.shape[2]))
                result = result.astype(np.result_type(result, image), copy=False)
                result[part.rows] += image
        return result

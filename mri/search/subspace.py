"""The span of the snapshots, and the projection of T on it."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.parallel import Array, total
from mri.problems.groups import Groups
from mri.problems.rows import RowMatrix
from mri.search.basis import Basis
from mri.search.findings import Findings
from mri.search.ledger import Ledger, Work
from mri.search.terms import Terms

CAPACITY = 400
"""The most snapshots held at once. A piece that needs more is split."""
_SKETCH = 256


class Request(NamedTuple):
    """Residuals V·probes[:, j] − Σ_k coefficients[k, j] A_k Q·states[:, j], to be solved for."""

    coefficients: Array
    states: Array
    probes: Array


class Subspace:
    """The trial basis Q, a test basis W and the probes V. All methods are collective.

    Rank 0 steers by the small arrays: `projected[k]` = Wᴴ A_k Q, `loads` = Wᴴ V, and, with a
    random S that nearly keeps norms, `images[k]` = S A_k Q and `sketched_probes` = S V.
    """

    def __init__(self, terms: Terms, groups: Groups, ledger: Ledger, seed: int) -> None:
        self._terms, self._groups, self._ledger, self._seed = terms, groups, ledger, seed
        self.layout = layout = terms.layout
        self.groups = groups.count
        self.capacity = min(CAPACITY, layout.dimension)
        bucket, weight = layout.uniform(seed, 3, range(2)).T
        weight = np.where(weight < 0.5, 2 * weight - 1.5, 2 * weight - 0.5)
        self._sketch = sp.csc_array(
            (weight, (bucket * _SKETCH).astype(int), np.arange(layout.local + 1)),
            shape=(_SKETCH, layout.local),
        )
        self._probes = layout.gaussian(seed, 1, range(1))
        self.rhs = self._probes[:, 0] / terms.left
        self._bequests: dict[str, Array] = {}

    @property
    def size(self) -> int:
        return self._trial.size

    def begin(self, path: str, anchor: Array, probes: int) -> None:
        """Start on a piece, from what a checkpoint or the piece's parent has left.

        Unless T is symmetric, W spans T Q at the point with the coefficients `anchor`: then
        the projection does not depend on how T's equations are ordered or combined.
        """
        terms, count = self._terms, len(self._terms.matrices)
        galerkin = terms.symmetric.all() or terms.hermitian.all()
        self._anchor = (
            None if galerkin else RowMatrix(self.layout, terms.assemble(anchor), terms.halo)
        )
        self._trial = Basis(self.layout, self.capacity)
        self._test = self._trial if galerkin else Basis(self.layout, self.capacity)
        self.projected, self.images = np.zeros((count, 0, 0)), np.zeros((count, _SKETCH, 0))
        self._sketches = [self._sketch[:, m.support] for m in terms.matrices]
        unit = self._probes[:, :1] / np.sqrt(self.layout.dimension)
        self.sizes = total(
            self.layout.comm, self._sketch @ np.hstack([m @ unit for m in terms.matrices])
        )
        self._probes = self._probes[:, :probes]
        self.widen(probes)
        start = self._bequests.pop(path, None)
        if (work := self._ledger.earlier_work()) is not None:
            start = work[1]["basis"] / terms.right[:, None]
        if start is not None:
            for first in range(0, start.shape[1], 64):
                self._extend(start[:, first : first + 64])

    def widen(self, probes: int) -> None:
        """Have this many probes."""
        fresh = (
            self.layout.gaussian(self._seed, 1, range(self._probes.shape[1], probes))
            if probes > self._probes.shape[1]
            else self._probes[:, :0]
        )
        self._probes = np.hstack([self._probes, fresh])
        self.sketched_probes = total(self.layout.comm, self._sketch @ self._probes)
        self.loads = total(self.layout.comm, self._test.products(self._probes))

    def factorize(self, points: list[complex], coefficients: list[Array]) -> None:
        """Have the first groups factorize, one at each point."""
        self._ledger.spend(points)
        matrices = [self._terms.assemble(f) for f in coefficients]
        idle = [None] * (self.groups - len(points))
        self._groups.factorize([*matrices, *idle], bool(self._terms.symmetric.all()))

    def inertia(self, active: int) -> list[int | None]:
        return self._groups.inertia(active)

    def work(self) -> tuple[float, float]:
        return self._groups.work()

    def expand(self, requests: list[Request]) -> int:
        """Solve for each group's residuals with its factors. Returns how many vectors are new."""
        joined = Request(*(np.hstack(parts) for parts in zip(*requests, strict=True)))
        residuals = self._probes @ joined.probes
        if self.size:
            residuals = residuals - self._apply(
                joined.coefficients, self._trial.combine(joined.states)
            )
        blocks = np.split(residuals, np.cumsum([r.probes.shape[1] for r in requests])[:-1], axis=1)
        idle = [None] * (self.groups - len(blocks))
        self._ledger.solves += residuals.shape[1]
        added = self._extend(self._groups.solve([*blocks, *idle]))
        self._ledger.offer(self._work)
        return added

    def check(self, points: list[complex], states: Array) -> tuple[Array, Array]:
        """For the vectors Q·states and T itself: the residuals, and the backward errors."""
        terms, vectors = self._terms, self._trial.combine(states)
        images, norms = np.zeros(vectors.shape, complex, order="F"), np.zeros(len(points))
        for z, group in groupby(range(len(points)), points.__getitem__):
            self._ledger.pause()
            columns, matrix = list(group), terms.true_matrix(z)
            images[:, columns] = RowMatrix(self.layout, matrix) @ vectors[:, columns]
            norms[columns] = np.vdot(matrix.data, matrix.data).real
        typical = np.sqrt(total(self.layout.comm, norms) / self.layout.size)
        backward = self.layout.norms(images) / (typical * self.layout.norms(vectors))
        residuals = self.layout.norms(images / terms.left[:, None])
        return residuals / self.layout.norms(terms.right[:, None] * vectors), backward

    def bequeath(self, path: str, states: Array) -> None:
        """Keep these combinations of the snapshots for a half of this piece."""
        self._bequests[path] = self._trial.combine(states)

    def finish(self, findings: Findings) -> None:
        """Record findings whose vectors are given as coordinates in Q."""
        right = self._terms.right[:, None]
        vectors = right * self._trial.combine(findings.vectors)
        patches = []
        for patch in findings.patches:
            basis, outputs = self._trial.combine(patch.basis), patch.outputs
            if self._terms.scaled:
                basis, triangle = self.layout.qr(right * basis)
                outputs = triangle @ outputs
            patches.append(replace(patch, basis=basis, outputs=outputs))
        vectors /= self.layout.norms(vectors)
        self._ledger.record(replace(findings, vectors=vectors, patches=patches), self._work)

    def _work(self) -> Work:
        return {}, {"basis": self._terms.right[:, None] * self._trial.vectors}

    def _apply(self, coefficients: Array, block: Array) -> Array:
        extended = self._terms.halo.extend(block)
        matrices = self._terms.matrices
        result = np.zeros(
            block.shape, np.result_type(coefficients, block, *(m.rows.dtype for m in matrices))
        )
        for support, members in self._by_support():
            result[support] += sum(
                matrices[k].on_support(extended) * coefficients[k] for k in members
            )
        return result

    def _by_support(self) -> list[tuple[Array | slice, list[int]]]:
        """The terms, grouped by the rows that they touch."""
        groups: list[tuple[Array | slice, list[int]]] = []
        for k, matrix in enumerate(self._terms.matrices):
            if groups and np.array_equal(groups[-1][0], matrix.support):  # type: ignore[arg-type]
                groups[-1][1].append(k)
            else:
                groups.append((matrix.support, [k]))
        return groups

    def _extend(self, block: Array) -> int:
        """Grow the bases, and the small arrays by their new rows and columns."""
        terms, old = self._terms, self.size
        new = tests = self._trial.extend(block)
        if not (added := new.shape[1]):
            return 0
        if self._anchor is not None:
            tests = self._test.extend(self._anchor @ new, keep_all=True)
        extended = terms.halo.extend(new)
        columns, images = [], []
        for support, members in self._by_support():
            products = [terms.matrices[k].on_support(extended) for k in members]
            columns += (
                [self._test.products(p, support) for p in products]
                if isinstance(support, slice)
                else np.split(
                    self._test.products(np.hstack(products), support), len(members), axis=1
                )
            )
            images += [self._sketches[k] @ p for k, p in zip(members, products, strict=True)]
        comm = self.layout.comm
        summed = total(comm, np.concatenate([columns, images], axis=1))
        projected = np.zeros((len(columns), self.size, self.size), summed.dtype)
        projected[:, :old, :old], projected[:, :, old:] = self.projected, summed[:, : self.size]
        for k, matrix in enumerate(terms.matrices):
            if self._anchor is None and terms.hermitian[k]:
                rows = projected[k, :old, old:]
            else:
                rows = total(comm, self._trial.products(matrix.adjoint(tests)))[:old]
            projected[k, old:, :old] = rows.conj().T
        self.projected = projected
        self.images = np.concatenate([self.images, summed[:, self.size :]], axis=2)
        self.loads = np.vstack([self.loads, self.layout.inner(tests, self._probes)])
        return added

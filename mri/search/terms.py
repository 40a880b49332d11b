"""T(z) as a short sum Σ f_k(z) A_k, which is what makes it cheap to project.

A `Split` is such a sum already. A black box is sampled until a rational fit predicts it.
"""

import numpy as np
import scipy.sparse as sp

from mri.parallel import Array, total
from mri.problems.protocol import MatrixProblem, Rows
from mri.problems.rows import (
    Pattern,
    RowMatrix,
    balance,
    entry_keys,
    same_pattern,
    with_values,
)
from mri.problems.split import SplitRows
from mri.search.part import Part
from mri.snapshots import Snapshots


class Terms:
    """The matrices A_k of diag(left) T diag(right), which balances `sample`. All is collective."""

    def __init__(self, problem: MatrixProblem, sample: Rows) -> None:
        self._problem, self.layout = problem, problem.layout
        self.exact = problem if isinstance(problem, SplitRows) else None
        self.left, self.right = balance(self.layout, [sp.csr_array(sample)])
        scales = np.append(self.left, self.right)
        extremes = self.layout.comm.allgather((scales.min(initial=np.inf), scales.max(initial=0)))
        self.scaled = max(high for _, high in extremes) > 30 * min(low for low, _ in extremes)
        if not self.scaled:
            self.left = self.right = np.ones(self.layout.local)
        balanced = RowMatrix(self.layout, self._balanced(sp.csr_array(sample)))
        self.symmetric, self.hermitian = balanced.symmetries()
        self._last: RowMatrix | None = None
        self.real = not np.iscomplexobj(sample)
        if self.exact is not None:
            self._terms, self._pattern = (
                [self._balanced(t) for t in self.exact.terms],
                self.exact.pattern,
            )
            self.parts = [Part(self.layout, [term]) for term in self._terms]

    def true_matrix(self, z: complex) -> sp.csr_array:
        """This rank's rows of the balanced T(z), from the problem itself."""
        return self._balanced(sp.csr_array(self._problem.rows(z)))

    def apply(self, z: complex, block: Array) -> Array:
        """The balanced T(z) times a block, from the problem itself."""
        matrix = self.true_matrix(z)
        known = self._last is not None and same_pattern(matrix, self._last.rows)
        reuse = not self.layout.comm.allreduce(int(not known))
        self._last = RowMatrix(
            self.layout, matrix, self._last.halo if reuse and self._last else None
        )
        return self._last @ block

    def assemble(self, coefficients: Array) -> sp.csr_array:
        """Σ coefficients[k] A_k, always on the same pattern."""
        if self.exact is None:
            return self._pattern.sum([self._terms[0].data, coefficients[1:] @ self._values])
        return self._pattern.sum(
            [f * t.data for f, t in zip(coefficients, self._terms, strict=True)]
        )

    def glimpse(self, z: complex) -> Array:
        """A few random linear functions of T(z)."""
        left, right = np.split(self.layout.gaussian(0, 4, range(8)), 2, axis=1)
        return self.layout.inner(left, self.apply(z, right))

    def restart(self) -> None:
        """Forget the samples of a black box."""
        self._changes: list[sp.csr_array] = []
        self._support = sp.csr_array((self.layout.local, self.layout.size))
        self._snapshots = Snapshots(self.layout.comm)
        self._base: sp.csr_array | None = None

    def sample(self, z: complex) -> tuple[Array, float]:
        """Evaluate a black box. Returns ‖T(z)‖, after the coordinates of all samples so far.

        The coordinates are those of the changes from the first sample, in an orthonormal basis.
        """
        matrix = self.true_matrix(z)
        if self._base is None:
            self._base = matrix
        change = matrix - self._base
        self._changes.append(change)
        fresh = [change]
        support = self._support
        if not same_pattern(change, support):
            support = Pattern([support, change]).union
        if self.layout.comm.allreduce(int(support.nnz > self._support.nnz)):
            self._support, self._keys = support, entry_keys(support)
            self._snapshots, fresh = Snapshots(self.layout.comm), self._changes
        for change in fresh:
            values = np.zeros(support.nnz + 1, change.dtype)  # Never empty.
            if change.nnz == support.nnz:
                values[:-1] = change.data
            elif change.nnz:
                values[np.searchsorted(self._keys, entry_keys(change))] = change.data
            self._snapshots.append(values, "T(z)")
        norm = np.sqrt(total(self.layout.comm, np.vdot(matrix.data, matrix.data).real))
        return self._snapshots.factor.T, float(norm)

    def combine(self, mix: Array) -> None:
        """Take as terms the first sample, and these combinations of the basis of changes."""
        assert self._base is not None
        self._values = mix.T @ self._snapshots.basis[: len(mix), :-1]
        self._terms = [self._base, self._support]
        self._pattern = Pattern(self._terms)
        changes = [with_values(self._support, row) for row in self._values]
        # A fitted term may be mostly rounding error, which is harmless but not symmetric.
        self.parts = [
            Part(self.layout, terms, self.symmetric and not np.iscomplexobj(terms[0]))
            for terms in ([self._base], changes)
            if terms
        ]
        self.restart()

    def _balanced(self, rows: sp.csr_array) -> sp.csr_array:
        return (
            RowMatrix(self.layout, rows).scaled(self.left, self.right).rows if self.scaled else rows
        )

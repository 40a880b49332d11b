"""T(z) as a short sum Σ f_k(z) A_k, which is what makes it cheap to project.

A `Split` is such a sum already. A black box is sampled until a rational fit predicts it.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mri.parallel import Array, total
from mri.problems.protocol import MatrixProblem, Rows
from mri.problems.rows import (
    Halo,
    Pattern,
    RowMatrix,
    balance,
    entry_keys,
    same_pattern,
    with_values,
)
from mri.problems.split import SplitRows
from mri.rational.aaa import AAA
from mri.rational.loewner import svd
from mri.search.findings import Unresolved
from mri.search.piece import EPS, Piece
from mri.snapshots import Snapshots

Coefficients = Callable[[complex], Array]

_MOST_SAMPLES = 48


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
        self.matrices: list[RowMatrix] = []
        if self.exact is not None:
            self._adopt([self._balanced(term) for term in self.exact.terms], self.exact.pattern)

    def true_matrix(self, z: complex) -> sp.csr_array:
        """This rank's rows of the balanced T(z), from the problem itself."""
        return self._balanced(sp.csr_array(self._problem.rows(z)))

    def assemble(self, coefficients: Array) -> sp.csr_array:
        return self._pattern.sum(
            [f * m.rows.data for f, m in zip(coefficients, self.matrices, strict=True)]
        )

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
        values = mix.T @ self._snapshots.basis[:, :-1]
        terms = [self._base, *(with_values(self._support, row) for row in values)]
        self._adopt(terms, Pattern(terms))
        self.restart()

    def _adopt(self, terms: list[sp.csr_array], pattern: Pattern) -> None:
        self._pattern = pattern
        self.halo = Halo(self.layout, pattern.union.indices)
        self.matrices = [RowMatrix(self.layout, term, self.halo) for term in terms]
        self.symmetric, self.hermitian = np.array([m.symmetries() for m in self.matrices]).T

    def _balanced(self, rows: sp.csr_array) -> sp.csr_array:
        return (
            RowMatrix(self.layout, rows).scaled(self.left, self.right).rows if self.scaled else rows
        )


def approximate(terms: Terms, piece: Piece, tol: float) -> Coefficients:
    """The f_k on a piece. For a black box this also sets the A_k. Rank 0's side."""
    if terms.exact is not None:
        return terms.exact.coefficients
    terms.restart()
    points: list[complex] = []
    norms: list[float] = []
    misses: list[float] = []
    fits: list[AAA] = []
    while len(points) < _MOST_SAMPLES:
        (z,) = piece.spread(1, points)
        if len(fits) > 1 and len(points) % 2:
            z = _most_doubtful(piece, points, *fits[-2:])
        z, (values, norm) = piece.near(z, piece.radius / 50, terms.sample)
        points.append(z)
        norms.append(norm)
        if len(points) < 3:
            continue
        # A stiff problem changes by little compared with its norm, so aim at rounding level.
        sizes = np.minimum(np.linalg.norm(values, axis=1).max(), norms)
        allowed = np.maximum(8 * EPS * np.array(norms), 1e-3 * min(tol, 1e-8) * sizes) + 1e-300
        x = piece.scaled(points)
        if fits:
            predicted = _padded(fits[-1](x[-1:]), values.shape[1])
            misses.append(float(np.linalg.norm(predicted - values[-1]) / allowed[-1]))
        converged = len(misses) > 1 and max(misses[-2:]) <= 3
        # Noisy entries stop the errors from falling; the pairs are checked against T anyway.
        stagnant = (
            len(misses) > 5 and max(misses[-6:]) < 1e3 and min(misses[-3:]) > min(misses[-6:-3]) / 3
        )
        if converged or stagnant:
            return _settle(terms, piece, x, values, allowed)
        fits.append(AAA.fit(x, values, allowed))
    raise Unresolved(
        f"T has no rational approximation near z = {piece.point(piece.center):.6g}: it may have a "
        "branch cut or a kink there, or not be analytic (abs(z), z.real)"
    )


def _settle(terms: Terms, piece: Piece, x: Array, values: Array, allowed: Array) -> Coefficients:
    _, sigma, vh = svd(values / allowed[:, None])
    mix = vh[sigma > 1].T
    terms.combine(mix)
    fit = AAA.fit(x, values @ mix.conj(), allowed)
    return lambda z: np.append(1, fit(piece.scaled([z]))[0])


def _most_doubtful(piece: Piece, points: list[complex], older: AAA, newer: AAA) -> complex:
    """Where two fits differ most, which finds a singularity just outside the piece."""
    fresh = piece.candidates[~np.isin(piece.candidates, points)]
    values = newer(piece.scaled(fresh))
    gaps = np.linalg.norm(values - _padded(older(piece.scaled(fresh)), values.shape[1]), axis=1)
    sizes = np.linalg.norm(values, axis=1)
    # Near a pole of T, differences say nothing about the fit.
    return fresh[np.nanargmax(gaps / (np.maximum(sizes, np.nanmedian(sizes)) ** 2 + 1e-300))].item()


def _padded(values: Array, width: int) -> Array:
    return np.pad(values[:, :width], [(0, 0), (0, max(0, width - values.shape[1]))])

"""T(z) as a short sum Σ f_k(z) A_k, which is what makes it cheap to project.

A `Split` is such a sum already. A black box is sampled until a rational fit predicts it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError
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
from mri.rational.aaa import AAA
from mri.rational.loewner import svd
from mri.search.findings import Rough
from mri.search.fitting import measure_noise
from mri.search.part import Part
from mri.search.piece import EPS, Piece
from mri.snapshots import Snapshots

Coefficients = Callable[[complex], Array]

_MOST_SAMPLES = 48


class Model(NamedTuple):
    """The f_k, a rational fit of them, and whether Σ f_k A_k is off by more than rounding."""

    coefficients: Coefficients
    fit: AAA
    coarse: bool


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
        self._values = mix.T @ self._snapshots.basis[:, :-1]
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


def approximate(terms: Terms, piece: Piece, tol: float) -> Model:
    """T on a piece, well enough for eigenvalues to `tol`. Rank 0's side.

    For a black box this also sets the A_k.
    """
    if terms.exact is not None:
        return Model(
            terms.exact.coefficients, _fit_functions(terms.exact.coefficients, piece), False
        )
    terms.restart()
    rng = piece.rng(0)
    points: list[complex] = []
    norms: list[float] = []
    misses: list[float] = []
    fits: list[AAA] = []
    while len(points) < _MOST_SAMPLES:
        z = _next_point(piece, points, fits, bool(misses) and misses[-1] <= 3, rng)
        z, (values, norm) = piece.near(z, piece.radius / 50, terms.sample)
        points.append(z)
        norms.append(norm)
        if len(points) < 3:
            continue
        # A stiff problem changes by little compared with its norm, so aim at rounding level.
        sizes = np.minimum(np.linalg.norm(values, axis=1).max(), norms)
        allowed = np.maximum(8 * EPS * np.array(norms), 1e-3 * tol * sizes) + 1e-300
        x = piece.scaled(points)
        if fits:
            predicted = _padded(fits[-1](x[-1:]), values.shape[1])
            misses.append(float(np.linalg.norm(predicted - values[-1]) / allowed[-1]))
        converged = len(misses) > 1 and max(misses[-2:]) <= 3
        # Noisy entries stop the errors from falling; the pairs are checked against T anyway.
        stagnant = (
            len(misses) > 5 and max(misses[-6:]) < 1e3 and min(misses[-3:]) > min(misses[-6:-3]) / 3
        )
        if converged or (stagnant and np.all(misses[-1] * allowed <= 1e-5 * sizes)):
            _, sigma, vh = svd(values / allowed[:, None])
            mix = vh[sigma > 1].T
            terms.combine(mix)
            fit = AAA.fit(x, values @ mix.conj(), allowed)
            error = max(*misses[-2:], *sigma[sigma <= 1]) * allowed[-1]
            coarse = tol > 0 and error > 16 * EPS * norm
            return Model(partial(_evaluate, fit, piece), fit, coarse)
        if len(misses) > 14 and min(misses[-7:]) > max(1e5, min(misses[:-7]) / 10):
            break
        fits.append(AAA.fit(x, values, allowed))
    raise _unresolved(terms.glimpse, piece)


def _fit_functions(coefficients: Coefficients, piece: Piece) -> AAA:
    samples = dict(
        piece.near(z, piece.radius / 500, coefficients) for z in piece.candidates.tolist()
    )
    x, values = piece.scaled(list(samples)), np.array(list(samples.values()))
    values = values / (np.quantile(np.abs(values), 0.9, axis=0) + 1e-300)
    noise = 16 * EPS
    allowed = noise * np.maximum(np.linalg.norm(values, axis=1), 1) ** 2
    fit = AAA.fit(x, values, 3 * allowed, _MOST_SAMPLES)
    if not np.all(np.linalg.norm(fit(x) - values, axis=1) <= 1e3 * allowed):
        raise _unresolved(coefficients, piece)
    return fit


def _unresolved(sample: Callable[[complex], Array], piece: Piece) -> Rough:
    """The error for a piece with no fit. Raises a graver one if T is plainly not analytic."""
    with suppress(SingularError):
        measure_noise(sample, piece, piece.generic(1, piece.rng(0))[0])
    return Rough(piece.point(piece.center))


def _evaluate(fit: AAA, piece: Piece, z: complex) -> Array:
    return np.append(1, fit(piece.scaled([z]))[0])


def _next_point(
    piece: Piece, points: list[complex], fits: list[AAA], confirm: bool, rng: np.random.Generator
) -> complex:
    """Where to sample next; with `confirm`, to test a fit that has predicted one sample."""
    # On a circle even abs(z) and z.real look rational, so success needs a point inside.
    if not piece.flat and (confirm or len(points) % 6 == 2):
        return piece.generic(1, rng)[0]
    if confirm and (feet := piece.feet(piece.center + piece.unit * fits[-1].poles(), points)):
        return feet[0]
    if len(fits) > 1 and len(points) % 2:
        return _most_doubtful(piece, points, *fits[-2:])
    return piece.spread(1, points)[0]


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

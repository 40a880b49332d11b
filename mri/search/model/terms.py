"""T(z) as a short sum Σ f_k(z) A_k, which is what makes it cheap to project.

A `Split` is such a sum already. A black box is sampled until a rational fit predicts it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError
from mri.linalg.basis import Basis
from mri.linalg.rows import (
    Pattern,
    RowMatrix,
    Rows,
    common_type,
    entry_keys,
    same_pattern,
    with_values,
)
from mri.linalg.scaling import Scales, condition
from mri.linalg.subset import Stack
from mri.parallel import Array, together, total
from mri.problems.protocol import Problem
from mri.problems.structure import Structure
from mri.rational.expansion import Expansion, Powers
from mri.search.model.fit import first_points, fit, fit_functions, significant
from mri.search.piece import Piece
from mri.search.state import Facts

_PATIENCE = 120
"""Empirical: so many evaluations of a large T cost less than the search of two halves."""


class Images(NamedTuple):
    """The products T(z)x and their sizes, with a column for each z and x."""

    values: Array
    variances: Array
    """Σ_j |T_ij|² |x_j|², term by term. Rounding errors have this variance, in units of EPS²."""
    rows: Array
    """The squared norms of T's rows, term by term."""


class Terms:
    """The matrices A_k of the balanced T, diag(left) T diag(right). All methods are collective."""

    _squares: list[RowMatrix] | None
    _fitted: list[RowMatrix] | None

    def __init__(self, problem: Problem, sample: Rows, facts: Facts) -> None:
        self.layout, self._problem, self._facts = problem.layout, problem, facts
        self.exact = bool(problem.terms)
        """Whether the problem is a sum already. If not, the terms are fitted on each piece."""
        self._separated = problem.separated()
        self._last: RowMatrix | None = None
        self._ones = Scales(*np.ones((2, self.layout.local)))
        scales = self._conditioned([sp.csr_array(sample)])
        self.overall = scales if scales.matter(self.layout) else self._ones
        self._use(self.overall)
        matrix = RowMatrix(self.layout, self.balanced(sp.csr_array(sample)))
        self.symmetric, self.hermitian = matrix.symmetries()
        self.real = not np.iscomplexobj(sample)

    @property
    def rescaled(self) -> bool:
        """Whether the piece has scales of its own."""
        return self.scales is not self.overall

    def rescale(self, points: list[complex], always: bool) -> None:
        """Take scales from T at these points, `always` or if the overall ones do not suit it."""
        scales = self.overall
        with suppress(SingularError):
            samples = [sp.csr_array(self._problem.rows(z)) for z in points]
            if samples:
                scales = scales.or_better(self.layout, self._conditioned(samples), always)
        if scales is not self.scales:
            self._use(scales)

    def images(self, points: list[complex], block: Array, pause: Callable[[], None]) -> Images:
        """Multiply each column by the balanced T at its point, from the problem and not a fit.

        `pause` is called between evaluations.
        """
        if self.exact:
            factors = np.array([self.coefficients(z) for z in points]).T
        else:
            factors = np.ones((len(self._fixed), len(points)))
        if self._squares is None:
            self._squares = [_squared(matrix) for matrix in self._fixed]
            self._sums = np.array([matrix.rows.sum(axis=1) for matrix in self._squares])
        block = np.ascontiguousarray(block)
        squares, weights = np.abs(block) ** 2, np.abs(factors) ** 2
        values = _combination(self._fixed, factors, block)
        variances = _combination(self._squares, weights, squares)
        rows = self._sums.reshape(len(weights), len(block)).T @ weights
        if self.exact:
            return Images(values, variances, rows)
        for z, group in groupby(range(len(points)), points.__getitem__):
            pause()
            columns = list(group)
            rest = self._rest_times(z, block[:, columns])
            values = values.astype(np.result_type(values, rest.values), copy=False)
            for whole, part in zip((values, variances, rows), rest, strict=True):
                whole[:, columns[0] : columns[-1] + 1] += part
        return Images(values, variances, rows)

    def combination(self, factors: Array, block: Array) -> Array:
        """Return Σ_k factors[k, j] A_k block[:, j] for each j. A black box's A_k are the fitted."""
        return _combination(self._matrices(), factors, np.ascontiguousarray(block))

    def row_norms(self, factors: Array) -> Array:
        """Return the row norms that Σ_k factors[k] A_k would have if no terms cancelled."""
        sums = [_squared(matrix).rows.sum(axis=1) for matrix in self._matrices()]
        return np.sqrt(np.abs(factors) ** 2 @ sums)

    def release(self) -> None:
        """Free the copy of the entries that `images` makes."""
        self._squares = None

    def coefficients(self, z: complex) -> Array:
        """Evaluate a `Split`'s functions."""
        return together(self.layout.comm, lambda: self._problem.coefficients(z))

    def norms(self) -> Array:
        """Return the Frobenius norm of each of a `Split`'s matrices."""
        return np.sqrt(total(self.layout.comm, np.array([_square(s.pattern) for s in self.stacks])))

    def restart(self) -> None:
        """Forget the samples of a black box."""
        self._support = sp.csr_array((self.layout.local, self.layout.size))
        self._changes = Basis(self.layout.comm, 0)
        self._base: sp.csr_array | None = None
        self._places = np.zeros(0, dtype=int)

    def sample(self, z: complex) -> tuple[Array, float]:
        """Evaluate a black box. Returns the coordinates of all samples so far, and ‖T(z)‖.

        The coordinates are those of the changes from the first sample, in an orthonormal basis.
        """
        matrix = self._rest(z)
        if self._base is None:
            self._base, self._moved = matrix, self._support
            self._sampled_rows = with_values(matrix, np.abs(matrix.data) ** 2).sum(axis=1)
        self._add_change(self._change(matrix, self._base))
        norm = np.sqrt(total(self.layout.comm, self._fixed_square + _square(matrix)))
        return self._changes.factor.T, float(norm)

    def _add_change(self, change: sp.csr_array) -> None:
        """Add it to the basis of changes, which is built anew if their joint pattern grows."""
        fresh = [change]
        support = self._support
        if not same_pattern(change, support):
            support = Pattern([support, change]).union
        if self.layout.comm.allreduce(int(support.nnz > self._support.nnz)):
            earlier = self._changes.factor.T @ self._changes.vectors().T
            fresh[:0] = [with_values(self._support, values) for values in earlier]
            self._support, self._changes = support, Basis(self.layout.comm, support.nnz, room=20)
        for change in fresh:
            values = np.zeros(support.nnz, change.dtype)
            if change.nnz == support.nnz:
                values = change.data
            elif change.nnz:
                values[np.searchsorted(entry_keys(support), entry_keys(change))] = change.data
            self._changes.extend(common_type(self.layout.comm, values[:, None]))

    def _change(self, matrix: sp.csr_array, base: sp.csr_array) -> sp.csr_array:
        """Return matrix − base, on the same pattern as the last time if that is possible."""
        if not same_pattern(matrix, base):
            return matrix - base
        differs = matrix.data != base.data
        if np.count_nonzero(differs) > np.count_nonzero(differs[self._places]):
            differs[self._places] = True
            self._places = np.flatnonzero(differs)
            starts = np.searchsorted(self._places, base.indptr).astype(base.indptr.dtype)
            structure = base.data[self._places], base.indices[self._places], starts
            self._moved = sp.csr_array(structure, base.shape)
        return with_values(self._moved, matrix.data.take(self._places) - self._moved.data)

    def combine(self, mix: Array) -> None:
        """Take as terms the first sample, and these combinations of the basis of changes."""
        assert self._base is not None
        values = mix.T @ self._changes.vectors().T[: len(mix)]
        base = sum((matrix.rows for matrix in self._fixed), self._base)
        self.stacks = [Stack.of(base)]
        if len(values):
            self.stacks.append(Stack(self._support, values))
        self._fitted = None
        self.restart()

    def _conditioned(self, samples: list[sp.csr_array]) -> Scales:
        facts = self._facts
        scales, facts.scales_from_inverse = condition(
            self.layout, samples, facts.scales_from_inverse
        )
        return scales

    def _use(self, scales: Scales) -> None:
        self.scales = scales
        known = self._problem.terms or [self._separated.fixed]
        balanced = [self.balanced(rows) for rows in known if rows is not None]
        self._fixed = [RowMatrix(self.layout, rows) for rows in balanced]
        """The matrices that need no evaluation: all terms, or a black box's part without z."""
        self._fixed_square = 0.0 if self.exact else sum(map(_square, balanced))
        self._squares = self._fitted = None
        self._sampled_rows = np.zeros(self.layout.local)
        if self.exact:
            self.stacks = [Stack.of(rows) for rows in balanced]

    def _matrices(self) -> list[RowMatrix]:
        if self.exact:
            return self._fixed
        if self._fitted is None:
            self._fitted = []
            for stack in self.stacks:
                like = RowMatrix(self.layout, stack.pattern)
                self._fitted += [RowMatrix(self.layout, rows, like) for rows in stack.matrices]
        return self._fitted

    def _rest(self, z: complex) -> sp.csr_array:
        """Return the balanced T(z), less any part that is known not to depend on z."""
        return self.balanced(sp.csr_array(self._separated.rest(z)))

    def _rest_times(self, z: complex, block: Array) -> Images:
        """Multiply by `_rest`, through the problem's own action if that spares an assembly."""
        times = self._separated.times
        if times is not None and block.shape[1] == 1:
            left, right = self.scales
            image = (left * times(z, right * block[:, 0]))[:, None]
            # An action shows no entries, so those of the fit's first sample stand in for them.
            sizes = self._sampled_rows[:, None]
            return Images(image, sizes * np.abs(block) ** 2, sizes)
        matrix = self._rest(z)
        known = self._last is not None and same_pattern(matrix, self._last.rows)
        reuse = not self.layout.comm.allreduce(int(not known))
        self._last = RowMatrix(self.layout, matrix, self._last if reuse else None)
        squares = _squared(self._last)
        rows = squares.rows.sum(axis=1)[:, None]
        return Images(self._last @ block, squares @ np.abs(block) ** 2, rows)

    def balanced(self, rows: sp.csr_array) -> sp.csr_array:
        if self.scales is self._ones:
            return rows
        return RowMatrix(self.layout, rows).scaled(*self.scales).rows


class Model(NamedTuple):
    """The f_k on a piece. `error(z)` is about how far Σ f_k A_k is from T, in Frobenius's norm."""

    functions: Expansion
    error: Callable[[Array], Array]
    noise: float = 0.0
    """The part of that error that is noise in T itself, beyond rounding."""
    coarse: bool = False
    """Whether a closer fit could be had."""
    errors: Callable[[complex], Array] | None = None
    """If only the f_k are fitted, and not the A_k: about the error of each at a point."""


def model_of(terms: Terms, structure: Structure, piece: Piece, share: float) -> Model:
    """Fit T on the piece, on rank 0. A black box gets its A_k, to `share` of T's variation."""
    piece = replace(piece, zooms=0)  # A large T's window may hold a pole, and so is not smooth.
    piece = piece.confined()
    if not terms.exact:
        terms.restart()
        fitted = fit(terms.sample, piece, first_points(piece, 3), share, _PATIENCE)
        mix = significant(fitted, piece)
        terms.combine(mix.conj())
        functions = fitted.functions.mixed(mix).after_one()
        return Model(functions, fitted.error, fitted.measured, fitted.coarse)
    if (polynomial := structure.polynomial) is not None:
        powers = Powers.of_degree(len(polynomial) - 1, abs(piece.center) + piece.radius)
        return Model(powers.mixed(polynomial), lambda z: np.zeros(len(z)))
    norms = terms.norms()
    fitted, scales = fit_functions(
        terms.coefficients, norms, piece, first_points(piece, 7), _PATIENCE
    )
    varying = fitted.functions.values.any(axis=0)
    size = float(np.linalg.norm(varying * scales * norms))

    def errors(z: complex) -> Array:
        """Beside a pole, the function that has it has nearly all of the error."""
        values = np.abs(fitted.functions(z)) + 1
        return fitted.error(np.array([z]))[0] * varying * scales * values / values.max()

    functions = fitted.functions.mixed(np.diag(scales))
    return Model(functions, lambda z: size * fitted.error(z), size * fitted.measured, errors=errors)


def _combination(matrices: list[RowMatrix], factors: Array, block: Array) -> Array:
    dtype = np.result_type(block, factors, *(matrix.rows.data for matrix in matrices))
    result = np.zeros(block.shape, dtype)
    for matrix, f in zip(matrices, factors, strict=True):
        if f.any():
            image = (matrix @ block).astype(dtype, copy=False)
            result += np.multiply(image, f, out=image)
    return result


def _squared(matrix: RowMatrix) -> RowMatrix:
    rows = with_values(matrix.rows, np.abs(matrix.rows.data) ** 2)
    return RowMatrix(matrix.layout, rows, matrix)


def _square(matrix: sp.csr_array) -> float:
    return float(np.vdot(matrix.data, matrix.data).real)

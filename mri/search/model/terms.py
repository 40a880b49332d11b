"""T(z) as a short sum Σ f_k(z) A_k, which is what makes it cheap to project.

A `Split` is such a sum already. A black box is sampled until a rational fit predicts it.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from itertools import compress, groupby
from typing import Any, NamedTuple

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
from mri.rational.expansion import Expansion, Powers
from mri.search.model.fit import first_points, fit, fit_functions, significant
from mri.search.piece import Piece

_PATIENCE = 120
"""Empirical: so many evaluations of a large T cost less than the search of two halves."""


class Terms:
    """The matrices A_k of diag(left) T diag(right), scaled by `condition`. All is collective."""

    def __init__(
        self, problem: Problem, sample: Rows, notes: dict[str, Any], scales: Scales | None = None
    ) -> None:
        self.layout, self._problem, self._notes = problem.layout, problem, notes
        self.exact = problem if problem.terms else None
        self._separated = problem.separated()
        self._last: RowMatrix | None = None
        self._ones = Scales(*np.ones((2, self.layout.local)))
        scales = scales or condition(self.layout, [sp.csr_array(sample)], notes)
        self.overall = scales if scales.matter(self.layout) else self._ones
        self._use(self.overall)
        matrix = RowMatrix(self.layout, self.balanced(sp.csr_array(sample)))
        self.symmetric, self.hermitian = matrix.symmetries()
        self.real = not np.iscomplexobj(sample)

    def like(self, problem: Problem, scales: Scales, notes: dict[str, Any]) -> "Terms":
        """These exact terms, for a copy of the problem on other ranks, with `overall` there."""
        other = copy(self)
        other.layout, other._problem, other.exact, other._notes = (
            problem.layout,
            problem,
            problem,
            notes,
        )
        other._ones = Scales(*np.ones((2, problem.layout.local)))
        other.overall = other._ones if self.overall is self._ones else scales
        other._use(other.overall)
        return other

    @property
    def rescaled(self) -> bool:
        """Whether the piece has scales of its own."""
        return self._scales is not self.overall

    def rescale(self, points: list[complex]) -> None:
        """Take scales from T at these points if the overall ones do not suit it."""
        scales = self.overall
        with suppress(SingularError):
            if samples := [sp.csr_array(self._problem.rows(z)) for z in points]:
                scales = scales.or_better(self.layout, condition(self.layout, samples, self._notes))
        if scales is not self._scales:
            self._use(scales)

    def images(self, points: list[complex], vectors: Array, pause: Callable[[], None]) -> Array:
        """Each vector times the balanced T at its point, from the problem itself.

        `pause` is called between evaluations.
        """
        if self.exact is not None and points:
            factors = np.array([self.exact.coefficients(z) for z in points]).T
            vectors = np.ascontiguousarray(vectors)
            dtype = np.result_type(vectors, factors, *(stack.values for stack in self.stacks))
            images = np.zeros(vectors.shape, dtype)
            for f, matrix in compress(zip(factors, self._matrices, strict=True), self._filled):
                image = (matrix @ vectors).astype(dtype, copy=False)
                images += np.multiply(image, f, out=image)
            return images
        images = np.zeros_like(vectors) if self._fixed is None else self._fixed @ vectors
        for z, group in groupby(range(len(points)), points.__getitem__):
            pause()
            columns = list(group)
            image = self._rest_times(z, vectors[:, columns])
            images = images.astype(np.result_type(images, image), copy=False)
            images[:, columns[0] : columns[-1] + 1] += image
        return images

    def coefficients(self, z: complex) -> Array:
        """A `Split`'s functions."""
        return together(self.layout.comm, lambda: self._problem.coefficients(z))

    def norms(self) -> Array:
        """The Frobenius norm of each of a `Split`'s matrices."""
        return np.sqrt(total(self.layout.comm, np.array([_square(s.pattern) for s in self.stacks])))

    def restart(self) -> None:
        """Forget the samples of a black box."""
        self._support = sp.csr_array((self.layout.local, self.layout.size))
        self._changes = Basis(self.layout.comm, 0)
        self._base: sp.csr_array | None = None
        self._places = np.zeros(0, dtype=int)

    def sample(self, z: complex) -> tuple[Array, float]:
        """Evaluate a black box. Returns ‖T(z)‖, after the coordinates of all samples so far.

        The coordinates are those of the changes from the first sample, in an orthonormal basis.
        """
        matrix = self._rest(z)
        if self._base is None:
            self._base, self._moved = matrix, self._support
        change = self._change(matrix, self._base)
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
        norm = np.sqrt(total(self.layout.comm, self._fixed_square + _square(matrix)))
        return self._changes.factor.T, float(norm)

    def _change(self, matrix: sp.csr_array, base: sp.csr_array) -> sp.csr_array:
        """matrix − base, on the same pattern as the last time if that is possible."""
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
        base = self._base if self._fixed is None else self._base + self._fixed.rows
        self.stacks = [Stack.of(base), Stack(self._support, values)][: 1 + bool(len(values))]
        self.restart()

    def _use(self, scales: Scales) -> None:
        self._scales, (self.left, self.right) = scales, scales
        fixed = self._separated.fixed if self.exact is None else None
        self._fixed = None if fixed is None else RowMatrix(self.layout, self.balanced(fixed))
        self._fixed_square = 0.0 if self._fixed is None else _square(self._fixed.rows)
        if self.exact is not None:
            self.stacks = [Stack.of(self.balanced(term)) for term in self.exact.terms or []]
            self._matrices = [RowMatrix(self.layout, stack.pattern) for stack in self.stacks]
            self._filled = self.norms() > 0

    def _rest(self, z: complex) -> sp.csr_array:
        """The balanced T(z), less any part that is known to be free of z."""
        return self.balanced(sp.csr_array(self._separated.rest(z)))

    def _rest_times(self, z: complex, block: Array) -> Array:
        if (times := self._separated.times) is not None and block.shape[1] == 1:
            return (self.left * times(z, self.right * block[:, 0]))[:, None]
        matrix = self._rest(z)
        known = self._last is not None and same_pattern(matrix, self._last.rows)
        reuse = not self.layout.comm.allreduce(int(not known))
        self._last = RowMatrix(self.layout, matrix, self._last if reuse else None)
        return self._last @ block

    def balanced(self, rows: sp.csr_array) -> sp.csr_array:
        if self._scales is self._ones:
            return rows
        return RowMatrix(self.layout, rows).scaled(*self._scales).rows


class Model(NamedTuple):
    """The f_k on a piece. `error(z)` is about how far Σ f_k A_k is from T, in Frobenius's norm."""

    functions: Expansion
    error: Callable[[Array], Array]
    coarse: bool = False


def model_of(terms: Terms, piece: Piece, share: float) -> Model:
    """Rank 0's side. For a black box this sets the A_k, to within `share` of T's variation."""
    if terms.exact is None:
        terms.restart()
        fitted = fit(terms.sample, piece, first_points(piece, 3), share, _PATIENCE)
        mix = significant(fitted, piece)
        terms.combine(mix.conj())
        return Model(fitted.functions.mixed(mix).after_one(), fitted.error, fitted.coarse)
    if (degree := terms.exact.degree) is not None:
        return Model(
            Powers.of_degree(degree, abs(piece.center) + piece.radius), lambda z: np.zeros(len(z))
        )
    norms = terms.norms()
    fitted, scales = fit_functions(
        terms.coefficients, norms, piece, first_points(piece, 7), _PATIENCE
    )
    size = np.linalg.norm(scales * norms * fitted.functions.values.any(axis=0))
    return Model(fitted.functions.mixed(np.diag(scales)), lambda z: size * fitted.error(z))


def _square(matrix: sp.csr_array) -> float:
    return float(np.vdot(matrix.data, matrix.data).real)

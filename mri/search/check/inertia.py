"""An independent count on the real axis: the change in the inertia of a Hermitian T.

If every eigenvalue of T(z) crosses zero the same way, the number in an interval is the change in
the number of negative ones between its ends, which an LDLᴴ factorization shows (Sylvester's law).
"""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, SingularError
from mri.linalg.factor import Factor, serial_inertia, wants_iteration
from mri.linalg.rows import RowMatrix
from mri.linalg.scaling import balance
from mri.parallel import total
from mri.problems.protocol import Problem
from mri.search.check import kernels
from mri.search.check.definite import is_positive
from mri.search.findings import Eigenvalue
from mri.search.ledger import Ledger
from mri.search.piece import Piece

Negatives = Callable[[list[float]], Sequence[int | None]]
"""Gives the inertia at the first few of some points."""

_DENSE = 600
"""Up to this size LAPACK gives the inertia, for any scalar type on any number of ranks."""
_AMPLE = 20
"""A smaller budget has no factorization to spare for T′."""


class Inertia:
    """All methods are collective."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger, self._layout = problem, ledger, problem.layout

    def require_hermitian(self, z: float) -> None:
        if not self._matrix(z).symmetries()[1]:
            raise InputError(f'count="inertia" needs a Hermitian T(z), but at z = {z} it is not')

    def definite_slope(self, a: float, b: float, inside: list[float]) -> int:
        """The sign of T′ if T is Hermitian and linear and T′ is definite; and otherwise 0.

        A black box's linearity is tested at the points `inside`.
        """
        layout, terms = self._layout, self._problem.terms
        if terms and self._problem.degree is not None:
            if len(terms) < 2 or layout.comm.allreduce(sum(term.nnz for term in terms[2:])):
                return 0
            hermitian = all(RowMatrix(layout, term).symmetries()[1] for term in terms[:2])
            return hermitian and self.sign(terms[1])
        with suppress(SingularError):
            start, end = self._matrix(a), self._matrix(b)
            if not (start.symmetries()[1] and end.symmetries()[1]):
                return 0
            probe = layout.gaussian(0, 0, range(1))
            first, last = start @ probe, end @ probe
            for z in inside:
                line = first + (z - a) / (b - a) * (last - first)
                bend, size, rise = layout.norms(
                    np.hstack([self._matrix(z) @ probe - line, line, last - first])
                )
                if layout.comm.bcast(bend > min(1e-14 * (size + rise), 1e-6 * rise)):
                    return 0
            return self.sign(end.rows - start.rows)
        return 0

    def negatives(self, z: float) -> int | None:
        """The number of negative eigenvalues of T(z), if it can be had and none is nearly zero."""
        layout = self._layout
        if layout.size > _DENSE and wants_iteration(layout.comm):
            return None
        self._ledger.spend([z])
        with suppress(SingularError), closing(Factor(layout)) as factor:
            matrix = self._matrix(z)
            scale = balance(RowMatrix(layout, abs(matrix.rows))).left
            rows = matrix.scaled(scale, scale).rows
            if layout.size <= _DENSE:
                return serial_inertia(layout.whole(rows.toarray()))
            factor.factorize(rows)
            factor.solve(layout.gaussian(0, 0, range(1)))  # This may show the factors to be poor.
            return factor.inertia()
        return None

    def _matrix(self, z: float) -> RowMatrix:
        return RowMatrix(self._layout, sp.csr_array(self._problem.rows(z)))

    def sign(self, slope: sp.csr_array) -> int:
        """That of a Hermitian matrix that is definite, and otherwise 0."""
        layout = self._layout
        diagonal = slope.diagonal(layout.owned.start).real if layout.local else np.zeros(0)
        sign = 1 if total(layout.comm, diagonal.sum()) > 0 else -1
        positive = is_positive(layout, sign * slope)
        if (
            positive is None
            and self._ledger.remaining >= _AMPLE
            and not wants_iteration(layout.comm)
        ):
            fixed = np.flatnonzero(~layout.free)
            places = fixed, fixed + layout.owned.start
            held = sp.csr_array((np.ones(len(fixed)), places), shape=slope.shape)
            self._ledger.extra += 1
            with suppress(SingularError), closing(Factor(layout)) as factor:
                factor.factorize(sp.csr_array(held + sign * slope))
                factor.solve(layout.gaussian(0, 0, range(1)))
                positive = factor.inertia() == 0
        return sign * bool(positive)


def count(piece: Piece, ledger: Ledger, negatives: Negatives) -> int | None:
    """The number of eigenvalues in a piece, apart from kernels. Rank 0's side."""
    ends = [piece.lower, piece.upper]
    for value, _, radius in kernels.known(ledger.notes):
        ends += [piece.box.nearest(value + side * radius).item() for side in (-1, 1)]
    ends.sort(key=lambda z: z.real)
    spans = [(a, b) for a, b in zip(ends[::2], ends[1::2], strict=True) if a != b]
    numbers = at([z for span in spans for z in span], ledger, negatives)
    return None if None in numbers else int(np.abs(np.diff(numbers)[::2]).sum())


def at(points: list[complex], ledger: Ledger, negatives: Negatives) -> list[Any]:
    """The inertia at each point, or None. Neighbours share their ends, so each is noted."""
    names = {z: f"inertia at {z!r}" for z in points}
    while missing := [z for z, name in names.items() if name not in ledger.notes]:
        for z, number in zip(missing, negatives([z.real for z in missing]), strict=False):
            ledger.note(names[z], number)
    return [ledger.notes[names[z]] for z in points]


def agrees(eigenvalues: Sequence[Eigenvalue], piece: Piece, tol: float, number: int | None) -> bool:
    """Whether the count holds, with no eigenvalue so near an end as to blur it."""
    inside = 0
    for value, copies, error, _ in eigenvalues:
        blur = 10 * error + piece.accuracy(value, tol)
        if min(abs(value - piece.lower), abs(value - piece.upper)) <= blur:
            return False
        inside += copies * bool(piece.distance(value) <= blur)
    return inside == number

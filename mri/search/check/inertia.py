"""An independent count on the real axis: the change in the inertia of a Hermitian T.

If every eigenvalue of T(z) crosses zero the same way, the number in an interval is the change in
the number of negative ones between its ends, which an LDLᴴ factorization shows (Sylvester's law).
"""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError, SingularError
from mri.linalg.factor import Factor, serial_inertia
from mri.linalg.rows import RowMatrix
from mri.linalg.scaling import balance
from mri.problems.protocol import Problem
from mri.search.findings import Eigenvalue
from mri.search.ledger import Ledger
from mri.search.piece import Piece

_DENSE = 600
"""Up to this size LAPACK gives the inertia, for any scalar type on any number of ranks."""


class Inertia:
    """All methods are collective."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger, self._layout = problem, ledger, problem.layout

    def require_hermitian(self, z: float) -> None:
        if not self._matrix(z).symmetries()[1]:
            raise InputError(f'count="inertia" needs a Hermitian T(z), but at z = {z} it is not')

    def is_definite_pencil(self, a: float, b: float, inside: list[float]) -> bool:
        """Whether T is Hermitian, linear and has a definite slope, so that it crosses one way.

        Linearity is tested at the points `inside`.
        """
        layout = self._layout
        try:
            start, end = self._matrix(a), self._matrix(b)
            if not (start.symmetries()[1] and end.symmetries()[1]):
                return False
            probe = layout.gaussian(0, 0, range(1))
            first, last = start @ probe, end @ probe
            for z in inside:
                line = first + (z - a) / (b - a) * (last - first)
                bend, size, rise = layout.norms(
                    np.hstack([self._matrix(z) @ probe - line, line, last - first])
                )
                if layout.comm.bcast(bend > min(1e-14 * (size + rise), 1e-6 * rise)):
                    return False
            return self._is_definite(end.rows - start.rows)
        except SingularError:
            return False

    def negatives(self, z: float) -> int | None:
        """The number of negative eigenvalues of T(z), if it can be had and none is nearly zero."""
        self._ledger.spend([z])
        layout = self._layout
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

    def _is_definite(self, slope: sp.csr_array) -> bool:
        layout = self._layout
        diagonal = slope.diagonal(layout.owned.start).real if layout.local else np.zeros(0)
        free = diagonal[layout.free]
        loose = np.sum(abs(slope).sum(axis=1)[layout.free] >= 2 * np.abs(free) * (1 - 1e-8))
        positive, negative, loose = layout.comm.allreduce(
            np.array([np.sum(free > 0), np.sum(free < 0), loose])
        )
        if layout.dimension not in (positive, negative):
            return False
        if not loose or self._ledger.remaining < 20:  # Diagonal dominance needs no factorization.
            return not loose
        fixed = np.flatnonzero(~layout.free)
        held = sp.csr_array(
            (np.ones(len(fixed)), (fixed, fixed + layout.owned.start)), shape=slope.shape
        )
        self._ledger.extra += 1
        factor = Factor(layout)
        try:
            factor.factorize(sp.csr_array(held + slope * (1 if positive else -1)))
            return factor.inertia() == 0
        finally:
            factor.close()


def count(
    piece: Piece, ledger: Ledger, negatives: Callable[[list[float]], Sequence[int | None]]
) -> int | None:
    """The number of eigenvalues in a piece. `negatives` gives the inertia at the first few points.

    Neighbours share their ends, so each is noted. Rank 0's side.
    """
    names = {z.real: f"inertia at {z!r}" for z in (piece.lower, piece.upper)}
    while missing := [z for z, name in names.items() if name not in ledger.notes]:
        for z, number in zip(missing, negatives(missing), strict=False):
            ledger.note(names[z], number)
    first, last = (ledger.notes[name] for name in names.values())
    return None if None in (first, last) else abs(last - first)


def agrees(eigenvalues: Sequence[Eigenvalue], piece: Piece, tol: float, number: int | None) -> bool:
    """Whether the count holds, with no eigenvalue so near an end as to blur it."""
    inside = 0
    for value, copies, error, _ in eigenvalues:
        blur = 10 * error + piece.accuracy(value, tol)
        if min(abs(value - piece.lower), abs(value - piece.upper)) <= blur:
            return False
        inside += copies * bool(piece.distance(value) <= blur)
    return inside == number

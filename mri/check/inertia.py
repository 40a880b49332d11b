"""An independent count on the real axis: the change in the inertia of a Hermitian T.

If every eigenvalue of T(z) crosses zero the same way, the number in an interval is the change in
the number of negative ones between its ends, which an LDLᴴ factorization shows (Sylvester's law).
They do so in A + g(z)B, if B is semidefinite and g is monotone.
"""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.check.answers import Disk, Eigenvalue
from mri.check.definite import is_positive
from mri.check.tolerances import OUTSIDE
from mri.errors import InputError, SingularError
from mri.linalg.factor import Factor, serial_inertia, wants_iteration
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix
from mri.linalg.scaling import balance
from mri.parallel import on_root, total
from mri.problems.protocol import Problem
from mri.problems.structure import Pencil, combined
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.state import Facts

Negatives = Callable[[list[float]], Sequence[int | None]]
"""Factorizes T, and gives the inertia at the first few of some points."""

_DENSE = 600
"""Up to this size LAPACK gives the inertia, for any scalar type on any number of ranks."""
_AMPLE = 20
"""A smaller budget has no factorization to spare for T′."""
END_ROUNDING = 1e-13
"""So near an end, relatively, rounding may count a value on either side. Empirical."""
_AFFINE, _AFFINE_CHANGE = 1e-14, 1e-6
"""A pencil is affine to these shares of its size and of its change. Empirical."""


class Inertia:
    """Finds whether inertia counts T's eigenvalues, and takes it. All methods are collective."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger, self._layout = problem, ledger, problem.layout

    def require_hermitian(self, z: float) -> None:
        if not self._matrix(z).symmetries()[1]:
            raise InputError(f'count="inertia" needs a Hermitian T(z), but at z = {z} it is not')

    def slope(self, piece: Piece, pencil: Pencil | None, powers: Sequence[int] = (1, 2)) -> int:
        """1 if T is a Hermitian pencil that only rises along a real piece, −1 if it only falls.

        Otherwise it is 0. A black box is tested for being such a pencil in these powers of z.
        """
        with suppress(SingularError):
            if self._problem.terms:
                change = None if pencil is None else self._change_of_sum(piece, pencil)
            else:
                change = self._change_of_function(piece, powers)
            return 0 if change is None else self.sign(change)
        return 0

    def sign(self, matrix: sp.csr_array) -> int:
        """Return ±1 for a Hermitian matrix that is definite but for rows of zeros, or else 0."""
        layout = self._layout
        diagonal = matrix.diagonal(layout.owned.start).real if layout.local else np.zeros(0)
        sign = 1 if total(layout.comm, diagonal.sum()) > 0 else -1
        used = layout.free & ((diagonal != 0) | (abs(matrix).sum(axis=1) > 0))
        used_layout = Layout.of(layout.comm, layout.local, layout.ids, used)
        positive = is_positive(used_layout, sign * matrix)
        undecided = positive is None
        if undecided and self._ledger.remaining >= _AMPLE and not wants_iteration(layout.comm):
            idle = np.flatnonzero(~used)
            places = idle, idle + layout.owned.start
            held = sp.csr_array((np.ones(len(idle)), places), shape=matrix.shape)
            self._ledger.extra += 1
            with suppress(SingularError), closing(Factor(layout)) as factor:
                factor.factorize(sp.csr_array(held + sign * matrix))
                factor.solve(layout.gaussian(0, 0, range(1)))
                positive = factor.inertia() == 0
        return sign if positive else 0

    def negatives(self, points: list[float]) -> list[int | None]:
        """The number of negative eigenvalues of T at the first point, unless one is nearly zero."""
        layout = self._layout
        if layout.size > _DENSE and wants_iteration(layout.comm):
            return [None]
        self._ledger.spend(points[:1])
        with suppress(SingularError), closing(Factor(layout)) as factor:
            matrix = self._matrix(points[0])
            scale = balance(RowMatrix(layout, abs(matrix.rows))).left
            rows = matrix.scaled(scale, scale).rows
            if layout.size <= _DENSE:
                return [serial_inertia(layout.whole(rows.toarray()))]
            factor.factorize(rows)
            factor.solve(layout.gaussian(0, 0, range(1)))  # This may show the factors to be poor.
            return [factor.inertia()]
        return [None]

    def _change_of_sum(self, piece: Piece, pencil: Pencil) -> sp.csr_array | None:
        """T(b) − T(a), if T is Hermitian and moves along that from a to b."""
        problem, layout = self._problem, self._layout
        points = piece.outline[::2].tolist()
        values = on_root(layout.comm, lambda: np.array([problem.coefficients(z) for z in points]))
        if not pencil.is_monotone(values):
            return None
        change = combined(problem, (values[-1] - values[0])[pencil.index] * pencil.slope)
        matrices = change, combined(problem, values[0])
        return change if all(RowMatrix(layout, m).symmetries()[1] for m in matrices) else None

    def _change_of_function(self, piece: Piece, powers: Sequence[int]) -> sp.csr_array | None:
        """Return T(b) − T(a), if samples show a Hermitian T to be affine in a power of z."""
        layout, a, b = self._layout, piece.lower.real, piece.upper.real
        start, end = self._matrix(a), self._matrix(b)
        if not (start.symmetries()[1] and end.symmetries()[1]):
            return None
        probe = layout.gaussian(0, 0, range(1))
        first, last = start @ probe, end @ probe
        powers = [power for power in powers if power == 1 or a * b >= 0]
        for z in layout.comm.bcast(piece.generic(3, np.random.default_rng(0))):
            image = self._matrix(z.real) @ probe
            for power in powers.copy():
                line = first + (z**power - a**power) / (b**power - a**power) * (last - first)
                deviation, size, rise = layout.norms(np.hstack([image - line, line, last - first]))
                allowed = min(_AFFINE * (size + rise), _AFFINE_CHANGE * rise)
                if layout.comm.bcast(deviation > allowed):
                    powers.remove(power)
            if not powers:
                return None
        return end.rows - start.rows

    def _matrix(self, z: float) -> RowMatrix:
        return RowMatrix(self._layout, sp.csr_array(self._problem.rows(z)))


class Count(NamedTuple):
    """So many independent eigenvectors belong to the eigenvalues in these intervals."""

    spans: list[tuple[float, float]]
    number: int

    def found(self, eigenvalues: Sequence[Eigenvalue]) -> int | None:
        """How many of these it counts. None if one is so near an end that it may go either way."""
        ends, inside = np.ravel(self.spans), 0
        for value, copies, error, _ in eigenvalues:
            margin = OUTSIDE * error + END_ROUNDING * abs(value)
            if np.abs(ends - value).min(initial=np.inf) <= margin:
                return None
            if abs(value.imag) <= margin and any(a < value.real < b for a, b in self.spans):
                inside += copies
        return inside


def count(
    ends: tuple[float, float], disks: Sequence[Disk], facts: Facts, negatives: Negatives
) -> Count | None:
    """Count the eigenvectors between the ends, apart from those in the disks. Rank 0's side."""
    spans, start = [], ends[0]
    for center, radius, *_ in sorted(disks, key=lambda disk: disk.center.real):
        if abs(center.imag) < radius and start < center.real + radius:
            spans.append((start, min(center.real - radius, ends[1])))
            start = center.real + radius
    spans = [(a, b) for a, b in [*spans, (start, ends[1])] if a < b]
    numbers = at([z for span in spans for z in span], facts, negatives)
    if None in numbers:
        return None
    return Count(spans, int(np.abs(np.diff(numbers)[::2]).sum()))  # type: ignore[arg-type]


def at(points: list[float], facts: Facts, negatives: Negatives) -> list[int | None]:
    """The inertia at each point. Neighbouring pieces share their ends, so each is remembered."""
    while missing := [z for z in points if z not in facts.inertia]:
        facts.inertia.update(zip(missing, negatives(missing), strict=False))
    return [facts.inertia[z] for z in points]

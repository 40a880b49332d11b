"""What factorizations tell of a large problem's piece before its eigenpairs are known.

Inertia gives their number, and inverse iteration the size of an eigenspace. The factors that give
the inertia give snapshots too.
"""

from contextlib import suppress

import numpy as np

from mri.errors import SingularError
from mri.search.check import inertia, kernels
from mri.search.check.spectrum import NEAR
from mri.search.finders.projection.galerkin import Galerkin
from mri.search.finders.projection.growth import Growth
from mri.search.finders.projection.subspace import Subspace
from mri.search.findings import Unresolved
from mri.search.ledger import Ledger, log
from mri.search.model.large import Large
from mri.search.piece import Piece

_MOST = 80
"""Empirical: a piece known to hold more is split at once, as its cost grows faster than that."""
_MANY = 1000
"""A search for so many eigenvalues is announced as a long one."""
_KEPT = 0.75
"""Empirical: a half that keeps this share of the count may have a kernel."""
_CUTS = 12
"""So many cuts that leave the count as it was have closed in on a multiple eigenvalue."""


def was_counted(ledger: Ledger, path: str) -> int | None:
    """The count of a piece that was split for it."""
    return ledger.notes.get(f"count {path}")


class Census:
    """Rank 0's side. Inertia counts only with a `slope`; see `Inertia.definite_slope`."""

    def __init__(
        self,
        space: Subspace,
        growth: Growth,
        galerkin: Galerkin,
        large: Large,
        ledger: Ledger,
        piece: Piece,
        slope: int,
    ) -> None:
        self._space, self._growth, self._galerkin, self._large = space, growth, galerkin, large
        self._ledger, self._piece, self._slope = ledger, piece, slope

    def bound(self) -> int | None:
        """Where factors are costly, the number of eigenvalues below the upper end, if it is small.

        If as many are found, the inertia at the lower end is not needed.
        """
        piece, space = self._piece, self._space
        costly = space.is_thick() or self._ledger.memory is not None
        if self._slope >= 0 or piece.path or space.groups > 1 or not costly:
            return None
        (below,) = inertia.at([piece.upper], self._ledger, self._negatives)
        return below if below is not None and below <= _MOST else None

    def count(self) -> int | None:
        """The number of eigenvalues, apart from kernels. If it is large, the piece is split."""
        if not self._slope:
            return None
        piece, ledger = self._piece, self._ledger
        count = inertia.count(piece, ledger, self._negatives)
        before = (piece.path and was_counted(ledger, piece.path[:-1])) or np.inf
        if (count is None or count > max(_MOST, _KEPT * before)) and self.nullity(
            0.0
        ) > kernels.LISTED:
            count = inertia.count(piece, ledger, self._negatives)
        if count is not None:
            if not piece.path:
                ledger.expect(count)
            if count >= _MANY and before == np.inf:
                log.warning("inertia counts %d eigenvalues, so this search will be long", count)
            if count > _MOST and count != was_counted(ledger, piece.path[:-_CUTS]):
                ledger.note(f"count {piece.path}", count)
                raise Unresolved(f"{count} eigenvalues are too many for one piece")
        self._growth.visit()
        return count

    def nullity(self, value: complex) -> int:
        """The least number of eigenvectors at a value, or 0 if that is known or cannot be had."""
        ledger, piece, space = self._ledger, self._piece, self._space
        if space.iterative or kernels.covered(kernels.known(ledger.notes), value):
            return 0
        # Only a polynomial may be evaluated outside the region.
        reach = NEAR * piece.radius * self._large.polynomial
        if value == 0 and ("nullity at 0" in ledger.notes or piece.distance(0.0) > reach):
            return 0
        if space.is_thick():  # Two sets of such factors might not fit.
            self._growth.discard()
            space.release()
        dimension = 0
        with suppress(SingularError):
            dimension = kernels.examine(
                self._large, ledger, piece, value, self._galerkin.change, bool(self._slope)
            )
        if value == 0:
            ledger.note("nullity at 0", dimension)
        return dimension

    def _negatives(self, points: list[float]) -> list[int | None]:
        batch = points[: int(min(self._space.groups, max(1, self._ledger.remaining)))]
        try:
            self._growth.visit()
            self._growth.factorize(list(batch), move=False)
            self._growth.advance(2)  # These may show the factors to be poor, or on an eigenvalue.
            return self._space.inertia(len(batch))
        except SingularError:  # An end is an eigenvalue, or a pole of T.
            self._growth.discard()
            return [None] * len(batch)

"""Dirichlet and periodic conditions, as a prolongation P from the free unknowns to all.

Each unknown on a shifted side is a combination of those opposite. With that, T becomes LᵀTP,
where L is P with the inverse phases; for phases of modulus 1 that is PᴴTP.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError
from mri.linalg.rows import RowMatrix, common_type, narrowed
from mri.parallel import Array, unlimited
from mri.problems.fem.periodic import Periodic
from mri.problems.fem.sides import relation
from mri.problems.fem.spaces import Spaces

_GENERIC = np.array([1.0, np.e / 10, np.pi / 100])
"""Shifts are turned to point this way, so that no chain of them returns to its start."""
_CONSISTENT = 1e-8


class Constraints:
    """In `layout` only the independent unknowns are free. All is collective.

    With periodic conditions every rank keeps all of P, which is the identity but on the sides.
    """

    def __init__(self, spaces: Spaces, periodic: Sequence[Periodic]) -> None:
        self.spaces, self.layout, self.periodic = spaces, spaces.layout, list(periodic)
        if not periodic:
            return
        layout = spaces.layout
        self._signs = [1 if p.vector @ _GENERIC > 0 else -1 for p in periodic]
        self._relations, self._sides = zip(
            *(relation(spaces, *pair) for pair in zip(periodic, self._signs, strict=True)),
            strict=True,
        )
        free = layout.whole(layout.free).copy()
        links = sum(abs(r) + abs(r).T for r in self._relations)
        while (fixed := free & (links @ ~free > 0)).any():  # What is zero on a side is on both.
            free &= ~fixed
        self._firsts = []
        for rows in self._relations:  # A corner has several relations, and one defines it.
            defined = free & (np.diff(rows.indptr) > 0)
            self._firsts.append(sp.diags_array(1.0 * defined) @ rows)
            free &= ~defined
        self._free, self._phases = free, ()
        self.sources = (free & (links @ ~free > 0))[layout.owned]
        """The free rows from which those opposite follow."""
        self.layout = layout.of(layout.comm, layout.local, layout.ids, free[layout.owned])

    def phases(self) -> tuple[complex, ...]:
        """As they are now. Local."""
        return tuple(condition.factor for condition in self.periodic)

    def check_sides(self) -> None:
        """After the mesh may have moved."""
        for pairing in [one for sides in self._sides for one in sides] if self.periodic else []:
            pairing.check(self.layout.comm)

    def prolonged(self, block: Array, phases: tuple[complex, ...] = ()) -> Array:
        """P block, with these phases or the present ones."""
        if not self.periodic:
            return (block.T * self.layout.free).T
        self._refresh(phases)
        return self._right @ block

    def restricted(self, block: Array, adjoint: bool = False) -> Array:
        """Lᵀ block; or with `adjoint`, Pᴴ block."""
        if not self.periodic:
            return self.prolonged(block)
        self._refresh()
        return self._right.adjoint(block) if adjoint else self._left.transposed(block)

    def reduced(self, rows: sp.csr_array) -> sp.csr_array:
        """LᵀAP, for an A with no entries on the Dirichlet rows and columns."""
        if not self.periodic:
            return rows
        self._refresh()
        comm = self.layout.comm
        shares = sp.csr_array(self._left.rows.T @ (rows @ self._whole))
        parts = unlimited(comm).alltoall([shares[a:b] for a, b in pairwise(self.layout.offsets)])
        rows = sp.csr_array(sum(parts[1:], parts[0]))
        rows.sort_indices()
        return common_type(comm, narrowed(rows))

    def _refresh(self, phases: tuple[complex, ...] = ()) -> None:
        if (phases := phases or self.phases()) != self._phases:
            factors = narrowed(np.array(phases) ** np.array(self._signs))
            self._whole, left = self._prolongation(factors), self._prolongation(1 / factors)
            self._right, self._left = (
                RowMatrix(self.layout, matrix[self.layout.owned]) for matrix in (self._whole, left)
            )
            self._phases = phases  # type: ignore[assignment]

    def _prolongation(self, factors: Array) -> sp.csr_array:
        step = sum(f * rows for f, rows in zip(factors, self._firsts, strict=True))
        matrix = term = sp.diags_array(1.0 * self._free, format="csr")
        while (term := step @ term).nnz:
            matrix = matrix + term
        probe = matrix @ np.random.default_rng(0).standard_normal(len(self._free))
        for factor, rows in zip(factors, self._relations, strict=True):
            gaps = np.abs(probe - factor * (rows @ probe))[np.diff(rows.indptr) > 0]
            if gaps.max() > _CONSISTENT * np.abs(probe).max():
                raise InputError(
                    "at a corner a periodic condition is missing, or two contradict each other: "
                    "each pair of sides needs one, and where shifts add up, phases must multiply"
                )
        return sp.csr_array(matrix, dtype=factors.dtype)

"""Static condensation: the unknowns whose rows and columns are free of z are eliminated once.

With those first, T(z) = [[A, B], [C, D(z)]] has the eigenvalues of the Schur complement D(z) − C
A⁻¹ B (Wilson, Int. J. Numer. Methods Eng. 8, 1974). Each rank eliminates only unknowns that are
coupled to no other rank's, so A is factorized with no communication.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mri.linalg.elimination import Block, Elimination, eliminate
from mri.linalg.factor import SUPERLU_LIMIT, has_mumps, wants_iteration
from mri.linalg.layout import Layout
from mri.linalg.rows import common_type
from mri.linalg.subset import Stack, Subset, shared, touched
from mri.parallel import Array, together, total


class Whole:
    """The interface of a condensation, and the trivial one that keeps every unknown.

    All methods are collective, and blocks have this rank's rows.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        """The layout of the unknowns that are kept."""

    def reduce(self, stacks: list[Stack], constants: list[complex | None]) -> list[Stack]:
        """The terms of the condensed T. `constants` is as for `Condenser.condense`."""
        return stacks

    def load(self, block: Array) -> tuple[Array, Array]:
        """Condense right-hand sides.

        Returns those for the kept unknowns, and the particular solutions that must be added to the
        result of `extend` to solve the whole system.
        """
        return block, block[:, :0]

    def restrict(self, block: Array) -> Array:
        """Return the rows of the kept unknowns."""
        return block

    def extend(self, block: Array) -> Array:
        """Recover whole vectors from the kept unknowns, by the homogeneous eliminated equations."""
        return block

    @cached_property
    def inertia(self) -> int | None:
        """The number of negative eigenvalues of a Hermitian A, or None if it is not known.

        By Haynsworth's inertia formula, T has that many more than its Schur complement.
        """
        return 0

    def close(self) -> None:
        pass


class Condensed(Whole):
    """A condensation. `elimination` is this rank's part, or None if it eliminates nothing."""

    def __init__(self, layout: Layout, elimination: Elimination | None, hermitian: bool) -> None:
        kept = np.ones(layout.local, dtype=bool)
        if elimination is not None:
            kept[elimination.block.inner] = False
        self._whole, self._elimination, self._kept = layout, elimination, Subset(layout, kept)
        super().__init__(self._kept.layout)
        dense, self._border = np.zeros((0, 0)), np.zeros(0, dtype=int)
        if elimination is not None:
            dense = elimination.complement
            self._border = np.searchsorted(self._kept.rows, elimination.block.border)
        if hermitian:
            dense = (dense + dense.conj().T) / 2
        dense = common_type(layout.comm, dense)
        rows, columns = self._border[np.array(np.nonzero(dense))].astype(np.int32)
        self._complement = sp.csr_array(
            (dense[dense != 0], (rows, columns + self.layout.owned.start)),
            shape=(self.layout.local, self.layout.size),
        )

    def reduce(self, stacks: list[Stack], constants: list[complex | None]) -> list[Stack]:
        reduced = [self._kept.restrict(stack) for stack in stacks]
        # −C A⁻¹ B is free of z, so it joins the constant term with the largest factor.
        index, constant = max(
            ((i, c) for i, c in enumerate(constants) if c), key=lambda pair: abs(pair[1])
        )
        reduced[index] = Stack.of(reduced[index].matrices[0] + self._complement / constant)
        return reduced

    def load(self, block: Array) -> tuple[Array, Array]:
        dtype = np.result_type(block, self._complement.dtype)
        rhs, particular = self.restrict(block).astype(dtype), np.zeros(block.shape, dtype)
        elimination = self._elimination
        solved = together(
            self.layout.comm, lambda: None if elimination is None else elimination.load(block)
        )
        if elimination is not None and solved is not None:
            rhs[self._border] -= solved[0]
            particular[elimination.block.inner] = solved[1]
        return rhs, particular

    def restrict(self, block: Array) -> Array:
        return block[self._kept.rows]

    def extend(self, block: Array) -> Array:
        dtype = np.result_type(block, self._complement.dtype)
        elimination = self._elimination
        whole = np.empty((self._whole.local, block.shape[1]), dtype, "F")
        whole[self._kept.rows] = block

        def solve() -> None:
            if elimination is not None and block.shape[1]:
                whole[elimination.block.inner] = elimination.extend(block[self._border])

        together(self.layout.comm, solve)
        return whole

    @cached_property
    def inertia(self) -> int | None:
        local = self._elimination.factors.inertia() if self._elimination else 0
        counts = self.layout.comm.allgather(local)
        return None if None in counts else sum(counts)

    def close(self) -> None:
        if self._elimination is not None:
            self._elimination.factors.close()


class Condenser:
    """Decides from T's structure whether to condense, leaving more than `least` unknowns.

    All is collective; the owner must close `latest`.
    """

    def __init__(self, layout: Layout, least: int, symmetric: bool, hermitian: bool) -> None:
        self._layout, self._least = layout, least
        self._symmetric, self._hermitian = symmetric, hermitian
        self.latest = self._whole = Whole(layout)
        self._block: Block | None = None

    def condense(self, stacks: list[Stack], constants: list[complex | None]) -> Whole:
        """Condense these terms. The last result is reused if A, B and C have not changed.

        For each stack, `constants` has the scalar factor of its one matrix, or None if that depends
        on z.
        """
        block, comm = self._find_block(stacks, constants), self._layout.comm
        unchanged = block is not None and self._block is not None and block.equals(self._block)
        if not comm.allreduce(int(not unchanged)):
            return self.latest
        self.latest.close()
        self.latest, self._block = self._whole, block
        if block is not None:
            elimination = together(comm, lambda: eliminate(block, self._symmetric))
            if self._is_enough(len(block.inner) if elimination else 0):
                self.latest = Condensed(self._layout, elimination, self._hermitian)
            elif elimination:
                elimination.factors.close()
        return self.latest

    def _find_block(self, stacks: list[Stack], constants: list[complex | None]) -> Block | None:
        """Return this rank's A, B and C, or None if condensation would not pay."""
        layout = self._layout
        if layout.size <= SUPERLU_LIMIT or not any(constants) or wants_iteration(layout.comm):
            return None
        interior = np.ones(layout.local, dtype=bool)
        for stack, constant in zip(stacks, constants, strict=True):
            if constant is None:
                interior &= ~touched(layout, stack.pattern)
        varying = total(layout.comm, np.sum(layout.free & ~interior))
        if not (
            self._is_enough(interior.sum()) and varying > self._least and has_mumps(layout.comm)
        ):
            return None
        first, *others = (c * s.matrices[0] for s, c in zip(stacks, constants, strict=True) if c)
        fixed = sum(others, first)
        interior &= ~shared(layout, fixed)
        return Block.of(fixed[:, layout.owned] if layout.comm.size > 1 else fixed, interior)

    def _is_enough(self, eliminated: int) -> bool:
        """Condensation pays only if it eliminates at least half of all unknowns."""
        return bool(total(self._layout.comm, int(eliminated)) >= self._layout.size / 2)

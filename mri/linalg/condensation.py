"""Static condensation: the unknowns that z does not touch are eliminated once.

With those first, T(z) = [[A, B], [C, D(z)]] has the eigenvalues of D(z) − C A⁻¹ B. Each rank
eliminates only unknowns that no other rank sees, so A is factorized with no communication.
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
    """No condensation. All methods are collective, and blocks have this rank's rows."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        """That of the kept unknowns."""

    def reduce(self, stacks: list[Stack], constants: list[complex | None]) -> list[Stack]:
        """The terms of the condensed T. `constants` is as for `Condenser.condense`."""
        return stacks

    def load(self, block: Array) -> tuple[Array, Array]:
        """Right-hand sides for the kept unknowns, and what `extend` leaves out of the solutions."""
        return block, block[:, :0]

    def restrict(self, block: Array) -> Array:
        return block

    def extend(self, block: Array) -> Array:
        """The whole vectors with these kept unknowns that satisfy the eliminated equations."""
        return block

    @cached_property
    def inertia(self) -> int | None:
        """The negative eigenvalues that a Hermitian T has and the condensed one lacks."""
        return 0

    def close(self) -> None:
        pass


class Condensed(Whole):
    """`mine` is None on a rank that eliminates nothing."""

    def __init__(self, layout: Layout, mine: Elimination | None, hermitian: bool) -> None:
        kept = np.ones(layout.local, dtype=bool)
        if mine is not None:
            kept[mine.block.inner] = False
        self._whole, self._mine, self._kept = layout, mine, Subset(layout, kept)
        super().__init__(self._kept.layout)
        dense, self._border = np.zeros((0, 0)), np.zeros(0, dtype=int)
        if mine is not None:
            dense, self._border = (
                mine.complement,
                np.searchsorted(self._kept.rows, mine.block.border),
            )
        dense = common_type(layout.comm, (dense + dense.conj().T) / 2 if hermitian else dense)
        rows, columns = self._border[np.array(np.nonzero(dense))].astype(np.int32)
        self._complement = sp.csr_array(
            (dense[dense != 0], (rows, columns + self.layout.owned.start)),
            shape=(self.layout.local, self.layout.size),
        )

    def reduce(self, stacks: list[Stack], constants: list[complex | None]) -> list[Stack]:
        reduced = [self._kept.restrict(stack) for stack in stacks]
        index, constant = max(
            ((i, c) for i, c in enumerate(constants) if c), key=lambda pair: abs(pair[1])
        )
        reduced[index] = Stack.of(reduced[index].matrices[0] + self._complement / constant)
        return reduced

    def load(self, block: Array) -> tuple[Array, Array]:
        dtype = np.result_type(block, self._complement.dtype)
        loads, offsets = self.restrict(block).astype(dtype), np.zeros(block.shape, dtype)
        mine = self._mine
        if (solved := together(self.layout.comm, lambda: mine and mine.load(block))) and mine:
            loads[self._border] -= solved[0]
            offsets[mine.block.inner] = solved[1]
        return loads, offsets

    def restrict(self, block: Array) -> Array:
        return block[self._kept.rows]

    def extend(self, block: Array) -> Array:
        dtype = np.result_type(block, self._complement.dtype)
        whole, mine = np.empty((self._whole.local, block.shape[1]), dtype, "F"), self._mine
        whole[self._kept.rows] = block

        def solve() -> None:
            if mine is not None and block.shape[1]:
                whole[mine.block.inner] = mine.extend(block[self._border])

        together(self.layout.comm, solve)
        return whole

    @cached_property
    def inertia(self) -> int | None:
        counts = self.layout.comm.allgather(self._mine.factors.inertia() if self._mine else 0)
        return None if None in counts else sum(counts)

    def close(self) -> None:
        if self._mine is not None:
            self._mine.factors.close()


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
        """`constants` has, for each stack, the factor of its one matrix if z does not change it."""
        block, comm = self._find_block(stacks, constants), self._layout.comm
        if not comm.allreduce(int(not (block and self._block and block.equals(self._block)))):
            return self.latest
        self.latest.close()
        self.latest, self._block = self._whole, block
        if block is not None:
            mine = together(comm, lambda: eliminate(block, self._symmetric))
            if self._is_enough(len(block.inner) if mine else 0):
                self.latest = Condensed(self._layout, mine, self._hermitian)
            elif mine:
                mine.factors.close()
        return self.latest

    def _find_block(self, stacks: list[Stack], constants: list[complex | None]) -> Block | None:
        layout = self._layout
        if layout.size <= SUPERLU_LIMIT or not any(constants) or wants_iteration(layout.comm):
            return None
        idle = np.ones(layout.local, dtype=bool)
        for stack, constant in zip(stacks, constants, strict=True):
            if constant is None:
                idle &= ~touched(layout, stack.pattern)
        left = total(layout.comm, np.sum(layout.free & ~idle))
        if not (self._is_enough(idle.sum()) and left > self._least and has_mumps(layout.comm)):
            return None
        first, *others = (c * s.matrices[0] for s, c in zip(stacks, constants, strict=True) if c)
        fixed = sum(others, first)
        idle &= ~shared(layout, fixed)
        return Block.of(fixed[:, layout.owned] if layout.comm.size > 1 else fixed, idle)

    def _is_enough(self, eliminated: int) -> bool:
        return bool(total(self._layout.comm, int(eliminated)) >= self._layout.size / 2)

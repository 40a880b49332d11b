"""Groups of ranks that factorize at different points at once."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.linalg.factor import SUPERLU_LIMIT, Factor
from mri.linalg.layout import Layout
from mri.parallel import Array, together, unlimited
from mri.startup import start_petsc


class Groups:
    """One `Factor` for each of `count` groups of ranks. All methods are collective.

    Rank r belongs to group r % count. Matrices and vectors arrive spread over all ranks, and must
    be moved to the ranks of one group. For that, each run of `count` consecutive ranks forms a
    team, with one member in every group. A member holds all its team's rows of its group's matrix,
    so data moves only within teams.

    Lists have an entry for each group, which is None if that group has nothing to do. `small` is as
    for `Factor`.
    """

    def __init__(self, layout: Layout, count: int, small: int = SUPERLU_LIMIT) -> None:
        self.count, self._comm = count, layout.comm
        if count > 1:
            if layout.size > small or count < layout.comm.size:
                # Start PETSc before the ranks are split, so that it reports once for all groups.
                start_petsc(layout.comm)
            rank = layout.comm.rank
            self._team = unlimited(layout.comm.Split(rank // count, rank))
            self._group = layout.comm.Split(rank % count, rank)
            ids, free = zip(*self._team.allgather((layout.ids, layout.free)), strict=True)
            cuts = np.cumsum([0, *map(len, ids)])
            self.members = [slice(*ends) for ends in pairwise(cuts)]
            """For each rank of the team, where its rows lie among those held here."""
            layout = Layout.of(self._group, cuts[-1], np.concatenate(ids), np.concatenate(free))
        self.layout = layout
        """The layout of the rows within this rank's group."""
        self.factor = Factor(layout, small)

    def factorize(
        self, matrices: Sequence[sp.csr_array | None], symmetric: bool, inexact: bool = False
    ) -> None:
        """Factorize each group's matrix. Raises `SingularError` if any of them is singular."""
        mine = self._receive(matrices, lambda parts: sp.vstack(parts, "csr"))
        together(
            self._comm,
            lambda: None if mine is None else self.factor.factorize(mine, symmetric, inexact),
        )

    def solve(self, blocks: Sequence[Array | None]) -> Array:
        """Solve each group's system, and return the solutions side by side on all ranks' rows."""
        mine = self._receive(blocks, np.concatenate)
        solution = together(self._comm, lambda: None if mine is None else self.factor.solve(mine))
        if self.count == 1:
            assert solution is not None
            return solution
        parts = [None] * self.count if solution is None else [solution[r] for r in self.members]
        return np.hstack([part for part in self._team.alltoall(parts) if part is not None])

    def inertia(self, active: int) -> list[int | None]:
        """The inertia in each of the first `active` groups."""
        mine = self.factor.inertia() if self._comm.rank % self.count < active else None
        return self._comm.allgather(mine)[:active]

    def work(self) -> tuple[float, float]:
        """Return `Factor.work` of the first group."""
        return self._comm.bcast(self.factor.work() if self._comm.rank % self.count == 0 else None)

    def release(self) -> None:
        """Free the factors, but keep the groups for further factorizations."""
        self.factor.close()

    def close(self) -> None:
        self.release()
        if self.count > 1:
            self._team.Free()
            self._group.Free()

    def _receive(self, items: Sequence[Any], join: Callable[[list[Any]], Any]) -> Any:
        """Send each item to its group, and join the parts that this rank's team has sent."""
        if self.count == 1:
            return items[0]
        parts = self._team.alltoall(list(items))
        return None if parts[0] is None else join(parts)


class Lender:
    """A cache of one `Groups`, so that similar problems share a symbolic factorization."""

    def __init__(self) -> None:
        self._groups: Groups | None = None
        self._key: tuple[Any, ...] = ()

    def groups(self, layout: Layout, count: int) -> Groups:
        """Return the cached groups, or new ones if the layout or count differs. Collective."""
        key = layout.comm, layout.offsets.tolist(), count
        if self._groups is None or key != self._key:
            self.close()
            self._groups, self._key = Groups(layout, count), key
        return self._groups

    def close(self) -> None:
        if self._groups is not None:
            self._groups.close()
        self._groups = None

"""What one search leaves to the next, as a region widens or a parameter moves."""

from typing import Any

from mri.linalg.groups import Groups
from mri.linalg.layout import Layout
from mri.linalg.scaling import Scales
from mri.parallel import Array

_OF_THE_PROBLEM = ("inertia at", "definite pencil", "exact factors", "kernels", "nullity", "condit")
"""How the names of those notes begin that hold for any region."""


class Memory:
    """All is collective; the owner must call `close`.

    The analysis of the factors is kept always. If the problem stays the `same`, so are its scales,
    notes and snapshots; otherwise it is for the owner to set `vectors` to start from.
    """

    def __init__(self, same: bool) -> None:
        self.same = same
        self.notes: dict[str, Any] = {}
        self.scales: Scales | None = None
        self.vectors: Array | None = None
        self.chains: dict[str, Array] = {}
        """The state of the recurrence that made the vectors."""
        self._groups: Groups | None = None
        self._key: tuple[Any, ...] = ()

    def groups(self, layout: Layout, count: int) -> Groups:
        """The last search's, if they fit."""
        key = layout.comm, layout.offsets.tolist(), count
        if self._groups is None or key != self._key:
            self.close()
            self._groups, self._key = Groups(layout, count), key
        return self._groups

    def learn(self, notes: dict[str, Any]) -> None:
        if self.same:
            self.notes |= {k: v for k, v in notes.items() if k.startswith(_OF_THE_PROBLEM)}

    def close(self) -> None:
        if self._groups is not None:
            self._groups.close()
        self._groups = None

"""Whether a basis is worth handing on: the solves that it spares, against its dense algebra.

Costs are operation counts in the units of `Factorizer.cost`, never times, so that runs repeat.
The constants are empirical.
"""

from typing import NamedTuple

import numpy as np

from mri.reduced.shifts import Factorizer
from mri.search.ledger import Ledger
from mri.search.model.system import System

_WIDTH = 8
"""A step of growth is taken to add so many vectors."""
_REST = 6
"""Apart from a count, a search that adds no vector costs less than so many steps."""
_COUNTED, _PROBED = 60, 500
"""The small problem of size m costs so many times m³, if inertia counts it or if probes do."""
_PROJECTION = 0.7
"""Projecting a real term on m vectors of length n costs so many times nm²."""


class Costs(NamedTuple):
    """Those of a search that was handed no basis."""

    growth: float
    """That of its factorizations and solves."""
    projection: float
    """That of projecting its terms on m vectors, over m²."""
    count_dominates: bool
    """Whether a factorization costs more than the rest of a search that adds no vector."""

    @classmethod
    def of(cls, system: System, ledger: Ledger, terms: int) -> "Costs":
        """The system must have live factors. Collective."""
        entries, operations = system.work()
        factorization = Factorizer(system, ledger).cost(_WIDTH)
        step = (operations + 200 * entries) / factorization * (1 if system.real else 2)
        steps = ledger.solves / _WIDTH + ledger.factorizations * factorization
        projection = _PROJECTION * terms * system.layout.size * (1 if system.real else 3)
        return cls(steps * step, projection, factorization > _REST)

    def repays(self, size: float, counted: bool, projected: bool) -> bool:
        """Whether a search on a basis of this size is the cheaper one."""
        dense = (_COUNTED if counted else _PROBED) * size**3
        return bool(dense + projected * self.projection * np.square(size) < self.growth)

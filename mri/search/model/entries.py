"""A few scalar functions that have all of T's poles and branch points, and cost no solve."""

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError
from mri.linalg.rows import RowMatrix
from mri.parallel import Array, together, total
from mri.problems.protocol import Problem
from mri.search.ledger import Ledger


class Entries:
    """A sum's own functions, or random combinations of a black box's entries. Collective."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger = problem, ledger
        self.polynomial = problem.degree is not None
        self.is_sum = bool(problem.terms)

    def weigh(self, z: complex) -> None:
        """Take each row relative to its size at z, so that a small equation's pole shows too."""
        if not self.is_sum:
            sizes = abs(sp.csr_array(self._problem.rows(z))).sum(axis=1)
            left, right = np.hsplit(self._problem.layout.gaussian(0, 4, range(3)), [2])
            self._left, self._right = left / np.where(sizes > 0, sizes, 1)[:, None], right[:, 0]

    def at(self, z: complex) -> Array:
        problem, layout = self._problem, self._problem.layout
        self._ledger.pause()
        if self.is_sum:
            return together(layout.comm, lambda: problem.coefficients(z))
        rows = problem.rows(z)
        matrix = rows if layout.comm.size == 1 else RowMatrix(layout, sp.csr_array(rows))
        return total(layout.comm, matrix @ self._right @ self._left)

    def table(self, points: Array) -> tuple[Array, Array]:
        """Return the points at which T is finite, and a row of values for each."""
        finite, rows = np.ones(len(points), dtype=bool), []
        for j, z in enumerate(points.tolist()):
            try:
                rows.append(self.at(z))
            except SingularError:
                finite[j] = False
        return points[finite], np.array(rows)

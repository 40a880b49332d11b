"""Whether a small T is free of poles, each of which would cancel an eigenvalue in a count."""

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array
from mri.problems.protocol import MatrixProblem, dense
from mri.problems.split import SplitRows
from mri.search.approximation import fit_functions
from mri.search.findings import Stuck, Unresolved
from mri.search.ledger import Ledger
from mri.search.piece import Piece


class Entries:
    """The entries of T, each relative to its largest size. Collective."""

    def __init__(self, problem: MatrixProblem, ledger: Ledger) -> None:
        self._problem, self._ledger = problem, ledger
        self.polynomial = isinstance(problem, SplitRows) and problem.polynomial

    def weigh(self, points: list[complex]) -> bool:
        """Prepare `mixed`. Returns whether each entry is mostly near its largest size."""
        sizes = np.sort([np.abs(dense(self._problem.rows(z))) for z in points], axis=0)
        self._sizes = np.where(sizes[-1] > 0, sizes[-1], 1)
        uneven = np.any(sizes[-1] > 1e3 * sizes[len(points) // 5])
        return not self._problem.layout.comm.allreduce(int(uneven))

    def mixed(self, z: complex) -> Array:
        """A few random linear functions of the entries."""
        self._ledger.pause()
        layout = self._problem.layout
        left, right = np.split(layout.gaussian(0, 4, range(4)), 2, axis=1)
        weighed = dense(self._problem.rows(z)) / self._sizes
        return layout.inner(left, weighed @ layout.whole(right)).ravel()


def is_holomorphic(entries: Entries, piece: Piece) -> bool:
    """Whether a fit shows that no entry has a pole in the piece. Rank 0's side."""
    if entries.polynomial:
        return True
    try:
        # Where an entry is far below its largest size, a fit would overlook a pole.
        if not entries.weigh(piece.spread(16) + piece.generic(4, piece.rng(0))):
            return False
        fit = fit_functions(entries.mixed, piece)
    except (Unresolved, Stuck, SingularError):
        return False
    return bool(
        np.all(piece.distance(piece.center + piece.unit * fit.poles()) > 1e-6 * piece.radius)
    )

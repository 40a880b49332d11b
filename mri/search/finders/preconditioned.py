"""The steps of `projection` for a definite pencil that has a preconditioner in place of factors.

Without shift-and-invert only the low end of the spectrum converges. So all pairs up to the
interval's top are found, with a few *guard* pairs above it, and the basis is restarted. This is
GD+k (Stathopoulos, SIAM J. Sci. Comput. 29, 2007), whose recurrence is LOBPCG's.
"""

import numpy as np

from mri.check.projected import Gate
from mri.check.reasons import Cause, Hopeless
from mri.parallel import Array
from mri.rational.expansion import Expansion
from mri.reduced.growth import Workers
from mri.search.finders.candidates import Ritz
from mri.search.model.system import Inexact
from mri.search.piece import Piece

GUARDS, _MOST = 4, 120
"""The fewest guard pairs, and the most pairs below the top."""


class Davidson:
    """The generalised Davidson iteration on one piece. It runs on rank 0."""

    def __init__(self, workers: Workers, gate: Gate, piece: Piece, functions: Expansion) -> None:
        self._system, self._model = workers.system, workers.model
        self._gate, self._piece, self._functions = gate, piece, functions
        self._previous = np.zeros((0, 0))

    def make_preconditioner(self) -> None:
        """Make it just below 0, since it serves only at the low end of the spectrum."""
        from mri.linalg.iterative import has_method

        piece, gate = self._piece, self._gate
        near = min(0.0, piece.lower.real) if gate.top > 0 else max(0.0, piece.upper.real)
        below = gate.oriented(near) - 0.02 * (gate.oriented(gate.top) - gate.oriented(near))
        # The outer iteration is a Krylov method itself, so it needs no inner one.
        inexact = Inexact(self._system.real, bare=not has_method())
        self._system.factorize([piece.point(near)], [below], inexact)

    def are_below_top(self, found: Ritz) -> Array:
        is_principal = np.arange(len(found.values)) < found.principal
        return is_principal & (self._beyond_top(found) <= 0)

    def add_guards(self, found: Ritz, chosen: Array, allowed: Array) -> None:
        """Add the next pairs to `chosen`, and loosen their `allowed` residuals, both in place."""
        if chosen.sum() > _MOST:
            detail = (
                f"over {_MOST} eigenvalues lie below the interval's end, and a "
                "preconditioner finds them from the lowest up; leave out -ksp_type and -pc_type"
            )
            raise Hopeless(Cause.PRECONDITIONER.at(detail=detail))
        beyond = np.where(chosen, np.inf, self._beyond_top(found))[: found.principal]
        guards = np.argsort(beyond)[: max(GUARDS, chosen.sum() // 4)]
        # A guard has converged once its error is small beside its distance from the piece.
        clear = 0.05 * found.distances / found.conditions
        allowed[guards], chosen[guards] = np.maximum(allowed, clear)[guards], True

    def restart(self, vectors: Array) -> bool:
        """If the basis is large, keep only this step's and the last's Ritz vectors, and say so."""
        previous, size = self._previous, self._model.size
        self._previous = vectors
        if size <= 4 * vectors.shape[1] + GUARDS:
            return False
        previous = np.pad(previous, [(0, size - len(previous)), (0, 0)])
        self._model.compress(np.linalg.qr(np.hstack([vectors, previous]))[0])
        self._previous = np.zeros((0, 0))
        return True

    def _beyond_top(self, found: Ritz) -> Array:
        """Return how far each value is above the top, in g and relative to g's range there."""
        assert self._gate.pencil is not None
        points = np.append(found.values, [self._gate.top, self._piece.center.real])
        *g, top, middle = self._functions(points)[:, self._gate.pencil.index].real
        return (np.array(g) - top) / (top - middle)

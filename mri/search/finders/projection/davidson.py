"""The lowest eigenpairs of a definite pencil, with a preconditioner in place of factors.

A preconditioner serves only at the lower end of a spectrum, so all eigenvalues θ < 0 of P − θS
(see `pencil`) are computed, including any below the interval.

1. Take the Ritz pairs below 0, and a few more.
2. Add the preconditioned residuals of those that have not converged.
3. When the space is large, keep only the Ritz vectors of this step and the last.

This is block GD+k (Stathopoulos, SIAM J. Sci. Comput. 29, 2007), whose recurrence is LOBPCG's.
"""

import numpy as np

from mri.linalg.iterative import failure, has_method
from mri.search.finders.projection.economy import Economy
from mri.search.finders.projection.krylov import Request
from mri.search.finders.projection.pencil import SAME, Pencil
from mri.search.finders.projection.subspace import Subspace
from mri.search.finders.projection.targets import AIM
from mri.search.findings import Hopeless
from mri.search.ledger import Ledger
from mri.search.piece import Piece

START = 8
"""The number of probes. The first is kept for the checker."""
_GUARDS = 4
_MOST = 120
"""Four times so many vectors fit into the subspace."""
_BELOW = 0.02
"""The preconditioner is made this far below 0 and the interval, as a stiffness may be singular."""
_CLEAR = 0.05
"""Empirical: a Ritz value above 0 is left alone once its error bound is this share of it."""
_PATIENCE = 30
"""So many steps that do not halve the residuals show that the preconditioner is of no use."""


class Davidson:
    """Rank 0's side."""

    def __init__(
        self, space: Subspace, ledger: Ledger, piece: Piece, pencil: Pencil, tol: float
    ) -> None:
        self._space, self._ledger = space, ledger
        self.pencil = pencil._replace(top=pencil.top - SAME * pencil.slope)
        """θ = 0 is a little beyond the interval, whose end may be an eigenvalue."""
        self._tol = tol
        base = pencil.top - (1 + _BELOW) * min(pencil.origin, -1) * pencil.slope
        # The outer iteration is a Krylov method itself, so it needs no inner one.
        economy = Economy(space.real, bare=not has_method())
        space.factorize([piece.point(piece.lower)], [base], economy)
        if not space.size:
            states = np.zeros((len(pencil.top), 0, START - 1))
            space.expand([Request(states, range(1, START))])

    def converge(self, aim: float = AIM) -> None:
        """Leave in the space the Ritz vectors below 0, converged to `aim` times the tolerance."""
        space, (top, slope, _) = self._space, self.pencil
        previous, best, idle, most = np.zeros((space.size, 0)), np.inf, 0, 0
        while True:
            values, vectors = self.pencil.ritz(space)
            if (wanted := int(np.sum(values < 0))) > _MOST:
                raise Hopeless(
                    f"over {_MOST} eigenvalues lie below the interval's end, and a preconditioner "
                    "finds them from the lowest up; leave out -ksp_type and -pc_type"
                )
            block = wanted + max(_GUARDS, wanted // 4)
            bounds, allowed = self.pencil.residuals(
                space, values, vectors, slice(block), aim * self._tol
            )
            excess = bounds / np.maximum(_CLEAR * values[:block], allowed)
            settled = np.mean(excess <= 1)
            self._ledger.report("iterating", int(np.sum(excess[:wanted] <= 1)), 0.8 * settled)
            if settled == 1:
                return space.compress(np.linalg.qr(vectors[:, :block])[0])
            missing = np.log(np.maximum(excess, 1)).sum()
            best, idle = (missing, 0) if missing < best - 0.7 or wanted > most else (best, idle + 1)
            if idle > _PATIENCE:
                raise failure(f"has not reduced the residuals in {_PATIENCE} steps")
            active, most = np.flatnonzero(excess > 1), max(most, wanted)
            if space.size + len(active) > 4 * block + START:
                previous = np.pad(previous, [(0, space.size - len(previous)), (0, 0)])
                mix = np.linalg.qr(np.hstack([vectors[:, : block + _GUARDS], previous]))[0]
                space.compress(mix)
                vectors = mix.conj().T @ vectors
            previous, factors = vectors[:, active], top[:, None] - np.outer(slope, values[active])
            space.expand([Request(factors[:, None] * previous, range(0))])

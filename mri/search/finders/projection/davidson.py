"""The lowest eigenpairs of a definite pencil, with a preconditioner in place of factors.

On a real interval, T = A + g(z)B with B definite and g monotone is ±(P − θS), where S is positive
and θ runs from −1 to 0. A preconditioner serves only at the lower end of a spectrum, so all
eigenvalues θ < 0 are computed, including any below the interval.

1. Take the Ritz pairs below 0, and a few more.
2. Add the preconditioned residuals of those that have not converged.
3. When the space is large, keep only the Ritz vectors of this step and the last.

This is block GD+k (Stathopoulos, SIAM J. Sci. Comput. 29, 2007), whose recurrence is LOBPCG's.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from mri.linalg.iterative import failure
from mri.parallel import Array
from mri.search.finders.projection.galerkin import FLOOR, Galerkin
from mri.search.finders.projection.krylov import Request
from mri.search.finders.projection.subspace import Economy, Subspace
from mri.search.finders.projection.targets import AIM
from mri.search.findings import Hopeless
from mri.search.ledger import Ledger
from mri.search.piece import Piece

START = 8
"""The number of probes. The first is kept for the checker."""
_GUARDS = 4
_MOST = 120
"""Four times so many vectors fit into the subspace."""
_BEYOND = 1e-6
"""θ = 0 is this far beyond the interval, whose end may be an eigenvalue."""
_BELOW = 0.02
"""The preconditioner is made this far below 0 and the interval, as a stiffness may be singular."""
_CLEAR = 0.05
"""Empirical: a Ritz value above 0 is left alone once its error bound is this share of it."""
_PATIENCE = 30
"""So many steps that do not halve the residuals show that the preconditioner is of no use."""


class Pencil(NamedTuple):
    """The coefficients that give P and S, and the matrix to precondition with."""

    top: Array
    slope: Array
    base: Array

    @classmethod
    def of(cls, space: Subspace, galerkin: Galerkin, piece: Piece) -> "Pencil | None":
        """If T, which is Hermitian and has one term that varies, is such a pencil on the piece."""
        functions = galerkin.model.functions
        values = functions(np.sort(piece.candidates.real))
        steps = np.diff(values, axis=0) @ (space.varying * (values[-1] - values[0])).conj()
        if np.iscomplexobj(values) or len(functions.poles) or not np.all(steps >= 0):
            return None
        ends = functions([piece.lower.real, piece.upper.real])
        for bottom, top in (ends, ends[::-1]):
            sign = np.sign(space.trace(top))
            slope = sign * (bottom - top) * space.varying
            if space.is_positive(slope):
                lowest = min(-1.0, (top - functions(0.0)) @ slope * sign / (slope @ slope))
                top = sign * top
                return cls(top - _BEYOND * slope, slope, top - (1 + _BELOW) * lowest * slope)
        return None


class Davidson:
    """Rank 0's side."""

    def __init__(
        self, space: Subspace, ledger: Ledger, piece: Piece, pencil: Pencil, tol: float
    ) -> None:
        self._space, self._ledger, self._piece = space, ledger, piece
        self._pencil, self._tol = pencil, tol
        space.factorize([piece.point(piece.lower)], [pencil.base], Economy(space.real))
        if not space.size:
            states = np.zeros((len(pencil.top), 0, START - 1))
            space.expand([Request(states, range(1, START))])

    def converge(self, aim: float = AIM) -> None:
        """Leave in the space the Ritz vectors below 0, converged to `aim` times the tolerance."""
        space, (top, slope, _) = self._space, self._pencil
        previous, best, idle, most = np.zeros((space.size, 0)), np.inf, 0, 0
        while True:
            space.project()
            values, vectors = eigh(*np.tensordot([top, slope], space.projected, 1))
            if (wanted := int(np.sum(values < 0))) > _MOST:
                raise Hopeless(
                    f"over {_MOST} eigenvalues lie below the interval's end, and a preconditioner "
                    "finds them from the lowest up; leave out -ksp_type and -pc_type"
                )
            block = wanted + max(_GUARDS, wanted // 4)
            excess = self._excess(values, vectors[:, :block], aim)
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

    def _excess(self, values: Array, vectors: Array, aim: float) -> Array:
        """How many times too large each residual is, for its backward error or its value's."""
        space, (top, slope, _) = self._space, self._pencil
        own, lengths = values[: vectors.shape[1]], np.linalg.norm(vectors, axis=0)
        first, second = np.tensordot([top, slope], space.images, 1) @ vectors
        bounds = np.linalg.norm(first - own * second, axis=0) * lengths
        size = np.linalg.norm(space.sizes @ top) * lengths**2
        distances = np.abs(own[:, None] - values)
        gaps = np.where(distances > _BEYOND, distances, 1).min(axis=1, initial=1)
        # An error in θ is relative to the distance from the spectrum's lower end, at most.
        relative = np.sqrt(self._tol * np.maximum(np.abs(1 + own), 1e-3) * gaps)
        allowed = np.maximum(aim * np.minimum(self._tol * size, relative), FLOOR * size)
        return bounds / np.where(own < 0, allowed, np.maximum(_CLEAR * own, allowed))

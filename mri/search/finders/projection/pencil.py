"""The Ritz pairs of a definite pencil, which cost far less than the response at test points.

On a real interval, T = A + g(z)B with B definite and g monotone is ±(P − θS), where S is positive
and θ runs from −1 to 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from mri.parallel import Array
from mri.rational.expansion import Expansion
from mri.search.finders.projection.galerkin import FLOOR
from mri.search.finders.projection.krylov import Request
from mri.search.finders.projection.subspace import Subspace
from mri.search.piece import Piece

SAME = 1e-6
"""Values of θ that differ by less count as copies."""


class Pencil(NamedTuple):
    """The coefficients that give P and S, and the θ of z = 0."""

    top: Array
    slope: Array
    origin: float

    @classmethod
    def candidates(cls, space: Subspace, functions: Expansion, piece: Piece) -> list["Pencil"]:
        """Both ways round, if T has that form. At most one has a positive S.

        P's sign is that of the trace, as for a stiffness matrix.
        """
        if space.varying.sum() != 1 or not piece.region.is_real or len(functions.poles):
            return []
        values = functions(np.sort(piece.candidates.real))
        steps = np.diff(values[:, space.varying].real, axis=0)
        if np.iscomplexobj(values) or steps.min() < 0 < steps.max():
            return []
        ends, pencils = functions([piece.lower.real, piece.upper.real]), []
        sign = -1 if space.trace(ends.mean(axis=0)) < 0 else 1
        for bottom, top in (sign * ends, sign * ends[::-1]):
            slope = (bottom - top) * space.varying
            origin = (top - sign * functions(0.0)) @ slope / (slope @ slope)
            pencils.append(cls(top, slope, float(origin)))
        return pencils

    def ritz(self, space: Subspace) -> tuple[Array, Array]:
        """Ascending θ, and coordinates. Raises `LinAlgError` unless S's projection is positive."""
        space.project()
        return eigh(*np.tensordot(self[:2], space.projected, 1), check_finite=False)

    def residuals(
        self, space: Subspace, values: Array, vectors: Array, which: Array | slice, tol: float
    ) -> tuple[Array, Array]:
        """For some Ritz pairs, the first-order bounds on θ's error, and the most that `tol` allows.

        That is for the backward error, and for the eigenvalue's, which is the bound squared.
        """
        own, vectors = values[which], vectors[:, which]
        lengths = np.linalg.norm(vectors, axis=0)
        first, second = np.tensordot(self[:2], space.images, 1) @ vectors
        size = np.linalg.norm(space.sizes @ self.top) * lengths**2
        distances = np.abs(own[:, None] - values)
        gaps = np.where(distances > SAME, distances, 1).min(axis=1, initial=1)
        relative = np.sqrt(tol * np.clip(np.abs(own - self.origin), SAME, 1) * gaps)
        allowed = np.maximum(np.minimum(tol * size, relative), FLOOR * size)
        return np.linalg.norm(first - own * second, axis=0) * lengths, allowed

    def corrections(self, space: Subspace, tol: float) -> tuple[Request, float]:
        """The residuals of the unconverged Ritz pairs in the interval, and their largest excess."""
        values, vectors = self.ritz(space)
        inside = np.flatnonzero(np.abs(values + 0.5) <= 0.5)
        excess = np.divide(*self.residuals(space, values, vectors, inside, tol))
        active = inside[excess > 1]
        factors = self.top[:, None] - np.outer(self.slope, values[active])
        return Request(factors[:, None] * vectors[:, active], range(0)), excess.max(initial=0)

    def converged(self, space: Subspace, tol: float) -> tuple[int, int]:
        """How many Ritz pairs in the interval have converged, and how many have not."""
        values, vectors = self.ritz(space)
        bounds, allowed = self.residuals(space, values, vectors, np.abs(values + 0.5) <= 0.5, tol)
        return int(np.sum(bounds <= allowed)), int(np.sum(bounds > allowed))

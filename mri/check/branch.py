"""Whether the neighbourhood of a branch point is free of eigenvalues, where no fit of T can tell.

Let T₀ be T just beside the point. The Neumann series for T(z)⁻¹v about T₀ is a surrogate without
poles, and after k terms its residual is r(z) = ((T₀ − T(z))T₀⁻¹)ᵏ v. By the argument of `probes`,
‖r‖ ≤ `CERTAIN` round the edge of a piece leaves about that chance of an eigenvalue inside.

That argument needs T to have no pole in the piece. In the variable w = log(z − point) a branch
point is no singularity, so a rational fit in w shows any pole.
"""

import numpy as np
import scipy.sparse as sp

from mri.check.tolerances import CERTAIN
from mri.errors import SingularError
from mri.linalg.factor import Factor
from mri.linalg.rows import RowMatrix
from mri.parallel import Array
from mri.problems.protocol import Problem
from mri.rational.aaa import AAA
from mri.search.ledger import Ledger
from mri.search.model.entries import Entries
from mri.search.piece import Piece, leja

_RATE = 0.6
"""Each term must shrink the residual by this factor, so that a few points resolve the edge."""
_EDGE_POINTS, _RAY_POINTS = 6, 60
_FITTED = 1e-10
"""The fit in w has this relative accuracy, so only a weaker pole could hide."""


class NeumannSeries:
    """Sums the series on one factorization. All methods are collective; `close` frees it."""

    def __init__(self, problem: Problem, ledger: Ledger, seed: int) -> None:
        self._problem, self._ledger, self._seed = problem, ledger, seed
        self._factor = Factor(problem.layout)
        self._center: complex | None = None

    def close(self) -> None:
        self._factor.close()
        self._center = None

    def converges(self, center: complex, points: list[complex]) -> bool:
        """Whether the series about `center` makes a probe's residual negligible at all points."""
        layout = self._problem.layout
        base = sp.csr_array(self._problem.rows(center))
        if center != self._center:
            self._center = None
            self._ledger.spend([center])
            self._factor.factorize(base)
            self._center = center
        changes = [RowMatrix(layout, base - sp.csr_array(self._problem.rows(z))) for z in points]
        residuals = np.repeat(layout.gaussian(self._seed, 16, range(1)), len(points), axis=1)
        bound = np.inf
        while (norm := layout.comm.bcast(layout.safe_norms(residuals).max())) > CERTAIN:
            self._ledger.pause()
            self._ledger.solves += len(points)
            solutions = self._factor.solve(residuals)
            columns = [change @ x for change, x in zip(changes, solutions.T, strict=True)]
            residuals = np.column_stack(columns)
            # The first term may change the units of the rows, so it sets the scale.
            bound = _RATE * bound if bound < np.inf else 10 * layout.safe_norms(residuals).max()
            if not layout.comm.bcast(layout.safe_norms(residuals).max() <= bound < np.inf):
                return False
        return bool(norm <= CERTAIN)


def is_regular(series: NeumannSeries, piece: Piece, place: complex, gap: float) -> bool:
    """Whether the series converges on the edge, with T₀ `gap` beside the point. Rank 0's side."""
    (center,) = piece.ray(place, np.array([gap])).tolist()
    try:
        return series.converges(center, leja(piece.outline, _EDGE_POINTS, [place]))
    except SingularError:
        return False


def is_empty(
    series: NeumannSeries, entries: Entries, piece: Piece, place: complex, gap: float
) -> bool:
    """Whether the piece has no eigenvalue farther than `gap` from the point. Rank 0's side."""
    return is_regular(series, piece, place, gap) and not _may_have_pole(entries, piece, place, gap)


@np.errstate(all="ignore")
def _may_have_pole(entries: Entries, piece: Piece, place: complex, gap: float) -> bool:
    """Fit T's entries in w along a ray from the point, and look for a pole in the piece."""
    distances = np.geomspace(gap / 10, 4 * piece.radius, _RAY_POINTS)
    points, values = entries.table(np.unique(piece.ray(place, distances)))
    if len(points) < _RAY_POINTS / 2:
        return True
    direction = np.sign(points[len(points) // 2] - place)
    logarithms = np.log((points - place) / direction)
    values = values / (np.abs(values).max(axis=0) + 1e-300)
    fit = AAA.fit(logarithms, values, np.full(len(points), _FITTED), _RAY_POINTS // 3)
    if not np.abs(fit(logarithms) - values).max() <= _FITTED:
        return True
    poles: Array = fit.poles()
    poles = place + direction * np.exp(poles[np.abs(poles.imag) < np.pi])
    radii = np.abs(poles - place)
    return bool(np.any((radii > gap) & (piece.distance(poles) < radii / 10)))

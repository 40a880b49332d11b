"""Where the snapshots must be good for the Ritz pairs to converge, and where to start."""

import numpy as np

from mri.parallel import Array
from mri.rational.expansion import Expansion
from mri.search.check.residuals import Judged, Proposal, repeated
from mri.search.finders.projection.galerkin import Galerkin, Target
from mri.search.piece import Piece

AIM = 0.5
"""The share of a tolerance to aim for, as residuals are estimated from a sketch."""
_SAME, _CLOSE = 1e-7, 1e-4
"""Empirical: the shares of a piece within which Ritz values share a target, and may be copies."""


def centroid(piece: Piece, functions: Expansion, sizes: Array) -> complex:
    """Where the eigenvalues' mean should be, as they lie densest where T changes fastest.

    `functions` gives the f_k, and `sizes` has a column for each A_k.
    """
    side, half = np.linspace(-0.95, 0.95, 20), (piece.upper - piece.lower) / 2
    grid = half * side if piece.flat else (half.real * side + 1j * half.imag * side[:, None])
    points = piece.center + grid.ravel()
    points = points[piece.region.distance(points) <= 1e-3 * piece.radius]
    x, slopes = piece.scaled(points), np.linalg.norm(functions.slopes(points) @ sizes.T, axis=1)
    x, slopes = x[np.isfinite(slopes)], slopes[np.isfinite(slopes)]
    if not (len(x) and (usual := np.median(slopes))):
        return piece.center
    # A pole of T must not draw all the weight. Rounding keeps a real problem's point real.
    mean = np.average(x, weights=np.minimum(slopes / usual, 2) ** 2)
    point = piece.center + piece.unit * mean.round(2).item()
    # Spectra thicken away from 0. A slope that says otherwise is that of a stiff or local term.
    return max(piece.center, point, key=abs)


class Aims:
    """The backward errors to which Ritz pairs must converge for the checker to be content."""

    def __init__(self, piece: Piece, galerkin: Galerkin, tol: float, symmetric: bool) -> None:
        self._piece, self._galerkin, self._tol, self._symmetric = piece, galerkin, tol, symmetric
        self.asked: list[tuple[complex, float]] = []
        """Where the checker has wanted better, and what to aim for there."""

    def targets(self, near: list[Proposal]) -> list[Target]:
        piece, values, targets = self._piece, repeated(near), []
        aims = np.repeat([self._aim(p, values) for p in near], [p.multiplicity for p in near])
        for i, value in enumerate(values):
            same = np.abs(values - value) <= _SAME * piece.radius
            if not same[:i].any():
                targets.append(Target(piece.point(value), int(same.sum()), aims[same].min()))
        return targets

    def tighten(self, near: list[Proposal], short: list[Judged]) -> bool:
        """Aim lower for the pairs that fell short. Returns whether there are any."""
        before = len(self.asked)
        for j in short:
            share = 0.0 if j.proposal.multiplicity > 1 and not j.passes else 0.02
            members = [p for p in near if abs(p.value - j.proposal.value) <= j.proposal.error]
            self.asked += [(p.value, share * self._galerkin.claims(p)[0]) for p in members]
        return len(self.asked) > before

    def _aim(self, proposal: Proposal, values: Array) -> float:
        piece, value = self._piece, proposal.value
        if proposal.states.shape[1] < proposal.multiplicity:
            return 0.0
        backward, bound = self._galerkin.claims(proposal)
        allowed, same = piece.accuracy(value, self._tol), 1e-6 * piece.radius
        if self._symmetric and piece.region.distance(value) <= allowed:  # Then errors are squared.
            gaps = np.abs(values - value)
            allowed = np.sqrt(allowed * gaps[gaps > same].min(initial=0.1 * piece.radius))
        asked = [aim for z, aim in self.asked if abs(z - value) <= same + 10 * proposal.error]
        return min(AIM * self._tol, AIM * backward * allowed / (bound + 1e-300), *asked)


def copy_targets(piece: Piece, values: Array, probes: int, aim: float) -> list[Target]:
    """The targets that converge every copy of a multiple eigenvalue that some probe excites."""
    targets = []
    for i, value in enumerate(values):
        close = np.abs(values - value) <= _CLOSE * piece.radius
        if close.sum() > 1 and not close[:i].any():
            # On the eigenvalue itself, the copies that have converged would drown the others.
            (z,) = piece.around(piece.point(value), _CLOSE / 10 * piece.radius, 1)
            targets.append(Target(z, probes, aim))
    return targets

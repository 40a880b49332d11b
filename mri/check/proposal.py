"""What a finder offers the gate for a large T, and the poles of the surrogate that it describes."""

from typing import NamedTuple

import numpy as np

from mri.check.pairs import Poles
from mri.check.perturbation import Candidates, estimate, groups
from mri.check.tolerances import ISOLATED, NEAR
from mri.check.winding import Divisor
from mri.parallel import Array
from mri.search.model.small import SmallModel
from mri.search.piece import EPS, Piece


class Proposal(NamedTuple):
    """What a finder hands over, beside Q. The surrogate is Q `small`(z)⁻¹ `rhs`."""

    small: SmallModel
    rhs: Array
    candidates: Candidates
    """The small model's eigenpairs in and near the piece."""
    proposed: Array
    """Which of them are offered as eigenpairs of T. The others in the piece are subtracted."""
    exhausted: bool = False
    """Whether the finder can make the pairs no better."""


@np.errstate(all="ignore")
def analysed(proposal: Proposal, piece: Piece) -> tuple[Poles, list[Array], Divisor]:
    """Return the candidates as poles, their clusters, and the small model's known zeros."""
    small, (values, right, left) = proposal.small, proposal.candidates
    found = estimate(small, proposal.candidates, piece.radius)
    clusters = groups(values, found.errors) if len(values) else []
    projected = left.conj().T @ proposal.rhs
    amplitudes = np.nan_to_num(projected / found.slopes[:, None], posinf=0, neginf=0)
    zeros = []
    for members in clusters:
        center = values[members].mean()
        spread, error = np.abs(values[members] - center).max(), found.errors[members].min()
        gap = np.abs(np.delete(values, members) - center).min(initial=piece.radius)
        if len(members) > 1:  # Their left and right vectors need not be biorthogonal.
            slope = left[:, members].conj().T @ small.slope(center) @ right[:, members]
            rhs = left[:, members].conj().T @ proposal.rhs
            amplitudes[members] = np.linalg.lstsq(slope, rhs)[0]
        radius = min(max(4 * spread, ISOLATED * error, 30 * EPS * abs(center)), gap / 2)
        # Far out, divide out only a zero that is surely there, or it could mask another.
        distance = piece.distance(center)
        if distance <= NEAR * piece.radius:
            zeros.append((center, len(members), radius))
        elif ISOLATED * error < distance:  # The outline needs no detour round it.
            zeros.append((center, len(members), min(radius, float(distance) / 2)))
    return Poles(values, right, amplitudes), clusters, Divisor.of(zeros)


def may_be_scattered(candidates: Candidates, piece: Piece) -> Array:
    """Mark the values just outside that may be copies of a defective eigenvalue in the piece.

    Errors scatter those round it, about as far as they are from each other, with one vector.
    """
    distances = piece.distance(candidates.values)
    near = np.flatnonzero(distances <= NEAR * piece.radius)
    values, right, _ = candidates.select(near)
    parallel = np.abs(right.conj().T @ right) > 0.9
    np.fill_diagonal(parallel, False)
    gaps = np.where(parallel, np.abs(values[:, None] - values), np.inf).min(axis=1, initial=np.inf)
    scattered = np.zeros(len(distances), dtype=bool)
    scattered[near] = (distances[near] <= 3 * gaps) & (gaps <= 3 * NEAR * piece.radius)
    return scattered & (distances > 0)

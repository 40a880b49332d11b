"""The check of each pair against T itself, and the error that its residual r = T(λ)x implies.

With a left eigenvector y scaled so that yᴴT′x = 1, the error is yᴴr to first order. A small model
gives y. For a large problem the residue x·yᴴV of the response to Gaussian probes V gives ‖y‖, and
so the bound ‖y‖‖r‖. If T is symmetric or Hermitian then y is known: the first-order term is then
Newton's step, and the rest is the bound squared over the gap (Kato and Temple).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.parallel import Array
from mri.search.check.pairs import ISOLATED, STANDARD_ERRORS
from mri.search.check.spectrum import Cluster
from mri.search.findings import Eigenvalue
from mri.search.model.large import Measured
from mri.search.model.small import ROUNDING, SmallModel
from mri.search.piece import EPS, Piece

ROUNDED = 200 * EPS
"""Empirical: a residual below this share of T's terms is rounding error, from solves and sums."""
WILD = 1e-6
"""A pair with a larger backward error has not begun to converge, and may be spurious."""
_BARELY = 1e-4
"""Empirical: rounding scatters a triple eigenvalue by less than this share of a piece."""
_APART = 4
"""Errors of size e scatter the copies of a defective eigenvalue at most π(e + e′) apart."""


def check_on_t(
    model: SmallModel, piece: Piece, cluster: Cluster, point: complex, images: Array, tol: float
) -> tuple[float, str]:
    """A small problem's eigenvalue's error, and any flaw, given T(`point`) times its vectors."""
    z, error, right = np.array([point]), cluster.error, cluster.right
    offset, flaw = point - cluster.value, ""
    slope = model.slope(z)[0] @ right
    if not cluster.defective:
        bias = np.abs(cluster.left.conj().T @ images - offset * np.eye(right.shape[1])).max()
        if not bias <= max(piece.accuracy(point, tol), min(ISOLATED * error, cluster.gap / 4)):
            flaw = f"T and its model disagree on the eigenvalue near {point:.8g}"
        error = max(error, bias)
    sizes = np.linalg.norm(right, axis=0)
    allowed = (tol * model.row_size(z)[0] + ISOLATED * model.row_noise(z)[0]) * sizes
    allowed += 3 * (error + abs(offset)) * np.linalg.norm(slope, axis=0)
    if not np.all(np.linalg.norm(images, axis=0) <= allowed):
        flaw = f"T is not singular at {point:.8g}, where its model is"
    return float(error), flaw


class Proposal(NamedTuple):
    """A pole of a large problem's surrogate. Its residue is the vectors `states` @ `amplitudes`."""

    value: complex
    multiplicity: int
    error: float
    """What the finder knows of, at least."""
    states: Array
    amplitudes: Array


class Judged(NamedTuple):
    """A proposal, or several as one, after the check. `key` names its vectors."""

    proposal: Proposal
    key: int
    value: complex
    error: float
    backward: float
    passes: bool
    """Whether its vectors are eigenvectors, to the tolerance or to rounding error."""
    sharp: bool
    """Whether its error is within the tolerance, or all due to rounding."""
    rounding: float
    """The standard error that rounding causes."""

    @property
    def eigenvalue(self) -> Eigenvalue:
        error = max(self.error, STANDARD_ERRORS * self.rounding)
        return Eigenvalue(self.value, self.proposal.multiplicity, error)


class Referee:
    """Judges a large problem's proposals. `measure(points, states)` applies T itself to each.

    `sizes(z)` gives the size of T's rows, and that of its terms'. `others` are the poles of the
    surrogate that are no proposals.
    """

    def __init__(
        self,
        measure: Callable[[list[complex], list[Array]], list[Measured]],
        sizes: Callable[[complex], tuple[float, float]],
        piece: Piece,
        tol: float,
        others: Array,
    ) -> None:
        self._measure, self._sizes, self._piece, self._tol = measure, sizes, piece, tol
        self._others = others

    def judge(self, proposals: Sequence[Proposal]) -> list[Judged]:
        """Proposals that their errors cannot tell apart are judged as one multiple eigenvalue."""
        self._values = np.append(repeated(proposals), self._others)
        judged = self._judge(proposals)
        if not judged:
            return []
        values = np.array([j.value for j in judged])
        errors = np.array([j.eigenvalue.error * j.passes + 1e-13 * abs(j.value) for j in judged])
        count, labels = connected_components(
            np.abs(values[:, None] - values) <= _APART * (errors[:, None] + errors)
        )
        groups = [[judged[i] for i in np.flatnonzero(labels == label)] for label in range(count)]
        alone = [group[0] for group in groups if len(group) == 1]
        return alone + self._judge([joined([j.proposal for j in g]) for g in groups if len(g) > 1])

    def _judge(self, proposals: Sequence[Proposal], correct: bool = True) -> list[Judged]:
        if not proposals:
            return []
        points = [self._piece.point(p.value) for p in proposals]
        measured = self._measure(points, [p.states for p in proposals])
        outcomes = [self._one(*case) for case in zip(proposals, points, measured, strict=True)]
        judged = [one for one, _ in outcomes]
        # Where Newton's step is what is missing, take it, and check again.
        again = [i for i, (_, step) in enumerate(outcomes) if correct and step]
        moved = [proposals[i]._replace(value=points[i] + outcomes[i][1]) for i in again]
        for i, better in zip(again, self._judge(moved, False), strict=True):
            judged[i] = better if better.error <= 1.1 * judged[i].error else judged[i]
        return judged

    @np.errstate(all="ignore")
    def _one(
        self, proposal: Proposal, point: complex, measured: Measured
    ) -> tuple[Judged, complex]:
        value, copies, error, states, amplitudes = proposal
        (size, terms), residual = self._sizes(point), measured.residual
        amplitudes = measured.unmix @ amplitudes
        gap = gap_of(self._piece, self._values, value, copies)
        condition = np.linalg.norm(amplitudes, 2) / np.sqrt(amplitudes.shape[1])
        first: float | None = None
        step = 0j
        if measured.loads is not None:
            loads = measured.loads
            condition = np.linalg.norm(amplitudes) / np.linalg.norm(loads)
            step = -complex(
                np.vdot(loads, amplitudes) / np.vdot(loads, loads) * measured.quotient[0, 0]
            )
            first = condition * np.linalg.norm(measured.quotient, 2)
            first = abs(point + step - value) if copies == 1 else first
        # Rounding errors are random, so a product of long vectors sees only a share of them.
        rounding = condition * ROUNDING * terms * measured.concentration
        rounded = residual <= ROUNDED * terms
        bound = condition * residual
        random = bound * (min(1, 3 * measured.concentration) if rounded else 1)
        bound = random if first is None else max(first, min(random, bound**2 / gap))
        error = float(np.nan_to_num(max(error, rounding, bound), nan=np.inf))
        accuracy = self._piece.accuracy(value, self._tol)
        # Beside a pole of T the slope is steep, and the last digit of z sets the residual.
        offset = abs(point - value) * (abs(point - value) < 3 * error)
        steep = 3 * (min(error, accuracy) + offset) / condition
        lengths = np.linalg.norm(measured.unmix, axis=0)
        independent = (
            states.shape[1] == copies == np.linalg.matrix_rank(measured.unmix / lengths, 1e-6)
        )
        passes = independent and residual <= max(
            self._tol * size, ROUNDED * terms, min(steep, 1e-8 * size)
        )
        sharp = error <= max(accuracy, 3 * rounding)
        useful = copies == 1 and max(accuracy, error / 2) < abs(point + step - value) < gap / 10
        judged = Judged(
            proposal, measured.key, value, error, residual / size, passes, sharp, rounding
        )
        return judged, step if useful else 0


def scattered(piece: Piece, proposals: list[Proposal]) -> list[list[Proposal]]:
    """The groups that may be one defective eigenvalue, scattered round a point of the piece.

    First order cannot rule that out for those as near to each other as to the piece.
    """
    values = np.array([p.value for p in proposals], complex)
    distances = piece.distance(values)
    reach = _APART * distances * (distances < _BARELY * piece.radius)
    count, labels = connected_components(np.abs(values[:, None] - values) < reach)
    groups = [[proposals[i] for i in np.flatnonzero(labels == label)] for label in range(count)]
    wholes = [(group, joined(group)) for group in groups if len(group) > 1]
    return [group for group, whole in wholes if piece.distance(whole.value) < whole.error / 2]


def repeated(proposals: Sequence[Proposal]) -> Array:
    """Their values, by multiplicity."""
    return np.array([p.value for p in proposals for _ in range(p.multiplicity)], complex)


def gap_of(piece: Piece, poles: Array, value: complex, copies: int) -> float:
    """From an eigenvalue to the nearest of the poles that are not its own copies."""
    return float(np.sort(np.abs(poles - value))[copies:].min(initial=piece.radius))


def joined(proposals: Sequence[Proposal]) -> Proposal:
    values, copies, errors, states, amplitudes = zip(*proposals, strict=True)
    mean = complex(np.average(values, weights=copies))
    error = np.max(np.abs(np.subtract(values, mean)) + errors)
    return Proposal(mean, sum(copies), float(error), np.hstack(states), np.vstack(amplitudes))

"""Which eigenvalue at one value of a parameter continues which at the last.

Each branch carries a vector. Its match is the eigenvector most parallel to that (the modal
assurance criterion), or among equally parallel ones, the eigenvalue nearest to its extrapolation.

Eigenvalues that are far closer than they move in a step form a cluster, in which a branch keeps its
own direction. So a crossing stays one, even if a mesh has opened it into a narrow veering.
The thresholds are empirical.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.parallel import Array, on_root, total
from mri.regions import HalfPlane, Interval, Region
from mri.result import Result

_NARROW = 0.02
"""Eigenvalues closer than this share of a step's movement form a cluster."""
_SAME, _TURNED, _RELATED = 0.9, 0.6, 0.4
"""Squared cosines. Above the first a match is clear, and above the second if the values agree.
Below the third there is none."""
_RIVAL = 0.3
"""A rival whose cosine is within this must be at least 1/this times as far away."""
_LEAP = 0.25
"""No branch crosses more than this share of the region in a step."""
_RIM = 0.08
"""One whose speed is not known may enter or leave within this share of it from the edge."""


@dataclass
class Branch:
    space: Array
    """This rank's rows of orthonormal vectors: one, unless the branch began in a cluster."""
    vector: Array
    """That one, or else its last eigenvector, which tells it from the others of a cluster."""
    points: list[tuple[float, complex]] = field(default_factory=list)
    """Its last two (parameter, eigenvalue)."""
    inside: bool = True
    cluster: Array | None = None
    """The space of its last eigenvalue's cluster, which is one object for all the members."""

    def predict(self, parameter: float) -> complex:
        (p, z), (q, w) = self.points[0], self.points[-1]
        return w + (w - z) * (parameter - q) / (q - p) if self.inside and p != q else w


class Match(NamedTuple):
    parameter: float
    result: Result
    branches: Array
    """For each eigenvalue, or −1 if it starts a new one."""
    spaces: list[Array]
    """For each eigenvalue, that of its cluster."""
    clear: bool


def resolution(first: Result, second: Result) -> Callable[[Array], Array]:
    """How close eigenvalues near each z must be to form a cluster, in the step between these."""
    values = second.eigenvalues
    moves = np.abs(values[:, None] - first.eigenvalues).min(axis=1, initial=np.inf)
    moves[~np.isfinite(moves)] = 0

    def width(z: Array) -> Array:
        nearest = np.argsort(np.abs(z[:, None] - values), axis=1)[:, :4]
        return _NARROW * moves[nearest].max(axis=1, initial=0)

    return width


class Branches:
    """All methods are collective."""

    def __init__(self) -> None:
        self.all: list[Branch] = []

    def match(self, parameter: float, result: Result, width: Callable[[Array], Array]) -> Match:
        values, comm = result.eigenvalues.astype(complex), result.comm
        reach = width(values) + 3 * result.errors
        labels = np.zeros(0, dtype=int)
        if len(values):
            labels = connected_components(np.abs(values[:, None] - values) <= reach)[1]
        units = _units(result)
        members = [np.flatnonzero(labels == k) for k in np.unique(labels)]
        bases = [_span(result, [units[j] for j in cluster]) for cluster in members]
        spaces = [branch.space for branch in self.all]
        cosines = own = _cosines(result, [branch.vector for branch in self.all], units)
        if any(space.shape[1] > 1 for space in spaces) or len(bases) < len(units):
            cosines = _cosines(result, spaces, bases)[:, labels]
        chosen, clear = on_root(comm, lambda: self._assign(parameter, result, cosines, own, labels))
        clear = clear and not self._may_veer(result, units, chosen, labels, own)
        return Match(parameter, result, chosen, [bases[k] for k in labels], clear)

    def accept(self, match: Match) -> Array:
        """Move on to the match. Returns each eigenvalue's branch."""
        chosen, comm = match.branches.copy(), match.result.comm
        for index, branch in enumerate(self.all):
            branch.points = branch.points if branch.inside else branch.points[-1:]
            branch.inside = branch.inside and index in chosen
        found = zip(match.result.eigenvalues, match.spaces, _units(match.result), strict=True)
        for j, (z, space, vector) in enumerate(found):
            if chosen[j] < 0:
                chosen[j] = len(self.all)
                self.all.append(Branch(space, vector))
            branch = self.all[chosen[j]]
            branch.cluster = space
            if space.shape[1] > 1 and _are_comparable(match.result, branch.space):
                products = total(comm, space.conj().T @ branch.space)
                turn, cosines, _ = on_root(comm, lambda: np.linalg.svd(products, False))  # noqa: B023
                space = space @ turn[:, : max(1, np.sum(cosines**2 > _RELATED))]
            branch.vector = space if space.shape[1] == 1 else vector
            past = branch.points[-1:] if branch.inside else []
            branch.space, branch.points, branch.inside = space, [*past, (match.parameter, z)], True
        return chosen

    def _may_veer(
        self, result: Result, units: list[Array], chosen: Array, labels: Array, own: Array
    ) -> bool:
        """Whether two branches have passed each other, and one's vector has turned to the other's.

        Across a veering that angle is about the gap's share of the step.
        """
        values, comm = result.eigenvalues, result.comm
        known = [j for j, i in enumerate(chosen) if i >= 0 and self.all[i].inside]
        known = [j for j in known if self.all[chosen[j]].space.shape[1] == 1]
        before = np.array([self.all[i].points[-1][1] for i in chosen[known]], complex)
        gaps = np.subtract.outer(before, before).conj() * np.subtract.outer(
            values[known], values[known]
        )
        passed = (gaps.real < 0) & np.not_equal.outer(labels[known], labels[known])
        if not comm.bcast(passed.any()):
            return False
        mutual = _cosines(result, units, units)
        turned = np.abs(own[chosen[known]][:, known] ** 0.5 - mutual[known][:, known] ** 0.5)
        return comm.bcast(bool(np.any(passed & (turned > _NARROW))))

    def _predictions(self, parameter: float) -> Array:
        """A branch that has just entered moves like its nearest neighbour."""
        last = np.array([branch.points[-1][1] for branch in self.all], complex)
        moves = np.array([branch.predict(parameter) for branch in self.all], complex) - last
        moving = np.flatnonzero([branch.inside and len(branch.points) > 1 for branch in self.all])
        for i, branch in enumerate(self.all):
            if branch.inside and len(branch.points) == 1 and len(moving):
                moves[i] = moves[moving[np.abs(last[moving] - last[i]).argmin()]]
        return last + moves

    def _assign(
        self, parameter: float, result: Result, cosines: Array, own: Array, labels: Array
    ) -> tuple[Array, bool]:
        from scipy.optimize import linear_sum_assignment  # It would slow every `import mri`.

        values, chosen = result.eigenvalues, np.full(len(labels), -1)
        inside = np.array([b.inside for b in self.all], dtype=bool)
        predicted = self._predictions(parameter)
        distances = np.abs(predicted[:, None] - values)
        size = _size(result.region, np.append(predicted, values))
        # A branch that has left comes back only if nothing else explains its eigenvalue.
        allowed = cosines > np.where(inside, _RELATED, _SAME)[:, None]
        near = distances < _LEAP * size
        allowed &= near | (
            inside[:, None] & (allowed.sum(axis=1, keepdims=True) == 1) & (result.unknowns > 1)
        )
        costs = 1 - cosines - own / 10 + distances / (distances + size) + 0.5 * ~inside[:, None]
        rows, columns = linear_sum_assignment(np.where(allowed, costs, 10.0))
        rows, columns = rows[allowed[rows, columns]], columns[allowed[rows, columns]]
        chosen[columns], clear = rows, True
        for i, j in zip(rows[inside[rows]], columns[inside[rows]], strict=True):
            # Vectors may leave a multiple eigenvalue at any angle, however short the step is.
            mates = [
                k for k, branch in enumerate(self.all) if branch.cluster is self.all[i].cluster
            ]
            if len(mates) > 1 and near[i, j] and cosines[mates, j].sum() > _SAME:
                continue
            rivals = (labels != labels[j]) & (cosines[i] > cosines[i, j] - _RIVAL)
            free = self.all[i].space.shape[1] > 1  # It may follow any member of its cluster.
            decided = free or distances[i, j] <= _RIVAL * distances[i, rivals].min(initial=np.inf)
            # A vector that has turned leaves no doubt if the extrapolated value agrees with it.
            agreed = distances[i, j] <= distances[i, labels != labels[j]].min(initial=np.inf)
            alike = cosines[i, j] > (_TURNED if agreed else _SAME)
            clear &= bool(alike and decided and (near[i, j] or result.unknowns > 1))
        # A branch can begin or end only at the region's edge, or at its own speed from there.
        gone = [self.all[i] for i in np.setdiff1d(np.flatnonzero(inside), rows)]
        ends = [(branch.points[-1][1], branch.predict(parameter)) for branch in gone]
        ends += [
            (z, z) for j, z in enumerate(values) if self.all and j not in columns[inside[rows]]
        ]
        for z, ahead in ends:
            reach = _RIM * size if ahead == z else 2 * abs(ahead - z)
            clear &= bool(_depth(result, z) <= reach + _RIM / 5 * size)
        return chosen, clear


def _cosines(result: Result, old: list[Array], new: list[Array]) -> Array:
    """The squared cosine of the least angle between each old space and each new one."""
    cosines = np.ones((len(old), len(new)))
    known = [i for i, space in enumerate(old) if _are_comparable(result, space)]
    if known and new:
        spaces = [old[i] for i in known]
        products = total(result.comm, _as_rows(spaces).conj() @ _as_rows(new).T)
        rows, columns = (np.cumsum([s.shape[1] for s in side])[:-1] for side in (spaces, new))
        for i, row in zip(known, np.split(products, rows), strict=True):
            blocks = np.split(row, columns, axis=1)
            cosines[i] = [abs(b.item()) if b.size == 1 else np.linalg.norm(b, 2) for b in blocks]
    return cosines**2


def _as_rows(spaces: list[Array]) -> Array:
    """Their columns as rows, since long vectors are slow to put side by side."""
    return np.concatenate([space.T for space in spaces])


def _units(result: Result) -> list[Array]:
    """Each eigenvector as a unit column."""
    rows = np.ascontiguousarray(result.eigenvectors.T)
    norms = np.sqrt(total(result.comm, np.array([np.vdot(row, row).real for row in rows])))
    return [row[:, None] / norm for row, norm in zip(rows, norms, strict=True)]


def _are_comparable(result: Result, space: Array) -> bool:
    """They are not if the mesh changes with the parameter. Collective."""
    return not result.comm.allreduce(int(len(space) != len(result.eigenvectors)))


def _span(result: Result, units: list[Array]) -> Array:
    if len(units) == 1:
        return units[0]
    vectors = _as_rows(units).T
    gramian = total(result.comm, vectors.conj().T @ vectors)
    values, turn = on_root(result.comm, lambda: np.linalg.eigh(gramian))
    kept = values > 1e-4 * values[-1]
    return vectors @ (turn[:, kept] / np.sqrt(values[kept]))


def _size(region: Region, values: Array) -> float:
    if isinstance(region, HalfPlane):
        return 2 * float(np.abs(values - region.point).max(initial=0)) or 1.0
    return region.size


def _depth(result: Result, z: complex) -> float:
    """How far z is from the edge of the region, or from an eigenvalue that is not reported."""
    region = result.region
    if isinstance(region, HalfPlane):
        return ((z - region.point) / region.normal).real
    edge = region.boundary([0, 1] if isinstance(region, Interval) else np.linspace(0, 1, 400))
    return np.abs(z - np.append(edge, [value for value, _ in result.rejected])).min()

"""The response of a `Solver`, by greedy minimal rational interpolation of u(z) = T(z)⁻¹ load.

There is no residual to compute, so a band is accepted once its interpolant has predicted fresh
samples. Those are taken in turn where the paper's indicator is largest, and where the last
interpolants differ most. A band that needs many samples is split, since an interpolant of high
degree loses its accuracy to rounding; its halves reuse the samples that they need.
"""

from functools import partial

import numpy as np

from mri.analysis.response.table import Field, Table, halves
from mri.check.responses import Judgement
from mri.errors import SingularError
from mri.mirror import lead
from mri.parallel import Array, total
from mri.problems.protocol import Problem
from mri.rational.barycentric import Barycentric
from mri.rational.weights import minimal_interpolant
from mri.snapshots import Snapshots

_MOST = 24
"""Empirical: a band with more samples is split."""
_BESIDE = 8
"""Empirical: so many of the nearest samples outside a band are interpolated too."""
_PREDICTED = 2
"""So many fresh samples in a row must be predicted."""
_NODAL = 1e-4
"""An output's error is relative to its value, or to this share of the most that it could be."""


def fill(problem: Problem, table: Table) -> None:
    """Collective. Raises `OutOfBudget` with the table as far as it has come."""
    lead(problem.layout.comm, (table, _Samples(problem, table)), _cover)


def _cover(table: Table, samples: "_Samples") -> None:
    """Rank 0's side."""
    pending = [np.arange(len(table.points))]
    while pending:
        band = pending.pop()
        if not _interpolate(table, samples, band):
            pending += halves(table.points, band)


def _interpolate(table: Table, samples: "_Samples", band: Array) -> bool:
    """Sample the band until it is accepted, which is returned, or needs too many samples."""
    others = np.setdiff1d(samples.indices, band).astype(int)
    distances = np.abs(table.points[others, None] - table.points[band]).min(axis=1)
    beside = others[np.argsort(distances)[:_BESIDE]].tolist()
    known: list[int] = []
    aim = table.tol / 2  # The estimate may fall a little short of the error.
    fit, errors, predicted = None, np.full(len(band), 1e300), 0
    try:
        while (free := ~table.settled[band]).any():
            spare = [i for i in samples.indices if i not in known and i in band]
            if len(known) < 2:
                gaps = np.abs(table.points[band[free], None] - table.points[known])
                farthest = band[free][gaps.min(axis=1, initial=np.inf).argmax()].item()
                known += spare[:1] or [farthest] * samples.take(farthest)
                continue
            earlier, fit = fit, _Fit(table, samples, beside + known)
            if earlier is not None:
                # At a fresh sample, this difference is the error with which it was predicted.
                errors = np.minimum(fit.difference(earlier, band), 1e300)
                predicted = predicted + 1 if errors[~table.singular[band]].max() <= aim else 0
            misses = fit.misses(spare)
            if misses.max(initial=0) > aim:
                index, predicted = spare[misses.argmax()], 0
            elif predicted >= _PREDICTED:
                samples.enter(band[free], fit.known, fit.form, errors[free], True)
                return True
            else:
                scores = fit.form.indicator(table.points[band]) if len(known) % 2 else errors
                index = band[free][scores[free].argmax()].item()
            if len(known) >= _MOST and not predicted:
                return False
            if index in spare or samples.take(index):
                known.append(index)
            else:
                fit = earlier
        return True
    finally:
        # Should the budget run out, these are the best values to be had.
        if fit is not None and (free := ~table.settled[band]).any():
            samples.enter(band[free], fit.known, fit.form, errors[free], False)


class _Fit:
    """The interpolant of the samples at the `known` points."""

    def __init__(self, table: Table, samples: "_Samples", known: list[int]) -> None:
        self._points, self._samples, self.known = table.points, samples, known
        self._columns = [samples.indices.index(i) for i in known]
        factor = np.linalg.qr(samples.factor[:, self._columns], "r")
        self.form = minimal_interpolant(table.points[known], factor, "euclidean")

    @np.errstate(all="ignore")
    def misses(self, indices: list[int]) -> Array:
        """The relative errors at these samples, which it does not interpolate."""
        factor = self._samples.factor
        exact = factor[:, [self._samples.indices.index(i) for i in indices]]
        predicted = factor[:, self._columns] @ self.form.coefficients(self._points[indices]).T
        gaps, sizes = (np.linalg.norm(x, axis=0) for x in (predicted - exact, exact))
        return np.nan_to_num(gaps / (sizes + 1e-300), nan=np.inf)

    @np.errstate(all="ignore")
    def difference(self, earlier: "_Fit", band: Array) -> Array:
        """At each point the largest relative one, among the fields and the outputs."""
        samples, points = self._samples, self._points[band]
        mine = self.form.coefficients(points)
        change = mine.astype(complex)
        change[:, : len(earlier.known)] -= earlier.form.coefficients(points)
        triangles = [np.linalg.qr(part[:, self._columns], "r") for part in samples.factors]
        sizes, gaps = (
            np.array([np.linalg.norm(c @ r.T, axis=1) for r in triangles]).T for c in (mine, change)
        )
        values, shifts = (np.abs(samples.values(band, self.known, c)) for c in (mine, change))
        least = _NODAL * samples.output_norms[band][:, :, None] * sizes[:, None]
        outputs = (shifts / (np.maximum(values, least) + 1e-300)).max(axis=(1, 2))
        errors = np.maximum((gaps / (sizes + 1e-300)).max(axis=1), outputs)
        return np.where(np.isnan(errors), np.inf, errors)


class _Samples:
    """The solutions at the points with these `indices`. All methods are collective."""

    def __init__(self, problem: Problem, table: Table) -> None:
        self._problem, self._table, self._comm = problem, table, problem.layout.comm
        self.indices: list[int] = []
        self._snapshots = [Snapshots(self._comm) for _ in range(table.loads.width)]
        outputs = table.outputs.expand(table.points, table.accuracy)
        assert outputs is not None
        self._outputs, self._views = outputs, dict[int, Array]()
        self.output_norms = np.linalg.norm(outputs.coordinates, axis=1)

    @property
    def factors(self) -> list[Array]:
        """For each load, the triangular factor of its samples."""
        return [snapshots.factor for snapshots in self._snapshots]

    @property
    def factor(self) -> Array:
        """That of all loads together, each with the same weight."""
        sizes = [np.median(np.linalg.norm(part, axis=0)) or 1.0 for part in self.factors]
        return np.vstack([part / size for part, size in zip(self.factors, sizes, strict=True)])

    def take(self, index: int) -> bool:
        """Returns whether T could be inverted there."""
        table = self._table
        z = table.points[index].item()
        table.ledger.spend([z])
        table.ledger.solves += table.loads.width
        try:
            solution = self._problem.solve(z, table.loads.at(z))
        except SingularError:
            table.enter_singular(index)
            return False
        for snapshots, column in zip(self._snapshots, solution.T, strict=True):
            snapshots.append(column, f"the solution at z = {z}")
        self.indices.append(index)
        self._views[index] = total(self._comm, self._outputs.basis.T @ solution)
        exact = Judgement(np.zeros(1), np.array([True]), np.array([False]))
        table.enter_solution(index, solution, exact)
        table.report("interpolating")
        return True

    def values(self, band: Array, known: list[int], coefficients: Array) -> Array:
        """The outputs of a combination of the `known` samples for each point of the band."""
        views = np.tensordot(coefficients, [self._views[i] for i in known], 1)
        return self._outputs.coordinates[band].transpose(0, 2, 1) @ views

    @np.errstate(all="ignore")
    def enter(
        self, band: Array, known: list[int], form: Barycentric, errors: Array, met: bool
    ) -> None:
        table, points = self._table, self._table.points[band]
        basis = np.hstack([entry[0].basis for i in known if (entry := table.fields[i])])
        field = Field(basis, partial(_coordinates, form, points, table.loads.width))
        judgement = Judgement(errors, np.full(len(band), met), np.zeros(len(band), bool))
        table.enter(band, self.values(band, known, form.coefficients(points)), judgement, field)


def _coordinates(form: Barycentric, points: Array, width: int, place: int) -> Array:
    return np.kron(form.coefficients(points[place])[:, None], np.eye(width))

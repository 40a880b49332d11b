"""`mri.verify`: are another solver's eigenpairs right, and did it miss any?"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri.analysis import border
from mri.check import given
from mri.errors import InputError
from mri.linalg.layout import Layout
from mri.linalg.rows import narrowed
from mri.nearest import Nearest, Rightmost
from mri.parallel import Array, Comm, together, total
from mri.problems.protocol import as_complex
from mri.regions import Region
from mri.result import Result
from mri.search.options import Options
from mri.search.solve import adapt, search

_LISTED = 6
"""The summary names so many values of each kind."""


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """The outcome of `mri.verify`.

    Attributes
    ----------
    holds
        Whether every given pair in the region is right, and none is missing.
    flags
        For each pair "right", "inaccurate", "repeated" or "false". It is "outside" if it lies
        outside the region, and "unconfirmed" if an incomplete search has not found it.
    missing
        The eigenvalues of the region that were not given, by multiplicity.
    result
        All the region's eigenpairs, as `mri.solve` gives them.
    eigenvalues
        Those that were given.
    """

    holds: bool
    flags: tuple[str, ...]
    missing: Array
    result: Result
    eigenvalues: Array

    @property
    def valid(self) -> Array:
        """For each pair, whether it is right."""
        return np.array([flag == given.RIGHT for flag in self.flags], dtype=bool)

    @property
    def summary(self) -> str:
        """Whether the set holds, what is wrong with it, and the grounds."""
        parts = [f"{self.valid.sum()} of {len(self.flags)} pairs are right"]
        for flag in dict.fromkeys(flag for flag in self.flags if flag != given.RIGHT):
            parts.append(_named(flag, self.eigenvalues[np.array(self.flags) == flag]))
        if len(self.missing):
            parts.append(_named("missing", self.missing))
        elif self.result.completeness != "incomplete":
            parts.append("none is missing")
        verdict = "holds" if self.holds else "does not hold"
        return f"The set {verdict}: {'; '.join(parts)}. {self.result.summary}"

    def __repr__(self) -> str:
        return self.summary


def verify(
    problem: Any,
    region: Region | Nearest | Rightmost,
    eigenvalues: ArrayLike,
    eigenvectors: ArrayLike,
    tol: float = 1e-6,
    *,
    comm: Comm | None = None,
    **options: Any,
) -> Verification:
    """Check eigenpairs from any solver, and find those of `region` that it missed. Collective.

    Parameters
    ----------
    problem, region, comm
        As for `mri.solve`.
    eigenvalues, eigenvectors
        The values, and a column of any length for each. Under MPI the columns are whole, or else
        this rank's rows.
    tol
        The bound on each pair's backward error, and on its eigenvalue's relative error.
    **options
        Any other keyword of `mri.solve`.

    Examples
    --------
    >>> problem = mri.Polynomial([np.diag([1.0, 2.0, 3.0]), -np.eye(3)])
    >>> checked = mri.verify(problem, mri.Interval(0, 4), [1, 3], np.eye(3)[:, [0, 2]])
    >>> checked.holds, checked.valid, checked.missing.round(6)
    (False, array([ True,  True]), array([2.]))
    """
    tol = Options(tol).tol
    settings = Options(min(tol / 100, 1e-8), comm=comm, **options)
    settings.check_region(region)
    problem = adapt(problem, region, comm)
    layout = problem.plain.layout
    values, vectors = _pairs(layout, eigenvalues, eigenvectors)
    wanted = np.isfinite(values)
    if isinstance(region, Region):
        wanted[wanted] = region.distance(values[wanted]) <= tol * np.abs(values[wanted])
    start = np.pad(vectors[:, wanted], [(0, problem.layout.local - layout.local), (0, 0)])
    result = search(problem, region, settings, start if wanted.any() else None)
    if isinstance(region, Nearest):
        farthest = np.abs(result.eigenvalues - region.target).max(initial=0)
        wanted &= np.abs(values - region.target) <= farthest + tol * np.abs(values)
    if isinstance(region, Rightmost):
        depths, found = ((z / region.sampling().normal).real for z in (values, result.eigenvalues))
        wanted &= depths >= found.min(initial=np.inf) - tol * np.abs(values)
    times: given.Times | None = problem.apply if problem.applies else None
    if problem.has_matrix:
        times = partial(border.times, problem)
    outside = ~wanted & np.isfinite(values)
    flags, missing, holds = given.compare(result, values, vectors, outside, layout, times, tol)
    return Verification(holds, flags, missing, result, values)


def _pairs(layout: Layout, eigenvalues: ArrayLike, eigenvectors: ArrayLike) -> tuple[Array, Array]:
    """The values, and this rank's rows of unit vectors; zeros where they are not finite."""

    def read() -> tuple[Array, Array]:
        values, vectors = as_complex(eigenvalues), as_complex(eigenvectors)
        if values is None or vectors is None:
            raise InputError("eigenvalues and eigenvectors must be arrays of numbers")
        if values.squeeze().ndim > 1:
            raise InputError(f"eigenvalues must be a list, but have the shape {values.shape}")
        if vectors.ndim == 1:
            vectors = vectors[:, None] if values.size else np.zeros((layout.local, 0))
        if vectors.shape not in ((layout.size, values.size), (layout.local, values.size)):
            raise InputError(
                "eigenvectors must have a column for each eigenvalue, in the shape "
                f"{(layout.size, values.size)}, but have the shape {vectors.shape}"
            )
        rows = vectors if len(vectors) == layout.local else vectors[layout.owned]
        return narrowed(values.ravel()), narrowed(rows)

    values, vectors = together(layout.comm, read)
    if any(not np.array_equal(values, other, True) for other in layout.comm.allgather(values)):
        raise InputError("every rank must give the same eigenvalues")
    sizes = total(layout.comm, np.abs(vectors).max(axis=0, initial=0))
    usable = np.isfinite(sizes) & (sizes > 0)
    vectors = np.where(usable, vectors, 0) / np.where(usable, sizes, 1)
    return values, vectors / np.where(usable, layout.norms(vectors), 1)


def _named(kind: str, values: Array) -> str:
    listed = ", ".join(f"{z:.8g}" for z in values[:_LISTED]) + ", …" * (len(values) > _LISTED)
    return f"{len(values)} {'is' if len(values) == 1 else 'are'} {kind} ({listed})"

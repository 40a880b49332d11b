"""A search at each value of a parameter, and between two values wherever their match is unclear."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mri.analysis.tracking.branches import Branches, resolution
from mri.analysis.tracking.curves import Curves
from mri.check.reasons import Cause
from mri.check.verdict import incomplete
from mri.errors import IncompleteWarning, InputError
from mri.linalg.groups import Lender
from mri.nearest import Nearest
from mri.parallel import SERIAL, Array, together
from mri.regions import Region
from mri.result import Result
from mri.search.ledger import Progress, log
from mri.search.options import Options
from mri.search.solve import search
from mri.surrogate import Surrogate

_DEEPEST = 4
"""A step is halved at most so often. At a coalescence no step would be small enough."""
_RECENT = 2
"""A search starts from the eigenvectors of so many before it."""


def track(
    family: Callable[[float], Any],
    region: Region | Nearest,
    parameters: Iterable[float],
    **options: Any,
) -> Curves:
    """Follow every eigenvalue in `region` as a parameter changes. Collective.

    Parameters
    ----------
    family
        `family(p)` gives a problem for `solve`. It may change a `Constant` and return the same
        `Form` each time, and is also called between the given values.
    region
        Where to search, at every value.
    parameters
        Real numbers that rise or fall.
    **options
        Those of `solve`. `budget` is for each value, `checkpoint` keeps a folder for each, and
        `progress` tells of the whole.

    Returns
    -------
    Curves
        If a search is incomplete or fails, the others stand, and an `IncompleteWarning` says so.

    Examples
    --------
    >>> def family(p):
    ...     return mri.Polynomial([np.diag([p, 3 - p]), -np.eye(2)])
    >>> mri.track(family, mri.Interval(0, 3), [1, 2]).eigenvalues[[0, -1]].round(6)
    array([[1., 2.],
           [2., 1.]])
    """
    values = _checked(parameters)
    if not callable(family):
        raise InputError(f"family must be a function p -> problem, not {type(family).__name__}")
    if unknown := options.keys() - {field.name for field in fields(Options)}:
        raise InputError(f"track takes the options of solve, and {min(unknown)!r} is none of them")
    checked = Options(**options)
    checked.check_region(region)
    with closing(Lender()) as lender:
        curves = _Sweep(family, region, checked, lender).run(values)
    if any(result.completeness == "incomplete" for result in curves.results):
        warnings.warn(curves.summary, IncompleteWarning, stacklevel=2)
    return curves


def _checked(parameters: Any) -> list[float]:
    try:
        values = np.array(list(parameters))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iuf":
        raise InputError("parameters must be a list of one or more real numbers")
    steps = np.diff(values := values.astype(float))
    if not (np.isfinite(values).all() and (np.all(steps > 0) or np.all(steps < 0))):
        raise InputError("parameters must be finite, and rise or fall with no repeat")
    return values.tolist()


class _Sweep:
    def __init__(
        self,
        family: Callable[[float], Any],
        region: Region | Nearest,
        options: Options,
        lender: Lender,
    ) -> None:
        self._family, self._region, self._options, self._lender = family, region, options, lender
        self._comm, self._branches = options.comm or SERIAL, Branches()
        self._results: dict[float, Result] = {}
        self._chosen: dict[float, Array] = {}
        self._errors: dict[float, Exception] = {}
        self._recent: list[Array] = []
        self._fraction, self._share, self._factorizations = 0.0, 1.0, 0

    def run(self, values: list[float]) -> Curves:
        last: float | None = None
        self._share = 1 / len(values)
        for index, p in enumerate(values):
            self._fraction = index / len(values)
            if self._solve(p):
                if last is not None:
                    self._step(last, p)
                last = p
        if last is None:  # Then the cause is not the parameter.
            raise self._errors[values[0]]
        if not self._chosen:
            self._accept(last, resolution(*[self._results[last]] * 2))
        order = sorted(self._results, reverse=values[0] > values[-1])
        columns = np.full((len(order), len(self._branches.all)), -1)
        for row, p in zip(columns, order, strict=True):
            chosen = self._chosen.get(p, np.zeros(0, dtype=int))
            row[chosen] = np.arange(len(chosen))
        return Curves(np.array(order), tuple(self._results[p] for p in order), columns)

    def _step(self, start: float, end: float) -> None:
        width = resolution(self._results[start], self._results[end])
        if not self._chosen:
            self._accept(start, width)
        pending = [(end, 0)]
        while pending:
            p, depth = pending[-1]
            match = self._branches.match(p, self._results[p], width)
            # An eigenvalue that an incomplete search lacks is no reason for more searches.
            sound = all(self._results[q].completeness != "incomplete" for q in (start, p))
            middle = (start + p) / 2
            if not match.clear and sound and depth < _DEEPEST and self._solve(middle):
                pending[-1:] = [(p, depth + 1), (middle, depth + 1)]
            else:
                self._chosen[p], start = self._branches.accept(match), pending.pop()[0]

    def _accept(self, p: float, width: Callable[[Array], Array]) -> None:
        self._chosen[p] = self._branches.accept(self._branches.match(p, self._results[p], width))

    def _solve(self, p: float) -> bool:
        """Have a result at p. False if the search failed."""
        if p in self._results:
            return p not in self._errors
        options = self._options

        def progress(state: Progress) -> None:
            assert options.progress is not None
            options.progress(
                state._replace(
                    factorizations=self._factorizations + state.factorizations,
                    fraction=self._fraction + self._share * state.fraction,
                    activity=f"{state.activity}, at {p:.6g}",
                )
            )

        folder = options.checkpoint and Path(options.checkpoint) / f"at-{p!r}"
        own = replace(options, checkpoint=folder, progress=options.progress and progress)
        start = np.hstack(self._recent) if self._recent else None
        try:
            result = search(
                together(self._comm, lambda: self._family(p)),
                self._region,
                own,
                start,
                self._lender,
            )
        except Exception as error:
            if folder and isinstance(error, InputError) and "checkpoint" in str(error):
                raise
            log.info("the search at %s failed: %r", p, error)
            self._errors[p], self._results[p] = error, self._failure(error)
            return False
        self._results[p], self._comm = result, result.comm
        self._factorizations += result.factorizations
        vectors = result.eigenvectors
        # Another problem's vectors are no help to the probes, so only a count can make them pay.
        if result.completeness == "counted":
            self._recent = [vectors, *(x for x in self._recent if len(x) == len(vectors))][:_RECENT]
        return True

    def _failure(self, error: Exception) -> Result:
        region = self._region.sampling() if isinstance(self._region, Nearest) else self._region
        assert region is not None
        nothing, reason = np.zeros(0), Cause.FAILED.at(detail=f"{type(error).__name__}: {error}")
        return Result(
            *(nothing, np.zeros((0, 0)), nothing, nothing, *incomplete(reason), ()),
            *(Surrogate((), nothing), region, nothing, 0, 0, 0, self._comm),
        )

"""A search at each value of a parameter, and between two values wherever their match is unclear."""

import pathlib
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mri.analysis.tracking.branches import Branches, resolution
from mri.analysis.tracking.carry import Carry
from mri.analysis.tracking.curves import Curves
from mri.analysis.tracking.path import Path, coarse_to_fine, label
from mri.check.reasons import Cause
from mri.check.verdict import incomplete
from mri.errors import IncompleteWarning, InputError
from mri.nearest import Nearest, Rightmost
from mri.parallel import SERIAL, Array, together
from mri.regions import Region
from mri.result import Result
from mri.search.ledger import Progress, log
from mri.search.options import Options
from mri.search.solve import search
from mri.surrogate import Surrogate

_DEEPEST = 4
"""A step is halved at most so often. At a coalescence no step would be small enough."""
_WORTH_PROBES = 24
"""Probes need a larger basis than a count. So many values that share it repay that."""
_NEIGHBOURS = 2
"""A search that gets no basis starts from the eigenvectors at so many of the nearest values."""


def track(
    family: Callable[[Any], Any],
    region: Region | Nearest | Rightmost,
    parameters: Iterable[Any],
    **options: Any,
) -> Curves:
    """Follow every eigenvalue in `region` as a parameter changes. Collective.

    Parameters
    ----------
    family
        `family(p)` gives a problem for `solve`. It may change a `Constant` and return the same
        `Form` each time, and is called in no set order, and also between the given values.
    region
        Where to search, at every value.
    parameters
        Real numbers that rise or fall. Or points such as (kx, ky), which are joined by straight
        lines and come to `family` as arrays.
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
    path = Path(parameters)
    if not callable(family):
        raise InputError(f"family must be a function p -> problem, not {type(family).__name__}")
    if unknown := options.keys() - {field.name for field in fields(Options)}:
        raise InputError(f"track takes the options of solve, and {min(unknown)!r} is none of them")
    checked = Options(**options)
    checked.check_region(region)
    with closing(Carry()) as carry:
        curves = _Sweep(family, region, path, checked, carry).run()
        # Its models refer back to it, so they would otherwise wait for the garbage collector.
        carry.restart()
    if any(result.completeness == "incomplete" for result in curves.results):
        warnings.warn(curves.summary, IncompleteWarning, stacklevel=2)
    return curves


class _Sweep:
    """Each p in it is a place on the path."""

    def __init__(
        self,
        family: Callable[[Any], Any],
        region: Region | Nearest | Rightmost,
        path: Path,
        options: Options,
        carry: Carry,
    ) -> None:
        self._family, self._region, self._options, self._carry = family, region, options, carry
        self._path = path
        self._comm, self._branches = options.comm or SERIAL, Branches()
        self._results: dict[float, Result] = {}
        self._chosen: dict[float, Array] = {}
        self._errors: dict[float, Exception] = {}
        self._may_probe = False
        self._factorizations = 0

    def run(self) -> Curves:
        values = self._path.places
        last: list[float] = []
        for leg in self._path.legs():
            self._cover(leg, may_probe=len(leg) >= _WORTH_PROBES)
            # Match now, while any value that must be inserted can use this leg's basis.
            solved = last + [p for p in leg if p not in self._errors and p not in last]
            for start, end in pairwise(solved):
                self._step(start, end)
            last = solved[-1:]
        if not last:  # Then the cause is not the parameter.
            raise self._errors[values[0]]
        if not self._chosen:
            self._accept(last[0], resolution(*[self._results[last[0]]] * 2))
        order = sorted(self._results, reverse=values[0] > values[-1])
        columns = np.full((len(order), len(self._branches.all)), -1)
        for row, p in zip(columns, order, strict=True):
            chosen = self._chosen.get(p, np.zeros(0, dtype=int))
            row[chosen] = np.arange(len(chosen))
        parameters = np.array([self._path.at(p) for p in order])
        return Curves(parameters, tuple(self._results[p] for p in order), columns)

    def _cover(self, places: list[float], may_probe: bool = False) -> None:
        """Solve at each on one basis, or else on one for each half.

        After the first few, every value lies between solved ones, and most need no new vector.
        """
        self._carry.restart()
        self._may_probe = may_probe
        for p in coarse_to_fine(places):
            self._solve(p)
            if self._carry.was_full and len(places) > 2:
                middle = len(places) // 2
                self._cover(places[: middle + 1])
                self._cover(places[middle:])
                return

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
        options, given = self._options, self._path.places
        done, is_given = len(self._results.keys() & given), p in given

        def progress(state: Progress) -> None:
            assert options.progress is not None
            options.progress(
                state._replace(
                    factorizations=self._factorizations + state.factorizations,
                    fraction=(done + is_given * state.fraction) / len(given),
                    activity=f"{state.activity}, at {label(self._path.at(p))}",
                )
            )

        folder = options.checkpoint and pathlib.Path(options.checkpoint) / f"at-{p!r}"
        own = replace(options, checkpoint=folder, progress=options.progress and progress)
        try:
            result = self._search(p, own)
        except Exception as error:
            if folder and isinstance(error, InputError) and "checkpoint" in str(error):
                raise
            log.info("the search at %s failed: %r", label(self._path.at(p)), error)
            self._carry.finish(None)
            self._errors[p], self._results[p] = error, self._failure(error)
            return False
        self._results[p], self._comm = result, result.comm
        self._factorizations += result.factorizations
        return True

    def _search(self, p: float, options: Options) -> Result:
        carry, problem = self._carry, together(self._comm, lambda: self._family(self._path.at(p)))
        if options.checkpoint:  # A saved surrogate must not depend on the other values.
            carry.scales = None
        # A budget or a checkpoint is that of one search, with the options that were given.
        is_free = bool(carry.sources) and options.budget is None and not options.checkpoint
        is_costly = carry.costs is not None and carry.costs.count_dominates
        probing = is_free and is_costly and self._may_probe and options.count == "auto"
        own = replace(options, count="probes") if probing else options
        result = search(problem, self._region, own, self._start(p), carry)
        if is_free and result.completeness == "incomplete":  # The basis may be to blame.
            carry.finish(None)
            first, result = result, search(problem, self._region, options, None, carry)
            result = replace(
                result,
                factorizations=first.factorizations + result.factorizations,
                solves=first.solves + result.solves,
            )
        carry.finish(result)
        return result

    def _start(self, p: float) -> Array | None:
        """The eigenvectors at the nearest values.

        They are no help to the probes, so only a count can make them pay.
        """
        nearest = [self._results[q] for q in sorted(self._results, key=lambda q: abs(q - p))]
        blocks = [r.eigenvectors for r in nearest[:_NEIGHBOURS] if r.completeness == "counted"]
        # The mesh may change with the parameter.
        blocks = [x for x in blocks if not self._comm.allreduce(int(len(x) != len(blocks[0])))]
        return np.hstack(blocks) if blocks else None

    def _failure(self, error: Exception) -> Result:
        region = self._region if isinstance(self._region, Region) else self._region.sampling()
        assert region is not None
        nothing, reason = np.zeros(0), Cause.FAILED.at(detail=f"{type(error).__name__}: {error}")
        return Result(
            *(nothing, np.zeros((0, 0)), nothing, nothing, *incomplete(reason), ()),
            *(Surrogate((), nothing), region, nothing, 0, 0, 0, self._comm),
        )

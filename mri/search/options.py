"""The options of `mri.solve`, and what makes them invalid."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mri.errors import InputError
from mri.nearest import Nearest, Rightmost
from mri.parallel import Comm
from mri.problems.protocol import Problem
from mri.regions import HalfPlane, Interval, Region
from mri.search.ledger import Progress

_COUNTS = ("auto", "inertia", "winding", "probes")
_METHODS = ("auto", "interpolation", "projection")
_FARTHEST = 1e150
"""Beyond this a distance's square overflows."""


@dataclass(frozen=True)
class Options:
    """The arguments of `mri.solve`, which explains them."""

    tol: float = 1e-10
    budget: int | None = None
    seed: int = 0
    count: str = "auto"
    method: str = "auto"
    comm: Comm | None = None
    groups: int | None = None
    checkpoint: str | Path | None = None
    progress: Callable[[Progress], None] | None = None
    left: bool = False
    inner: Any = None

    def __post_init__(self) -> None:
        tol, budget, seed = self.tol, self.budget, self.seed
        if not isinstance(tol, Real) or not 0 < float(tol) < 1:
            raise InputError(f"tol must be a number between 0 and 1: {tol!r}")
        if budget is not None and (not isinstance(budget, Integral) or int(budget) < 1):
            raise InputError(f"budget must be a positive whole number, or None: {budget!r}")
        if not isinstance(seed, Integral) or int(seed) < 0:
            raise InputError(f"seed must be a whole number, not negative: {seed!r}")
        for name, choices in (("count", _COUNTS), ("method", _METHODS)):
            value, listed = getattr(self, name), ", ".join(map(repr, choices))
            if value not in choices:
                raise InputError(f"{name} must be one of {listed}: {value!r}")
        object.__setattr__(self, "tol", float(tol))
        object.__setattr__(self, "seed", int(seed))

    def check_region(self, region: Any) -> None:
        if isinstance(region, Nearest | Rightmost):
            region = region.sampling(self.count == "inertia") or region.sampling()
        if not isinstance(region, Region):
            raise InputError(
                f"region must be one such as mri.Interval(a, b) or mri.Disk(c, r): {region!r}"
            )
        if self.count == "inertia" and not region.is_real:
            raise InputError('count="inertia" needs an Interval on the real axis')
        if self.count == "winding" and isinstance(region, Interval):
            raise InputError('count="winding" needs a region with an inside, not an Interval')
        corners = [region.point] if isinstance(region, HalfPlane) else region.bounds()
        if not all(max(abs(z.real), abs(z.imag)) <= _FARTHEST for z in corners):
            raise InputError(
                f"{region} is too large: it must lie within {_FARTHEST:g} of 0; rescale z"
            )
        if not isinstance(region, HalfPlane) and region.size < 1e-13 * max(map(abs, corners)):
            raise InputError(f"{region} is too small for double precision to tell its points apart")

    def check_problem(self, problem: Problem, region: Region | Nearest | Rightmost) -> None:
        counts = isinstance(region, HalfPlane | Rightmost) or self.count in ("inertia", "winding")
        if not problem.has_matrix and (counts or self.method == "projection"):
            raise InputError(
                "a half-plane, a count or projection needs the matrix T(z), which a Solver lacks"
            )
        if self.left and not problem.has_matrix:
            raise InputError("left eigenvectors need solves with Tᴴ, which a Solver cannot give")
        groups, ranks = self.groups, problem.layout.comm.size
        if groups is None:
            return
        if not isinstance(groups, Integral) or groups < 1 or ranks % groups:
            raise InputError(f"groups must divide the number of ranks, {ranks}, but is {groups!r}")

"""The outcome of `mri.track`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri.analysis.tracking.path import label, positions
from mri.io import results
from mri.parallel import Array
from mri.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """Eigenvalues as branches over a parameter. Immutable.

    Attributes
    ----------
    parameters
        The values that were given and those that were inserted, in the given order. Points have
        a row each.
    results
        The `Result` at each, with its own verdict. One that failed is "incomplete" and empty.
    columns
        `columns[i, branch]` is that branch's index in `results[i]`, or −1 while it is outside.
    """

    parameters: Array
    results: tuple[Result, ...]
    columns: Array

    def __post_init__(self) -> None:
        self.parameters.setflags(write=False)
        self.columns.setflags(write=False)

    @property
    def positions(self) -> Array:
        """What to plot against: the parameters, or for points the distance along their path."""
        return positions(self.parameters)

    @property
    def eigenvalues(self) -> Array:
        """`eigenvalues[i, branch]`, which is NaN while that branch is outside the region."""
        pairs = zip(self.results, self.columns, strict=True)
        return np.array([np.append(result.eigenvalues, np.nan)[row] for result, row in pairs])

    @property
    def summary(self) -> str:
        """One sentence on the branches, and on the values whose search is incomplete."""
        flawed = [
            (label(p), result.reason)
            for p, result in zip(self.parameters, self.results, strict=True)
            if result.completeness == "incomplete"
        ]
        number = self.columns.shape[1]
        text = f"Followed {number} branch{'es' * (number != 1)} over {len(self.results)} values; "
        if not flawed:
            return text + "each search is complete."
        return text + "{} incomplete, first at {}: {}".format(len(flawed), *flawed[0])

    def __repr__(self) -> str:
        return self.summary

    def plot(self) -> Any:
        """A matplotlib figure of the branches against the parameter."""
        from mri.plots import branches

        return branches(self)

    def save(self, path: str | Path) -> None:
        """Write one .npz file with every result, for `mri.load` or `numpy.load`. Collective."""
        results.save_curves(self, Path(path))


def load(path: str | Path) -> Any:
    """Read what `Result.save` or `Curves.save` wrote.

    Parameters
    ----------
    path
        The file, from this release or an earlier one.

    Returns
    -------
    Result or Curves
        With whole vectors, on every rank that calls.
    """
    fields = results.read(path)
    if "results" not in fields:
        return Result(**fields)
    return Curves(**fields | {"results": tuple(Result(**each) for each in fields["results"])})

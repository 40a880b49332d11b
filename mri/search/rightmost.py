"""The eigenvalues that lie farthest in one direction.

1. Find as many as are wanted near a point beyond the spectrum.
2. Search the half-plane that just holds those. It has any others that lie farther.

The eigenvalues of a definite pencil are real, so there the first step is enough.
"""

from pathlib import Path

import numpy as np

from mri.nearest import Nearest, Rightmost
from mri.problems.protocol import Problem
from mri.regions import HalfPlane
from mri.result import Result
from mri.search import nearest
from mri.search.driver import Driver
from mri.search.options import Options


def search(problem: Problem, wanted: Rightmost, options: Options, driver: Driver) -> Result:
    """Find the wanted eigenvalues by the two steps above. Collective."""
    region = wanted.sampling()
    normal = region.normal
    word = "rightmost" if normal == 1 else "farthest"
    if (beyond := nearest.beyond_real_spectrum(problem, normal, driver.ledger)) is not None:
        return nearest.search(problem, Nearest(beyond, wanted.count), options, driver, word)
    radius, flaw, _ = driver.reach(region)
    if flaw is None:
        near = nearest.search(problem, Nearest(radius * normal, wanted.count), options, driver)
        if near.completeness == "incomplete" and len(near.eigenvalues) < wanted.count:
            return near
        if len(near.eigenvalues):
            region = HalfPlane(_edge(near, normal) * normal, normal)
    folder = options.checkpoint and Path(options.checkpoint) / f"edge-{region.point:.12g}"
    result = driver.search(region, folder)
    kept, _ = nearest.least(result, -(result.eigenvalues / normal).real, wanted.count, options.tol)
    return nearest.concluded(result, kept, wanted.count, word)


def _edge(near: Result, normal: complex) -> float:
    """Place the half-plane's edge behind the values found, at most half way to the next one."""
    depths = (near.eigenvalues / normal).real
    least, margin = depths.min(), 100 * near.errors.max()
    seen = (np.array([pole.value for pole in near.rejected], complex) / normal).real
    size = np.ptp(depths) if np.ptp(depths) > margin else np.abs(near.eigenvalues).max()
    gap = (least - seen[seen < least - margin]).min(initial=max(size / 5, margin)) or 1.0
    return nearest.rounded(least - gap / 2, gap / 5)

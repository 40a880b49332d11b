"""Groups of poles that two estimates cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.parallel import Array

SAFETY = 30
"""Two estimates of a pole are taken to be within this many times their difference of it."""


class Cluster(NamedTuple):
    """Poles that cannot yet be told apart.

    `drift` is how far any of them differs between two estimates, and `mean_drift` how far their
    mean does; that is infinite if their number differs. `gap` is the distance to other poles.
    """

    poles: Array
    drift: float
    mean_drift: float
    gap: float

    @property
    def center(self) -> complex:
        return complex(self.poles.mean())

    @property
    def spread(self) -> float:
        return float(np.abs(self.poles - self.center).max())


def clusters(poles: Array, earlier: Array, resolution: float | Array, gap: float) -> list[Cluster]:
    """Group poles so that each group is far from the others, for its spread and its drift.

    `earlier` is an independent estimate of the poles, and `gap` the distance to any others.
    """
    if not len(poles):
        return []
    distances, moves = np.abs(poles[:, None] - poles), np.abs(poles[:, None] - earlier)
    drift = moves.min(axis=1, initial=gap)
    linked = distances <= resolution + SAFETY * np.minimum.outer(drift, drift)
    while True:
        count, labels = connected_components(linked)
        same = labels[:, None] == labels
        reach = np.where(same, distances, 0).max(axis=1)
        # Rounding scatters a defective eigenvalue on a ring, round any other copies of it.
        linked = same | (distances < 2 * reach[:, None])
        if np.array_equal(linked, same):
            break
    apart = np.where(same, gap, distances).min(axis=1)
    found = []
    for members in (labels == label for label in range(count)):
        free = apart[members].min()
        before = earlier[moves[members].min(axis=0) < free / 2]
        moved = (
            abs(before.mean() - poles[members].mean()) if len(before) == members.sum() else np.inf
        )
        found.append(Cluster(poles[members], drift[members].max(), moved, free))
    return found


def is_stretched(poles: Array, previous: Array, resolution: float) -> bool:
    """Whether two estimates agree on a second moment, which copies of one eigenvalue lack.

    Unlike the poles themselves, their moments are well conditioned.
    """
    now, before = (np.mean((p - p.mean()) ** 2) for p in (poles, previous))
    return bool(abs(now) > max(30 * abs(now - before), resolution**2))

"""Which rank gets which cell."""

import numpy as np
from numpy.typing import NDArray

from helmholtz_resonator import geometry


def owners(corners: NDArray[np.float64], ranks: int) -> NDArray[np.int32]:
    """The rank of each cell, given its nodes' coordinates.

    Only the neck is assembled again for each z, so every rank gets an equal share of the neck
    as well as of the body. A graph partitioner would give the whole neck to a few ranks.
    """
    centers, neck = corners.mean(axis=1), geometry.in_strip(corners[..., 0])
    result = np.zeros(len(centers), dtype=np.int32)

    def bisect(cells: NDArray[np.intp], first: int, count: int, axis: int) -> None:
        if count == 1:
            result[cells] = first
            return
        cells = cells[np.argsort(centers[cells, axis], kind="stable")]
        lower = count // 2
        cut = len(cells) * lower // count
        bisect(cells[:cut], first, lower, 1 - axis)
        bisect(cells[cut:], first + lower, count - lower, 1 - axis)

    for cells in (neck, ~neck):
        bisect(np.flatnonzero(cells), 0, ranks, axis=1)
    return result

"""Eigenspaces that are too large to list, such as the gradients in Maxwell's equations.

1. Choose the least disk round the eigenvalue on whose edge T⁻¹ is still clear of rounding errors.
2. Inverse iteration at a point of that edge, on a block of random vectors, gives null vectors of T
   at the centre. Their number is a lower bound for the dimension.
3. If it is large, the disk is left out of every count and bound, and the result says so.
"""

from collections.abc import Callable

import numpy as np

from mri.check.answers import Disk, Exclusion
from mri.check.reasons import Cause, Stuck
from mri.check.tolerances import LISTED
from mri.search.ledger import Ledger, log
from mri.search.model.large import Large
from mri.search.piece import EPS, Piece

_WIDTHS = 14, LISTED + 8
"""The first is enough for the rigid motions of a body."""
_EDGE_CHANGE = 1e-9
"""On the edge T has changed by this share, so probes' residuals can fall to 1e-6 of their size."""
_ROW_CHANGE = 1e-14
"""And each row by this share, so that no copy of the eigenvalue is rounded out of the disk."""
_SHARES = np.logspace(-30, 0, 61)
"""The radii to try, relative to the largest."""


def measure(
    large: Large,
    ledger: Ledger,
    piece: Piece,
    value: complex,
    change: Callable[[complex, complex], float],
    counted: bool,
) -> int:
    """The least number of eigenvectors at `value`. The ledger keeps a kernel's disk.

    `change(a, b)` is about ‖T(a) − T(b)‖ / ‖T(a)‖. Eigenvalues that are `counted` need no probes,
    and so less room. Rank 0's side.
    """
    inwards = np.sign(piece.generic(1, piece.rng(0))[0] - value).item()
    inside = bool(piece.region.contains(value))
    # Where T vanishes altogether, it is the rounding of z that limits the radius.
    radii = np.maximum(_SHARES * piece.radius / 4, 1e4 * EPS * abs(value)).tolist()
    clear = [r for r in radii if change(value, value + r * inwards) >= _EDGE_CHANGE] or radii[-1:]
    edges = [piece.point(value + r * inwards) if inside else value + r * inwards for r in clear]
    ledger.report("measuring an eigenspace")
    for width in _WIDTHS:
        dimension = large.nullity(value, edges[0], width)
        if dimension <= width / 2:  # Eigenvalues beside a kernel would take a few of the vectors.
            break
    large.close()
    log.debug("T(%s) has at least %d null vectors", value, dimension)
    if dimension > LISTED:
        radius = 0.0
        for r, edge in zip(clear, edges, strict=True):
            worst, typical = large.row_changes(value, edge)
            if worst >= _ROW_CHANGE and (not radius or typical >= _EDGE_CHANGE):
                radius = r
                if counted or typical >= _EDGE_CHANGE:
                    break
        if not radius:
            raise Stuck(Cause.KERNEL.at(value))
        ledger.facts.kernels.append(Disk(complex(value), radius, Exclusion.KERNEL, dimension))
    return dimension

"""Eigenspaces that are too large to list, such as the gradients in Maxwell's equations.

1. Choose the least disk round the eigenvalue on whose edge T⁻¹ is still clear of rounding errors.
2. Inverse iteration at a point of that edge, on a block of random vectors, gives null vectors of T
   at the centre. Their number is a lower bound for the dimension.
3. If it is large, the disk is left out of every count and bound, and the result says so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mri.parallel import Array
from mri.search.findings import Stuck
from mri.search.ledger import Ledger, log
from mri.search.model.large import Large
from mri.search.piece import Piece

LISTED = 40
"""An eigenvalue with more eigenvectors than this is a kernel."""
_WIDTHS = 14, LISTED + 8
"""The first is enough for the rigid motions of a body."""
_CLEAR = 1e-9
"""On the edge T has changed by this share, so probes' residuals can fall to 1e-6 of their size."""
_SCATTER = 1e-14
"""And each row by this share, so that no copy of the eigenvalue is rounded out of the disk."""
_SHARES = np.logspace(-30, 0, 61)
"""The radii to try, relative to the largest."""


class Kernel(NamedTuple):
    value: complex
    dimension: int
    radius: float


def known(notes: dict[str, Any]) -> list[Kernel]:
    kernels: list[Kernel] = []
    for x, y, *rest in notes.get("kernels", []):
        if not covered(kernels, complex(x, y)):  # Two groups of ranks may have found it.
            kernels.append(Kernel(complex(x, y), *rest))
    return kernels


def covered(kernels: list[Kernel], z: Any) -> Array:
    """Whether each z is inside one of their disks."""
    inside = np.zeros(np.shape(z), dtype=bool)
    for kernel in kernels:
        inside |= np.abs(z - kernel.value) < 0.999 * kernel.radius
    return inside


def examine(
    large: Large,
    ledger: Ledger,
    piece: Piece,
    value: complex,
    change: Callable[[complex, complex], float],
    counted: bool,
) -> int:
    """The least number of eigenvectors at `value`. If that makes it a kernel, it is noted.

    `change(a, b)` is about ‖T(a) − T(b)‖ / ‖T(a)‖. Eigenvalues that are `counted` need no probes,
    and so less room. Rank 0's side.
    """
    inwards = np.sign(piece.generic(1, piece.rng(0))[0] - value).item()
    inside = bool(piece.region.contains(value))
    radii = (_SHARES * piece.radius / 4).tolist()
    clear = [r for r in radii if change(value, value + r * inwards) >= _CLEAR] or radii[-1:]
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
            if worst >= _SCATTER and (not radius or typical >= _CLEAR):
                radius = r
                if counted or typical >= _CLEAR:
                    break
        if not radius:
            raise Stuck(
                f"rounding errors spread a huge eigenspace at z = {value:.6g} over the points "
                "round it; widen the region, or keep it well away from there"
            )
        entry = [value.real, value.imag, dimension, radius]
        ledger.note("kernels", [*ledger.notes.get("kernels", []), entry])
    return dimension

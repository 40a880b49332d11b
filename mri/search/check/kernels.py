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
from mri.search.ledger import Ledger, log
from mri.search.model.large import Large
from mri.search.piece import Piece

LISTED = 40
"""An eigenvalue with more eigenvectors than this is a kernel."""
_WIDTHS = 12, LISTED + 8
"""The first is enough for the rigid motions of a body or two."""
_CLEAR = 1e-9
"""On the edge T has changed by this share, so probes' residuals can fall to 1e-6 of their size."""
_SHARES = np.logspace(-30, -2, 57)
"""The radii to try, relative to the region."""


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
) -> int:
    """The least number of eigenvectors at `value`. If that makes it a kernel, it is noted.

    `change(a, b)` is about ‖T(a) − T(b)‖ / ‖T(a)‖. Rank 0's side.
    """
    inwards = np.sign(piece.generic(1, piece.rng(0))[0] - value).item()
    radii = (r for r in (_SHARES * piece.region.size).tolist() if r < piece.radius / 10)
    radius = next((r for r in radii if change(value, value + r * inwards) >= _CLEAR), None)
    if radius is None:
        return 0
    edge = value + radius * inwards
    edge = piece.point(edge) if piece.region.contains(value) else edge
    ledger.report("measuring an eigenspace")
    for width in _WIDTHS:
        if (dimension := large.nullity(value, edge, width)) < width:
            break
    large.close()
    log.debug("T(%s) has at least %d null vectors", value, dimension)
    if dimension > LISTED:
        entry = [value.real, value.imag, dimension, radius]
        ledger.note("kernels", [*ledger.notes.get("kernels", []), entry])
    return dimension

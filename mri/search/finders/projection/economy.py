"""When inexact solves should serve in place of exact factors, judged by T's structure."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.linalg.factor import SUPERLU_LIMIT, has_mumps, wants_inexact, wants_iteration
from mri.linalg.graph import is_thin
from mri.linalg.layout import Layout
from mri.parallel import Array

_LIGHT = 0.05
"""Empirical: T is lightly damped if its imaginary part is below this share of it."""
_WORTH = 1 / 8
"""Empirical: see `is_thin`. Inexact factors need more solves, which only large factors repay."""
_DOUBLED = 8
"""A real PETSc solves a complex system as one of twice the size, at this many times the cost."""


class Economy(NamedTuple):
    """Solves are inexact. If `real`, they are with T's real part, and the basis stays real."""

    real: bool
    bare: bool = False
    """Whether a solve is one application of the preconditioner."""


def choose(
    layout: Layout, pattern: sp.csr_array, image: Array, notes: dict[str, Any]
) -> Economy | None:
    """None for exact factors. `image` is a sketch of T times a real vector. Collective."""
    comm = layout.comm
    asked, failed = wants_inexact(comm), "exact factors" in notes and not wants_iteration(comm)
    # Once exact factors have been afforded for a count, their fewer solves are the better buy.
    counted = any(name.startswith("inertia") for name in notes)
    if failed or asked is False or not (asked or (layout.size > SUPERLU_LIMIT and not counted)):
        return None
    if not has_mumps(comm):
        return None
    from mri.linalg.petsc import REAL_BUILD

    damping = comm.bcast(np.linalg.norm(image.imag) / (np.linalg.norm(image) + 1e-300))
    if asked or not is_thin(comm, pattern, _WORTH * (_DOUBLED if REAL_BUILD and damping else 1)):
        return Economy(bool(REAL_BUILD and damping < _LIGHT))
    return None

"""About how far from a target the nearest eigenvalues of T = A + zᵈB lie.

This is shift-and-invert Arnoldi, stopped as soon as the Ritz values stand still. Nothing rests on
the answer but the size of the first region to search, and the snapshots serve that search too.
"""

import numpy as np

from mri.linalg.factor import LU
from mri.parallel import Array
from mri.search.finders.projection.krylov import PencilKrylov
from mri.search.finders.projection.subspace import Subspace
from mri.search.ledger import Ledger

_STILL = 1e-3
"""Empirical: the relative change in a round at which the distances are taken as they are."""
_ROUND, _MOST = 3, 60
"""The steps in a round, and the most eigenvalues to look for."""


def distances(
    space: Subspace, ledger: Ledger, degree: int, target: complex, shift: complex, count: int
) -> Array:
    """The least few, ascending; `shift` is a point beside the target. Rank 0's side."""
    powers = np.arange(degree + 1)
    here, count = shift**powers, min(count, _MOST)
    space.begin(here, powers == 0)
    probes = 2 + space.real
    space.state["probes"] = np.array(probes)
    space.probe(probes)
    krylov = PencilKrylov(space.state, here[None] - 1, space.varying)
    space.factorize([shift], [here])
    before = found = np.zeros(0)
    while space.size + _ROUND * probes <= space.capacity(0.75):
        for _ in range(_ROUND):
            request = krylov.request(0, shift, here, space.size, probes)
            krylov.advance(0, shift, space.expand([request])[0])
        ledger.report("looking for the nearest eigenvalues")
        space.project()
        inverse = LU(np.tensordot(here, space.projected, 1)).solve(-space.projected[degree])
        with np.errstate(all="ignore"):
            roots = (here[-1] + 1 / np.linalg.eigvals(inverse).astype(complex)) ** (1 / degree)
        roots = np.outer(roots[np.isfinite(roots)], np.exp(2j * np.pi * powers[1:] / degree))
        before, found = found, np.sort(np.abs(roots - target), axis=None)[: count + probes]
        if (
            len(before) > count
            and np.abs(found[: count + 1] - before[: count + 1]).max() < _STILL * found[count]
        ):
            break
    space.remember()
    return found

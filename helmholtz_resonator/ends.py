"""Resonances that a mesh puts outside the range, but that may truly lie inside it.

A wider search would not do: how far to look depends on the errors of modes not yet found, and a
mode that barely feels the neck can be far off. But T is nearly singular at an end for every such
mode, so inverse iteration there finds them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import mri
from helmholtz_resonator.estimator import Estimate, Estimator
from helmholtz_resonator.fields import Array
from helmholtz_resonator.model import Resonator
from mri.parallel import total

FACTORIZATIONS = 2
_BLOCK, _STEPS = 8, 5  # Room for a few close pairs; the modes that matter converge at once.
_MISFIT = 0.1


class Outsider(NamedTuple):
    """A resonance just beyond an end of the range."""

    z: float
    estimate: Estimate


def outsiders(resonator: Resonator, estimator: Estimator, region: mri.Interval) -> list[Outsider]:
    """Those whose error reaches into the range. Collective."""
    found = []
    for end, outwards in [(region.a.real, -1), (region.b.real, 1)]:
        for mode in _nearly_null(resonator, estimator, end).T:
            estimate = estimator(end, mode)
            if 0 < outwards * estimate.step <= estimate.error:
                found.append(Outsider(end + estimate.step, estimate))
    return sorted(found)


def _nearly_null(resonator: Resonator, estimator: Estimator, z: float) -> Array:
    """The modes of Ω(z) whose wavenumbers are nearest to k."""
    problem, comm = resonator.problem, resonator.comm
    owned = resonator.space.dofmap.index_map.size_local

    def mass(block: Array) -> Array:
        return np.column_stack([estimator.mass_times(z, vector) for vector in block.T])

    # Noise that depends on the place, and so not on the partition.
    waves = np.random.default_rng(0).normal(0, 100 / resonator.mesh_size, (3, _BLOCK))
    images = np.cos(resonator.space.tabulate_dof_coordinates()[:owned] @ waves + waves[2])
    for _ in range(_STEPS):
        block = _orthonormal(images, comm)
        loads = mass(block)
        images = problem.solve(z, loads).real
    # Projecting T itself could mix modes from either side of k into one that seems to be at k.
    inverse, gram = total(comm, np.array([loads.T @ images, loads.T @ block]))
    values, turns = comm.bcast(scipy.linalg.eigh(inverse + inverse.T, 2 * gram))
    misfits = images @ turns / values - block @ turns
    converged = total(comm, np.sum(misfits * mass(misfits), axis=0)) < _MISFIT**2
    return block @ turns[:, converged]


def _orthonormal(block: Array, comm: Any) -> Array:
    """A basis of distributed columns, by QR. A Gram matrix would be too nearly singular."""
    local, triangle = np.linalg.qr(block)
    triangles = comm.allgather(triangle)
    turns = np.linalg.qr(np.vstack(triangles))[0]
    start = sum(map(len, triangles[: comm.rank]))
    return local @ turns[start : start + len(triangle)]

"""The winding number of det T itself, which counts its zeros minus its poles.

It serves where there is no small model: on request for a large T, and far out in a half-plane.
With no derivative to go by, arcs are cut until log det T is nearly linear on each.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError
from mri.linalg.factor import LU
from mri.parallel import Array, on_root, unlimited
from mri.problems.protocol import Problem
from mri.search.ledger import Ledger

_GOLDEN = (3 - 5**0.5) / 2
"""Arcs are cut unevenly, so that no regular oscillation can hide between the samples."""


class Determinant:
    """log det T(z), computed by rank 0. Collective."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger = problem, ledger

    def logarithm(self, z: complex) -> complex:
        self._ledger.pause()
        self._ledger.spend([z])
        blocks = unlimited(self._problem.layout.comm).gather(self._problem.rows(z))

        def compute() -> complex:
            stack = sp.vstack if sp.issparse(blocks[0]) else np.vstack
            return LU(blocks[0] if len(blocks) == 1 else stack(blocks)).log_determinant()

        return on_root(self._problem.layout.comm, compute)

    def change(self, a: complex, b: complex) -> float:
        """How much T(a) and T(b) differ, relative to their size."""
        first, second = self._problem.rows(a), self._problem.rows(b)
        sizes = [abs(matrix).sum() for matrix in (first - second, first, second)]
        difference, *norms = self._problem.layout.comm.allreduce(np.array(sizes))
        return float(difference / (max(norms) or 1.0))


def winding_number(
    logarithm: Callable[[complex], complex],
    path: Callable[[Array], Array],
    most: int,
    start: int = 16,
) -> int | None:
    """The turns of exp(logarithm) along the closed `path` on [0, 1].

    None if `most` samples do not resolve its phase, or it vanishes on the path.
    """

    def at(t: Array) -> Array:
        return np.array([logarithm(complex(z)) for z in path(t % 1)])

    def steps(start: Array, end: Array) -> Array:
        return (end - start).real + 1j * np.angle(np.exp(1j * (end - start).imag))

    try:
        t: Array = np.arange(start + 1)
        t = (t + 0.3 * np.sin(2.4 * (t % start) + 1)) / start
        values = at(t[:-1])
        values = np.append(values, values[0])
        rough = np.ones(start, dtype=bool)
        while rough.any():
            arcs = np.flatnonzero(rough)
            if len(t) + len(arcs) > most or np.diff(t)[arcs].min() < 1e-11:
                return None
            cuts = t[arcs] + _GOLDEN * np.diff(t)[arcs]
            new = at(cuts)
            first, second = steps(values[arcs], new), steps(new, values[arcs + 1])
            # Both limits are empirical, and well below the π at which a turn could be lost.
            bent = np.abs(first - _GOLDEN * (first + second)) > 0.25
            rough[arcs] = bent | (np.abs((first + second).imag) > 2)
            t, values = np.insert(t, arcs + 1, cuts), np.insert(values, arcs + 1, new)
            rough = np.insert(rough, arcs + 1, rough[arcs])
            # A long arc beside short ones may have passed by luck.
            length = np.diff(t)
            rough |= length > 5 * np.minimum(np.roll(length, 1), np.roll(length, -1))
    except SingularError:
        return None
    return round(steps(values[:-1], values[1:]).imag.sum() / (2 * np.pi))


def unexplained(
    determinant: Determinant, path: Callable[[Array], Array], found: Array
) -> int | None:
    """The zeros minus poles of det T within `path`, less the eigenvalues that were found.

    Dividing those out first, with any just outside the path, lets it run through or past them.
    """

    def deflated(z: complex) -> complex:
        if z in found:
            raise SingularError("a sample landed on an eigenvalue")
        return determinant.logarithm(z) - complex(np.log(z - found).sum())

    most = 2000 + 20 * len(found)
    number = winding_number(deflated, path, most)
    # A disagreement is more often an arc that was too long than a fault, so look again.
    return winding_number(deflated, path, 2 * most, 301) if number else number

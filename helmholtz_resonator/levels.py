"""Which degree and mesh size to try next, from the errors that the last ones left.

The built-in domain has only right angles, so the elements' error falls exponentially with the
degree. That of the round walls does not: cubic cells miss them by h⁴, so only refining helps.
"""

import math
from typing import NamedTuple

from helmholtz_resonator import limits

FIRST_DEGREE = 4
MOST_UNKNOWNS = 200_000
"""Where refinement stops, unless the first level has over a quarter as many."""

_AIM = 0.6  # Of the accuracy, since a near miss costs one more search.
_COARSEST = 0.5  # Larger cells would not follow the round walls.
_SHRINK = 0.95


class Level(NamedTuple):
    """A discretisation. The size of a user's mesh is its longest edge."""

    degree: int
    mesh_size: float

    @property
    def unknowns(self) -> float:
        """About how many the built-in mesh has."""
        return limits.cell_count(self.mesh_size) * self.degree**2 / 2


def first(wavenumber: float, widest: float, degree: int | None, mesh_size: float | None) -> Level:
    """What the user chose, and otherwise the cheapest level that resolves the waves."""
    degree = degree or FIRST_DEGREE
    limits.check_parameters(wavenumber, mesh_size or _COARSEST, degree)
    resolving = min(_COARSEST, _SHRINK * limits.largest_cell(wavenumber, degree, widest))
    return Level(degree, mesh_size or _rounded(resolving))


def following(
    last: Level, elements: float, walls: float, accuracy: float, wavenumber: float, room: float
) -> Level | None:
    """The cheapest level of up to `room` unknowns that should reach the accuracy.

    Failing that, the most accurate one, or None if even that would not halve the error.
    """
    k = wavenumber + math.pi  # The mapping, with its cos πx, adds to the waves in the neck.

    def error(level: Level) -> float:
        gain = limits.dispersion(k * level.mesh_size, level.degree)
        gain /= limits.dispersion(k * last.mesh_size, last.degree)
        return elements * gain + walls * _gap(level) / _gap(last)

    candidates = []
    for degree in range(max(3, last.degree), limits.MAX_DEGREE + 1):
        # A higher degree may do with larger cells, as long as they resolve the waves.
        size = min(_COARSEST, max(last.mesh_size, limits.largest_cell(k, FIRST_DEGREE, 2)))
        while (level := Level(degree, _rounded(size))).unknowns <= room:
            if error(level) <= (elements + walls) / 2 and level != last:
                candidates.append(level)
            size *= _SHRINK
    if enough := [level for level in candidates if error(level) <= _AIM * accuracy]:
        return min(enough, key=lambda level: level.unknowns * level.degree)
    return min(candidates, key=error, default=None)


def _gap(level: Level) -> float:
    """The mean distance from a unit circle of its cubic interpolant, or of its chord."""
    return level.mesh_size**4 / 6480 if level.degree > 2 else level.mesh_size**2 / 12


def _rounded(size: float) -> float:
    """Down to two digits, so that rounding errors do not make a resumed run take another mesh."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.floor(size / unit + 1e-9) * unit:.2g}")

"""The values of a parameter, which are numbers or points, as places along a path."""

from itertools import pairwise
from typing import Any

import numpy as np

from mri.errors import InputError
from mri.parallel import Array

_STRAIGHT = 0.9
"""A path has a corner where the cosine of its turn is less than this."""
_SHORTEST_LEG = 4
"""Corners that are fewer steps apart are taken for a curve."""


class Path:
    """The polygon through the given values. `places` has the position of each on it."""

    def __init__(self, parameters: Any) -> None:
        try:
            values = np.array(list(parameters))
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.ndim > 2 or not values.size or values.dtype.kind not in "iuf":
            raise InputError(
                "parameters must be a list of one or more real numbers, or of points that all "
                "have as many real coordinates"
            )
        self._values = values = values.astype(float)
        if not np.isfinite(values).all():
            raise InputError("parameters must be finite")
        self.places: list[float] = positions(values).tolist()
        steps = np.diff(self.places)
        if values.ndim == 2 and not steps.all():
            repeated = label(values[np.argmin(steps)])
            raise InputError(f"parameters must not have a point twice in a row, as {repeated} is")
        if not (np.all(steps > 0) or np.all(steps < 0)):
            raise InputError("parameters must rise or fall with no repeat")

    def legs(self) -> list[list[float]]:
        """The places from each corner to the next, along which the modes change smoothly."""
        cuts = [0]
        if self._values.ndim == 2:
            directions = np.diff(self._values, axis=0) / np.diff(self.places)[:, None]
            cosines = np.sum(directions[:-1] * directions[1:], axis=1)
            for corner in np.flatnonzero(cosines < _STRAIGHT) + 1:
                if corner - cuts[-1] >= _SHORTEST_LEG:
                    cuts.append(int(corner))
        return [self.places[a : b + 1] for a, b in pairwise([*cuts, len(self.places)])]

    def at(self, place: float) -> Any:
        """The number or the point there. A given one is returned exactly."""
        if self._values.ndim == 1:
            return place
        return np.array([np.interp(place, self.places, column) for column in self._values.T])


def positions(values: Array) -> Array:
    """Numbers as they are, and for points the distance along the polygon through them."""
    if values.ndim == 1:
        return values
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(values, axis=0), axis=1)))


def label(value: Any) -> str:
    text = ", ".join(f"{x:.6g}" for x in np.ravel(value))
    return f"({text})" if np.ndim(value) else text


def coarse_to_fine(places: list[float]) -> list[float]:
    """The ends, then the middle, then the middles of the halves, and so on."""
    order, gaps = sorted({0, len(places) - 1}), [(0, len(places) - 1)]
    for a, b in gaps:
        if b - a > 1:
            order.append((a + b) // 2)
            gaps += [(a, order[-1]), (order[-1], b)]
    return [places[i] for i in order]

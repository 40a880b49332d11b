"""Set-valued AAA: one barycentric denominator for a few scalar functions."""

from dataclasses import dataclass

import numpy as np

from mri.parallel import Array
from mri.rational.barycentric import Barycentric, Nodes
from mri.rational.loewner import svd
from mri.rational.poles import poles


@dataclass(frozen=True)
class AAA:
    """A rational function that takes `values[j]` at `points[j]`."""

    points: Array
    weights: Array
    values: Array

    @classmethod
    def fit(cls, points: Array, values: Array, allowed: Array, most: int = 100) -> "AAA":
        """The first fit within `allowed[j]` of each `values[j]`, or else the best one."""
        chosen = np.zeros(len(points), dtype=bool)
        varying = values[:, np.any(values != values[0], axis=0)]
        misfit = np.linalg.norm(values - values.mean(axis=0), axis=1) / allowed
        fits: list[tuple[float, AAA]] = []
        while not fits or chosen.sum() <= min(most, (np.sum(~chosen) - 1) * values.shape[1]):
            chosen[np.argmax(np.where(chosen, -1, misfit))] = True
            cauchy = 1 / (points[~chosen, None] - points[chosen]) / allowed[~chosen, None]
            loewner = (varying[~chosen].T[:, :, None] - varying[chosen].T[:, None]) * cauchy
            rows = loewner.reshape(-1, chosen.sum())
            rows = np.vstack([rows, np.zeros(chosen.sum())])
            scale = np.linalg.norm(rows, axis=0) + 1e-300
            weights = svd(np.linalg.qr(rows / scale, "r"))[2][-1].conj() / scale
            fit = cls(points[chosen], weights / np.abs(weights).max(), values[chosen])
            misfit = np.nan_to_num(
                np.linalg.norm(fit(points) - values, axis=1) / allowed, nan=np.inf
            )
            fits.append((misfit.max(), fit))
            if misfit.max() <= 1:
                break
        return min(fits, key=lambda pair: pair[0])[1]

    def __call__(self, x: Array) -> Array:
        """The values at the points x, one row each."""
        with np.errstate(all="ignore"):
            terms = self.weights / (x[:, None] - self.points)
            values = terms @ self.values / terms.sum(axis=1)[:, None]
        at, node = np.nonzero(x[:, None] == self.points)
        values[at] = self.values[node]
        return values

    def poles(self) -> Array:
        return poles(Barycentric(Nodes(self.points, 1.0), self.weights))

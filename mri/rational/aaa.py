"""Set-valued AAA: one barycentric denominator for a few scalar functions.

1. Make the sample with the largest misfit a support point, where the fit interpolates.
2. Choose the weights that minimise the linearised misfit at the others, by an SVD.
3. Repeat until every misfit is within its allowance.

Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40 (2018); Lietaert, Meerbergen, Pérez and
Vandereycken, IMA J. Numer. Anal. 42 (2022).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri.parallel import Array
from mri.rational.barycentric import Barycentric, Nodes
from mri.rational.poles import poles


@dataclass(frozen=True)
class AAA:
    """A rational function that takes `values[j]` at `points[j]`."""

    points: Array
    weights: Array
    values: Array

    @classmethod
    def fit(
        cls,
        points: Array,
        values: Array,
        allowed: Array,
        most: int = 100,
        start: Sequence[int] = (),
    ) -> "AAA":
        """The first fit within `allowed[j]` of each `values[j]`, or else the best one.

        The points with the indices in `start` are support points from the outset.
        """
        support, free = list(start), np.ones(len(points), dtype=bool)
        free[support] = False
        misfit = np.linalg.norm(values - values.mean(axis=0), axis=1) / allowed
        best: tuple[float, AAA] | None = None
        while best is None or len(support) <= min(most, (free.sum() - 1) * values.shape[1]):
            if best is not None or not support:
                support.append(int(np.argmax(np.where(free, misfit, -1))))
                free[support[-1]] = False
            nodes, known, others = points[support], values[support], values[free]
            cauchy = 1 / (points[free, None] - nodes)
            loewner = (others.T[:, :, None] - known.T[:, None]) * (cauchy / allowed[free, None])
            rows = np.vstack([loewner.reshape(-1, len(support)), np.zeros(len(support))])
            scale = np.linalg.norm(rows, axis=0) + 1e-300
            weights = np.linalg.svd(np.linalg.qr(rows / scale, "r"))[2][-1].conj() / scale
            with np.errstate(all="ignore"):
                errors = cauchy * weights @ known / (cauchy @ weights)[:, None] - others
                misfit[free] = np.fmin(np.linalg.norm(errors, axis=1) / allowed[free], 1e300)
            worst = misfit[free].max(initial=0)
            if best is None or worst < best[0]:
                best = worst, cls(nodes, weights / np.abs(weights).max(), known)
            if worst <= 1:
                break
        return best[1]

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

"""What is known of the response at each point so far."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mri.analysis.response.vectors import Vectors
from mri.check.responses import Judgement
from mri.parallel import Array, total
from mri.search.ledger import Ledger


@dataclass
class Field:
    """The solutions at the j-th point of a band are `basis` @ `coordinates(j)`. Local."""

    basis: Array
    coordinates: Callable[[int], Array]


class Table:
    """Kept alike on every rank. The points are distinct and sorted, and are named by index."""

    def __init__(
        self, points: Array, loads: Vectors, outputs: Vectors, tol: float, ledger: Ledger
    ) -> None:
        self.points, self.loads, self.outputs = points, loads, outputs
        self.tol, self.ledger = tol, ledger
        self.accuracy = max(tol / 100, 1e-14)
        """That to which loads and outputs are expanded."""
        self.values = np.full((len(points), outputs.width, loads.width), np.nan, complex)
        self.residuals = np.full(len(points), np.inf)
        self.met, self.singular = np.zeros((2, len(points)), bool)
        self.fields: list[tuple[Field, int] | None] = [None] * len(points)
        self._done = 0.0

    def enter(self, band: Array, values: Array, judgement: Judgement, field: Field | None) -> None:
        """Keep whatever is better than before. Collective."""
        residuals, met, singular = judgement
        better = met | singular | (residuals < self.residuals[band])
        chosen = band[better]
        self.values[chosen], self.residuals[chosen] = values[better], residuals[better]
        self.met[chosen], self.singular[chosen] = met[better], singular[better]
        for j in np.flatnonzero(better).tolist():
            self.fields[band[j]] = None if field is None else (field, j)

    def enter_singular(self, index: int) -> None:
        """T has no inverse there, or has a pole."""
        self.values[index], self.residuals[index], self.fields[index] = np.nan, np.inf, None
        self.singular[index] = True

    def enter_solution(self, index: int, solution: Array, judgement: Judgement) -> None:
        """That of a solve at the point. Collective."""
        outputs = self.outputs.at(self.points[index].item())
        values = total(self.ledger.layout.comm, outputs.T @ solution)
        field = Field(solution, lambda _: np.eye(solution.shape[1]))
        self.enter(np.array([index]), values[None], judgement, field)

    @property
    def settled(self) -> Array:
        """Which points need no more work."""
        return self.met | self.singular

    def report(self, activity: str, nearly: float = 0.0) -> None:
        """`nearly` is a number of further points that count as done. Collective."""
        done = (np.count_nonzero(self.settled) + nearly) / len(self.points)
        self._done = min(1.0, max(self._done, float(done)))
        self.ledger.report(activity, fraction=self._done)


def halves(points: Array, band: Array) -> list[Array]:
    """The band, cut across the middle of its longer side."""
    z = points[band]
    along = z.real if np.ptp(z.real) >= np.ptp(z.imag) else z.imag
    low = along - along.min() <= np.ptp(along) / 2
    return [half for half in (band[~low], band[low]) if len(half)]

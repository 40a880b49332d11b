"""The vectors that the gate has measured, which stay on their ranks until their piece ends."""

from collections.abc import Callable

import numpy as np

from mri.check.answers import Answer
from mri.linalg.layout import Layout
from mri.parallel import Array
from mri.search.ledger import Ledger, Work
from mri.search.model.sources import Samples
from mri.search.state import Findings
from mri.surrogate import Patch


class Store:
    """A finder can record nothing but what is kept here. All methods are collective."""

    def __init__(self, layout: Layout, ledger: Ledger, samples: Samples | None = None) -> None:
        self._layout, self._ledger, self._samples = layout, ledger, samples
        self._kept: list[tuple[Array, Array]] = []

    def keep(self, vectors: Array, images: Array) -> int:
        """Keep independent eigenvectors, given T(λ) times them. Returns their key."""
        lengths = self._layout.norms(vectors)
        self._kept.append((vectors / lengths, self._layout.safe_norms(images) / lengths))
        return len(self._kept) - 1

    def keep_whole(self, vectors: Array, images: Array) -> int:
        """Do so for a small problem, of which rank 0 has all rows, in the order of `samples`."""
        assert self._samples is not None
        return self.keep(self._samples.scatter(vectors), self._samples.scatter(images))

    def vectors(self, key: int) -> Array:
        return self._kept[key][0]

    def clear(self) -> None:
        self._kept = []

    def record_nothing(self, answer: Answer) -> None:
        """End the present piece, on which nothing was done that is worth saving."""
        self.record(answer, [], lambda: ({}, {}))

    def record(self, answer: Answer, patches: list[Patch], work: Callable[[], Work]) -> None:
        """End the present piece. A defective eigenvalue's vectors repeat, one for each copy."""
        columns, residuals = [], []
        for eigenvalue, key in zip(answer.pairs.eigenvalues, answer.pairs.keys, strict=True):
            vectors, norms = self._kept[key]
            for j in np.arange(eigenvalue.multiplicity) % len(norms):
                columns.append(vectors[:, j])
                residuals.append(norms[j])
        self.clear()
        vectors = np.reshape(columns, (len(columns), self._layout.local)).T
        self._ledger.record(Findings(answer, vectors, np.array(residuals), patches), work)

"""A small T as rank 0 sees it: whole dense matrices, from the problem or from its inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mri.errors import SingularError
from mri.linalg.rows import dense
from mri.linalg.scaling import balance_dense
from mri.parallel import Array, together
from mri.rational.loewner import svd
from mri.search.ledger import Ledger, Work
from mri.search.model.fit import first_samples
from mri.search.piece import Piece

_WORTH_KEEPING = 2**24
"""Samples of up to so many bytes stay in a checkpoint when their piece is finished."""
_LARGEST = 1e6
"""An inverse this much larger than at the reference point has lost too much of T to be fitted."""


class Samples:
    """Evaluates a small problem, at no point of a piece twice. All methods are collective.

    A sample is T(z), a `Solver`'s T(z)⁻¹, or the values of a `Split`'s functions. Rows and columns
    are the free ones in the order of their ids, so that a checkpoint serves any number of ranks.
    """

    def __init__(self, problem: Any, ledger: Ledger) -> None:
        self._problem, self._ledger, self.layout = problem, ledger, problem.layout
        whole = self.layout.whole
        order = np.argsort(whole(self.layout.ids))
        self._order = order[whole(self.layout.free)[order]]
        self.terms: Any = None
        if problem.terms:
            self.terms = np.array([self._square(term) for term in problem.terms])
        self.inverse = not problem.has_matrix
        self._values: dict[complex, Array] = {}

    def begin(self) -> None:
        """Start on a piece, with the samples that a checkpoint has of it."""
        saved, _ = self._ledger.earlier_work() or ({}, {})
        self._values = {}
        if "values" in saved and saved["kind"] == self._kind:
            self._values = dict(zip(saved["points"].tolist(), saved["values"], strict=True))

    def at(self, z: complex) -> Array:
        if z not in self._values:
            self._ledger.offer(self.work)
            self._ledger.spend([z])
            self._ledger.solves += self.layout.size if self.inverse else 1
            self._values[z] = self._evaluate(z)
        return self._values[z]

    def gather(self, rows: Array) -> Array:
        return self.layout.whole(rows)[self._order]

    def scatter(self, block: Array) -> Array:
        """Return this rank's rows of whole vectors. This alone is not collective."""
        whole = np.zeros((self.layout.size, *block.shape[1:]), block.dtype)
        whole[self._order] = block
        return whole[self.layout.owned]

    def work(self, finished: bool = False) -> Work:
        """Return the samples for a checkpoint. A finished piece keeps only small ones."""
        points, values = list(self._values), list(self._values.values())
        if finished and sum(value.nbytes for value in values) > _WORTH_KEEPING:
            points, values = [], []
        saved = {"points": np.array(points), "values": np.array(values)}
        return {**saved, "kind": np.array(self._kind)}, {}

    @property
    def _kind(self) -> str:
        return "matrices" if self.terms is None else f"{len(self.terms)} functions"

    def _evaluate(self, z: complex) -> Array:
        problem, layout = self._problem, self.layout
        if self.terms is not None:
            return together(layout.comm, lambda: problem.coefficients(z))
        if self.inverse:
            return self._square(problem.solve(z, np.eye(layout.size)[layout.owned]))
        return self._square(problem.rows(z))

    def _square(self, rows: Any) -> Array:
        return self.gather(dense(rows))[:, self._order]


class Source:
    """T(z) = Σ `at(z)[k]` `terms[k]`, or `at(z)` itself if there are no terms.

    `polynomial` is as in `Structure`, and `pause` as in `SmallModel`.
    """

    is_inverse = False

    def __init__(
        self,
        at: Callable[[complex], Array],
        terms: Array | None = None,
        polynomial: Array | None = None,
        pause: Callable[[], None] | None = None,
    ) -> None:
        self.at, self.terms, self.polynomial, self.pause = at, terms, polynomial, pause

    def on(self, piece: Piece) -> "Source":
        """Return the source to use for a model of this piece."""
        return self

    def times(self, z: complex, block: Array) -> Array:
        return self.at(z) @ block

    def condition(self, scaled: Array) -> float:
        """Return a sample's error in units of rounding, given its balanced matrix."""
        return 1.0

    def roughness(self, base: Array) -> Array:
        """Return the relative sizes of the entries' noise, given a usual sample."""
        return np.abs(base)

    def unknowns(self, block: Array) -> Array:
        """Map vectors to the user's coordinates."""
        return block

    def equations(self, block: Array, inverse: bool = False) -> Array:
        """Map residuals to the user's coordinates, or with `inverse` from them."""
        return block


class Inverted(Source):
    """T, known through `inverse(z)`, in the singular vectors of that at a reference point.

    Inverting magnifies rounding errors in the directions in which T is large. In these coordinates
    they stay out of the small entries, on which the eigenvalues near that point depend.
    """

    is_inverse = True

    def __init__(self, inverse: Callable[[complex], Array], piece: Piece | None = None) -> None:
        super().__init__(self._matrix)
        self._inverse = inverse
        if piece is not None:
            sample = next(iter(first_samples(piece, 1, inverse).values()))
            left, right = balance_dense(np.abs(sample))
            u, sigma, vh = svd(left[:, None] * sample * right)
            self._views, self._unknowns = u.conj().T * left, u / left[:, None]
            self._usual = np.outer(sigma, sigma) ** 0.5 + 1e-300
            self._probes, self._loads = right[:, None] * vh.conj().T, vh / right

    def on(self, piece: Piece) -> "Inverted":
        return Inverted(self._inverse, piece)

    def times(self, z: complex, block: Array) -> Array:
        try:
            return np.linalg.solve(self._views @ self._inverse(z) @ self._probes, block)
        except np.linalg.LinAlgError as error:
            raise SingularError(f"T(z)⁻¹ is singular at z = {z}") from error

    def condition(self, scaled: Array) -> float:
        return float(np.clip(np.linalg.cond(scaled, "fro") / len(scaled), 1, 1e12))

    def roughness(self, base: Array) -> Array:
        return (self._usual.min() / self._usual) ** 0.5

    def unknowns(self, block: Array) -> Array:
        return self._unknowns @ block

    def equations(self, block: Array, inverse: bool = False) -> Array:
        return (self._loads if inverse else self._probes) @ block

    def _matrix(self, z: complex) -> Array:
        if np.abs(self._views @ self._inverse(z) @ self._probes / self._usual).max() > _LARGEST:
            raise SingularError(f"T(z) is nearly singular at z = {z}")
        return self.times(z, np.eye(len(self._probes)))

"""A large T as a short sum on the unknowns that condensation keeps, with one set of live factors.

The gate takes inertia from those factors, and the reduced model then solves with them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.linalg.basis import Sketch
from mri.linalg.condensation import Condenser, Whole
from mri.linalg.factor import wants_iteration
from mri.linalg.groups import Groups
from mri.linalg.rows import with_values
from mri.linalg.scaling import extremes
from mri.parallel import Array
from mri.search.ledger import Ledger
from mri.search.model.operator import Operator
from mri.search.model.terms import Terms

CAPACITY = 600
"""The most vectors in a basis. Condensation must leave more unknowns than this."""


class Inexact(NamedTuple):
    """How solves are cheaper than exact ones."""

    real: bool
    """Whether they are with T's real part, so that the basis stays real."""
    bare: bool = False
    """Whether a solve is one application of the preconditioner."""


class System:
    """Factorizes and solves with the sum. With `real`, its probes are real.

    All methods are collective. The owner must call `close`, and also close `groups`.
    """

    condensation: Whole

    def __init__(self, terms: Terms, groups: Groups, ledger: Ledger, seed: int, real: bool) -> None:
        self.terms, self._ledger, self._seed, self.real = terms, ledger, seed, real
        self._condenser = Condenser(terms.layout, CAPACITY, terms.symmetric, terms.hermitian)
        self._given = self._groups = groups
        self.groups, self.layout = groups.count, terms.layout
        self.iterative = wants_iteration(self.layout.comm)
        self.shifts: list[complex] = []
        """Where each group has live factors."""
        self.inexact: Inexact | None = None
        self._stacks: object = None
        self.rhs = self._gaussian(1)[:, 0] / terms.overall.left
        """The surrogate's right-hand side, in the user's units."""

    def close(self) -> None:
        if self._groups is not self._given:
            self._groups.close()
        self._condenser.latest.close()

    def prepare(self, coefficients: Array, constant: Array) -> None:
        """Start on a piece, given the f_k at one point and which of them are constant."""
        stacks = self.terms.stacks
        firsts = np.cumsum([0, *(len(stack.values) for stack in stacks)])
        constants = [
            coefficients[k] if stop == k + 1 and constant[k] else None
            for k, stop in pairwise(firsts)
        ]
        condensation = self._condenser.condense(stacks, constants)
        if stacks is self._stacks and condensation is self.condensation:
            return
        if condensation.layout is not self.layout:
            if self._groups is not self._given:
                self._groups.close()
            # The whole problem is one for MUMPS, however small the condensed one is.
            self.layout = condensation.layout
            self._groups = Groups(self.layout, self.groups, small=0)
        self._stacks, self.condensation = stacks, condensation
        self.operator = Operator(self.layout, condensation.reduce(stacks, constants))
        self.shifts = []
        probe = condensation.restrict(self.terms.layout.gaussian(self._seed, 1, range(1)))
        images = self.operator.images(np.eye(len(coefficients)), probe)
        sketch = Sketch(self.layout, 96, self._seed, 3, nonzeros=1)
        self.sizes = sketch(np.hstack(list(images))) / np.sqrt(self.layout.dimension)
        """Column k is a sketch of A_k times a random unit vector."""

    def probe(self, count: int) -> None:
        """Take this many Gaussian probes as the loads. The first is the surrogate's."""
        probes = self._gaussian(count)
        probes[:, 0] = self.terms.scales.left * self.rhs
        self.load(probes)

    def load(self, block: Array) -> None:
        """Take these right-hand sides of the balanced T as the `loads`."""
        self.loads, self.offsets = self.condensation.load(block)

    def unevenness(self, coefficients: Array) -> list[float]:
        """Estimate the ratio of T's largest row to its smallest, for each row of coefficients."""
        probes = self.condensation.restrict(self.terms.layout.gaussian(0, 8, range(3)))
        ratios = []
        for image in self.operator.images(coefficients, probes):
            sizes = np.linalg.norm(image, axis=1)
            low, high = extremes(self.layout, sizes[sizes > 0])
            ratios.append(high / low)
        return ratios

    def has_large_separators(self) -> bool:
        """Whether T's graph has large separators, as in 3D, and so costly factors.

        They then cost so many solves that one set is likely to serve a whole piece.
        """
        return self.operator.has_large_separators

    def assemble(self, coefficients: Array) -> sp.csr_array:
        return self.operator.assemble(coefficients)

    def factorize(
        self, points: list[complex], coefficients: list[Array], inexact: Inexact | None = None
    ) -> None:
        """Have the first groups factorize, one at each point."""
        self._ledger.spend(points)
        self.shifts, self.inexact = [], inexact
        matrices = [self.assemble(f) for f in coefficients]
        if inexact and inexact.real:
            matrices = [with_values(m, np.ascontiguousarray(m.data.real)) for m in matrices]
        if inexact:
            for matrix in matrices:  # Single precision has a narrow range.
                matrix.data /= extremes(self.layout, np.abs(matrix.data))[1]
        self._groups.factorize(self._padded(matrices), self.terms.symmetric, inexact is not None)
        self.shifts = points

    def solve(self, blocks: list[Array]) -> Array:
        """Solve each block with its group's factors, and return the solutions side by side."""
        self._ledger.solves += sum(block.shape[1] for block in blocks)
        if self.inexact and self.inexact.bare:
            return self._groups.factor.precondition(blocks[0])
        return self._groups.solve(self._padded(blocks))

    def response_norm(self) -> float:
        """Return the norm of the first group's solutions for the loads."""
        return float(np.linalg.norm(self.layout.norms(self.solve([self.loads]))))

    def precondition(self, block: Array) -> Array:
        """Apply the preconditioner, which is exactly linear, however inaccurate. One group only."""
        self._ledger.pause()
        self._ledger.solves += block.shape[1]
        return self._groups.factor.precondition(block)

    def negatives(self, points: list[complex], coefficients: list[Array]) -> list[int | None]:
        """Count the negative eigenvalues of T at each point, from exact factors."""
        self.factorize(points, coefficients)
        try:  # A solve shows whether the factors are poor.
            self.solve([self.layout.gaussian(0, 0, range(1))] * len(points))
        except BaseException:
            self.shifts = []
            raise
        if (eliminated := self.condensation.inertia) is None:
            return [None] * len(points)
        return [n if n is None else n + eliminated for n in self._groups.inertia(len(points))]

    def contraction(self) -> float:
        """Measure the only group's inexact factors; see `Factor.contraction`."""
        self._ledger.solves += 2
        return self._groups.factor.contraction()

    def work(self) -> tuple[float, float]:
        """Return the number of entries in the live factors, and of operations that made them."""
        return self._groups.work()

    def discard(self) -> None:
        """Use the live factors no more."""
        self.shifts = []

    def release(self) -> None:
        """Free the factors, their analysis and a copy of the terms."""
        self.shifts = []
        self._groups.release()
        self.release_copies()

    def release_copies(self) -> None:
        """Free the copy of the terms that makes the basis grow quicker."""
        for part in self.operator.parts:
            part.release()

    def _padded(self, items: list) -> list:
        return [*items, *[None] * (self.groups - len(items))]

    def _gaussian(self, count: int) -> Array:
        gaussian = self.terms.layout.probes
        probes = gaussian(self._seed, 1, count)
        return probes if self.real else (probes + 1j * gaussian(self._seed, 2, count)) / 2**0.5

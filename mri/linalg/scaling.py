"""Equilibration: row and column scales that make the units of T irrelevant.

The method is Ruiz's iteration in the 1-norm (Knight, Ruiz and Uçar, SIAM J. Matrix Anal. Appl. 35,
2014). For a nonsymmetric T it is followed by a heuristic that equilibrates the inverse too.
"""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError, SolverError
from mri.linalg.factor import SUPERLU_LIMIT, Factor, wants_iteration
from mri.linalg.graph import is_thin
from mri.linalg.layout import Layout
from mri.linalg.rows import RowMatrix
from mri.parallel import SERIAL, Array, Comm, total

_MIN_GAIN = 30
"""Scales that differ, or improve the condition number, by less than this are not worth having."""


class Scales(NamedTuple):
    """The scaled matrix is diag(left) T diag(right). Both have this rank's rows."""

    left: Array
    right: Array

    def matter(self, layout: Layout) -> bool:
        """Whether the scales differ enough from one another to be worth applying. Collective."""
        low, high = extremes(layout, np.append(self.left, self.right))
        return high > _MIN_GAIN * low

    def or_better(self, layout: Layout, local: "Scales", always: bool = False) -> "Scales":
        """Switch to the `local` scales if they differ much from these, or if `always`. Collective.

        The new left scales are normalized to be nowhere larger than the old, so that no entry of a
        scaled right-hand side grows.
        """
        left_low, left_high = extremes(layout, local.left / self.left)
        right_low, right_high = extremes(layout, local.right / self.right)
        similar = left_high < _MIN_GAIN**2 * left_low and right_high < _MIN_GAIN**2 * right_low
        if similar and not always:
            return self
        return Scales(local.left / left_high, local.right)


def extremes(layout: Layout, values: Array) -> tuple[float, float]:
    """The least and the largest of all ranks' positive values. Collective."""
    parts = layout.comm.allgather((values.min(initial=np.inf), values.max(initial=0)))
    return float(min(low for low, _ in parts)), float(max(high for _, high in parts))


def balance(weights: RowMatrix, start: Scales | None = None) -> Scales:
    """Find scales with which the rows and columns of a nonnegative matrix sum to about 1.

    This is Ruiz's iteration, which keeps a symmetric matrix symmetric. Collective.
    """
    layout = weights.layout
    if start is None:
        start = Scales(np.ones(layout.local), np.ones(layout.local))
    return _ruiz(layout.comm, weights.__matmul__, weights.transposed, start)


def balance_dense(weights: Array) -> Scales:
    """`balance` for a whole array. The scales are powers of two, which multiply exactly."""
    scales = _ruiz(SERIAL, weights.dot, weights.T.dot, Scales(*np.ones((2, len(weights)))))
    return Scales(*2.0 ** np.round(np.log2(scales)))


def _ruiz(
    comm: Comm, times: Callable[[Array], Array], transposed: Callable[[Array], Array], start: Scales
) -> Scales:
    left, right = start
    for _ in range(20):
        rows, columns = (
            _positive_or_one(left * times(right)),
            _positive_or_one(right * transposed(left)),
        )
        left, right = left / np.sqrt(rows), right / np.sqrt(columns)
        if not total(comm, np.count_nonzero(np.abs(np.log2([rows, columns])) > 1)):
            break
    return Scales(left, right)


def condition(
    layout: Layout, samples: Sequence[sp.csr_array], invert: bool | None
) -> tuple[Scales, bool | None]:
    """Find scales that make T well conditioned, from its values at a few points. Collective.

    The first two `samples` are equilibrated together. That does not determine the scales: a
    diagonal similarity can leave the row and column sums near 1 and yet, with mixed units or
    convection, make T singular to rounding error. So if `invert` is true, each sample is factorized
    and its inverse is equilibrated too. If `invert` is None that is decided here, and the decision
    is returned with the scales.
    """
    magnitudes = abs(samples[0]) if len(samples) == 1 else (abs(samples[0]) + abs(samples[1])) / 2
    weights = RowMatrix(layout, magnitudes)
    scales = balance(weights)
    if weights.symmetries()[0] or wants_iteration(layout.comm):
        return scales, invert
    if invert is None:  # Factorize if that is cheap, or if the scales suggest mixed units.
        invert = (
            layout.size <= SUPERLU_LIMIT
            or scales.matter(layout)
            or is_thin(layout.comm, samples[0])
        )
    matrices = [RowMatrix(layout, sample) for sample in samples] if invert else []
    with closing(Factor(layout)) as factor:
        for i, matrix in enumerate(matrices):
            # A singular sample says nothing, and the search will find out why it is so.
            with suppress(SingularError, SolverError), np.errstate(all="ignore"):
                factor.factorize(matrix.scaled(*scales).rows, symmetric=False)
                scales = _equilibrate_inverse(factor, scales, weights, matrices[i - 1])
    return scales, invert


def _equilibrate_inverse(
    factor: Factor, start: Scales, weights: RowMatrix, other: RowMatrix
) -> Scales:
    """Rescale so that the inverse's rows and columns have similar norms, while that helps much.

    `factor` holds a sample with the scales `start`, and `other` is another sample.
    """
    layout, scales = weights.layout, start
    probes = layout.gaussian(0, 7, range(4))

    def response(scales: Scales) -> tuple[Array, float]:
        """The sizes of the unknowns, and how much the inverse magnifies errors and changes in T."""
        solution = start.right[:, None] * factor.solve(probes * (start.left / scales.left)[:, None])
        blocks = solution / scales.right[:, None], scales.left[:, None] * (other @ solution)
        size, change = (np.linalg.norm(layout.norms(block)) for block in blocks)
        return np.linalg.norm(solution, axis=1), layout.comm.bcast(size * change)

    unknowns, amplification = response(scales)
    for _ in range(6):
        left, right = scales
        adjoint = factor.solve_transposed(probes * (start.right / right)[:, None])
        equations = start.left * np.linalg.norm(adjoint, axis=1)
        # Near an eigenvalue the solution vanishes on the mode's nodal lines, so average over
        # neighbouring unknowns.
        left, right = (
            left * _positive_or_one(right * weights.transposed(equations)),
            right * _positive_or_one(left * (weights @ unknowns)),
        )
        candidate = balance(weights, Scales(left, right))
        unknowns, new_amplification = response(candidate)
        if not 0 < _MIN_GAIN * new_amplification < amplification:
            break
        scales, amplification = candidate, new_amplification
    return scales


def _positive_or_one(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)

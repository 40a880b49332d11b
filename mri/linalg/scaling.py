"""Row and column scales that make the units of T's equations and unknowns irrelevant."""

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

_WORTH = 30
"""Scales that differ, or improve the condition number, by less than this are not worth having."""


class Scales(NamedTuple):
    """The scaled matrix is diag(left) T diag(right). Both have this rank's rows."""

    left: Array
    right: Array

    def matter(self, layout: Layout) -> bool:
        """Collective."""
        low, high = extremes(layout, np.append(*self))
        return high > _WORTH * low

    def or_better(self, layout: Layout, local: "Scales", always: bool = False) -> "Scales":
        """These scales, or the `local` ones if they differ much, or `always`. Collective.

        A right-hand side that suits these scales has no larger entries in the others.
        """
        (low, high), (least, most) = (extremes(layout, r) for r in np.divide(local, self))
        if not always and high < _WORTH**2 * low and most < _WORTH**2 * least:
            return self
        return Scales(local.left / high, local.right)


def extremes(layout: Layout, values: Array) -> tuple[float, float]:
    """The least and the largest of all ranks' positive values. Collective."""
    parts = layout.comm.allgather((values.min(initial=np.inf), values.max(initial=0)))
    return float(min(low for low, _ in parts)), float(max(high for _, high in parts))


def balance(weights: RowMatrix, start: Scales | None = None) -> Scales:
    """Give a matrix of magnitudes rows and columns that sum to about 1. Collective.

    This is Ruiz's iteration, which keeps a symmetric matrix symmetric.
    """
    layout = weights.layout
    start = start or Scales(*np.ones((2, layout.local)))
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
        rows, columns = _positive(left * times(right)), _positive(right * transposed(left))
        left, right = left / np.sqrt(rows), right / np.sqrt(columns)
        if not total(comm, np.count_nonzero(np.abs(np.log2([rows, columns])) > 1)):
            break
    return Scales(left, right)


def condition(
    layout: Layout, samples: Sequence[sp.csr_array], invert: bool | None
) -> tuple[Scales, bool | None]:
    """`balance` on the first two samples, improved by a look at each one's inverse. Collective.

    Rows and columns of norm 1 leave a similarity free. Mixed units or convection can set that so
    badly that T is singular to rounding error. `invert` says whether to look at the inverses. If
    it is None that is decided here, and the decision is returned with the scales.
    """
    magnitudes = abs(samples[0]) if len(samples) == 1 else (abs(samples[0]) + abs(samples[1])) / 2
    weights = RowMatrix(layout, magnitudes)
    scales = balance(weights)
    if weights.symmetries()[0] or wants_iteration(layout.comm):
        return scales, invert
    if invert is None:  # A costly factorization needs a sign of mixed units.
        invert = (
            layout.size <= SUPERLU_LIMIT
            or scales.matter(layout)
            or is_thin(layout.comm, samples[0])
        )
    matrices = [RowMatrix(layout, sample) for sample in samples if invert]
    with closing(Factor(layout)) as factor:
        for i, matrix in enumerate(matrices):
            # A singular sample says nothing, and the search will find out why it is so.
            with suppress(SingularError, SolverError), np.errstate(all="ignore"):
                factor.factorize(matrix.scaled(*scales).rows, symmetric=False)
                scales = _even_out(factor, scales, weights, matrices[i - 1])
    return scales, invert


def _even_out(factor: Factor, start: Scales, weights: RowMatrix, other: RowMatrix) -> Scales:
    """Scales that even out the inverse's rows and columns, if that helps much.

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

    unknowns, gain = response(scales)
    for _ in range(6):
        left, right = scales
        dual = factor.solve_transposed(probes * (start.right / right)[:, None])
        equations = start.left * np.linalg.norm(dual, axis=1)
        # Averaging over neighbours fills the nodal lines of a mode that is near.
        left, right = (
            left * _positive(right * weights.transposed(equations)),
            right * _positive(left * (weights @ unknowns)),
        )
        better = balance(weights, Scales(left, right))
        unknowns, lower = response(better)
        if not 0 < _WORTH * lower < gain:
            break
        scales, gain = better, lower
    return scales


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)

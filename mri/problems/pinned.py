"""A sum of terms that is singular for every z, made regular by fixing a few unknowns.

Let all terms share the right null vectors X and the left ones Y, as with a free pressure level. Add
a 1 to T at each of some places (i, j) for which the rows Y[i] are independent, and so are the X[j].
Multiplying by Yᴴ shows that any null vector w of the new matrix has w[j] = 0, and so T(z)w = 0.
"""

from contextlib import closing

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from mri.errors import SingularError, SolverError
from mri.linalg.factor import Factor
from mri.linalg.rows import RowMatrix, Rows
from mri.linalg.scaling import balance
from mri.parallel import Array, on_root
from mri.problems.protocol import Problem

_MOST = 12
"""Fewer shared null vectors than this are found."""
_SHIFT, _NULL = 1e-11, 1e-13
"""Inverse iteration shifts the balanced T by the first. Each term must shrink a null vector to the
second share of what its entries' sizes would give."""


class Pinned(Problem):
    """`count` is the number of unknowns that are fixed at 0."""

    def __init__(self, problem: Problem, pins: sp.csr_array, count: int) -> None:
        assert problem.terms
        self._problem, self._pins, self.count = problem, pins, count
        self.layout, self.degree, self.single = problem.layout, problem.degree, problem.single
        first, *others = problem.terms
        self.terms = [first, *others, pins] if self.degree is None else [first + pins, *others]

    def coefficients(self, z: complex) -> Array:
        values = self._problem.coefficients(z)
        return np.append(values, 1) if self.degree is None else values

    def rows(self, z: complex) -> Rows:
        return sp.csr_array(self._problem.rows(z)) + self._pins


def pinned(problem: Problem, sample: sp.csr_array) -> Pinned | None:
    """None unless the terms share null vectors. `sample` is T at a random point. Collective."""
    layout = problem.layout
    scales = balance(RowMatrix(layout, abs(sample)))
    terms = [RowMatrix(layout, term).scaled(*scales) for term in problem.terms or []]
    shift = _SHIFT * sp.eye_array(layout.local, layout.size, k=layout.owned.start, format="csr")
    right = left = layout.gaussian(0, 14, range(min(_MOST, layout.dimension)))
    with closing(Factor(layout)) as factor:
        try:
            factor.factorize(RowMatrix(layout, sample).scaled(*scales).rows + shift, False)
            for _ in range(3):
                right = layout.qr(factor.solve(right))[0]
                left = layout.qr(factor.solve_transposed(left.conj()).conj())[0]
        except (SingularError, SolverError):
            return None
    right, left = _shared(terms, right, False), _shared(terms, left, True)
    if not 0 < right.shape[1] == left.shape[1] < _MOST:
        return None
    sizes = layout.whole(np.column_stack(scales))
    whole = layout.whole(left), layout.whole(right)

    def places() -> sp.csr_array:
        i, j = (qr(a.T.round(8), mode="r", pivoting=True)[1][: a.shape[1]] for a in whole)
        return sp.csr_array((1 / (sizes[i, 0] * sizes[j, 1]), (i, j)), shape=(layout.size,) * 2)

    return Pinned(problem, on_root(layout.comm, places)[layout.owned], right.shape[1])


def _shared(terms: list[RowMatrix], block: Array, adjoint: bool) -> Array:
    """The directions in the block's span that every term annihilates."""
    layout, probe, triangles = terms[0].layout, terms[0].layout.gaussian(0, 15, range(1)), []
    for term in terms:
        size = layout.norms(term @ probe)[0] / np.sqrt(layout.dimension) + 1e-300
        triangles.append(layout.qr((term.adjoint(block) if adjoint else term @ block) / size)[1])
    _, sigma, vh = on_root(layout.comm, lambda: np.linalg.svd(np.vstack(triangles)))
    return block @ vh[sigma < _NULL].conj().T

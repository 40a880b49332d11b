"""What kind of sum T(z) = Σ f_k(z) A_k is, judged by the values of the f_k and not by spelling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mri.errors import SingularError
from mri.parallel import Array, on_root, total
from mri.problems.protocol import Problem

_ROUNDING = 4e-15
"""Values of the f_k that agree to this relative accuracy are taken as equal."""
_HIGHEST_POWER = 6


class Pencil(NamedTuple):
    """The coefficients are `base` + g(z) `slope`, where g is the function at `index`.

    So T = A + g(z)B is a linear pencil in g.
    """

    base: Array
    slope: Array
    index: int  # type: ignore[assignment]

    @classmethod
    def of(cls, values: Array, norms: Array) -> "Pencil | None":
        """From a row of the f_k's values at each of some points, and the norms of the A_k."""
        changes = (values - values[0]) * (norms > 0)
        index = int(np.argmax(np.abs(changes).max(axis=0) * norms))
        if not changes[:, index].any():
            return None
        last = np.abs(changes[:, index]).argmax()
        slope = changes[last] / changes[last, index]
        misfits = np.abs(changes - np.outer(changes[:, index], slope))
        if np.any(misfits > _ROUNDING * np.abs(values).max(axis=0)):
            return None
        return cls(values[0] - values[0, index] * slope, slope, index)

    def is_monotone(self, values: Array) -> bool:
        """Whether g runs one way along a line, given the f_k at points that are in order."""
        steps = np.diff(values[:, self.index])
        if not steps.sum():
            return False
        shares = steps / steps.sum()
        return bool(shares.real.min() >= -_ROUNDING and np.abs(shares.imag).max() <= _ROUNDING)


class Structure(NamedTuple):
    """That of a problem on a region. A black box has only `None`s."""

    polynomial: Array | None = None
    """If each f_k is a multiple of a power of z: f(z) = Σ zᵖ `polynomial[p]`."""
    pencil: Pencil | None = None

    @classmethod
    def of(cls, problem: Problem, points: Sequence[complex]) -> "Structure":
        """From the f_k at some points that are spread over the region. Collective."""
        if not (terms := problem.terms):
            return cls()
        comm = problem.layout.comm
        norms = total(comm, np.array([np.abs(term.data).sum() for term in terms], float))

        def analyse() -> Structure:
            try:
                values = np.array([problem.coefficients(z) for z in points])
            except SingularError:
                return cls()
            if problem.degree is not None:
                return cls(np.eye(problem.degree + 1), Pencil.of(values, norms))
            return cls(_monomials(np.array(points), values), Pencil.of(values, norms))

        return on_root(comm, analyse)

    @property
    def degree(self) -> int | None:
        return None if self.polynomial is None else len(self.polynomial) - 1

    @property
    def power(self) -> int | None:
        """p, if T = A + zᵖB."""
        if self.polynomial is None or self.pencil is None:
            return None
        return int(np.abs(self.polynomial[:, self.pencil.index]).argmax())


def combined(problem: Problem, coefficients: Array) -> sp.csr_array:
    """This rank's rows of Σ coefficients[k] A_k."""
    terms = problem.terms or []
    used = [f * term for f, term in zip(coefficients.tolist(), terms, strict=True) if f]
    return sum(used[1:], used[0]) if used else 0 * terms[0]


@np.errstate(all="ignore")
def _monomials(points: Array, values: Array) -> Array | None:
    farthest = np.abs(points).argmax()
    polynomial = np.zeros((_HIGHEST_POWER + 1, values.shape[1]), np.result_type(points, values))
    for k, column in enumerate(values.T):
        for power in range(_HIGHEST_POWER + 1):
            factor = column[farthest] / points[farthest] ** power
            if np.all(np.abs(column - factor * points**power) <= _ROUNDING * np.abs(column)):
                polynomial[power, k] = factor
                break
        else:
            return None
    if np.all(np.abs(polynomial.imag) <= _ROUNDING * np.abs(polynomial)):
        polynomial = polynomial.real
    return polynomial[: np.flatnonzero(polynomial.any(axis=1)).max(initial=1) + 1]

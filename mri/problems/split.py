"""Problems given as sums of fixed matrices times scalar functions."""

import cmath
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.errors import InputError
from mri.parallel import Array
from mri.problems.protocol import as_complex, call, require_finite
from mri.problems.summand import Summand


class Split(Summand):
    """T(z) = Σ functions[k](z) · matrices[k].

    Parameters
    ----------
    matrices
        Square NumPy, SciPy-sparse, PETSc or `LowRank` matrices of one size.
    functions
        For each matrix a function from a number to a number, or a constant.

    Examples
    --------
    >>> delayed = mri.Split([np.eye(1), np.eye(1)], [lambda z: z, lambda z: -np.exp(-z)])
    >>> mri.solve(delayed, mri.Interval(0, 1)).eigenvalues.round(6)
    array([0.567143])
    """

    degree: int | None = None

    def __init__(self, matrices: Iterable[Any], functions: Iterable[Any]) -> None:
        self.matrices, self.functions = (
            _listed(matrices, "matrices"),
            _listed(functions, "functions"),
        )
        if not self.matrices or len(self.matrices) != len(self.functions):
            raise InputError(
                f"one function is needed for each matrix, and at least one of each, but there "
                f"are {len(self.matrices)} matrices and {len(self.functions)} functions"
            )
        for k, function in enumerate(self.functions):
            if not callable(function) and (np.ndim(function) or as_complex(function) is None):
                raise InputError(f"function {k} must be callable or a number: {function!r}")

    def __call__(self, z: complex) -> Any:
        """The matrix T(z)."""
        terms = [m * f.item() for f, m in zip(self.coefficients(z), self.matrices, strict=True)]
        return sum(terms[1:], terms[0])

    def coefficients(self, z: complex) -> Array:
        """The values of the functions at z."""
        values = call(
            lambda z: np.array([_value(k, f, z) for k, f in enumerate(self.functions)]), z
        )
        values = values if values.imag.any() else values.real
        require_finite(values, z)
        return values


class Polynomial(Split):
    """T(z) = Σ zᵏ · matrices[k].

    Parameters
    ----------
    matrices
        The coefficients, from the constant one up, of any kind that `Split` takes.

    Examples
    --------
    >>> K, M = np.diag([4.0, 9.0]), np.eye(2)
    >>> mri.solve(mri.Polynomial([K, 0 * M, -M]), mri.Interval(0, 5)).eigenvalues.round(6)
    array([2., 3.])
    """

    def __init__(self, matrices: Iterable[Any]) -> None:
        listed = _listed(matrices, "matrices")
        super().__init__(listed, [partial(pow, exp=k) for k in range(len(listed))])
        self.degree = len(listed) - 1


def _listed(items: Iterable[Any], name: str) -> tuple[Any, ...]:
    if not np.iterable(items) or sp.issparse(items) or getattr(items, "ndim", 0) == 2:
        raise InputError(f"{name} must be a list, not one {type(items).__name__}")
    return tuple(items)


def _value(k: int, function: Callable[[complex], Any] | complex, z: complex) -> complex:
    result = function(z) if callable(function) else function
    if not isinstance(result, int | float | complex):
        if (number := as_complex(result)) is None or number.size != 1:
            raise InputError(f"function {k} must return one number, but at z = {z} gave {result!r}")
        result = number.item()
    value = complex(result)
    if cmath.isnan(value) and not isinstance(z, complex):
        # NumPy's sqrt and log of a negative float are NaN; the user means the complex ones.
        return _value(k, function, complex(z))
    return value

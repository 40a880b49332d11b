"""The minimal rational interpolant that `mri.greedy` and `mri.interpolate` return."""

from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mri.errors import InputError
from mri.parallel import Array, on_root
from mri.rational import laurent
from mri.rational.barycentric import Barycentric
from mri.rational.poles import poles
from mri.rational.weights import minimal_interpolant, norms
from mri.snapshots import Snapshots, as_numbers


class Pole(NamedTuple):
    """A pole of order N, near which ũ(z) = Σ `coefficients[k − 1]`/(z − `value`)^k + O(1).

    Only the last coefficient is an eigenvector; the others continue its Jordan chain.
    """

    value: complex
    order: int
    coefficients: Array


class Interpolant:
    """A rational function ũ = n/d that interpolates u. Immutable.

    Values of ũ, residues and Laurent coefficients are this rank's rows; everything else is the
    same on all ranks. Only `truncated` communicates.

    Attributes
    ----------
    points, weights
        The sample points, and the weights of the barycentric form.
    history, error
        The record of a greedy run, and its estimate of the error.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        points: ArrayLike,
        history: ArrayLike,
        normalization: str,
        error: float | None = None,
    ) -> None:
        self._error = error
        self._snapshots, self._normalization = snapshots, normalization
        points, self._history = _frozen(points), _frozen(history)
        rank = min(len(points), len(snapshots.factor))
        self._factor, self._basis = snapshots.factor[:rank, : len(points)], snapshots.basis[:rank]

        def fit() -> tuple[Barycentric, Array]:
            form = minimal_interpolant(points, self._factor, normalization)
            return form, poles(form)

        self._form, self._poles = on_root(snapshots.comm, fit)

    @property
    def points(self) -> Array:
        """The sample points z_j, in the order in which they were taken."""
        return _frozen(self._form.nodes.points)

    @property
    def weights(self) -> Array:
        """The barycentric weights q_j."""
        return _frozen(self._form.weights)

    @property
    def history(self) -> Array:
        """For each point, the indicator's value when it was chosen; NaN if it was given."""
        return self._history

    @property
    def error(self) -> float | None:
        """From `greedy`, an estimate of the largest relative error on the candidates; else None.

        It is the most by which either of the last two samples changed ũ, so it is no bound.
        It is infinite until two samples have been chosen.
        """
        return self._error

    def __call__(self, z: ArrayLike) -> Array:
        """ũ(z), with the axes of z followed by those of a sample."""
        return self._expand(self._form.coefficients(as_numbers(z, "z")))

    def norm(self, z: ArrayLike) -> Array:
        """‖ũ(z)‖ in the fit's inner product, at a cost that does not depend on u's length."""
        with np.errstate(invalid="ignore"):
            return norms(self._form.coefficients(as_numbers(z, "z")) @ self._factor.T)

    def indicator(self, z: ArrayLike) -> Array:
        """The error indicator 1/|d(z)|."""
        return self._form.indicator(as_numbers(z, "z"))

    def gramian(self) -> Array:
        """The matrix G of the products u_iᴴ u_j. A k-th derivative enters divided by k!."""
        return self._factor.conj().T @ self._factor

    def poles(self) -> Array:
        """All finite poles, inside the region or not, sorted and repeated by order.

        They approximate eigenvalues and are not checked against T, as those of `mri.solve` are.
        """
        return self._poles.copy()

    def residues(self) -> Array:
        """The residue at each of `poles()`, along the first axis. For simple poles only."""
        rows = [laurent.residue(self._form, self._poles, i) for i in range(len(self._poles))]
        return self._expand(np.reshape(rows, (len(rows), len(self.points))))

    def laurent(self, tol: float = 1e-8) -> list[Pole]:
        """The distinct poles with their orders and all their Laurent coefficients.

        Parameters
        ----------
        tol
            N computed poles form one of order N if their residues cancel and their polynomial
            is within `tol` of (z − λ)^N, lengths being relative to the extent of the points.
        """
        if not (isinstance(tol, Real) and 0 <= tol < 1):
            raise InputError(f"tol must be at least 0 and below 1: {tol!r}")
        found = laurent.expansions(self._form, self._poles, self._factor, tol)
        return [Pole(value, len(rows), self._expand(rows)) for value, rows in found]

    def truncated(self, count: int) -> "Interpolant":
        """The interpolant of the first `count` samples, with no new evaluation. Collective."""
        if not (isinstance(count, Integral) and 1 <= count <= len(self.points)):
            raise InputError(
                f"count must be a whole number from 1 to {len(self.points)}: {count!r}"
            )
        return Interpolant(
            self._snapshots, self.points[:count], self._history[:count], self._normalization
        )

    def __repr__(self) -> str:
        error = "" if self._error is None else f"; estimated relative error {self._error:.0e}"
        return f"<Interpolant of {len(self.points)} samples with {len(self._poles)} poles{error}>"

    def _expand(self, coefficients: Array) -> Array:
        with np.errstate(invalid="ignore"):
            values = coefficients @ self._factor.T @ self._basis
        return values.reshape(coefficients.shape[:-1] + self._snapshots.shape)


def _frozen(values: ArrayLike) -> Array:
    array = np.array(values)
    array.flags.writeable = False
    return array

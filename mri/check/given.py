"""Another solver's pairs, held against those that the gate has accepted in the same region.

A small residual alone shows little, since a stiff T has one for any smooth vector. So each pair is
matched with an accepted eigenvalue, and its vector is split into an eigenvector and an error.

- It is false if no accepted pair is like it.
- It is inaccurate if its value, or T times that error, exceeds the tolerance. The error itself may
  be √tol, as that changes a Rayleigh quotient by tol.
- It is repeated if its eigenvector is a combination of those of better pairs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.check import gate
from mri.check.tolerances import ALIKE, OUTSIDE, ROUNDED
from mri.linalg.layout import Layout
from mri.parallel import Array
from mri.result import Result

RIGHT, INACCURATE, REPEATED, FALSE = "right", "inaccurate", "repeated", "false"
BEYOND, UNCONFIRMED = "outside", "unconfirmed"

Times = Callable[[complex, Array], Array]


class Comparison(NamedTuple):
    flags: tuple[str, ...]
    missing: Array
    holds: bool


def compare(
    result: Result,
    values: Array,
    vectors: Array,
    outside: Array,
    layout: Layout,
    times: Times | None,
    tol: float,
) -> Comparison:
    """`vectors` have length 1 or 0, and `outside` marks the values that were not searched.

    `times(z, block)` is T(z) block, if T can be applied. Collective.
    """
    found, complete = result.eigenvalues, result.completeness != "incomplete"
    scales = _scales(result)
    reaches = tol * scales + OUTSIDE * result.errors
    labels = connected_components(gate.overlap(found, reaches))[1] if len(found) else found
    flags = np.where(outside, BEYOND, FALSE if complete else UNCONFIRMED).astype(object)
    nearest = np.full(len(values), -1)
    for i, z in enumerate(values if len(found) else []):
        j = np.abs(found - z).argmin()
        if abs(found[j] - z) <= reaches[j] + (0 if outside[i] else ALIKE * scales[j]):
            nearest[i] = j
    missing = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        given = np.flatnonzero(np.isin(nearest, members))
        # Vectors of close eigenvalues mix at little cost in the residual.
        center = found[members[0]]
        close = np.abs(found - center) <= np.sqrt(tol) * scales[members[0]]
        close[members] = True
        space = _Eigenspace(result, np.flatnonzero(close), layout)
        angles, excess = space.errors(center.item(), vectors[:, given], times, tol)
        misses = np.abs(values[given] - found[nearest[given]]) / (reaches[nearest[given]] + 1e-300)
        excess = np.maximum(excess, misses)
        alike = np.flatnonzero(angles <= max(ALIKE, np.sqrt(tol)))
        alike = alike[np.argsort(excess[alike] > 1, kind="stable")]
        flags[given[alike]] = np.where(excess[alike] > 1, INACCURATE, RIGHT)
        repeated, lacking = _cover(result, members, vectors[:, given[alike]], layout, tol)
        flags[given[alike[repeated]]] = REPEATED
        missing += found[lacking].tolist()
    for value, dimension in result.kernels:
        gap = np.abs(found - value).min(initial=result.region.size)
        given = np.flatnonzero((np.abs(values - value) <= tol * gap) & (nearest < 0))
        flags[given] = UNCONFIRMED
        if times is not None:  # The gate keeps no vectors of a kernel, so the residual must do.
            flags[given] = FALSE
            null = _backward(layout, times, value, vectors[:, given]) <= tol
            given = given[null & (layout.norms(vectors[:, given]) > 0)]
            flags[given] = RIGHT
        repeated = _independent(_coordinates(layout, vectors[:, given]), tol)[1]
        flags[given[repeated]] = REPEATED
        missing += [value] * (dimension - len(given) + len(repeated))
    holds = complete and not missing and set(flags) <= {RIGHT, BEYOND}
    return layout.comm.bcast(
        Comparison(tuple(map(str, flags)), np.array(missing, found.dtype), holds)
    )


def _scales(result: Result) -> Array:
    """What an error is relative to: |λ|, or for a zero eigenvalue the distance to the next one."""
    sizes = np.abs(result.eigenvalues)
    zero = sizes <= OUTSIDE * result.errors
    return np.where(zero, sizes[~zero].min(initial=result.region.size), sizes)


class _Eigenspace:
    """The span of some accepted eigenvectors."""

    def __init__(self, result: Result, columns: Array, layout: Layout) -> None:
        self._layout, self._residual = layout, result.residuals[columns].max()
        self._basis = _range_basis(layout, result.eigenvectors[:, columns])

    def errors(
        self, z: complex, block: Array, times: Times | None, tol: float
    ) -> tuple[Array, Array]:
        """Each column's distance from it, and how many times too large that error is."""
        layout = self._layout
        errors = block - self._basis @ layout.inner(self._basis, block)
        angles = np.where(layout.norms(block) > 0, layout.norms(errors), 1.0)
        excess = angles / np.sqrt(tol)
        if times is not None and block.shape[1]:
            backward = _backward(layout, times, z, errors, OUTSIDE * self._residual)
            excess = np.maximum(excess, backward / (tol + ROUNDED))
        return angles, excess


def _backward(layout: Layout, times: Times, z: complex, block: Array, slack: float = 0) -> Array:
    """The lengths of T(z) times the columns, beyond `slack`, as shares of the size of T's rows."""
    images = layout.norms(times(z, np.hstack([layout.gaussian(0, 4, range(1)), block])))
    return np.maximum(images[1:] - slack, 0) / (images[0] / np.sqrt(layout.dimension) + 1e-300)


def _cover(
    result: Result, members: Array, block: Array, layout: Layout, tol: float
) -> tuple[list[int], Array]:
    """Which columns add no eigenvector to the earlier ones, and which members are left over.

    A defective eigenvalue may be given once for each eigenvector, or once for each copy.
    """
    accepted = result.eigenvectors[:, members]
    basis = _range_basis(layout, accepted)
    rank = basis.shape[1]
    spanned, repeated = _independent(layout.inner(basis, block), tol)
    shares = np.linalg.norm(spanned.conj().T @ layout.inner(basis, accepted), axis=0)
    lacking = math.ceil(len(members) * (rank - spanned.shape[1]) / rank)
    return repeated[len(members) - rank :], np.sort(members[np.argsort(shares)[:lacking]])


def _independent(columns: Array, tol: float) -> tuple[Array, list[int]]:
    """An orthonormal basis of some short columns, and those that add nothing to earlier ones."""
    spanned, repeated = np.zeros((len(columns), 0)), []
    for i, column in enumerate(columns.T):
        rest = column - spanned @ (spanned.conj().T @ column)
        if (length := np.linalg.norm(rest)) > min(ALIKE, OUTSIDE * np.sqrt(tol)):
            spanned = np.column_stack([spanned, rest / length])
        else:
            repeated.append(i)
    return spanned, repeated


def _coordinates(layout: Layout, block: Array) -> Array:
    """Short columns with the same inner products."""
    return layout.inner(_range_basis(layout, block), block)


def _range_basis(layout: Layout, block: Array) -> Array:
    """Return an orthonormal basis of the columns' span, without the dependent directions."""
    squares, mix = layout.comm.bcast(np.linalg.eigh(layout.inner(block, block)))
    kept = squares > 1e-10
    return block @ (mix[:, kept] / np.sqrt(squares[kept]))

"""First-order errors of candidate eigenvalues of a small model.

A perturbation E moves a simple eigenvalue with left and right vectors y and x by yᴴEx / yᴴT′x
(for polynomials, see Tisseur, Linear Algebra Appl. 309, 2000).
With E the model's noise that gives the error which no finder can avoid, and with E = T(λ) the
Newton step that this one has left. Both are invariant under scaling of rows and columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.check.tolerances import ISOLATED, SAME, STANDARD_ERRORS
from mri.parallel import Array
from mri.rational.loewner import svd
from mri.search.model.small import SmallModel
from mri.search.piece import EPS


class Candidates(NamedTuple):
    """Values, repeated by multiplicity, each with a unit column of `right` and of `left`."""

    values: Array
    right: Array
    left: Array

    def select(self, which: Array) -> "Candidates":
        return Candidates(self.values[which], self.right[:, which], self.left[:, which])


class Estimates(NamedTuple):
    """Arrays with an entry for each candidate."""

    noise: Array
    """How far the model's noise moves it."""
    step: Array
    """Newton's step."""
    errors: Array
    slopes: Array
    """yᴴT′x."""
    residuals: Array
    gaps: Array
    """The distance to the next candidate or pole."""

    @property
    def isolated(self) -> Array:
        return ISOLATED * self.errors < self.gaps


@np.errstate(all="ignore")
def estimate(model: SmallModel, candidates: Candidates, largest_gap: float) -> Estimates:
    """Estimate each candidate's error. One with no nearer neighbour has the `largest_gap`."""
    values, right, left = candidates
    f, products = model.functions(values).T[:, None], model.products(right)
    residuals = np.sum(f * products, axis=0)
    left_residuals = np.sum(f * model.products(left.conj(), transposed=True), axis=0)
    quotients = np.sum(left.conj() * products, axis=1)
    slopes = np.sum(model.functions.slopes(values).T * quotients, axis=0)
    distances = np.abs(values[:, None] - np.append(values, model.functions.poles))
    np.fill_diagonal(distances, np.inf)
    gaps = distances.min(axis=1, initial=largest_gap)
    noise = np.hypot(model.noise(values, left, right) / np.abs(slopes), EPS * np.abs(values))
    step = -np.sum(left.conj() * residuals, axis=0) / slopes
    # The errors of the two vectors enter at second order.
    first = np.abs(left * residuals / slopes).sum(axis=0)
    second = np.abs(left_residuals * right / slopes).sum(axis=0)
    errors = noise + np.abs(step) + np.maximum(first, second) ** 2 / gaps
    noise, errors = (np.where(np.isfinite(e), e, np.inf) for e in (noise, errors))
    return Estimates(noise, step, errors, slopes, np.linalg.norm(residuals, axis=0), gaps)


def groups(values: Array, errors: Array) -> list[Array]:
    """Group the indices of candidates that first order cannot tell apart."""
    distances = np.abs(values[:, None] - values)
    nearest = np.sort(distances, axis=1)[:, min(1, len(values) - 1)]
    # The first-order error of a defective eigenvalue is boundless, so neighbours limit it.
    overlapping = distances <= ISOLATED * np.minimum.outer(errors, errors) + SAME * np.abs(values)
    linked = overlapping & (distances <= 3 * np.maximum.outer(nearest, nearest))
    while True:
        count, labels = connected_components(linked)
        same = labels[:, None] == labels
        linked = same | (overlapping & (distances < 2 * np.where(same, distances, 0).max(axis=1)))
        if np.array_equal(linked, same):
            return [np.flatnonzero(labels == label) for label in range(count)]


@np.errstate(all="ignore")
def semisimple(model: SmallModel, group: Candidates, gap: float) -> tuple[Candidates, float] | None:
    """The group as one eigenvalue with independent vectors and leftᴴ T′ right = I, and its error.

    This is the first-order estimate for a block. None if that does not show the copies to coincide.
    """
    count, center = len(group.values), group.values.mean()
    if count > model.size or not np.isfinite(group.right + group.left).all():
        return None
    z = np.full(count, center.real if model.real and abs(center.imag) <= SAME * gap else center)
    right, left = (span(side, not np.iscomplexobj(z) and model.real) for side in group[1:])
    matrix = model(z[0])
    try:
        left = np.linalg.solve(left.conj().T @ model.slope(z[0]) @ right, left.conj().T).conj().T
    except np.linalg.LinAlgError:
        return None
    residuals, left_residuals = matrix @ right, left.conj().T @ matrix
    noise = np.hypot(np.linalg.norm(model.noise(z, left, right)), EPS * abs(center))
    first = np.linalg.norm(np.abs(left.T) @ np.abs(residuals))
    second = np.linalg.norm(np.abs(left_residuals) @ np.abs(right))
    error = noise + np.linalg.norm(left.conj().T @ residuals) + max(first, second) ** 2 / gap
    allowed = ISOLATED * model.row_noise(z[:1])[0] + SAME * model.row_size(z[:1])[0]
    are_null = np.linalg.norm(residuals, axis=0).max() <= allowed
    coincide = error <= max(STANDARD_ERRORS * noise, SAME * abs(center))
    if are_null and coincide and ISOLATED * error < gap:
        return Candidates(z, right, left), float(error)
    return None


def span(vectors: Array, real: bool) -> Array:
    """An orthonormal basis for the columns; with `real`, the nearest real one."""
    columns = np.hstack([vectors.real, vectors.imag]) if real else vectors
    return svd(columns)[0][:, : vectors.shape[1]]

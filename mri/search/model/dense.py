"""The model of a small T on a piece: exp(−rate·z) diag(left) T(z) diag(right) ≈ Σ f_k(z) A_k.

The scales balance T's rows and columns. The exponential, which moves no eigenvalue, removes the
growth that delays and Bessel functions have, so that one fit can span many orders of magnitude.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mri.check.reasons import Cause, Stuck, Unresolved
from mri.linalg.basis import Basis
from mri.linalg.scaling import balance_dense
from mri.parallel import SERIAL, Array
from mri.rational.expansion import Powers
from mri.rational.loewner import svd
from mri.search.model.fit import Fit, first_samples, fit, fit_functions, significant
from mri.search.model.small import ROUNDING, SmallModel
from mri.search.model.sources import Source
from mri.search.piece import Piece

_FIRST, _FIRST_IN_WINDOW = 7, 12
"""The samples that set the scales; in a window they measure T's noise as well."""
_PLAIN = 16
"""A matrix with so few entries is fitted entry by entry, without a basis."""
_MISFITS = 8
"""So many directions of the misfit are kept, for the error estimates."""
_ROUNDED = 100 * ROUNDING
_RANGE = 1e4
"""Empirical: where a row of T is this much smaller than elsewhere, a fit could miss a pole."""


@dataclass(frozen=True, eq=False)
class DenseModel:
    """The model `small`, with the scaling that leads to it. `Fit` explains the last two fields."""

    small: SmallModel
    source: Source
    left: Array
    right: Array
    center: complex
    rate: complex
    measured: float = 0.0
    kinked: bool = False

    def factor(self, z: Array) -> Array:
        return np.exp(-self.rate * (z - self.center))

    def times(self, points: list[complex], block: Array) -> Array:
        """Multiply each column by the scaled T itself, at the point of the same index."""
        source, factors = self.source, self.factor(np.array(points))
        if source.terms is not None:
            values = np.array([source.at(z) for z in points]).T
            return np.sum(values[:, None] * self.small.products(block), axis=0) * factors
        columns = (self.right[:, None] * block).T
        images = [source.times(z, x) for z, x in zip(points, columns, strict=True)]
        return self.left[:, None] * np.transpose(images) * factors

    def least_noise(self, z: complex, left: Array, right: Array) -> float:
        """Return the standard error of yᴴ T(z) x that rounding T's entries alone would cause."""
        small, squares = self.small, np.abs(self.small(z)) ** 2
        if self.source.terms is not None:
            squares = np.tensordot(np.abs(small.functions(z)) ** 2, np.abs(small.matrices) ** 2, 1)
        return float(ROUNDING * np.sqrt(np.abs(left) ** 2 @ squares @ np.abs(right) ** 2))


def model_of(source: Source, piece: Piece) -> DenseModel:
    """Balance T on the piece and fit it. A polynomial needs no fit."""
    piece = piece.confined()
    source = source.on(piece)
    if source.polynomial is not None and source.terms is not None:
        unit = abs(piece.center) + piece.radius
        source.at(piece.generic(1, piece.rng(0))[0])
        functions = Powers.of_degree(len(source.polynomial) - 1, unit).mixed(source.polynomial)
        left, right = balance_dense(np.tensordot(np.abs(functions(unit)), np.abs(source.terms), 1))
        small = SmallModel(functions, left[:, None] * source.terms * right)
        return DenseModel(small, source, left, right, 0.0, 0.0)
    in_window = piece.zooms > 0
    samples = first_samples(piece, _FIRST_IN_WINDOW if in_window else _FIRST, source.at)
    points, values = np.array(list(samples)), np.abs(list(samples.values()))
    magnitudes = values if source.terms is None else np.tensordot(values, np.abs(source.terms), 1)
    rate = 0.0 if in_window else _growth(piece, points, magnitudes)
    magnitudes *= np.abs(np.exp(-rate * (points - piece.center)))[:, None, None]
    left, right = balance_dense(np.quantile(magnitudes, 0.6, axis=0))
    rows = left * (magnitudes @ right)
    if not in_window:
        _require_even(piece, rows)

    def scaled(z: complex) -> Array:
        value = source.at(z) * np.exp(-rate * (z - piece.center))
        return value if source.terms is not None else left[:, None] * value * right

    if source.terms is None:
        small, fitted = _fit_entries(source, scaled, piece, list(samples), rows.sum(axis=1), rate)
    else:
        terms = left[:, None] * source.terms * right
        small, fitted = _fit_split(terms, scaled, piece, list(samples))
    if not in_window:
        _require_stable(small, fitted, piece, points)
    # What inverting has added to the noise is not T's own, and a narrower window may avoid it.
    own = fitted.measured / max(source.condition(matrix) for matrix in small(points))
    # Nor is noise that is only the rounding of the samples, which shrinks with them.
    if not own > _ROUNDED * np.median(small.row_size(points)):
        own = 0.0
    return DenseModel(small, source, left, right, piece.center, rate, own, fitted.kinked)


def _growth(piece: Piece, points: Array, magnitudes: Array) -> complex:
    """Return the rate of the exponential that best explains T's size, or 0 if it varies little."""
    sizes = magnitudes.max(axis=(1, 2))
    if sizes.min() < 1e-290 and np.sum(sizes < 1e-290) > 1:
        failure = Stuck if sizes.max() < 1e-290 else Unresolved
        place = points[sizes.argmin()].item()
        detail = f"it underflows or is zero near z = {place:.6g}"
        raise failure(Cause.SINGULAR.at(place, detail=detail))
    x, logarithms = piece.scaled(points), np.log(sizes + 1e-300)
    columns = np.column_stack([np.ones(len(x)), x.real, -x.imag])
    # One sample may be near a zero or a pole.
    usual = np.argsort(np.abs(logarithms - columns @ np.linalg.lstsq(columns, logarithms)[0]))[:-1]
    trend = np.linalg.lstsq(columns[usual], logarithms[usual], 1e-3)[0]
    before, after = np.ptp(logarithms[usual]), np.ptp((logarithms - columns @ trend)[usual])
    if before < np.log(1e3) or after > before / 2:
        return 0.0
    rate = (trend[1] if piece.flat else complex(*trend[1:])) / piece.unit
    return rate * min(1, 300 / abs(rate * piece.radius))


def _require_even(piece: Piece, rows: Array) -> None:
    """Have the piece split if the size of a row varies too much between the samples."""
    ordered = np.sort(rows, axis=0)
    if np.any(ordered[-2] > _RANGE * ordered[len(rows) // 3]):
        raise _uneven(piece)


def _require_stable(small: SmallModel, fitted: Fit, piece: Piece, sampled: Array) -> None:
    """Have the piece split if the fit magnifies the samples' noise too much between them."""
    grid = piece.candidates[:: len(piece.candidates) // 24 + 1]
    points = np.append(grid, piece.generic(8, piece.rng(4)))
    relative = fitted.error(points) / (small.row_size(points) + 1e-300)
    if np.quantile(relative, 0.8) > _RANGE * fitted.noise / np.median(small.row_size(sampled)):
        raise _uneven(piece)


def _uneven(piece: Piece) -> Unresolved:
    return Unresolved(Cause.UNEVEN.at(piece.point(piece.center), what="T"))


def _fit_split(
    terms: Array, scaled: Callable[[complex], Array], piece: Piece, points: list[complex]
) -> tuple[SmallModel, Fit]:
    fitted, scales = fit_functions(scaled, np.linalg.norm(terms, axis=(1, 2)), piece, points)
    # A few samples may miss an error, so each function that varies gets a share anyway.
    least = np.diag(fitted.functions.values.any(axis=0)) / np.sqrt(10 * len(terms))
    seen = fitted.misfits / len(fitted.misfits) ** 0.5
    misfits = np.tensordot(_leading(np.vstack([seen, least])) * scales, terms, 1)
    functions = fitted.functions.mixed(np.diag(scales))
    return SmallModel(functions, terms, fitted.error, None, misfits), fitted


def _fit_entries(
    source: Source,
    scaled: Callable[[complex], Array],
    piece: Piece,
    points: list[complex],
    sizes: Array,
    rate: complex,
) -> tuple[SmallModel, Fit]:
    """Fit a black box, in the coordinates of a basis of its changes from a sample of usual size."""
    base = scaled(points[np.argsort(sizes)[len(sizes) // 2]])
    basis = Basis(SERIAL, base.size)
    entries: list[Array] = []

    def sample(z: complex) -> tuple[Array, float]:
        matrix = scaled(z)
        if base.size > _PLAIN:
            basis.extend((matrix - base).reshape(-1, 1))
        else:
            entries.append((matrix - base).ravel())
        roundings = source.condition(matrix) + abs(rate * z)
        rows = np.array(entries) if entries else basis.factor.T
        return rows, float(np.linalg.norm(matrix) * roundings)

    fitted = fit(sample, piece, points)
    mix, vectors = significant(fitted, piece), np.eye(base.size) if entries else basis.vectors()
    terms = (vectors[:, : len(mix)] @ mix.conj()).T.reshape(-1, *base.shape)
    misfits = _leading(fitted.misfits) / len(fitted.misfits) ** 0.5
    misfits = (misfits @ vectors.T[: misfits.shape[1]]).reshape(-1, *base.shape)
    seen, usual = np.sum(np.abs(misfits) ** 2, axis=0), source.roughness(base) ** 2
    pattern = seen / 2 + max(0.1, 1 - seen.sum()) * usual / (usual.sum() + 1e-300)
    matrices = np.concatenate([base[None], terms])
    functions = fitted.functions.mixed(mix).after_one()
    return SmallModel(functions, matrices, fitted.error, pattern, misfits / 2**0.5), fitted


def _leading(rows: Array) -> Array:
    """Return a few rows that have nearly the same Gramian."""
    _, sigma, vh = svd(rows)
    return (sigma[:, None] * vh)[:_MISFITS]

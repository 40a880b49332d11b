"""The norms and inner products that `pairs` needs, of a large T times the proposed vectors."""

from itertools import groupby, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from mri.check.gate import are_independent
from mri.check.store import Store
from mri.linalg.scaling import extremes
from mri.parallel import Array, total
from mri.search.model.large import Large
from mri.search.piece import EPS

_RUN = 16
"""So many long vectors are formed at a time."""
_EVEN = 10
"""Rows that differ less in size need no test of their own. Empirical."""
_RANK = 1e-8
"""A lower eigenvalue of the Gramian of unit vectors counts as zero. Empirical."""
_ENTRIES = 2**19
"""Measuring a block takes about ten arrays of its size, so it has at most so many entries."""


class Vectors(Protocol):
    """A finder's basis, which the gate only reads."""

    def whole(self, coordinates: Array) -> Array: ...


class Trial(NamedTuple):
    """Columns of coordinates that may be eigenvectors for `value`.

    T is evaluated only at `point`, which is the nearest one of the region.
    """

    value: complex
    point: complex
    coordinates: Array
    slope: Array | complex
    """The coefficients of T′ in T's terms. If T has none, a second point for a difference."""
    offset: Array | None = None
    """Those of T(`value`) − T(`point`), if that is not zero."""


class Measured(NamedTuple):
    """What T gives on the unit columns X of a trial, with R = T(λ)X, after scaling."""

    key: int
    lengths: Array
    """Those of the columns as they were given."""
    residuals: Array
    slopes: Array
    """The lengths of the columns of T′X."""
    by_rows: tuple[Array, Array]
    """The same two lengths with each row divided by its own size at λ, after the best step in λ.

    They are 0 if the rows are of like size, and rounding λ changes none of them much.
    """
    steps: Array
    """The changes in λ that would make each residual least."""
    size: float
    """That of T's rows at λ, term by term."""
    unevenness: float
    """How many times the largest row is the smallest."""
    noise: float
    """The length of the errors that rounding T's entries causes in a column of R."""
    noise_along_y: float
    """The standard error that those cause in yᴴr, for a unit left eigenvector y."""
    independent: bool
    quotients: tuple[Array, Array] | None
    """YᴴT′X and YᴴR, if a symmetry of T gives the left eigenvectors Y."""


class Subspace(NamedTuple):
    """For an orthonormal basis B of a trial's span, the R factors of some blocks' QR."""

    coordinates: Array
    residuals: Array
    """That of T(λ)B."""
    slopes: Array
    """That of T′B."""
    unscaled: Array
    """That of B in the user's units."""
    quotient: Array
    """BᴴT′B itself."""
    size: float


class Meter:
    """Applies T to trial vectors and returns their norms. All methods are collective."""

    def __init__(self, large: Large, vectors: Vectors, store: Store) -> None:
        self._large, self._vectors, self._store, self._layout = large, vectors, store, large.layout

    @property
    def hermitian(self) -> bool:
        return self._large.hermitian

    @property
    def symmetric(self) -> bool:
        return self._large.symmetric

    def measure(self, trials: list[Trial]) -> list[Measured]:
        """Apply T to each trial's vectors, and keep those in the store."""
        layout, measured = self._layout, []
        at_once = int(np.clip(_ENTRIES * layout.comm.size / layout.size, 1, _RUN))
        for run in _runs(trials, _RUN):
            block, start = self._vectors.whole(np.hstack([t.coordinates for t in run])), 0
            for few in _runs(run, at_once):
                stop = start + sum(trial.coordinates.shape[1] for trial in few)
                measured += self.measure_block(few, block[:, start:stop])
                start = stop
        return measured

    def subspace(self, trial: Trial) -> Subspace:
        """What it takes to choose the eigenvectors within a span. Nothing is kept."""
        layout = self._layout
        basis, triangle = layout.qr(self._vectors.whole(trial.coordinates))
        images, residuals, slopes = self._apply([trial], basis)
        unscaled = self._large.scales.right[:, None] * basis
        size = np.sqrt(total(layout.comm, images.rows[:, 0].sum()) / layout.dimension)
        coordinates = trial.coordinates @ np.linalg.inv(triangle)
        quotient = layout.inner(basis, slopes)
        residuals, slopes, unscaled = (layout.qr(a)[1] for a in (residuals, slopes, unscaled))
        return Subspace(coordinates, residuals, slopes, unscaled, quotient, float(size))

    def resolution(self, trial: Trial, error: float) -> float:
        """For a value within `error` of 0, where some rows of T vanish: how near to 0 is exact.

        Such rows have no rounding errors to go by. So it is the change in z that is below the
        rounding of every other row.
        """
        if (terms := self._large.terms) is None or not isinstance(trial.slope, np.ndarray):
            return 0.0
        images = self._large.images([trial.point], np.zeros((self._layout.local, 1)))
        rows = np.sqrt(images.rows[:, 0])
        slopes = terms.row_norms(trial.slope)
        distances = rows[slopes > 0] / slopes[slopes > 0]
        vanishing = distances <= 10 * error
        least = extremes(self._layout, distances[~vanishing])[0]
        exists = total(self._layout.comm, int(vanishing.sum())) and np.isfinite(least)
        return EPS * least if exists else 0.0

    def rank(self, keys: list[int]) -> int:
        """Return the numerical rank of the vectors under these keys."""
        block = np.hstack([np.zeros((self._layout.local, 0)), *map(self._store.vectors, keys)])
        return int(np.sum(np.linalg.eigvalsh(self._layout.inner(block, block)) > _RANK))

    def _apply(self, trials: list[Trial], block: Array) -> tuple:
        """T at the points times the block, and then T and T′ at the values."""
        widths = [trial.coordinates.shape[1] for trial in trials]
        each = [trial for trial, width in zip(trials, widths, strict=True) for _ in range(width)]
        images = self._large.images([trial.point for trial in each], block)
        if not isinstance(each[0].slope, np.ndarray):
            values, points = np.array([t.value for t in each]), np.array([t.point for t in each])
            beside = np.array([t.slope for t in each])
            change = self._large.images(beside.tolist(), block).values - images.values
            slopes = change / (beside - points)
            return images, images.values + (values - points) * slopes, slopes
        terms, residuals = self._large.terms, images.values
        assert terms is not None
        if any(trial.offset is not None for trial in each):
            offsets = [0 * trial.slope if trial.offset is None else trial.offset for trial in each]
            residuals = residuals + terms.combination(np.array(offsets).T, block)
        return images, residuals, terms.combination(np.transpose([t.slope for t in each]), block)

    def measure_block(self, trials: list[Trial], block: Array) -> list[Measured]:
        """Measure vectors that are given as this rank's rows, and not by coordinates."""
        layout, (left, right) = self._layout, self._large.scales
        lengths = layout.norms(block)
        block = np.divide(block, lengths, order="C")
        images, residuals, slopes = self._apply(trials, block)
        variances = images.variances
        sums = [a.sum(axis=0) for a in (images.rows, variances)]
        sums += [np.einsum("ij,ij->j", variances, a) for a in (variances, np.abs(block) ** 2)]
        rows, variance, concentrated, weighted = total(layout.comm, np.array(sums))
        residual_norms, slope_norms = layout.norms(residuals), layout.norms(slopes)
        steps = self._steps(residuals, slopes)
        steepest = max(abs(trial.value) for trial in trials) * slope_norms.max()
        relative_residuals, relative_slopes = self._by_rows(
            images.rows, residuals, slopes, steepest
        )
        measured = []
        cuts = np.cumsum([0, *(trial.coordinates.shape[1] for trial in trials)])
        for trial, part in zip(trials, (slice(*ends) for ends in pairwise(cuts)), strict=True):
            x = block[:, part]
            key = self._store.keep(right[:, None] * x, images.values[:, part] / left[:, None])
            kept, quotients = self._store.vectors(key), None
            # Where y is not known, take it to lie where the rounding errors do.
            along_y, unevenness = concentrated[part] / (variance[part] + 1e-300), 1.0
            if (y := self._left(trial.value, x)) is not None:
                along_y = weighted[part]
                quotients = layout.inner(y, slopes[:, part]), layout.inner(y, residuals[:, part])
            else:
                squares = images.rows[layout.free, part.start]
                low, high = extremes(layout, squares[squares > 0])
                unevenness = float(np.sqrt(high / low))
            measured.append(
                Measured(
                    key,
                    lengths[part],
                    residual_norms[part],
                    slope_norms[part],
                    (relative_residuals[part], relative_slopes[part]),
                    steps[part],
                    float(np.sqrt(rows[part.start] / layout.dimension)),
                    unevenness,
                    EPS * float(np.sqrt(variance[part].max())),
                    EPS * float(np.sqrt(along_y.max())),
                    x.shape[1] == 1 or are_independent(layout.inner(kept, kept)),
                    quotients,
                )
            )
        return measured

    def _steps(self, residuals: Array, slopes: Array) -> Array:
        """The multiple of each slope that makes its residual least."""
        products = np.einsum("ij,ij->j", slopes.conj(), residuals)
        return -total(self._layout.comm, products) / (self._layout.norms(slopes) ** 2 + 1e-300)

    def _by_rows(
        self, squares: Array, residuals: Array, slopes: Array, steepest: float
    ) -> tuple[Array, Array]:
        """`Measured.by_rows`, given the squared sizes of T's rows."""
        layout = self._layout
        low, high = extremes(layout, squares[layout.free])
        if max(high, (steepest / _EVEN) ** 2) < _EVEN**2 * low:
            return np.zeros(squares.shape[1]), np.zeros(squares.shape[1])
        weights = np.where(squares > 0, squares, np.inf) ** -0.5
        residuals, slopes = weights * residuals, weights * slopes
        residuals = residuals + self._steps(residuals, slopes) * slopes
        return layout.norms(residuals), layout.norms(slopes)

    def _left(self, z: complex, block: Array) -> Array | None:
        """Return the left eigenvectors, if a symmetry of T gives them."""
        if self.symmetric:
            return block.conj()
        return block if self.hermitian and abs(z.imag) <= 1e-12 * abs(z) else None


def _runs(trials: list[Trial], width: int) -> list[list[Trial]]:
    """Consecutive trials that have about so many columns together."""
    starts = np.cumsum([0, *(trial.coordinates.shape[1] for trial in trials)])
    runs = groupby(range(len(trials)), lambda i: starts[i] // width)
    return [[trials[i] for i in indices] for _, indices in runs]

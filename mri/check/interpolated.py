"""The gate for a T that is known by its solves, given a rational fit of U(z) = T(z)⁻¹V.

1. Unless inertia counts the fit's poles, it must predict fresh samples (`prediction`).
2. If T can be applied, each pole is checked by its residual (`pairs`).
3. Any other simple pole is checked by a solve at it, which is a step of the secant method too.
4. A cluster is left to the dense gate, on a compression of T⁻¹ in a window round it. Near a few
   eigenvalues, (LᴴT(z)⁻¹R)⁻¹ is a Schur complement of T, with their multiplicities.
"""

from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from mri.check import dense, gate, probes
from mri.check.answers import Answer, Eigenvalue, Evidence, Improve
from mri.check.inertia import Count
from mri.check.measure import Meter, Trial
from mri.check.pairs import PairChecker
from mri.check.perturbation import span
from mri.check.prediction import CLOSE, Scale, poles_of
from mri.check.reasons import Cause, Unresolved
from mri.check.store import Store
from mri.check.tolerances import ISOLATED, PREDICTED, ROUNDED
from mri.errors import SingularError
from mri.parallel import Array, on_root
from mri.rational.loewner import Realization, svd
from mri.search.model.large import Large
from mri.search.piece import EPS, Piece

_SPURIOUS = 1e-6
"""A pole with a larger backward error has not begun to converge, and may be spurious."""
_MISS = 3
"""A fresh sample may be this many times farther from the fit than a fitted one. Empirical."""
_PARALLEL = 0.99
"""At a true pole, the solution and the pole's vector have at least this cosine. Empirical."""


class Samples(Protocol):
    """A finder's probes and its basis of their responses, which the gate only reads."""

    probes: Array

    def whole(self, coordinates: Array) -> Array: ...


class Inverter:
    """Inverse iteration, which gives a solver's eigenvectors. All methods are collective."""

    def __init__(self, large: Large, samples: Samples, meter: Meter, store: Store) -> None:
        self._large, self._samples, self._meter, self._store = large, samples, meter, store

    def at_pole(self, z: complex, coordinates: Array, mix: Array) -> tuple[complex, float]:
        """Solve for a mix of the probes. Gives the solution over a vector, and their cosine."""
        layout, vector = self._large.layout, self._samples.whole(coordinates)
        self._rhs = self._samples.probes @ mix
        self._solutions = self._large.solve_near_eigenvalue(z, self._rhs)
        product = layout.inner(vector, self._solutions).item()
        sizes = layout.norms(np.hstack([vector, self._solutions]))
        return product / sizes[0] ** 2, abs(product) / sizes.prod()

    def at_cluster(self, z: complex, most: int) -> int:
        """Solve for the focused probes, and take the dominant directions. Returns their number."""
        large = self._large
        solutions = large.solve_near_eigenvalue(z, large.focused)
        triangle = large.layout.qr(large.scales.right[:, None] * solutions)[1]
        _, sigma, vh = on_root(large.layout.comm, lambda: svd(triangle))
        # A direction that is far weaker than the first is mostly that one's rounding errors.
        mix = vh[:most][sigma[:most] > 1e-5 * sigma[0]].conj().T
        self._solutions, self._rhs = solutions @ mix, large.focused @ mix
        return mix.shape[1]

    def keep(
        self, z: complex, beside: complex, error: float, noise: float, tol: float
    ) -> int | None:
        """Keep the latest solutions as eigenvectors, unless T can be applied and refutes them.

        `noise` is the solver's relative error.
        """
        if not self._large.applies:
            return self._store.keep(self._solutions, self._rhs)
        trial = Trial(z, z, np.zeros((0, self._rhs.shape[1])), beside)
        (measured,) = self._meter.measure_block([trial], self._solutions)
        allowed = (ROUNDED + noise) * measured.size
        shift = error * measured.slopes
        null = gate.is_null(measured.residuals, measured.size, allowed, shift, tol)
        return measured.key if null and measured.independent else None


class Instruments(NamedTuple):
    large: Large
    meter: Meter
    inverter: Inverter
    store: Store


class Window(NamedTuple):
    """A cluster that needs the dense search of a compression of T⁻¹."""

    cluster: Eigenvalue
    gap: float
    """The distance to the next pole."""
    weak: int
    """How many of its copies may prove spurious."""


class Examination:
    """The gate's work on one fit, whose samples have the `scale`; rank 0's side."""

    def __init__(
        self,
        instruments: Instruments,
        piece: Piece,
        tol: float,
        fit: Realization,
        scale: Scale,
        real: bool,
    ) -> None:
        self._large, self._meter, self._inverter, self._store = instruments
        self._piece, self._tol, self._fit, self._scale, self._real = piece, tol, fit, scale, real
        self._poles, self._groups, self._others = poles_of(piece, fit, scale)
        self._found: list[tuple[Eigenvalue, int]] = []
        self._outside = self._others[piece.region.distance(self._others) > 0].tolist()
        self._untested: int | None = None

    @property
    def total(self) -> int:
        return len(self._poles.values)

    def largest_cluster(self) -> tuple[int, complex]:
        """Return the size and the place of the largest group of poles."""
        members = max(self._groups, key=len, default=np.zeros(0, dtype=int))
        return len(members), complex(self._poles.values[members[:1]].sum())

    def test_points(
        self, sampled: list[complex], noisy: bool, rng: np.random.Generator
    ) -> list[complex]:
        """Choose two random points, and those beside poles just outside, which can mimic a cut."""
        piece, values, others = self._piece, self._poles.values, self._others
        choices = np.array(piece.generic(8, rng)).reshape(2, -1)
        clearest = np.abs(choices[..., None] - values).min(axis=2, initial=np.inf).argmax(axis=1)
        gaps = np.abs(others[:, None] - sampled).min(axis=1, initial=np.inf)
        # Noise scatters a defective eigenvalue, and a fit then follows whatever samples it has.
        unseen = others[(gaps > 3 * piece.distance(others)) | noisy]
        points = choices[[0, 1], clearest].tolist() + probes.points_under(piece, unseen, values, [])
        self._untested = len(points)
        return points

    def predicts(self, z: complex, sample: Array) -> bool:
        """Whether the fit has the sample at one of the `test_points`."""
        good = self._scale.miss(self._fit, self._piece.scaled(z).item(), sample) <= _MISS
        if good and self._untested:
            self._untested -= 1
        return good

    def check_pairs(self, patient: bool) -> Improve | list[Window]:
        """Check the poles. If `patient`, ask for more samples where those would spare solves."""
        piece, unconfirmed = self._piece, self._groups
        self._store.clear()
        if self._large.applies:
            self._large.sample_size(piece.generic(1, piece.rng(0))[0])
            checker = PairChecker(
                self._meter, piece, self._tol, self._poles, self._others, self._real
            )
            passed, unconfirmed, spurious = [], [], []
            for pair in checker.check(self._groups):
                if pair.is_final and gate.belongs(piece, pair.value, 0, self._tol):
                    passed.append((pair.eigenvalue, pair.key))
                else:
                    unconfirmed.append(pair.members)
                if pair.backward > _SPURIOUS and len(pair.members) == 1:
                    spurious.append(piece.point(pair.value))
            # A sample on a spurious pole removes it from the fit, for far less than a window.
            if patient and (spurious or len(unconfirmed) > 3):
                return Improve(points=tuple(spurious[:3]))
            self._found = passed
        windows = []
        for members in unconfirmed:
            values, _, amplitudes = self._poles.select(members)
            value, neighbours = complex(values.mean()), np.delete(self._poles.values, members)
            gap = np.abs(np.append(neighbours, self._others) - value).min(initial=piece.radius)
            if len(members) > 1 or not self._by_secant(members, gap):
                error = max(np.abs(values - value).max(), CLOSE**2 * piece.radius)
                residues = np.linalg.norm(amplitudes, axis=1) / piece.radius
                weak = self._scale.count_weak(residues)
                windows.append(Window(Eigenvalue(value, len(members), error), gap, weak))
        return windows

    def settle(self, window: Window, seen: dense.Examination, reach: float, width: int) -> None:
        """Take what the compression of this `width` has shown within `reach` of the cluster."""
        value, copies, *_ = window.cluster
        pairs = [p for p in seen.pairs if abs(p.eigenvalue.value - value) <= reach]
        outside = [e for e in seen.outside if abs(e.value - value) <= reach]
        outside = [e for e in outside if e.error < self._piece.region.distance(e.value)]
        missing = copies - sum(e.multiplicity for e in [*(p.eigenvalue for p in pairs), *outside])
        # A fit may overlook a weak copy beside strong ones, which a spare direction shows. But if
        # the window reaches the next pole, a further copy may be that one, counted twice.
        crowded = window.gap <= reach or any(p.vectors.shape[1] == width for p in pairs)
        if missing and (seen.flaw or missing > window.weak or (missing < 0 and crowded)):
            raise Unresolved(seen.flaw.reason if seen.flaw else Cause.MULTIPLICITY.at(value))
        for eigenvalue, point, vectors, _ in pairs:
            rank = self._inverter.at_cluster(point, vectors.shape[1])
            if rank < vectors.shape[1] and not eigenvalue.defective:
                raise Unresolved(Cause.MULTIPLICITY.at(value))
            if not self._keep(eigenvalue, point, window.gap):
                raise Unresolved(Cause.NOT_CONVERGED.at(value))
        self._outside += [e.value for e in outside for _ in range(e.multiplicity)]

    def answer(self, count: Count | None, failure: Exception | None = None) -> Answer | None:
        """None if there is no evidence yet, so that the `test_points` must be sampled."""
        found = gate.pairs(self._found, self._outside)
        if failure is not None:
            return gate.refuse(failure, found)
        if count is not None and count.found(found.eigenvalues) == count.number:
            return gate.answer(found, Evidence.INERTIA)
        return gate.answer(found, Evidence.PROBES) if self._untested == 0 else None

    def _keep(self, eigenvalue: Eigenvalue, point: complex, gap: float) -> bool:
        (beside,) = self._piece.around(point, 1e-3 * gap, 1)
        noise = max(PREDICTED, ISOLATED * self._scale.noise / self._scale.norm)
        key = self._inverter.keep(point, beside, eigenvalue.error, noise, self._tol)
        if key is not None:
            self._found.append((eigenvalue, key))
        return key is not None

    def _by_secant(self, members: Array, gap: float) -> bool:
        """Near a simple pole the response is its residue over z − λ, which gives λ anew.

        A spurious pole shows no such response. Returns whether the pole was taken.
        """
        piece, before = self._piece, np.inf
        (value,), vector, amplitudes = self._poles.select(members)
        real = span(vector, True)
        if self._real and np.linalg.norm(vector - real @ (real.T @ vector)) < 1e-10:
            vector, amplitudes = real, (real.T @ vector @ amplitudes).real
        mix = amplitudes.conj().T / np.linalg.norm(amplitudes) ** 2
        # Within about this distance the pole's own term is the larger part of the response.
        beside = self._fit((value + 0.5j * gap - piece.center) / piece.unit)
        dominant = min(gap, 1 / np.linalg.norm(beside @ mix))
        with suppress(SingularError):
            for _ in range(4):
                nudge = 8 * EPS * (abs(value) + EPS * piece.radius)
                z, (ratio, cosine) = piece.near(
                    piece.point(value), nudge, lambda z: self._inverter.at_pole(z, vector, mix)
                )
                if not (cosine > _PARALLEL and abs(1 / ratio) < dominant / ISOLATED):
                    return False
                step, value = abs(1 / ratio), z - 1 / ratio
                if step <= piece.accuracy(value, self._tol):
                    return self._keep(Eigenvalue(z, 1, max(step, EPS * abs(z))), z, gap)
                if step > before / 4:  # The solver's noise has been reached, or the region's edge.
                    inside = bool(piece.region.distance(value) < step / 2)
                    return inside and self._keep(Eigenvalue(z, 1, max(step, before)), z, gap)
                before = step
        return False

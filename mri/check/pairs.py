"""The eigenpairs of a large T: their residuals r = T(λ)x, and the errors that those imply.

With a left eigenvector y scaled so that yᴴT′x = 1, the error is yᴴr to first order, and at most
‖y‖‖r‖. By Keldysh's theorem the response to Gaussian probes V has the residue x·yᴴV, which gives an
estimate of ‖y‖. If T is symmetric or Hermitian then y is known: yᴴr is then Newton's step, and what
is left is the bound squared over the gap (Kato, J. Phys. Soc. Japan 4, 1949).

A defective eigenvalue has no such y. Its error is the radius of the least circle on which the
probes' residuals are small, since only outside that are the surrogate's poles those of T⁻¹.
"""

from typing import NamedTuple

import numpy as np

from mri.check import gate
from mri.check.answers import Eigenvalue
from mri.check.measure import Measured, Meter, Trial
from mri.check.perturbation import span
from mri.check.probes import Surrogate
from mri.check.tolerances import (
    ISOLATED,
    OUTSIDE,
    ROUNDED,
    STANDARD_ERRORS,
    UNAVOIDABLE,
    UNEVEN,
)
from mri.parallel import Array
from mri.problems.structure import Pencil
from mri.rational.loewner import svd
from mri.search.piece import EPS, Piece

_SCATTER = 4
"""Errors of size e scatter the copies of a defective eigenvalue at most π(e + e′) apart."""


class Poles(NamedTuple):
    """A surrogate's poles. Residue j is column j of `vectors` times row j of `amplitudes`."""

    values: Array
    vectors: Array
    amplitudes: Array

    def select(self, which: Array) -> "Poles":
        return Poles(self.values[which], self.vectors[:, which], self.amplitudes[which])


class Noise(NamedTuple):
    """The noise `level` in a row of T beyond rounding errors, where the row's size is `usual`."""

    level: float
    usual: float

    def at(self, size: float) -> float:
        """Where T is small, the noise that a fit has met where it is large excuses nothing."""
        return self.level * min(1, size / self.usual)


_NO_NOISE = Noise(0.0, 1.0)


class CheckedPair(NamedTuple):
    """One pole, or several as one eigenvalue, after the check. `key` names its vectors."""

    members: Array
    eigenvalue: Eigenvalue
    key: int
    rank: int
    """The number of independent vectors."""
    spread: float
    """How far its poles are from their mean."""
    bound: float
    """The distance at which its error alone gives the probes a residual of about 1."""
    backward: float
    """Its backward error."""
    passes: bool
    """Whether its vectors are independent eigenvectors."""
    accurate: bool
    """Whether its error is within the tolerance."""
    excess: float
    """How many times larger its error's cause is than T's own rounding errors."""

    @property
    def value(self) -> complex:
        return self.eigenvalue.value

    def reach(self, factor: float = 2) -> float:
        """How far the true eigenvalue may be, if the estimate of its error is low by `factor`.

        A defective one's error is a bound already.
        """
        error = self.eigenvalue.error
        if self.eigenvalue.defective:
            return error
        return error + (factor - 1) * max(error - self.spread, 0)

    @property
    def is_final(self) -> bool:
        """Whether no better vectors are needed, or can be had."""
        return self.passes and (self.accurate or self.excess <= UNAVOIDABLE)

    def is_outside(self, piece: Piece, tol: float) -> bool:
        """Whether it is so far out that its accuracy does not matter."""
        reach = max(self.reach(OUTSIDE), 2.5 * self.reach(1))  # The second factor is empirical.
        return not gate.belongs(piece, self.value, reach, tol)


class PairChecker:
    """Checks the `poles` as eigenpairs of T; rank 0's side. The `others` are only neighbours.

    Without a `surrogate`, T has no terms, and no defective eigenvalue passes. `real` tells whether
    the basis is real.
    """

    def __init__(
        self,
        meter: Meter,
        piece: Piece,
        tol: float,
        poles: Poles,
        others: Array,
        real: bool,
        surrogate: Surrogate | None = None,
        pencil: Pencil | None = None,
        noise: Noise = _NO_NOISE,
    ) -> None:
        self._meter, self._piece, self._tol, self._poles = meter, piece, tol, poles
        self._others, self._real, self._noise = others, real, noise
        self._surrogate, self._pencil = surrogate, pencil

    def check(self, groups: list[Array]) -> list[CheckedPair]:
        """Check each group of poles as one eigenvalue, and regroup them as their errors demand."""
        checked = self._check(groups)
        while True:
            splits = [self._halves(pair) for pair in checked]
            if not any(splits):
                break
            checked = [pair for pair, halves in zip(checked, splits, strict=True) if not halves]
            checked += self._check([half for halves in splits for half in halves])
        joined = self._joined(checked, _SCATTER)
        return [part for pair in joined for part in self._told_apart(pair)]

    def _joined(self, checked: list[CheckedPair], factor: float) -> list[CheckedPair]:
        """Join the eigenvalues that are within this multiple of their errors of each other."""
        while overlaps := _nearest_overlaps(checked, factor):
            joined = [np.append(checked[i].members, checked[j].members) for i, j in overlaps]
            checked = [pair for i, pair in enumerate(checked) if i not in np.ravel(overlaps)]
            checked += self._check(joined)
        return checked

    def _told_apart(self, pair: CheckedPair) -> list[CheckedPair]:
        """Split a group that was joined in case it were defective, if its values are distinct."""
        is_semisimple = pair.passes and not pair.eigenvalue.defective
        is_spread = pair.spread > pair.eigenvalue.error / 2 and pair.excess > ISOLATED
        if pair.accurate or not (is_semisimple and is_spread):
            return [pair]
        parts = self._joined(self._check(list(pair.members[:, None])), 1)
        if not all(part.passes and not part.eigenvalue.defective for part in parts):
            return [pair]
        is_independent = self._meter.rank([part.key for part in parts]) == pair.rank
        return parts if is_independent and len(parts) > 1 else [pair]

    def _halves(self, pair: CheckedPair) -> list[Array]:
        """Cut a group that T does not confirm at a wide gap, if it has one."""
        if pair.is_final or len(pair.members) < 3:
            return []
        values = self._poles.values[pair.members]
        first = values[np.abs(values - values.mean()).argmax()]
        last = values[np.abs(values - first).argmax()]
        sides = np.abs(values - first) < np.abs(values - last)
        width = np.abs(values - np.where(sides, first, last)).max()
        apart = OUTSIDE * width < abs(last - first)
        return [pair.members[sides], pair.members[~sides]] if apart else []

    def _check(self, groups: list[Array]) -> list[CheckedPair]:
        """Measure and assess each group as it is."""
        trials = [self._trial(members) for members in groups]
        cases = zip(groups, trials, self._meter.measure(trials), strict=True)
        outcomes = [self._assess(*case) for case in cases]
        checked = [pair for pair, _ in outcomes]
        # Where Newton's step is what is missing, take it, and measure again.
        again = [i for i, (_, step) in enumerate(outcomes) if step]
        moved = [
            self._at(trials[i].value + outcomes[i][1], trials[i].coordinates, groups[i])
            for i in again
        ]
        for i, trial, measured in zip(again, moved, self._meter.measure(moved), strict=True):
            new, old = self._assess(groups[i], trial, measured)[0], checked[i]
            if new.eigenvalue.error < old.eigenvalue.error or (new.passes and not old.passes):
                checked[i] = new
        return checked

    def _trial(self, members: Array) -> Trial:
        values, vectors, _ = self._poles.select(members)
        value = complex(values.mean())
        if len(members) > 1:
            return self._at(value, self._null_vectors(members, value), members)
        if self._real:
            real = span(vectors, True)
            if np.linalg.norm(vectors - real @ (real.T @ vectors)) < 1e-10:
                vectors = real
        return self._at(value, vectors, members)

    def _at(self, value: complex, coordinates: Array, members: Array, step: float = 0.0) -> Trial:
        """Make the trial at a value. With a `step`, a difference over it stands for T′."""
        piece, point = self._piece, self._piece.point(value)
        if self._surrogate is None:
            (beside,) = piece.around(point, 1e-3 * self._gap(members, value), 1)
            return Trial(value if value.imag else value.real, point, coordinates, beside)
        functions, z = self._surrogate.functions, value if value.imag else value.real
        slope = functions.slopes(z)
        if step:
            slope = (functions(z + step) - functions(z)) / step
        elif (order := self._order(z, len(members) / coordinates.shape[1])) > 1:
            step = 1e-3 * piece.radius
            slope = (functions(z + step) - functions(z)) / step**order
        offset = None if z == point else functions(z) - functions(point)
        return Trial(value, point, coordinates, slope, offset)

    def _order(self, z: complex, copies: float) -> int:
        """`copies`, if that is the order of z as a root of g in a symmetric A + g(z)B; or else 1.

        Such is z = 0 in K − z²M, where each vector is a simple eigenvector in the variable g.
        """
        if copies == 1 or not (self._pencil and self._surrogate):
            return 1
        if not (self._meter.symmetric or self._meter.hermitian):
            return 1
        steps = 1e-3 * self._piece.radius * np.arange(3)
        here, near, far = self._surrogate.functions(z + steps)[:, self._pencil.index]
        exponent = np.log2(abs((far - here) / (near - here)))
        return round(copies) if abs(exponent - copies) < 0.1 else 1

    def _noise_at(self, measured: Measured) -> float:
        return float(np.hypot(measured.noise, self._noise.at(measured.size)))

    def _gap(self, members: Array, value: complex) -> float:
        neighbours = np.append(np.delete(self._poles.values, members), self._others)
        return float(np.abs(neighbours - value).min(initial=self._piece.radius)) + 1e-300

    def _null_vectors(self, members: Array, value: complex) -> Array:
        """The vectors in the members' span that T annihilates at their mean, at least one.

        They are orthonormal in the user's units, and also orthogonal in a Hermitian T′.
        """
        values, vectors, _ = self._poles.select(members)
        spread, gap = np.abs(values - value).max(), self._gap(members, value)
        real = self._real and abs(value.imag) <= spread + 1e-12 * abs(value)
        if real:
            vectors, value = np.hstack([vectors.real, vectors.imag]), complex(value.real)
        basis, sigma, _ = svd(vectors)
        basis = basis[:, : min(len(members), np.sum(sigma > 1e-13 * sigma[0]))]
        if self._surrogate is not None and sigma[: len(members)].min() < 1e-3 * sigma[0]:
            # Nearly parallel vectors may have lost a direction.
            basis = self._surrogate.least_singular_vectors(
                value.real if real else value, len(members)
            )
        found = self._meter.subspace(self._at(value, basis, members, gap / 10))
        _, sigma, vh = svd(found.residuals.real if real else found.residuals)
        mix = vh.conj().T
        slopes = np.linalg.norm(found.slopes @ mix, axis=0)
        # On a stiff T the tolerance alone would let a generalised eigenvector pass. The factors
        # here are empirical.
        converged = np.minimum(self._tol * found.size, 1e-3 * gap * slopes)
        allowed = ROUNDED * found.size + ISOLATED * self._noise.at(found.size)
        null = sigma <= converged + allowed + 3 * spread * slopes
        if not null.all():
            # The mean of a defective value's copies is far more accurate than their scatter.
            null = sigma <= allowed + np.minimum(converged, spread * slopes / ISOLATED)
        null[-1] = True
        mix = mix[:, null]
        _, sigma, vh = svd(found.unscaled @ mix)
        mix = mix @ vh.conj().T / sigma
        if self._meter.hermitian and not value.imag:
            quotient = mix.conj().T @ found.quotient @ mix
            mix = mix @ np.linalg.eigh(quotient.real if real else quotient)[1]
        return found.coordinates @ mix

    @np.errstate(all="ignore")
    def _assess(
        self, members: Array, trial: Trial, measured: Measured
    ) -> tuple[CheckedPair, complex]:
        """Estimate a trial's error and test its residuals. Also return any useful Newton step."""
        value, rank, copies = trial.value, trial.coordinates.shape[1], len(members)
        values = self._poles.values[members]
        spread = float(np.abs(values - values.mean()).max())
        order = self._order(value if value.imag else value.real, copies / rank)
        noise = self._noise_at(measured)
        if copies == order * rank:
            error, bound, excess, step = self._first_order(members, trial, measured, order)
        elif self._surrogate is not None:
            bound, backward = self._surrogate.enclose(value, spread, self._gap(members, value))
            # T is singular to rounding error at the mean of true copies, however they scatter.
            error, excess, step = bound, max(backward, measured.residuals.min()) / noise, 0j
        else:
            error, bound, excess, step = spread, spread, np.inf, 0j
        # A value that may be anywhere in the piece is no result, whatever the cause.
        if measured.unevenness > UNEVEN or OUTSIDE * error > self._piece.radius:
            excess = np.inf
        accuracy = self._piece.accuracy(value, self._tol)
        if accuracy < error and abs(value) <= error and not excess <= UNAVOIDABLE:
            accuracy = (UNAVOIDABLE * self._meter.resolution(trial, error**order)) ** (1 / order)
        null = self._has_small_residuals(value, measured, spread, error, order)
        estimates = np.nan_to_num([error, bound, excess], nan=np.inf, posinf=np.inf)
        error, bound, excess = estimates.tolist()
        residual = measured.residuals.min() if rank < copies else measured.residuals.max()
        checked = CheckedPair(
            members,
            Eigenvalue(complex(value), copies, error, rank < copies),
            measured.key,
            rank,
            spread,
            bound,
            float(residual / measured.size),
            null and measured.independent and np.isfinite(error),
            # Too few vectors may only mean that they have not converged.
            bool(error <= accuracy and copies == order * rank),
            excess,
        )
        return checked, step

    def _has_small_residuals(
        self, value: complex, measured: Measured, spread: float, error: float, order: int
    ) -> bool:
        """Test the residuals in norm, and again with each row divided by its own size."""
        shift = (spread**order + EPS * abs(value)) * measured.slopes
        allowed = ROUNDED * measured.size + ISOLATED * self._noise_at(measured)
        null = gate.is_null(measured.residuals, measured.size, allowed, shift, self._tol)
        # In a norm, a large or a steep row of T would excuse any residual in the others.
        # The remedy is a window, whose scales are taken at the eigenvalue itself.
        # Only a pole can then still make them uneven.
        poles = self._surrogate.functions.poles if self._surrogate else np.zeros(0)
        if not self._piece.zooms or np.any(self._piece.distance(poles) < self._piece.radius):
            residuals, slopes = measured.by_rows
            shift = min(spread, error) ** order * slopes
            null &= gate.is_null(residuals, 1.0, allowed / measured.size, shift, self._tol)
        return null

    def _first_order(
        self, members: Array, trial: Trial, measured: Measured, order: int
    ) -> tuple[float, float, float, complex]:
        """Return the error, its bound, its excess over rounding, and any useful Newton step."""
        _, vectors, amplitudes = self._poles.select(members)
        value, gap = trial.value, self._gap(members, trial.value) ** order
        condition, first_order, step = 1 / measured.slopes.min(), 0.0, 0j
        if measured.quotients is None:
            residue = np.linalg.lstsq(trial.coordinates, vectors @ amplitudes)[0]
            size = np.linalg.norm(measured.lengths[:, None] * residue, 2)
            condition = max(condition, size / np.sqrt(amplitudes.shape[1]))
        else:
            slope, quotient = measured.quotients
            condition = 1 / np.linalg.svd(slope, compute_uv=False)[-1]
            if np.isfinite(condition):
                steps = -np.linalg.solve(slope, quotient)
                first_order = float(np.linalg.norm(steps, 2))
                step = complex(steps.trace() / len(steps))
        noise, residual = self._noise_at(measured), measured.residuals.max()
        share = measured.noise_along_y / measured.noise if measured.noise else 1.0
        rounding = np.hypot(condition * share * noise, EPS * abs(value) ** order)
        bound = remainder = condition * residual
        # Rounding errors are random, so a product of long vectors sees only a share of them.
        if residual <= ROUNDED / EPS * noise:
            remainder *= min(1, 3 * share)
        if measured.quotients is not None:
            remainder = min(remainder, bound**2 / gap)
        error = max(first_order, remainder) + STANDARD_ERRORS * rounding
        # A fit's noise may be its own misfit, which a step on T itself takes out.
        floor = STANDARD_ERRORS * np.hypot(
            condition * measured.noise_along_y, EPS * abs(value) ** order
        )
        least = max(self._piece.accuracy(value, self._tol), 2 * remainder, floor)
        if not least < abs(step):
            # Where T is steep, the last digits of λ can be all that the residual consists of.
            step = complex(measured.steps.mean())
            in_norm = (
                abs(step) * measured.slopes.min() > 0.99 * residual > self._tol * measured.size
            )
            rest, slopes = measured.by_rows
            by_rows = abs(step) * slopes.max() > max(self._tol, ISOLATED * rest.max())
            if not (in_norm or by_rows):
                step = 0j
        if order > 1 or not abs(step) < gap / 10:
            step = 0j
        return error ** (1 / order), bound ** (1 / order), error / rounding, step


def _nearest_overlaps(checked: list[CheckedPair], factor: float) -> list[tuple[int, int]]:
    """The pairs of eigenvalues whose errors overlap, and that are nearest to each other.

    Joining only those keeps the huge error of a scattered copy from swallowing its neighbours.
    """
    if len(checked) < 2:
        return []
    values = np.array([pair.value for pair in checked])
    passes = np.array([pair.passes for pair in checked])
    reaches = np.array([pair.reach(factor) for pair in checked])
    linked = gate.overlap(values, reaches) & np.outer(passes, passes)
    np.fill_diagonal(linked, False)
    nearest = np.where(linked, np.abs(values[:, None] - values), np.inf).argmin(axis=1)
    return [
        (i, int(j)) for i, j in enumerate(nearest) if i < j and linked[i, j] and nearest[j] == i
    ]

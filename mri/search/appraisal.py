"""How good the Ritz pairs are: their eigenvalues' errors, and the check against T itself."""

from dataclasses import dataclass, replace

import numpy as np

from mri.errors import SingularError
from mri.linalg.factor import LU
from mri.parallel import Array
from mri.rational.loewner import svd
from mri.search.direct import MARGIN, WORST_ERROR
from mri.search.findings import OUTSIDE, Eigenvalue, Findings, Rejected, Verdict
from mri.search.galerkin import FLOOR, Galerkin, Target
from mri.search.piece import EPS, Piece
from mri.search.subspace import Subspace

_WILD = 1e-6
"""A Ritz pair with a larger backward error has not begun to converge."""


@dataclass(frozen=True)
class Appraisal:
    """Rank 0's side, for findings whose vectors are coordinates in the snapshots."""

    _space: Subspace
    _galerkin: Galerkin
    _piece: Piece
    _tol: float
    _singular: list[complex]
    """The poles of T."""

    def without_ghosts(self, findings: Findings, nodes: list[Target]) -> Findings:
        """Drop the Ritz values that are far from converged, and that the response does not need.

        Rounding errors in the snapshots make these, and further snapshots only move them about.
        """
        values, ghosts = findings.values, []
        for index, (value, copies, _) in enumerate(findings.eigenvalues):
            self._galerkin.assess(mode := Target(self._piece.point(value), copies))
            if copies == 1 and mode.backward > _WILD:
                gap = np.sort(np.abs(np.append(values, np.inf) - value))[1]
                ghosts += [index] * self._galerkin.is_needless(value, gap, nodes)
        return findings.select([i for i in range(len(findings.eigenvalues)) if i not in ghosts])

    def with_errors(self, findings: Findings) -> tuple[Findings, dict[complex, float]]:
        """Estimate each error from rounding, and from how far the latest snapshots moved the value.

        Also gives, for the values that are too vague, the backward error to aim for.
        """
        piece, eigenvalues, vague = self._piece, [], {}
        values = np.array([e.value for e in findings.eigenvalues])
        fewer = max(1, int(0.9 * self._space.size) - self._space.loads.shape[1])
        for index, (value, copies, error) in enumerate(findings.eigenvalues):
            z = piece.point(value)
            now, then = Target(z, copies), Target(z, copies)
            aside = Target(
                max(
                    (piece.point(z + t * 1e-5 * piece.unit) for t in (1, -1, 1j, -1j)),
                    key=lambda x: abs(x - z),
                )
            )
            self._galerkin.assess(now)
            self._galerkin.assess(then, fewer)
            self._galerkin.assess(aside)
            # Near a pole, the response is inversely proportional to the distance from it.
            moved = abs(aside.z - value) * aside.response / then.response - abs(z - value)
            error = max(error, moved * min(1, now.backward / then.backward))
            # Values this close may be one defective eigenvalue, which any error splits widely.
            semisimple = findings.rank(index) == copies
            close = np.sum(np.abs(values - value) < 0.1 * MARGIN * piece.radius) > 1
            crowded = close or not semisimple
            if crowded or (
                error > piece.accuracy(value, self._tol) and now.backward > self._galerkin.floor
            ):
                vague[value] = 0.0 if crowded else 0.02 * now.backward
            if semisimple:  # No more snapshots can lessen this part.
                error = max(error, abs(aside.z - z) * self._galerkin.relative_rounding(aside))
            eigenvalues.append(Eigenvalue(value, copies, error))
        return replace(findings, eigenvalues=eigenvalues), vague

    def verified(self, findings: Findings, coarse: bool, counted: bool = False) -> Findings:
        """Only the pairs that T itself confirms. Any failure in the piece is a flaw.

        With `coarse`, T could be approximated better, so errors that this causes are failures.
        `counted` says that a count has shown which values are outside.
        """
        findings, backward, biases = self._checked(self._orthonormal(self._clean(findings)))
        piece, verdict, rejected = self._piece, findings.verdict, list(findings.rejected)
        kept, eigenvalues = [], []
        for index, (value, copies, error) in enumerate(findings.eigenvalues):
            columns = findings.columns([index])
            worst, first, bias = backward[columns].max(), columns[0], biases[index]
            biased = coarse and bias > max(piece.accuracy(value, self._tol), 3 * error)
            error = max(error, bias)
            eigenvalues.append(Eigenvalue(value, copies, error))
            floor = self._galerkin.least_error(
                piece.point(value),
                min(error, piece.accuracy(value, self._tol)),
                findings.vectors[:, first],
            )
            reach = max(piece.accuracy(value, self._tol), 10 * error)
            if piece.region.distance(value) > reach and (counted or not self._is_blurred(value)):
                rejected.append(Rejected(value, OUTSIDE))
            elif (
                not biased
                and worst <= max(self._tol, 100 * FLOOR, min(floor, 1e-8))
                and error <= max(WORST_ERROR, self._tol) * piece.region.size
                and all(abs(value - pole) > error for pole in self._singular)
            ):
                kept.append(index)
            else:
                reason = f"backward error {worst:.0e} and estimated error {error:.0e}"
                rejected.append(Rejected(value, f"not converged: {reason}"))
                if piece.distance(value) <= 1e-7 * piece.radius and not verdict.flaw:
                    verdict = Verdict(f"the pole {value:.8g} stays at {reason}", split=True)
        return replace(
            findings, eigenvalues=eigenvalues, rejected=rejected, verdict=verdict
        ).select(kept)

    def _checked(self, findings: Findings) -> tuple[Findings, Array, Array]:
        """With residuals on T itself. Also the backward errors, and each eigenvalue's bias.

        A bias is due to rounding or to the approximation of T. A simple eigenvalue is corrected
        for the second if it matters.
        """
        piece, values, states = self._piece, findings.values, findings.vectors
        residuals, backward, loads = self._check(values, states)
        eigenvalues, biases = list(findings.eigenvalues), np.zeros(len(findings.eigenvalues))
        for index, (value, copies, error) in enumerate(findings.eigenvalues):
            if copies > 1:
                continue
            (j,) = findings.columns([index])
            z, state = self._newton(value, states[:, j], loads[:, j])
            others, bias = np.delete(values, j), abs(z - value)
            # A value just outside is checked on the boundary, where another may be.
            if np.any(np.abs(others - z) < bias / 10):
                continue
            biases[index], gap = bias, np.abs(others - value).min(initial=piece.radius)
            matters = max(piece.accuracy(value, self._tol), error) < bias < gap / 10
            if self._galerkin.is_exact or not matters:
                continue
            residual, misfit, load = self._check(np.array([z]), state[:, None])
            left = abs(self._newton(z, state, load[:, 0])[0] - z)
            if left < bias / 3 and misfit[0] <= max(backward[j], self._tol):
                states = states.astype(np.result_type(states, state))
                states[:, j], residuals[j], backward[j] = state, residual[0], misfit[0]
                eigenvalues[index], biases[index] = Eigenvalue(z, 1, error), left
        checked = replace(findings, eigenvalues=eigenvalues, vectors=states, residuals=residuals)
        return checked, backward, biases

    def _check(self, values: Array, states: Array) -> tuple[Array, Array, Array]:
        points = [self._piece.point(value) for value in values]
        return self._space.check(points, self._galerkin.coefficients_at(points), states)

    def _newton(self, value: complex, state: Array, load: Array) -> tuple[complex, Array]:
        """The pair after a step of Newton's method, given its projected residual on T itself."""
        piece, z = self._piece, self._piece.point(value)
        matrix = self._galerkin.matrix(z)
        try:
            (aside,) = piece.around(z, 1e-7 * piece.radius + 1e3 * EPS * abs(z), 1)
            slope = (self._galerkin.matrix(aside) - matrix) @ state / (aside - z)
            size = np.linalg.norm(slope) + 1e-300
            bordered = np.block([[matrix, slope[:, None] / size], [state.conj(), 0]])
            step = LU(bordered).solve(np.append(-load, 0))
        except SingularError:
            return value, state
        return complex(z + step[-1] / size), state + step[:-1]

    def _is_blurred(self, value: complex) -> bool:
        """Whether the residuals cannot tell that a Ritz value outside the region is outside."""
        piece = self._piece
        points = piece.around(piece.point(value), float(piece.region.distance(value)), 2)
        return all(self._galerkin.blur(z) > 0.1 for z in points)

    def _clean(self, findings: Findings) -> Findings:
        """With each simple pair's vector taken from the response, whose residual growth reduced.

        The extraction's own vector has traces of other snapshots, which T may magnify.
        """
        states = list(findings.vectors.T)
        for index, (value, copies, _) in enumerate(findings.eigenvalues):
            j = findings.columns([index])[0]
            mode = svd(self._galerkin.response(self._piece.point(value))[1])[0][:, 0]
            if copies == 1 and abs(np.vdot(mode, states[j])) > 0.9999 * np.linalg.norm(states[j]):
                states[j] = mode
        return replace(findings, vectors=np.column_stack(states)) if states else findings

    def _orthonormal(self, findings: Findings) -> Findings:
        """With orthonormal vectors for each multiple eigenvalue, as far as it has distinct ones."""
        if all(e.multiplicity == 1 for e in findings.eigenvalues):
            return findings
        states = findings.vectors.copy()
        gramian = self._space.gramian(states)
        states = states.astype(gramian.dtype)
        for index in range(len(findings.eigenvalues)):
            columns = findings.columns([index])
            distinct = columns[: findings.rank(index)]
            values, vectors = np.linalg.eigh(gramian[np.ix_(distinct, distinct)])
            block = states[:, distinct] @ (
                vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1]))
            )
            states[:, columns] = block[:, np.arange(len(columns)) % len(distinct)]
        return replace(findings, vectors=states)

"""How good the Ritz pairs are: their eigenvalues' errors, and the check against T itself."""

from dataclasses import dataclass, replace

import numpy as np

from mri.search.direct import MARGIN, WORST_ERROR
from mri.search.findings import OUTSIDE, Eigenvalue, Findings, Rejected, Verdict
from mri.search.growth import FLOOR, Growth, Target
from mri.search.piece import Piece
from mri.search.subspace import Subspace


@dataclass(frozen=True)
class Appraisal:
    """Rank 0's side, for findings whose vectors are coordinates in the snapshots."""

    _space: Subspace
    _growth: Growth
    _piece: Piece
    _tol: float

    def with_errors(self, findings: Findings) -> tuple[Findings, dict[complex, float]]:
        """Estimate each error from how far the value moved with the latest snapshots.

        Also gives, for the values that are too vague, the backward error to aim for.
        """
        piece, eigenvalues, vague = self._piece, [], {}
        values = np.array([e.value for e in findings.eigenvalues])
        step, fewer = (
            1e-5 * piece.radius,
            max(1, int(0.9 * self._space.size) - self._space.loads.shape[1]),
        )
        for index, (value, copies, error) in enumerate(findings.eigenvalues):
            z = piece.point(value)
            now, then = Target(z, copies), Target(z, copies)
            aside = Target(
                max(
                    (piece.point(z + t * 1e-5 * piece.unit) for t in (1, -1, 1j, -1j)),
                    key=lambda x: abs(x - z),
                )
            )
            self._growth.assess(now)
            self._growth.assess(then, fewer)
            self._growth.assess(aside)
            # Near a pole, the response is inversely proportional to the distance from it.
            moved = step * aside.response / then.response
            error = max(error, moved * min(1, now.backward / then.backward))
            # Values this close may be one defective eigenvalue, which any error splits widely.
            crowded = np.sum(np.abs(values - value) < 0.1 * MARGIN * piece.radius) > 1
            crowded |= findings.rank(index) < copies
            if crowded or (
                error > piece.accuracy(value, self._tol) and now.backward > self._growth.floor
            ):
                vague[value] = 0.0 if crowded else 0.02 * now.backward
            eigenvalues.append(Eigenvalue(value, copies, error))
        return replace(findings, eigenvalues=eigenvalues), vague

    def verified(self, findings: Findings) -> Findings:
        """Only the pairs that T itself confirms. Any failure in the piece is a flaw."""
        findings = self._orthonormal(findings)
        piece, verdict, rejected = self._piece, findings.verdict, list(findings.rejected)
        points = [piece.point(value) for value in findings.values]
        residuals, backward = self._space.check(
            points, self._growth.coefficients_at(points), findings.vectors
        )
        kept = []
        for index, (value, _, error) in enumerate(findings.eigenvalues):
            columns = findings.columns([index])
            worst, first = backward[columns].max(), columns[0]
            floor = self._growth.least_error(
                points[first],
                min(error, piece.accuracy(value, self._tol)),
                findings.vectors[:, first],
            )
            if piece.region.distance(value) > max(
                piece.accuracy(value, self._tol), 10 * error
            ) and not self._is_blurred(value):
                rejected.append(Rejected(value, OUTSIDE))
            elif (
                worst <= max(self._tol, 100 * FLOOR, min(floor, 1e-8))
                and error <= max(WORST_ERROR, self._tol) * piece.region.size
            ):
                kept.append(index)
            else:
                reason = f"backward error {worst:.0e} and estimated error {error:.0e}"
                rejected.append(Rejected(value, f"not converged: {reason}"))
                if piece.distance(value) <= 1e-7 * piece.radius and not verdict.flaw:
                    verdict = Verdict(f"the pole {value:.8g} stays at {reason}", split=True)
        return replace(findings, residuals=residuals, rejected=rejected, verdict=verdict).select(
            kept
        )

    def _is_blurred(self, value: complex) -> bool:
        """Whether the residuals cannot tell that a Ritz value outside the region is outside."""
        piece = self._piece
        points = piece.around(piece.point(value), float(piece.region.distance(value)), 2)
        return all(self._growth.blur(z) > 0.1 for z in points)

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

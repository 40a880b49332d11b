"""Samples U(z) = T(z)⁻¹V, which stay on their ranks while rank 0 sees small sketches of them."""

from collections.abc import Callable

import numpy as np

from mri.errors import SingularError
from mri.parallel import Array, on_root
from mri.rational.loewner import Loewner, svd
from mri.search.findings import Eigenvalue, Findings, Rejected, Verdict
from mri.search.ledger import Ledger, Work
from mri.search.piece import Piece
from mri.search.resolvent import Resolvent, SmallMatrix
from mri.surrogate import Patch

_VIEWS = 8
"""A sketch has this many rows even for few probes, which keeps the fit well conditioned."""


class Sampler:
    """Every method is collective. A serial search may give `probes`, which then come first."""

    def __init__(
        self, resolvent: Resolvent, ledger: Ledger, seed: int, probes: Array | None = None
    ) -> None:
        self._resolvent, self._ledger, self._seed = resolvent, ledger, seed
        self.layout = resolvent.layout
        self.has_matrix = isinstance(resolvent, SmallMatrix)
        self.dimension = self.layout.dimension
        self._left = self._right = np.zeros((self.layout.local, 0))
        self.given = 0 if probes is None else probes.shape[1]
        self._widen(max(1, self.given))
        if probes is not None:
            self._right = probes
        self.rhs = self._right[:, 0]
        self._samples: dict[str, dict[complex, Array]] = {}
        self._path = ""
        self.rescaled = False
        """Whether the piece has scales of its own, in which the first probe may excite little."""
        self._verified: dict[complex, tuple[Array, Array]] = {}

    def begin(self, path: str, landmarks: list[complex]) -> list[tuple[complex, int]]:
        """Start on a piece. Returns the points and widths of the samples of larger pieces."""
        before, self.rescaled = self.rescaled, self._resolvent.rescale(landmarks)
        if before or self.rescaled:  # All probes change but the first, which is the surrogate's.
            self._samples, self._left, self._right = {}, self._left[:, :1], self._right[:, :1]
        self._samples = {p: s for p, s in self._samples.items() if path.startswith(p) and p != path}
        inherited = [(z, u.shape[1]) for s in self._samples.values() for z, u in s.items()]
        self._path, self._verified = path, {}
        self._samples[path] = {}
        if (work := self._ledger.earlier_work()) is not None and len(work[0]["points"]):
            blocks = np.split(work[1]["samples"], np.cumsum(work[0]["widths"])[:-1], axis=1)
            self._samples[path] = dict(zip(work[0]["points"].tolist(), blocks, strict=True))
        return inherited

    def size(self, z: complex, width: int) -> float:
        """The norm of the response at z."""
        return float(np.linalg.norm(self.layout.norms(self._response(z, width))))

    def anchor(self, z: complex, width: int) -> None:
        self._anchor = z
        self._resolvent.anchor(z, self._response(z, width))

    def sketch(self, z: complex, width: int) -> Array:
        """The response to `width` probes in the gauge, as further probes see it."""
        rows = max(width, min(self.dimension, _VIEWS))
        self._widen(rows)
        gauged = self._resolvent.gauged(self._response(z, width))
        return self.layout.inner(self._left[:, :rows], gauged)

    def swing(self, z: complex, width: int) -> float:
        """How many times weaker the response is at z than at the anchor, in some direction."""
        if isinstance(self._resolvent, SmallMatrix):
            return self._resolvent.swing(z, self._response(self._anchor, width))
        last = min(width, self.dimension) - 1
        here, there = (svd(self.sketch(x, width))[1][last] for x in (z, self._anchor))
        return float(there / (here + 1e-300))

    def blur(self, z: complex, width: int) -> float:
        """About 1 or more if T(z) is singular to working precision, and else less."""
        assert isinstance(self._resolvent, SmallMatrix)
        try:
            return 3 * self._resolvent.misfit(z, self._response(z, width), self._right[:, :width])
        except SingularError:
            return np.inf

    def verify(self, z: complex, count: int, limit: float) -> bool:
        """Find and keep `count` eigenvectors at z, repeating some if z is defective.

        An eigenvector's defect must be at most `limit` times its size in the gauge.
        """
        layout, width = self.layout, min(count + 2, self.dimension + 1)
        first = max(self.given, self.rescaled)
        self._widen(first + width)
        # Random ones, since the given probes may hardly excite this eigenvector.
        probes = self._right[:, first : first + width]
        response = self._solve_near(z, probes)
        mix = self._decide(lambda r: svd(r)[2][:count].conj().T, self._resolvent.gauged(response))
        mix = mix[:, : self.dimension]
        good = self._are_null(z, response @ mix, probes @ mix, limit)
        if self.has_matrix and good.any() and not good.all():
            # By chance one eigenvector may be magnified so much that its rounding errors spoil
            # the others. These right-hand sides excite one each.
            probes = probes @ mix
            response = self._solve_near(z, probes)
            mix = self._decide(np.linalg.inv, self._resolvent.gauged(response))
            good = self._are_null(z, response @ mix, probes @ mix, limit)
        if not good.any():
            return False
        mix = mix[:, good] @ self._decide(np.linalg.inv, response @ mix[:, good])
        vectors = response @ mix
        norms = layout.norms(vectors)
        residuals, _ = self._resolvent.defects(z, vectors / norms, probes @ mix / norms)
        copies = np.arange(count) % len(norms)
        self._verified[z] = (vectors / norms)[:, copies], residuals[copies]
        return True

    def finish(
        self,
        pairs: list[tuple[complex, Eigenvalue]],
        rejected: list[Rejected],
        fit: tuple[Piece, list[complex], Loewner] | None,
        verdict: Verdict,
    ) -> None:
        """Record the piece. `pairs` has each eigenvalue with the point at which it was verified."""
        found = [self._verified[z] for z, _ in pairs]
        vectors = np.hstack([np.zeros((self.layout.local, 0)), *(w for w, _ in found)])
        residuals = np.concatenate([[], *(r for _, r in found)])
        patches = [] if fit is None else [self._patch(*fit)]
        findings = Findings([e for _, e in pairs], vectors, residuals, rejected, patches, verdict)
        self._ledger.record(findings, self._work)

    def _solve_near(self, z: complex, probes: Array) -> Array:
        self._ledger.spend([z])
        self._ledger.solves += probes.shape[1]
        return self._resolvent.solve(z, probes, near_pole=True)

    def _are_null(self, z: complex, vectors: Array, rhs: Array, limit: float) -> Array:
        _, defects = self._resolvent.defects(z, vectors, rhs)
        sizes = self.layout.norms(self._resolvent.gauged(vectors))
        return self.layout.comm.bcast(defects <= limit * sizes)

    def _patch(self, piece: Piece, points: list[complex], fit: Loewner) -> Patch:
        width = fit.inputs.shape[1]
        columns = np.hstack([self._response(points[j], width) for j in fit.support]) @ fit.mix
        if self.given:  # Each vector will become a long one, so keep what the first probe needs.
            first = np.hstack([self._response(z, 1) for z in points])
            basis, sigma, _ = svd(first / (np.linalg.norm(first, axis=0) + 1e-300))
            basis = basis[:, sigma > 1e-7]
            outputs = basis.conj().T @ columns
        else:
            basis, outputs = self.layout.qr(columns)
        corners, anchor = (
            np.array([piece.lower, piece.upper]),
            piece.center + fit.anchor * piece.unit,
        )
        return Patch(corners, anchor, fit.dynamics / piece.unit, fit.inputs[:, 0], outputs, basis)

    def _response(self, z: complex, width: int) -> Array:
        self._widen(width)
        for samples in self._samples.values():
            if z in samples and samples[z].shape[1] >= width:
                return samples[z][:, :width]
        self._ledger.offer(self._work)
        self._ledger.spend([z])
        self._ledger.solves += width
        response = self._resolvent.solve(z, self._right[:, :width])
        self._samples[self._path][z] = response
        return response

    def _widen(self, width: int) -> None:
        if width > (have := self._right.shape[1]):
            right = self.layout.gaussian(self._seed, 1, range(have, width))
            self._right = np.hstack([self._right, self._resolvent.probe_scale[:, None] * right])
            self._left = np.hstack(
                [self._left, self.layout.gaussian(self._seed, 2, range(have, width))]
            )

    def _decide(self, function: Callable[[Array], Array], block: Array) -> Array:
        """A function, the same on all ranks, of the block's triangular factor."""
        triangle = self.layout.qr(block)[1]
        return on_root(self.layout.comm, lambda: function(triangle))

    def _work(self) -> Work:
        samples = self._samples[self._path]
        small = {
            "points": np.array(list(samples)),
            "widths": np.array([u.shape[1] for u in samples.values()]),
        }
        return small, {"samples": np.hstack([np.zeros((self.layout.local, 0)), *samples.values()])}

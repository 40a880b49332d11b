"""Show by the reduced model that half rings of a large problem's half-plane are empty.

The f_k themselves are evaluated, so nothing is fitted. Far from all eigenvalues T hardly changes
its shape, and one basis serves many rings with no solve at all.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from mri.check import rings
from mri.check.answers import Improve
from mri.check.reasons import Cause, Hopeless, Unresolved
from mri.check.tolerances import CERTIFICATE
from mri.errors import SingularError
from mri.parallel import Array
from mri.reduced import demands
from mri.reduced.growth import Growth
from mri.reduced.krylov import Arnoldi, RationalKrylov
from mri.regions import HalfPlane
from mri.search.finders.projection import Projection
from mri.search.model.terms import model_of
from mri.search.piece import EPS, Piece, leja

_RATIO = 4
"""Empirical: a wider ring is taken in parts, as one shift would not suit all of it."""
_MOST = 300
"""A ring that needs more vectors, or stalls at a quarter of that, is beside many eigenvalues."""
_STEERING, _PASSES = 8, 12


class ProjectedRings:
    """The `halfplane.Rings` of a large sum of matrices. It runs on rank 0."""

    def __init__(self, finder: Projection, region: HalfPlane) -> None:
        self._finder, self._region, self._f = finder, region, finder.terms.coefficients
        self._system, self._model = finder.workers.system, finder.workers.model
        first, second = map(self._f, Piece.sampling(region).generic(2, np.random.default_rng(0)))
        self._system.prepare(first, first == second)

    def farthest(self, radius: float, floor: float) -> float:
        """Return how far out, up to `radius`, rounding errors leave room for a small residual.

        Without a mass on some unknowns the response does not fall with z, while T grows.
        """
        sizes, system = np.linalg.norm(self._system.sizes, axis=0), self._system
        system.probe(1)
        while radius > floor:
            z, noise = self._region.point + radius * self._region.normal, np.inf
            self._report()
            with suppress(SingularError):
                system.factorize([z], [self._f(z)])
                noise = EPS * np.linalg.norm(self._f(z) * sizes) * system.response_norm()
            if 100 * noise < CERTIFICATE:
                break
            radius /= np.clip(np.nan_to_num(100 * noise / CERTIFICATE, nan=np.inf) ** 0.5, 8, 1e4)
        return radius

    def turns(self, inner: float, outer: float) -> int | None:
        """Return 0 if the ring is shown to be empty, and otherwise 1."""
        while outer > 1.01 * inner:
            self._report()
            if not self._is_empty(max(inner, outer / _RATIO), outer):
                return 1
            outer /= _RATIO
        return 0

    def _is_empty(self, inner: float, outer: float) -> bool:
        """Grow the basis at the gate's test points until the gate can count the ring."""
        model, ring = self._model, (self._region, inner, outer)
        growth, allowed = None, CERTIFICATE
        points = rings.path(*ring, (np.arange(_STEERING) + 0.1) / _STEERING).tolist()
        for _ in range(_PASSES):
            if model.is_begun and model.size:
                prober = self._finder.instruments.prober
                answer = rings.turns_of_surrogate(
                    prober, self._f, model.matrices, model.loads, ring
                )
                if isinstance(answer, Improve):
                    if answer.points[0] in points:  # The gate sees more there than the sketch.
                        allowed /= 4
                    points += [answer.points[0], *leja(np.array(answer.points), 3, points)]
                elif answer == 0 or allowed < CERTIFICATE / 100:
                    return answer == 0
                else:  # The surrogate's pole may be spurious, and go with a larger basis.
                    allowed = CERTIFICATE / 300
            if growth is None:
                growth = self._growth(outer)
            places, factors = np.array(points), np.array(list(map(self._f, points)))
            demand = partial(demands.responses, model, places, factors, allowed)
            try:
                met = growth.satisfy(demand, self._report)
            except Unresolved:
                met = False
            if not met and model.size > _MOST / 4:
                raise Hopeless(Cause.CROWDED_EDGE.at(radius=outer))
        return False

    def _growth(self, outer: float) -> Growth:
        """Start a new basis, for the ring of this outer radius."""
        model, piece = self._model, Piece.whole(self._region.within(outer))
        model.begin(self._f(piece.center), keep=False)
        model.reload()
        self._system.discard()
        structure = self._finder.structure
        recurrence: Arnoldi | RationalKrylov | None = None
        if structure.pencil:
            recurrence = Arnoldi(structure.pencil.slope)
        elif structure.polynomial is not None:
            functions = model_of(self._finder.terms, structure, piece, 0.0).functions
            recurrence = RationalKrylov(functions, piece)
        growth = Growth(self._finder.workers, piece, self._f, recurrence, piece.center)
        growth.most = _MOST
        return growth

    def _report(self, _: Array | None = None) -> None:
        self._finder.workers.ledger.report("bounding the half-plane")

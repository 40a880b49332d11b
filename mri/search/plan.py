"""Rank 0's decisions for a whole search: which route examines the pieces, and what to conclude."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mri.regions import HalfPlane, Interval, Region
from mri.search import halfplane, loop
from mri.search.check import inertia, kernels
from mri.search.check.determinant import Determinant, unexplained
from mri.search.findings import FAILURES, OUTSIDE, Findings, OutOfBudget, Verdict
from mri.search.ledger import Ledger, log, recall
from mri.search.piece import Piece
from mri.search.routes.census import was_counted
from mri.search.routes.dense import Dense
from mri.search.routes.interpolation import Interpolation
from mri.search.routes.projection import Projection

_GROUNDS = {
    "model": "a rational model of T has no further eigenvalue",
    "probes": "fresh random probes show no further eigenvalue",
}


class Conclusion(NamedTuple):
    chosen: list[tuple[str, int]]
    completeness: str
    reason: str


@dataclass(frozen=True)
class Plan:
    """The options of a search. Its methods take mirrored workers, which are None if not used."""

    tol: float
    seed: int
    count: str
    route: str

    def bound(self, region: HalfPlane, ledger: Ledger, *workers: Any) -> tuple[Region, str]:
        """The part of a half-plane to search, and the flaw if it may not hold every eigenvalue."""
        if self.route != "dense" and "reach" not in ledger.notes:
            log.warning(
                "bounding a half-plane takes hundreds of factorizations on one rank, so this "
                "search will be long; a Rectangle needs only a few"
            )
        try:
            radius, flaw = recall(ledger, "reach", lambda: halfplane.reach(region, *workers))
        except FAILURES as error:
            radius, flaw = 1.0, Verdict.of(error).flaw
        return region.within(radius), flaw

    def search(
        self,
        region: Region,
        ledger: Ledger,
        counter: inertia.Inertia | None,
        determinant: Determinant | None,
        *workers: Any,
    ) -> Conclusion:
        whole = Piece.whole(region)
        slope = 0 if counter is None else self._slope(whole, ledger, counter)

        def count(piece: Piece) -> int | None:
            if counter is None or not slope:
                return None
            return inertia.count(piece, ledger, lambda points: [counter.negatives(points[0])])

        route: Any
        partitions = None
        if self.route == "dense":
            route = Dense(*workers, ledger, self.tol, self.seed)  # type: ignore[call-arg]
        elif self.route == "projection":
            *workers, partitions = workers  # type: ignore[assignment]
            route = Projection(*workers, ledger, self.tol, self.seed, slope)  # type: ignore[call-arg]
        else:
            route = Interpolation(*workers, ledger, self.tol, self.seed, count)  # type: ignore[call-arg]

        def examine(waiting: list[Piece]) -> None:
            batch = waiting[: route.space.groups] if partitions and route.slope else []
            # Halves of a piece that inertia found too full are alike in cost, and quickly redone.
            alike = all(
                was_counted(ledger, p.path[:-1]) and not ledger.was_begun(p.path) for p in batch
            )
            if partitions and len(batch) > 1 and alike:
                partitions.examine(batch, self.tol, route.slope)
            else:
                route.examine(waiting[0])

        flaw, left_out = loop.search(whole, examine, ledger)
        chosen = loop.choose(ledger.findings, not flaw)
        if flaw:
            return Conclusion(chosen, "incomplete", flaw)
        bare = {path: replace(f, vectors=f.vectors[:0]) for path, f in ledger.findings.items()}
        found, disks = loop.merge(bare, chosen, Verdict()), kernels.known(ledger.notes)
        completeness, reason = self._verdict(
            whole, found, ledger, count, None if left_out or disks else determinant
        )
        if left_out and completeness != "incomplete":
            reason += f", leaving out {_neighbourhoods(left_out)}, where T is not analytic"
        for value, dimension, radius in disks if completeness != "incomplete" else []:
            if region.distance(value) < radius:
                place = value if value.imag else value.real
                reason += f", leaving out the points within {radius:.1e} of z = {place:.10g}"
                reason += f", where T has at least {dimension} null vectors"
        return Conclusion(chosen, completeness, reason)

    def _verdict(
        self,
        whole: Piece,
        found: Findings,
        ledger: Ledger,
        count: Callable[[Piece], int | None],
        determinant: Determinant | None,
    ) -> tuple[str, str]:
        """The strongest that the pieces' evidence, or a count of the whole, allows."""
        verdicts = [f.verdict for f in ledger.findings.values() if not f.verdict.split]
        evidence, total = {verdict.evidence for verdict in verdicts}, len(found.residuals)
        probable = _GROUNDS["model" if evidence <= {"model", "winding"} else "probes"]
        by_inertia = "counted", f"the inertia of T counts {total} as well"
        by_winding = "counted", f"the winding number of det T counts {total} as well"
        if evidence == {"inertia"}:
            return by_inertia
        if evidence == {"winding"} and self.count != "probes":
            return by_winding
        # The pieces of a small problem in an old checkpoint have no evidence of their own.
        wanted = self.count == "winding" or (self.count == "auto" and self.route == "dense")
        try:
            if (number := count(whole)) is not None:
                if inertia.agrees(found.eigenvalues, whole, self.tol, number):
                    return by_inertia
                if total < number and not _is_on_an_end(whole, found):
                    return "incomplete", f"inertia counts {number} eigenvalues"
            if determinant is None or not wanted or isinstance(whole.region, Interval):
                return "probable", probable + "; inertia did not confirm the count" * (
                    self.count == "inertia"
                )
            known = np.append(found.values, [z for z, why in found.rejected if why == OUTSIDE])
            ledger.report("counting", 0, 1.0)
            excess = recall(
                ledger,
                f"winding beyond {total}",
                partial(unexplained, determinant, whole.region.boundary, known),
            )
        except OutOfBudget:
            return "probable", f"{probable}; the budget left no room for a count"
        if excess is None:
            return "probable", f"{probable}; the winding number of det T could not be resolved"
        if excess > 0:
            return "incomplete", f"the winding number of det T counts {total + excess} eigenvalues"
        if excess < 0 or any(verdict.poles for verdict in verdicts):
            return "probable", f"{probable}; T has poles in the region, so det T gives no count"
        return by_winding

    def _slope(self, whole: Piece, ledger: Ledger, counter: inertia.Inertia) -> int:
        """Nonzero if all eigenvalues cross zero the same way; −1 if that is known to be down."""
        inside = [z.real for z in whole.generic(3, np.random.default_rng(self.seed))]
        if self.count == "inertia":
            whole.near(inside[0], whole.radius / 20, lambda z: counter.require_hermitian(z.real))
            return 1
        if self.count != "auto" or not whole.region.is_real:
            return 0
        ends = whole.lower.real, whole.upper.real
        return recall(ledger, "definite pencil", lambda: counter.definite_slope(*ends, inside))


def _is_on_an_end(whole: Piece, found: Findings) -> bool:
    """Whether an eigenvalue that was put just outside may be inside for the inertia."""
    ends = np.array([whole.lower, whole.upper])
    return any(np.abs(ends - z).min() <= 1e-12 * abs(z) for z, _ in found.rejected)


def _neighbourhoods(pieces: list[Piece]) -> str:
    places: dict[complex, float] = {}
    for piece in pieces:
        near = [z for z in places if abs(z - piece.center) < 20 * piece.radius]
        z = near[0] if near else piece.point(piece.center)
        places[z] = max(places.get(z, 0), abs(z - piece.center) + piece.radius)
    return " and ".join(
        f"the points within {1.5 * r:.1e} of z = {z:.10g}" for z, r in places.items()
    )

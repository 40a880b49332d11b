"""Rank 0's decisions for a whole search: how to examine the pieces, and what to conclude."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mri.regions import HalfPlane, Interval, Region
from mri.search import halfplane, tree
from mri.search.direct import Direct
from mri.search.effort import Effort
from mri.search.findings import OUTSIDE, Findings, OutOfBudget, Verdict
from mri.search.inertia import Inertia, agrees
from mri.search.ledger import Ledger, recall
from mri.search.piece import Piece
from mri.search.projected import Projected
from mri.search.sampler import Sampler
from mri.search.singularities import Entries, beside_poles, is_holomorphic
from mri.search.subspace import Subspace
from mri.search.terms import Terms
from mri.search.winding import Determinant, unexplained

_PROBABLE = "fresh random probes show no further eigenvalue"
_SECOND_TRY = 200
"""The most new pieces when provisional fits are made again; thousands might not be enough."""


class Conclusion(NamedTuple):
    chosen: list[tuple[str, int]]
    completeness: str
    reason: str
    wound: bool = False
    """Whether it rests on the winding number, be that the number found or not."""


@dataclass(frozen=True)
class Plan:
    """The options of a search. Its methods take mirrored workers, which are None if not used."""

    tol: float
    seed: int
    count: str

    def bound(
        self, region: HalfPlane, ledger: Ledger, determinant: Determinant
    ) -> tuple[Region, str]:
        """The part of a half-plane to search, and the flaw if it may not hold every eigenvalue."""
        try:
            radius, flaw = recall(ledger, "reach", lambda: halfplane.reach(determinant, region))
        except OutOfBudget as error:
            radius, flaw = 1.0, str(error)
        return region.within(radius), flaw

    def search(
        self,
        region: Region,
        ledger: Ledger,
        space: Sampler | Subspace,
        terms: Terms | None,
        inertia: Inertia | None,
        determinant: Determinant | None,
        entries: Entries | None,
    ) -> Conclusion:
        whole = Piece.whole(region)
        one_way = inertia is not None and self._crosses_one_way(whole, ledger, inertia, terms)
        wanted = self.count == "winding" or (self.count == "auto" and terms is None)
        determinant = determinant if wanted and not isinstance(region, Interval) else None
        if terms is not None:
            examine = Projected(terms, space, ledger, self.tol, self.seed, one_way).examine  # type: ignore[arg-type]
            flaw = tree.search(whole, examine, ledger)
            return self._conclude(whole, flaw, ledger, None, determinant)

        checks = [] if entries is None else beside_poles(entries, whole)

        def attempt(lenient: bool, most: int) -> Conclusion:
            effort = Effort(lenient=lenient, checks=checks)
            direct = Direct(space, ledger, self.tol, self.seed, effort)  # type: ignore[arg-type]
            flaw = tree.search(whole, direct.examine, ledger, most)
            return self._conclude(whole, flaw, ledger, inertia if one_way else None, determinant)

        conclusion = attempt(determinant is not None, tree.MOST_PIECES)
        if entries is None or not (conclusion.wound and ledger.provisional):
            return conclusion
        # In the count, a pole of T would cancel an eigenvalue that a provisional fit has missed.
        if conclusion.completeness == "counted" and is_holomorphic(entries, whole):
            return conclusion
        ledger.reopen()
        return attempt(False, len(ledger.findings) + _SECOND_TRY)

    def _conclude(
        self,
        whole: Piece,
        flaw: str,
        ledger: Ledger,
        inertia: Inertia | None,
        determinant: Determinant | None,
    ) -> Conclusion:
        """Unless the search had a flaw, count with whichever of the two means is given."""
        chosen = tree.choose(ledger.findings, not flaw)
        if flaw:
            return Conclusion(chosen, "incomplete", flaw)
        found = tree.merge(ledger.findings, chosen, Verdict())
        total = len(found.residuals)
        counted = Conclusion(
            chosen, "counted", f"the inertia of T at the two ends counts {total} as well"
        )
        if all(f.verdict.counted for f in ledger.findings.values() if not f.verdict.split):
            return counted
        try:
            if inertia is not None:
                ends = [
                    recall(ledger, f"inertia at {z!r}", partial(inertia.negatives, z.real))
                    for z in (whole.lower, whole.upper)
                ]
                if None not in ends and agrees(found, whole, self.tol, abs(ends[1] - ends[0])):
                    return counted
                if None not in ends and total < abs(ends[1] - ends[0]):
                    return Conclusion(
                        chosen, "incomplete", f"inertia counts {abs(ends[1] - ends[0])} eigenvalues"
                    )
            if determinant is not None:
                verdict = self._wind(whole.region, found, ledger, determinant)
                return Conclusion(chosen, *verdict, wound=True)
        except OutOfBudget as error:
            if ledger.provisional:
                return Conclusion(chosen, "incomplete", str(error))
            return Conclusion(
                chosen, "probable", f"{_PROBABLE}; the budget left no room for a count"
            )
        asked = "; inertia did not confirm the count" * (self.count == "inertia")
        return Conclusion(chosen, "probable", _PROBABLE + asked)

    def _crosses_one_way(
        self, whole: Piece, ledger: Ledger, inertia: Inertia, terms: Terms | None
    ) -> bool:
        inside = [z.real for z in whole.generic(3, np.random.default_rng(self.seed))]
        if self.count == "inertia":
            if terms is None or not terms.hermitian:
                whole.near(
                    inside[0], whole.radius / 20, lambda z: inertia.require_hermitian(z.real)
                )
            return True
        if self.count != "auto" or not whole.region.is_real:
            return False
        ends = whole.lower.real, whole.upper.real
        return recall(ledger, "definite pencil", lambda: inertia.is_definite_pencil(*ends, inside))

    def _wind(
        self, region: Region, found: Findings, ledger: Ledger, determinant: Determinant
    ) -> tuple[str, str]:
        values = found.values
        known = np.append(values, [z for z, why in found.rejected if why == OUTSIDE])
        ledger.report("counting", 0, 1.0)
        excess = recall(
            ledger,
            f"winding beyond {len(values)}",
            lambda: unexplained(determinant, region.boundary, known),
        )
        if excess is None:
            return "probable", f"{_PROBABLE}; the winding number of det T could not be resolved"
        if excess < 0:
            return "probable", f"{_PROBABLE}; T has poles in the region, so det T gives no count"
        if excess > 0:
            return (
                "incomplete",
                f"the winding number of det T counts {len(values) + excess} eigenvalues",
            )
        return "counted", f"the winding number of det T counts {len(values)} as well"

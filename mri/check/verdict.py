"""From the pieces' answers to the eigenvalues that are reported, and the verdict on them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.check import gate, inertia
from mri.check.answers import Accepted, Disk, Eigenvalue, Evidence, Exclusion, Verdict
from mri.check.determinant import Determinant, unexplained
from mri.check.reasons import Cause, OutOfBudget, Reason
from mri.check.tolerances import OUTSIDE
from mri.parallel import Array
from mri.regions import Region
from mri.search.ledger import Ledger
from mri.search.piece import EPS, Piece
from mri.search.state import Findings, Reach

_EXCLUSIONS = {
    Exclusion.KERNEL: "T has at least {} null vectors",
    Exclusion.POLE: "T has a pole",
    Exclusion.BRANCH_POINT: "T has a branch point",
    Exclusion.ROUGH: "no rational function fits T",
}


class Conclusion(NamedTuple):
    chosen: list[tuple[str, int]]
    """The path of each eigenvalue's piece and its index there, in sorted order."""
    verdict: Verdict
    kernels: tuple[tuple[complex, int], ...]


class Counters(NamedTuple):
    """The counts of the whole region that may be taken, if the pieces have none."""

    inertia: inertia.Inertia | None
    determinant: Determinant | None
    asked: str
    """The option `count`."""


def conclude(
    whole: Piece,
    flaw: Reason | None,
    branch_points: list[Disk],
    counters: Counters,
    ledger: Ledger,
) -> Conclusion:
    """Join the pieces' answers. `branch_points` are the disks left out on the region's edge."""
    findings, region = ledger.findings, whole.region
    chosen = _choose(findings, flaw is None)
    disks = [disk for disk in ledger.facts.kernels if region.distance(disk.center) < disk.radius]
    kernels = tuple(
        (whole.point(disk.center), disk.nullity)
        for disk in disks
        if region.distance(disk.center) <= 1e-9 * region.size
    )
    if flaw is not None:
        return Conclusion(chosen, incomplete(flaw), kernels)
    answers = [f.answer for f in findings.values() if isinstance(f.answer, Accepted)]
    disks += [disk for answer in answers for disk in answer.disks if disk.why is Exclusion.POLE]
    eigenvalues = [findings[path].eigenvalues[index] for path, index in chosen]
    disks += branch_points
    if disks:
        counters = counters._replace(inertia=None, determinant=None)
    verdict = _strongest(whole, eigenvalues, answers, counters, ledger)
    if verdict.completeness != "incomplete":
        if left_out := _left_out(disks):
            verdict = verdict._replace(reason=f"{verdict.reason}, leaving out {left_out}")
        remarks = _remarks(region, [] if branch_points else answers, ledger.facts.reach)
        verdict = verdict._replace(reason="; ".join([verdict.reason, *remarks]))
    return Conclusion(chosen, verdict, kernels)


def incomplete(reason: Reason) -> Verdict:
    return Verdict("incomplete", f"{reason} [{reason.cause.name.lower()}]")


def reported(region: Region, eigenvalues: list[Eigenvalue]) -> tuple[Array, Array]:
    """Move the values into the region, where their residuals were taken, and give their errors."""
    values = np.array([e.value for e in eigenvalues], complex)
    errors = np.maximum([e.error for e in eigenvalues], region.distance(values))
    return region.nearest(values), errors


def _strongest(
    whole: Piece,
    eigenvalues: list[Eigenvalue],
    answers: list[Accepted],
    counters: Counters,
    ledger: Ledger,
) -> Verdict:
    """The strongest verdict that the pieces' evidence, or a count of the whole, allows."""
    evidence = {answer.evidence for answer in answers}
    total = sum(e.multiplicity for e in eigenvalues)
    by_inertia = Verdict("counted", "the inertia of T counts as many")
    by_winding = Verdict("counted", f"the winding number of det T counts {total} as well")
    grounds = "fresh random probes show no further eigenvalue"
    if evidence <= {Evidence.MODEL, Evidence.WINDING}:
        grounds = "a rational model of T has no further eigenvalue"

    def probable(remark: str = "") -> Verdict:
        return Verdict("probable", f"{grounds}; {remark}" if remark else grounds)

    def miscounted(method: str, number: int) -> Verdict:
        place = whole.point(whole.center)
        return incomplete(Cause.COUNT.at(place, method=method, number=number, found=total))

    if not any(e.defective for e in eigenvalues):
        by_inertia = Verdict("counted", f"the inertia of T counts {total} as well")
    if evidence == {Evidence.INERTIA}:
        return by_inertia
    if evidence == {Evidence.WINDING} and counters.asked != "probes":
        return by_winding
    outside = [z for answer in answers for z in answer.pairs.outside]
    has_poles = any(answer.has_poles for answer in answers)
    try:
        if counters.inertia is not None and not has_poles:
            ends = whole.lower.real, whole.upper.real
            count = inertia.count(ends, [], ledger.facts, counters.inertia.negatives)
            # A value just outside adds no copy, but spoils the count if it is too near an end.
            beside = [Eigenvalue(z, 0, inertia.END_ROUNDING * abs(z)) for z in outside]
            if count is not None:
                found = count.found([*eigenvalues, *beside])
                if found == count.number:
                    return by_inertia
                if found is not None and total < count.number:
                    return miscounted("inertia", count.number)
        if counters.determinant is None or whole.flat:
            return probable(
                "inertia did not confirm the count" if counters.asked == "inertia" else ""
            )
        if total not in ledger.facts.winding:
            ledger.report("counting", 0, 1.0)
            values = [e.value for e in eigenvalues for _ in range(e.multiplicity)]
            known, path = np.array(values + outside, complex), whole.region.boundary
            ledger.facts.winding[total] = unexplained(counters.determinant, path, known)
    except OutOfBudget:
        return probable("the budget left no room for a count")
    if (excess := ledger.facts.winding[total]) is None:
        return probable("the winding number of det T could not be resolved")
    if excess > 0:
        return miscounted("the winding number of det T", total + excess)
    if excess < 0 or has_poles:
        return probable("T has poles in the region, so det T gives no count")
    return by_winding


def _choose(findings: dict[str, Findings], complete: bool) -> list[tuple[str, int]]:
    """Pieces overlap a little, so an eigenvalue near a seam is found twice.

    Of eigenvalues that agree within their errors, those of one piece are kept: the one with most.
    """
    entries = [
        (path, index, eigenvalue)
        for path, found in findings.items()
        if not (complete and found.was_split)
        for index, eigenvalue in enumerate(found.eigenvalues)
    ]
    if not entries:
        return []
    values = np.array([e.value for _, _, e in entries])
    reaches = OUTSIDE * np.array([e.error for _, _, e in entries])
    count, labels = connected_components(gate.overlap(values, reaches))
    kept = []
    for label in range(count):
        copies: dict[str, list[int]] = {}
        for i in np.flatnonzero(labels == label):
            copies.setdefault(entries[i][0], []).append(int(i))
        kept += max(copies.values(), key=lambda c: sum(entries[i][2].multiplicity for i in c))
    kept.sort(key=lambda i: values[i].real)
    # Real parts that differ by rounding alone, as in a conjugate pair, count as equal.
    ties = np.diff(values[kept].real) <= reaches[kept][1:] + reaches[kept][:-1]
    order = np.lexsort((values[kept].imag, np.cumsum([0, *~ties])))
    return [entries[kept[i]][:2] for i in order]


def _remarks(region: Region, answers: list[Accepted], reach: Reach | None) -> list[str]:
    """On eigenvalues that the user may expect, and that the verdict does not cover."""
    remarks = []
    if reach and 0 < reach.limit < 1e14:
        remarks.append(f"rounding errors hide what lies farther out than {reach.limit:.0e}")
    sizes = np.abs([z for answer in answers for z in answer.pairs.outside])
    sizes = sizes[(10 * EPS * region.size < sizes) & (sizes < region.size / 20)]
    if len(sizes) and not reach and region.distance(0.0) == 0:
        remarks.append(
            f"further eigenvalues lie just outside, within {sizes.max():.1e} of z = 0, as those "
            "of rigid motions may after rounding"
        )
    return remarks


def _left_out(disks: list[Disk]) -> str:
    parts = []
    for i, (center, radius, why, nullity) in enumerate(disks):
        if any(abs(center - other.center) < other.radius for other in disks[:i]):
            continue
        place = center if abs(center.imag) > radius / 10 else center.real
        cause = _EXCLUSIONS[why].format(nullity)
        parts.append(f"the points within {radius:.1e} of z = {place:.10g}, where {cause}")
    return " and ".join(parts)

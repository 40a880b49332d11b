"""Split the region until each piece is resolved, and merge what the pieces found.

Pieces are taken depth first, so that a singularity is reached long before its neighbourhood is
covered. A branch point on the boundary ends as a tiny piece that is left out, and stated. Any other
piece that fails however small it is makes the result incomplete; the larger pieces are then still
searched, for as long as that yields eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.search.findings import Findings, Verdict
from mri.search.ledger import Ledger, log
from mri.search.piece import EPS, Piece

_MOST_PIECES = 4000
_INSIDE, _ON_BOUNDARY = 1e-5, 1e-9
"""A piece is given up at these shares of the region, or of 1 + |z| if that is less."""
_MOST_LEFT_OUT = 8
"""A few branch points need no more pieces. A cut along the boundary would."""
_PATIENCE = 30
"""Empirical: once the result is incomplete, so many failed fits in a row end the search."""
_SKIP = 8
"""A piece round a persistent rough point is shrunk by this factor before the next try."""


class Outcome(NamedTuple):
    flaw: str
    left_out: list[Piece]


def search(whole: Piece, examine: Callable[[list[Piece]], None], ledger: Ledger) -> Outcome:
    """Have `examine` record findings for pieces that cover `whole`.

    It gets those that are waiting, in order, and must finish the first.
    """
    pending: list[tuple[Piece, float, list[tuple[Piece, complex]]]] = [(whole, 1.0, [])]
    left_out: list[Piece] = []
    flaw, done, pieces, failures = "", 0.0, 0, 0.0
    while pending and failures <= _PATIENCE:
        if flaw:
            pending.sort(key=lambda item: item[1])
        piece, share, rough = pending.pop()
        if _is_doomed(piece, rough) and not _is_finest(piece, whole, True):
            pending += [(half, share / 2, rough) for half in reversed(piece.halves())]
            continue
        if piece.path not in ledger.findings:
            ledger.enter(piece.path, done, share)
            examine([piece, *(p for p, *_ in pending[::-1] if p.path not in ledger.findings)])
        findings, pieces = ledger.findings[piece.path], pieces + 1
        verdict, is_rough = findings.verdict, findings.verdict.place is not None
        _log(piece, findings, ledger)
        if flaw and verdict.flaw:
            failures += 1 if is_rough else 0.3  # Other failures are cheap.
        elif findings.eigenvalues:
            failures = max(0, failures - 1.5)
        if verdict.hopeless:
            return Outcome(verdict.flaw, left_out)
        if verdict.split and not _is_finest(piece, whole, is_rough):
            rough = [] if verdict.place is None else [*rough, (piece, verdict.place)]
            # A cut shows soonest inside, where it cannot be taken for a branch point on the edge.
            halves = sorted(piece.halves(), key=lambda half: is_rough and _is_on_boundary(half))
            pending += [(half, share / len(halves), rough) for half in reversed(halves)]
        elif _is_branch_point(piece, rough) and is_rough and len(left_out) < _MOST_LEFT_OUT:
            left_out.append(piece)
        else:
            flaw, done = flaw or verdict.flaw, done + share
        if pending and pieces >= _MOST_PIECES:
            return Outcome(flaw or f"after {pieces} pieces, {_last_flaw(ledger)}", left_out)
    return Outcome(flaw, left_out)


def _is_doomed(piece: Piece, rough: list[tuple[Piece, complex]]) -> bool:
    """Whether the piece holds a point at which several larger ones in a row were rough."""
    if len(rough) < 3:
        return False
    last, place = rough[-1]
    steady = all(abs(z - place) < larger.radius / 20 for larger, z in rough[-3:])
    return (
        steady
        and float(piece.box.distance(place)) < piece.radius / 50
        and _SKIP * piece.radius > last.radius
    )


def _is_finest(piece: Piece, whole: Piece, rough: bool) -> bool:
    if piece.radius < 1e5 * EPS * abs(piece.center):  # Its points would hardly differ.
        return True
    # The pieces that close in on a branch point may need a few cuts of their own.
    share = _INSIDE if rough and not piece.reaches_boundary(64 * piece.radius) else _ON_BOUNDARY
    return piece.radius < share * min(whole.radius, 1 + abs(piece.center))


def _is_branch_point(piece: Piece, rough: list[tuple[Piece, complex]]) -> bool:
    """Unlike noise, a branch point spoils the fits at every scale."""
    return _is_on_boundary(piece) and bool(rough) and rough[0][0].radius > 1e3 * piece.radius


def _is_on_boundary(piece: Piece) -> bool:
    return piece.reaches_boundary(4 * piece.radius)


def _last_flaw(ledger: Ledger) -> str:
    return next(f.verdict.flaw for f in reversed(ledger.findings.values()) if f.verdict.flaw)


def _log(piece: Piece, findings: Findings, ledger: Ledger) -> None:
    verdict = findings.verdict
    fate = f"{'split' if verdict.split else 'given up'}: {verdict.flaw}"
    log.info(
        "piece '%s' from %s to %s, after %d factorizations: %d found, %s",
        *(piece.path, f"{piece.lower:.6g}", f"{piece.upper:.6g}", ledger.factorizations),
        *(
            len(findings.residuals),
            fate if verdict.flaw else f"complete by {verdict.evidence or 'probes'}",
        ),
    )


def choose(findings: dict[str, Findings], complete: bool) -> list[tuple[str, int]]:
    """The (path, index) of each eigenvalue to report, in sorted order.

    Pieces overlap a little, so one near a seam is found twice. Of eigenvalues that agree within
    their errors, those of a single piece are kept: the piece that has the most.
    """
    entries = [
        (path, index, eigenvalue)
        for path, found in findings.items()
        if not (complete and found.verdict.split)
        for index, eigenvalue in enumerate(found.eigenvalues)
    ]
    if not entries:
        return []
    values = np.array([e.value for _, _, e in entries])
    errors = np.array([e.error for _, _, e in entries])
    _, labels = connected_components(
        np.abs(values[:, None] - values) <= 10 * (errors[:, None] + errors)
    )
    kept = []
    for label in range(labels.max() + 1):
        copies: dict[str, list[int]] = {}
        for i in np.flatnonzero(labels == label):
            copies.setdefault(entries[i][0], []).append(int(i))
        kept += max(copies.values(), key=lambda c: sum(entries[i][2].multiplicity for i in c))
    kept.sort(key=lambda i: values[i].real)
    # Real parts that differ by rounding alone, as in a conjugate pair, count as equal.
    ties = np.diff(values[kept].real) <= 10 * (errors[kept][1:] + errors[kept][:-1])
    kept = [kept[i] for i in np.lexsort((values[kept].imag, np.cumsum([0, *~ties])))]
    return [entries[i][:2] for i in kept]


def merge(
    findings: dict[str, Findings], chosen: list[tuple[str, int]], verdict: Verdict
) -> Findings:
    """The findings of all pieces as one, with the eigenvalues that `choose` picked."""
    columns = [(findings[path], j) for path, i in chosen for j in findings[path].columns(i)]
    leaves = [found for found in findings.values() if not found.verdict.split]
    rows = len(next(iter(findings.values())).vectors)
    return Findings(
        [findings[path].eigenvalues[index] for path, index in chosen],
        np.reshape([found.vectors[:, j] for found, j in columns], (len(columns), rows)).T,
        np.array([found.residuals[j] for found, j in columns]),
        [
            pole
            for found in (findings.values() if verdict.flaw else leaves)
            for pole in found.rejected
        ],
        [patch for found in leaves for patch in found.patches],
        verdict,
    )

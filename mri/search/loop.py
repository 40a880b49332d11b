"""Split the region until the gate has accepted each piece.

Pieces are taken depth first, so that a singularity is reached long before its neighbourhood is
covered. A branch point on the boundary ends as a tiny piece that is left out, and stated. Any other
piece that fails however small it is makes the result incomplete; the larger pieces are then still
searched, for as long as that yields eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

from mri.check.answers import Accepted, Exclusion, GiveUp, Split
from mri.check.reasons import Cause, Reason
from mri.search.ledger import Ledger, log
from mri.search.piece import EPS, Piece
from mri.search.state import Findings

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
    flaw: Reason | None
    branch_points: list[Piece]


def cover(whole: Piece, search: Callable[[Piece], None], ledger: Ledger) -> Outcome:
    """Have `search` record findings for pieces that cover `whole`."""
    # Each has its share of the region, and the larger pieces round it that were rough, and where.
    pending: list[tuple[Piece, float, list[tuple[Piece, complex]]]] = [(whole, 1.0, [])]
    left_out: list[Piece] = []
    flaw: Reason | None = None
    # A tiny rough piece on the boundary, which is left out whole if T cancels to noise in it.
    speck: Piece | None = None
    done, pieces, failures = 0.0, 0, 0.0
    while pending and failures <= _PATIENCE:
        if flaw:
            pending.sort(key=lambda item: item[1])
        piece, share, rough = pending.pop()
        if _is_doomed(piece, rough) and not _is_finest(piece, whole, True):
            pending += [(half, share / 2, rough) for half in reversed(piece.halves())]
            continue
        if piece.path not in ledger.findings:
            ledger.enter(piece.path, done, share)
            search(piece)
        findings, pieces = ledger.findings[piece.path], pieces + 1
        _log(piece, findings, ledger)
        if isinstance(answer := findings.answer, Accepted):
            windows = [disk for disk in answer.disks if disk.why is Exclusion.WINDOW]
            for i, (center, radius, *_) in enumerate(windows):
                reach = radius + float(piece.region.distance(center))
                pending.append((piece.window(center, reach, f"w{i}."), 0.0, []))
            done += share
            if findings.eigenvalues:
                failures = max(0, failures - 1.5)
            continue
        reason, place = answer.reason, answer.reason.place
        is_rough = reason.cause is Cause.ROUGH
        if isinstance(answer, GiveUp) and answer.final:
            return Outcome(reason, left_out)
        if pieces >= _MOST_PIECES:
            return Outcome(flaw or reason, left_out)
        tiny = piece.radius < 10 * _INSIDE * whole.radius and _is_on_boundary(piece)
        if is_rough and tiny and not (speck and piece.path.startswith(speck.path)):
            speck = piece
        if flaw:
            failures += 1 if is_rough else 0.3  # Other failures are cheap.
        if isinstance(answer, Split) and not _is_finest(piece, whole, is_rough):
            rough = [*rough, (piece, place)] if is_rough and place is not None else []
            # A cut shows soonest inside, where it cannot be taken for a branch point on the edge.
            halves = sorted(piece.halves(), key=lambda half: is_rough and _is_on_boundary(half))
            pending += [(half, share / len(halves), rough) for half in reversed(halves)]
        elif is_rough and _is_branch_point(piece, rough) and len(left_out) < _MOST_LEFT_OUT:
            left_out.append(piece)
        elif len(left_out) < _MOST_LEFT_OUT and speck and piece.path.startswith(speck.path):
            left_out = [p for p in left_out if not p.path.startswith(speck.path)] + [speck]
            pending = [item for item in pending if not item[0].path.startswith(speck.path)]
        else:
            flaw, done = flaw or reason, done + share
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


def _log(piece: Piece, findings: Findings, ledger: Ledger) -> None:
    answer = findings.answer
    if isinstance(answer, Accepted):
        fate = f"complete by {answer.evidence.value}"
    else:
        fate = f"{'split' if findings.was_split else 'given up'}: {answer.reason}"
    place = f"piece '{piece.path}' from {piece.lower:.6g} to {piece.upper:.6g}"
    found = len(findings.residuals)
    log.info("%s, after %d factorizations: %d found, %s", place, ledger.factorizations, found, fate)

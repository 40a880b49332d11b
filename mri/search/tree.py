"""Split the region until each piece is resolved, and merge what the pieces found."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import connected_components

from mri.search.findings import Findings, Rough, Verdict
from mri.search.ledger import Ledger
from mri.search.piece import EPS, Piece

MOST_PIECES = 4000
_MOST_TINY = 150
"""Clusters need a few tiny pieces each; only a singularity of T needs very many."""
_AFTER_FAILURE = 30
"""Pieces still searched, largest first, once the result is sure to be incomplete."""


def search(
    whole: Piece, examine: Callable[[Piece], None], ledger: Ledger, most: int = MOST_PIECES
) -> str:
    """Have `examine` record findings for pieces that cover `whole`. Returns the flaw, if any.

    At most `most` pieces are tried, depth first, so that a singularity is reached long before its
    neighbourhood is covered.
    """
    pending, flaw, done = [(whole, 1.0)], "", 0.0
    pieces = tiny = spare = 0
    while pending and spare < _AFTER_FAILURE:
        if flaw:
            pending.sort(key=lambda item: item[1])
            spare += 1
        piece, share = pending.pop()
        if piece.path not in ledger.findings:
            ledger.enter(piece.path, done, share)
            examine(piece)
        verdict = ledger.findings[piece.path].verdict
        pieces += 1
        tiny += piece.radius < 2e-4 * whole.radius
        # On a smaller piece than this, rounding errors would hide a kink.
        finest = 2e-6 if verdict.rough else 1e-9
        if verdict.hopeless:
            return verdict.flaw
        if not verdict.split:
            flaw, done = flaw or verdict.flaw, done + share
        elif tiny > _MOST_TINY or piece.radius < max(
            finest * whole.radius, 1e6 * EPS * abs(piece.center)
        ):
            flaw, tiny = flaw or str(Rough(piece.point(piece.center))), 0
        else:
            halves = piece.halves()
            pending += [(half, share / len(halves)) for half in reversed(halves)]
        if pending and pieces >= most:
            return flaw or f"after {pieces} pieces, {Rough(piece.point(piece.center))}"
    return flaw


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
    parts = [findings[path].select([index]) for path, index in chosen]
    leaves = [found for found in findings.values() if not found.verdict.split]
    rows = len(next(iter(findings.values())).vectors)
    return Findings(
        [part.eigenvalues[0] for part in parts],
        np.hstack([np.zeros((rows, 0)), *(part.vectors for part in parts)]),
        np.concatenate([[], *(part.residuals for part in parts)]),
        [
            pole
            for found in (findings.values() if verdict.flaw else leaves)
            for pole in found.rejected
        ],
        [patch for found in leaves for patch in found.patches],
        verdict,
    )

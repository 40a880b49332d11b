"""The eigenpairs of the projected problem, found by the direct search on rank 0 alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mri.parallel import SERIAL, Array
from mri.problems.layout import Layout
from mri.search import tree
from mri.search.direct import Direct
from mri.search.findings import Findings, Verdict
from mri.search.ledger import Ledger
from mri.search.piece import Piece
from mri.search.resolvent import SmallMatrix
from mri.search.sampler import Sampler

_SLACK = 1e-7
"""Ritz values this near the region, relative to the piece, may yet be eigenvalues in it."""


@dataclass(frozen=True)
class _Projection:
    layout: Layout
    rows: Callable[[complex], Array]


def ritz_pairs(
    matrix: Callable[[complex], Array],
    load: Array,
    piece: Piece,
    tol: float,
    seed: int,
    survey: bool,
) -> tuple[Findings, Array]:
    """The findings of `matrix` in the piece, and all its poles in or near it.

    With `survey` the poles are not refined, and there are no pairs.
    """
    layout = Layout.of(SERIAL, len(load))
    ledger = Ledger(layout)
    (z,) = piece.generic(1, np.random.default_rng(seed))
    resolvent = SmallMatrix(
        _Projection(layout, matrix), [piece.near(z, piece.radius / 20, matrix)[1]]
    )
    sampler = Sampler(resolvent, ledger, seed, load)
    direct = Direct(sampler, ledger, tol, seed, _SLACK * piece.radius, survey)
    flaw = tree.search(piece, direct.examine, ledger)
    findings = tree.merge(ledger.findings, tree.choose(ledger.findings, not flaw), Verdict(flaw))
    leaves = [
        poles for path, poles in direct.poles.items() if not ledger.findings[path].verdict.split
    ]
    patches = [patch.compressed() for patch in findings.patches]
    return replace(findings, patches=patches), np.concatenate([[], *leaves])

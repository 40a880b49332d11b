"""The search of a piece of a small problem.

1. Fit a model of T (`model.dense`).
2. Propose its eigenpairs (`small`), with growing effort, until the gate finds them complete.
3. Search each window that the gate asks for in the same way.
"""

from dataclasses import replace

import numpy as np

from mri.check import gate
from mri.check.answers import Answer, GiveUp, Split
from mri.check.dense import Examination, require_regular
from mri.check.reasons import Cause, Stuck, Unresolved
from mri.check.store import Store
from mri.errors import SingularError
from mri.parallel import Array
from mri.search.finders.small import proposals
from mri.search.ledger import Ledger, log
from mri.search.model.dense import model_of
from mri.search.model.sources import Inverted, Samples, Source
from mri.search.piece import Piece
from mri.surrogate import Patch


def propose(
    source: Source, piece: Piece, tol: float, seed: int, rhs: Array | None = None
) -> tuple[Examination, Patch]:
    """Offer candidates until the gate sees no flaw, or else return the last complete ones."""
    model = model_of(source, piece)
    model = replace(model, small=replace(model.small, pause=source.pause))
    require_regular(model.small, piece)
    load = np.ones(model.small.size) if rhs is None else model.source.equations(rhs, inverse=True)
    failure, best = Unresolved(Cause.TOO_MANY.at(piece.point(piece.center))), None
    loads = (model.left * load)[:, None]
    for candidates, patch in proposals(model.small, piece, loads, tol, piece.rng(seed), True):
        try:
            best = Examination(model, piece, candidates, tol), patch
        except Unresolved as error:
            log.debug("the gate refuses %d candidates: %s", len(candidates.values), error)
            failure = error
            continue
        if best[0].is_flawless:
            break
    if best is None:
        raise failure
    examination, patch = best
    outputs = model.source.unknowns(model.right[:, None] * patch.outputs)
    outputs = outputs * model.factor(np.array(patch.anchor))
    return examination, replace(patch, outputs=outputs, rate=model.rate)


def complete(examination: Examination, source: Source, tol: float, seed: int) -> Examination:
    """Have the gate check the pairs, and search the windows that it asks for."""
    for window in examination.check_pairs():
        log.debug("a window of radius %.1e round %s", window.piece.radius, window.piece.center)
        seen: Examination | Exception
        try:
            seen = complete(propose(source, window.piece, tol, seed)[0], source, tol, seed)
        except (Unresolved, Stuck, SingularError) as error:
            seen = error
        examination.settle(window, seen)
    return examination


class Recorder:
    """Spreads a piece's surrogate over the ranks, and ends the piece. Collective."""

    def __init__(self, samples: Samples, store: Store, rhs: Array) -> None:
        self._samples, self._store = samples, store
        self.rhs, self.whole_rhs = rhs, samples.gather(rhs)

    def record(self, answer: Answer, patch: Patch | None) -> None:
        samples = self._samples
        patches = [] if patch is None else [replace(patch, basis=samples.scatter(patch.basis))]
        finished = not (isinstance(answer, GiveUp) and answer.final)
        self._store.record(answer, patches, lambda: samples.work(finished))


class Dense:
    """The finder, which runs on rank 0."""

    def __init__(
        self,
        samples: Samples,
        recorder: Recorder,
        store: Store,
        ledger: Ledger,
        polynomial: Array | None,
        tol: float,
        seed: int,
    ) -> None:
        self._samples, self._recorder, self._store, self._ledger = samples, recorder, store, ledger
        self._tol, self._seed = tol, seed
        plain = Source(samples.at, samples.terms, polynomial, ledger.pause)
        self._source = Inverted(samples.at) if samples.inverse else plain

    def search(self, piece: Piece) -> None:
        self._samples.begin()
        self._ledger.report("sampling T")
        source, tol, seed = self._source, self._tol, self._seed
        examination = patch = None
        try:
            examination, patch = propose(source, piece, tol, seed, self._recorder.whole_rhs)
            answer = complete(examination, source, tol, seed).answer(self._store)
        except gate.FAILURES as error:
            answer = examination.answer(self._store, error) if examination else gate.refuse(error)
        self._recorder.record(answer, None if isinstance(answer, Split) else patch)

"""Estimate how far from a target the nearest eigenvalues of a large T = A + zᵖB lie.

This is shift-and-invert Arnoldi on the reduced model, stopped as soon as the Ritz values settle.
The answer only sizes the first region to search, and that search reuses the basis and the factors.
"""

import numpy as np

from mri.nearest import Nearest
from mri.parallel import Array
from mri.rational.dense import Inverse
from mri.rational.expansion import Expansion
from mri.reduced.growth import Growth
from mri.reduced.krylov import Arnoldi
from mri.reduced.model import ReducedModel
from mri.search.finders.projection import Projection
from mri.search.model.terms import model_of
from mri.search.piece import Piece

_SETTLED = 0.02
"""Empirical: the distances have settled once a round moves them by this share of their range."""
_ROUND, _MOST = 3, 140
"""The steps in a round, and the most eigenvalues to look for."""
_FAR = 3
"""The shift moves towards eigenvalues that are this many times farther than they are wide."""


def distances(
    piece: Piece, wanted: Nearest, shift: complex, finder: Projection, *_: object
) -> Array:
    """Return the least few distances, ascending. `shift` is beside the target. Runs on rank 0."""
    system, model, ledger = finder.workers.system, finder.workers.model, finder.workers.ledger
    pencil, power = finder.structure.pencil, finder.structure.power
    if pencil is None or power is None:
        return np.zeros(0)
    functions = model_of(finder.terms, finder.structure, piece, 0.0).functions
    count = min(wanted.count, _MOST)
    system.prepare(functions(shift), pencil.slope == 0)
    model.begin(functions(shift), keep=False)
    system.probe(int(np.clip(count / 6, 3, 8)))
    model.reload()
    growth = Growth(finder.workers, piece, functions, Arnoldi(pencil.slope), shift)
    system.factorize([shift], [functions(shift)])
    growth.advance(count // model.loads.shape[1])
    found = np.zeros(0)
    while model.size < 0.6 * model.capacity:
        growth.advance(_ROUND)
        ledger.report("looking for the nearest eigenvalues")
        model.update()
        roots = _ritz_values(model, functions, shift, power)
        if wanted.within is not None:
            roots = roots[wanted.within.distance(roots) <= 1e-3 * np.abs(roots - wanted.target)]
        roots = roots[np.argsort(np.abs(roots - wanted.target))][: count + model.loads.shape[1]]
        before, found = found, np.abs(roots - wanted.target)
        if len(before) == len(found) and not len(found):
            break
        width = np.ptp(found[: count + 1]) + 1e-6 * found[0] if len(found) else 0.0
        if len(before) == len(found):
            moved = np.abs(found - before)[: count + 1].max()
            if moved <= _SETTLED * width:
                break
        nearest = roots[0] if len(found) and width > 2e-6 * found[0] else shift
        if abs(nearest - shift) > _FAR * width and ledger.remaining > 2:
            step = (nearest - shift) * (1 - width / abs(nearest - shift) / 2)
            shift += step.real if system.real else step
            system.factorize([shift], [functions(shift)])
    return found


def _ritz_values(model: ReducedModel, functions: Expansion, shift: complex, power: int) -> Array:
    """Solve the projected pencil for zᵖ by shift-and-invert, and return all p-th roots."""
    coefficients = [functions(shift), functions(1.0) - functions(0.0)]
    here, slope = np.tensordot(coefficients, model.matrices, 1)
    with np.errstate(all="ignore"):
        inverses = np.linalg.eigvals(Inverse(here)(-slope)).astype(complex)
        inverses = inverses[np.abs(inverses) > 1e-14 * np.abs(inverses).max()]
        roots = (shift**power + 1 / inverses) ** (1 / power)
    return np.outer(roots, np.exp(2j * np.pi * np.arange(power) / power)).ravel()

"""One reduced model across a parameter: what each search hands on to the next.

The basis Q is handed on whole, and grows only at a value whose residuals ask for that. This is the
reduced basis method (Machiels, Maday, Oliveira, Patera and Rovas, C. R. Acad. Sci. 331, 2000).
Where T's terms are combinations of earlier ones, so are their projections.

Only the finder uses those combinations. The gate applies each value's own matrices, so a mistake
here could cost time but not change a verdict. The thresholds are empirical.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mri.analysis.tracking.costs import Costs
from mri.check.answers import Answer
from mri.check.inertia import Inertia
from mri.linalg.rows import multiply, same_pattern
from mri.linalg.scaling import Scales, extremes
from mri.parallel import Array, on_root, total
from mri.reduced.model import ReducedModel
from mri.result import Result
from mri.search.model.terms import Terms
from mri.search.teams import Workshop
from mri.surrogate import Patch

_MOST = 300
"""The most vectors that are handed on."""
_GROWTH = 2.3
"""A basis that serves many values has at least so many times the vectors that the first needs."""
_PATIENCE = 1.15
"""A basis in use may be so many times too large, since giving it up wastes its growth."""
_SOURCES = 6
"""So many earlier values keep their matrices, for later ones to be combined from."""
_PROBES = 4
"""Terms are compared on so many random vectors."""
_ROUNDING = 2e-14
"""A term is a combination of others if it differs from that by less than this share."""
_CANCELLATION = 10
"""A combination whose parts are more than so many times its size would magnify rounding errors."""
_DRIFT = 30
"""The last scales are kept if new ones would differ by less than this factor."""


class Carry(Workshop):
    """Gives each search workers that start from the last one's. All is collective.

    `finish` must follow each search.
    """

    def __init__(self) -> None:
        super().__init__()
        self.terms = partial(_Terms, self)
        self.model = partial(_Model, self)
        self.inertia = partial(_Inertia, self)
        self.scales: Scales | None = None
        self.signed: tuple[sp.csr_array, int] | None = None
        """The last matrix that was found to be definite, and its sign."""
        self.present: _Model | None = None
        self.sources: list[_Model] = []
        """Earlier models on the basis that is handed on, with the newest last."""
        self.was_full = False
        """Whether the last search left too large a basis to hand on."""
        self.costs: Costs | None = None
        """Those of the latest search that was handed no basis."""
        self._has_given_up = False

    def restart(self) -> None:
        """Hand on no basis to the next search."""
        self.sources, self.was_full = [], False

    def finish(self, result: Result | None) -> None:
        """End a search, which has no result if it has failed."""
        model, self.present, earlier = self.present, None, self.sources
        if model is not None and model.stands_apart:
            return
        self.restart()
        if model is None or result is None or result.completeness == "incomplete":
            return
        if self._has_given_up or not model.can_be_kept() or self.costs is None:
            return
        counted = result.completeness == "counted"
        sources = [source for source in earlier if source.basis is model.basis]
        size = model.size * (1 if model.was_handed_a_basis else _GROWTH)
        fits = size <= min(_MOST, model.capacity / 2)
        size /= _PATIENCE if model.was_handed_a_basis else 1
        # So many sources would have explained a family that is a short sum.
        projected = len(sources) == _SOURCES and not model.is_combined
        if fits and self.costs.repays(size, counted, projected):
            self.sources = (
                sources if model.is_combined and sources else [*sources, model][-_SOURCES:]
            )
        elif projected:  # A shorter range would need those projections too.
            self._has_given_up = True
        else:
            self.was_full = model.was_handed_a_basis


class _Terms(Terms):
    """Keeps the last scales while they suit, since the basis holds only in those."""

    def __init__(self, carry: Carry, *arguments: Any) -> None:
        self._earlier = carry.scales
        super().__init__(*arguments)
        carry.scales = self.overall

    def _conditioned(self, samples: list[sp.csr_array]) -> Scales:
        scales, earlier, layout = super()._conditioned(samples), self._earlier, self.layout
        self._earlier = None  # A piece that asks for scales of its own gets them.
        if earlier is None or total(layout.comm, int(len(earlier.left) != layout.local)):
            return scales
        low, high = extremes(layout, np.divide(scales, earlier))
        return earlier if high < _DRIFT * low else scales


class _Inertia(Inertia):
    """Does not show twice that the very same matrix, such as a mass matrix, is definite."""

    def __init__(self, carry: Carry, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._carry = carry

    def sign(self, matrix: sp.csr_array) -> int:
        last, sign = self._carry.signed or (None, 0)
        same = last is not None and same_pattern(matrix, last)
        same = same and np.array_equal(matrix.data, last.data)  # type: ignore[union-attr]
        if total(self._layout.comm, int(not same)):
            sign = super().sign(matrix)
            self._carry.signed = (matrix, sign) if sign else None
        return sign


class _Model(ReducedModel):
    """Starts from the basis that is handed on, or else from the vectors `start`."""

    def __init__(self, carry: Carry, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._carry, carry.present = carry, self
        self._is_first = True
        self._printed: tuple[object, Array] = None, np.zeros(0)
        self.is_combined = False
        """Whether its projections were combined from earlier ones."""
        self.was_handed_a_basis = False
        self.stands_apart = False
        """Whether it is real among complex ones, and so leaves their basis to the next value."""

    @property
    def basis(self) -> Any:
        return self._span.basis

    def resume(self) -> None:
        sources, is_first, self._is_first = self._carry.sources, self._is_first, False
        # A search for the nearest few has begun a basis of its own by now, and keeps that.
        if is_first and sources and not self.size and self._take_basis(sources[-1]):
            self.start, self.was_handed_a_basis = None, True
            self._combine(
                [s for s in sources if s.basis is self.basis and s.galerkin == self.galerkin]
            )
        super().resume()

    def record(self, answer: Answer, patch: Patch | None) -> None:
        if self._system.shifts and not (self.was_handed_a_basis or self._system.iterative):
            self._carry.costs = Costs.of(self._system, self._ledger, len(self.matrices))
        super().record(answer, patch)

    def can_be_kept(self) -> bool:
        """Not with the scales of a piece, nor with a preconditioner, whose basis is restarted."""
        system = self._system
        return self.is_begun and self.size > 0 and not (system.terms.rescaled or system.iterative)

    def _take_basis(self, earlier: "_Model") -> bool:
        system, other = self._system, earlier._system
        fits = np.array_equal(system.layout.ids, other.layout.ids)
        fits = fits and np.array_equal(system.layout.free, other.layout.free)
        fits = fits and np.array_equal(system.terms.scales, other.terms.scales)
        if total(system.layout.comm, int(not fits)):
            return False
        if system.real and not other.real:
            self.stands_apart = True
            return False
        # A basis keeps a copy of its rows for each term that touches only some.
        mine, theirs = ([part.rows for part in s.operator.parts] for s in (system, other))
        alike = len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))  # type: ignore[arg-type]
        if total(system.layout.comm, int(not alike)):
            self.basis.restore(earlier.basis.vectors())
        else:
            self._span.basis = earlier.basis
        return True

    def _combine(self, sources: list["_Model"]) -> None:
        """Combine the sources' projections, if the terms are combinations of theirs."""
        if not sources:
            return
        known = np.concatenate([source._fingerprints() for source in sources])
        wanted = self._fingerprints()
        weights = on_root(self._system.layout.comm, lambda: _weights(known, wanted))
        if weights is None:
            return
        for source in sources:
            source.update()
        self.images = np.tensordot(weights, np.concatenate([s.images for s in sources]), 1)
        if self.galerkin:
            self.matrices = np.tensordot(weights, np.concatenate([s.matrices for s in sources]), 1)
        else:
            self._extend_tests(np.tensordot(self._reference, self.images, 1))
            self.matrices = self._tests.conj().T @ self.images
        self.is_combined = True

    def _fingerprints(self) -> Array:
        """A sketch of each term times a few random vectors, as [term, row, vector]."""
        operator, layout = self._system.operator, self._system.layout
        if self._printed[0] is not operator:
            probes = np.ascontiguousarray(layout.gaussian(0, 13, range(_PROBES)))
            sketches = [
                multiply(sketch, image)
                for part, sketch in zip(operator.parts, self._sketches, strict=True)
                for image in part.products(probes[part.rows])
            ]
            self._printed = operator, total(layout.comm, np.array(sketches))
        return self._printed[1]


def _weights(known: Array, wanted: Array) -> Array | None:
    """For each wanted fingerprint, a row that combines it from the known ones; or None.

    Terms that differ in only a few rows can be fitted on a few vectors without being a combination.
    So the last vector is left out of the fit, and only tests it.
    """
    old, new = (np.linalg.norm(side, axis=(1, 2)) for side in (known, wanted))
    old[old == 0], new[new == 0] = np.inf, 1  # A term may vanish.
    known, wanted = known / old[:, None, None], wanted / new[:, None, None]
    fitted = (side[:, :, :-1].reshape(len(side), -1).T for side in (known, wanted))
    weights = np.linalg.lstsq(next(fitted), next(fitted), rcond=1e-12)[0].T
    misfits = np.linalg.norm(np.tensordot(weights, known, 1) - wanted, axis=(1, 2))
    if misfits.max() > _ROUNDING or np.abs(weights).sum(axis=1).max() > _CANCELLATION:
        return None
    return weights / old * new[:, None]

"""The basis Q, as data that a finder fills and the gate reads."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from mri.linalg.basis import Sketch, SketchedBasis
from mri.linalg.condensation import Condensed
from mri.parallel import Array, on_root
from mri.rational.loewner import svd
from mri.search.ledger import Work
from mri.search.model.system import CAPACITY, System
from mri.surrogate import Patch

_NEW = 1e-9
"""Directions below this share of the vectors to start from are left out."""


class Span:
    """Q has the system's unknowns, and is orthonormal in a sketch. All methods are collective."""

    basis: SketchedBasis
    _operator: object
    _known: Array

    def __init__(self, system: System, seed: int) -> None:
        self._system, self._seed = system, seed
        self._home: tuple[object, object] = None, None

    @property
    def size(self) -> int:
        return self.basis.size

    def begin(self, keep: bool) -> None:
        """Start on a piece. The vectors stay if that is asked for, and they still suit it."""
        system = self._system
        suits = system.layout is self._home[0] and system.terms.scales is self._home[1]
        if keep and suits and system.operator is self._operator:
            return
        kept = self.basis.vectors() if keep and suits and self.size else None
        if not suits:
            self._sketch = Sketch(system.layout, 3 * CAPACITY // 2, self._seed, 5, nonzeros=3)
        self._home, self._operator = (system.layout, system.terms.scales), system.operator
        self.capacity = min(CAPACITY, system.layout.dimension)
        subsets = [part.rows for part in system.operator.parts]
        self.basis = SketchedBasis(system.layout, self.capacity, self._sketch, subsets)
        self._forget()
        if kept is not None:
            self.basis.restore(kept)

    def include(self, vectors: Array, real: bool) -> None:
        """Add vectors of the user's problem, as far as there is room."""
        system, comm = self._system, self._system.layout.comm
        block = system.condensation.restrict(vectors / system.terms.scales.right[:, None])
        if real and np.iscomplexobj(block):
            block = np.hstack([block.real, block.imag])
        block = block[:, : 3 * self.capacity // 4 - self.size]
        if not block.shape[1]:
            return
        sketch = self._sketch(block)
        norms = np.linalg.norm(sketch, axis=0)
        norms = np.where(norms > _NEW * norms.max(), norms, np.inf)
        _, sigma, vh = on_root(comm, lambda: svd(sketch / norms))
        new = sigma > _NEW
        if new.any():
            self.basis.extend((((vh.conj() / norms)[new] / sigma[new, None]) @ block.T).T)

    def compress(self, mix: Array) -> None:
        """Keep only Q·mix, for orthonormal columns."""
        self.basis.compress(mix)
        self._forget()

    def whole(self, coordinates: Array) -> Array:
        """Return Q times the coordinates, on all unknowns of the balanced T."""
        vectors = self._system.condensation.extend(self.basis.combine(coordinates))
        if isinstance(self._system.condensation, Condensed):
            # Each has cost a solve, so remember them for `patch`.
            if len(self._known) != len(coordinates):
                self._forget()
                self._known = coordinates[:, :0]
            self._known = np.hstack([self._known, coordinates])
            self._extended += list(vectors.T)
        return vectors

    def patch(self, patch: Patch) -> Patch:
        """Turn a surrogate in coordinates into the first load's response in the user's unknowns."""
        system, layout = self._system, self._system.terms.layout
        if isinstance(system.condensation, Condensed):
            known, new, mix = on_root(layout.comm, lambda: _express(self._known, patch.basis))
            offset = system.offsets[:, 0]
            length = layout.norms(offset[:, None]).item() + 1e-300
            extended = [self._extended[j] for j in known]
            columns = np.array([*extended, *self.whole(new).T, offset / length]).T
            patch = replace(patch, outputs=mix @ patch.outputs).plus(length)
        else:
            columns = self.whole(patch.basis)
        self._forget()
        columns *= system.terms.scales.right[:, None]
        basis, triangle = layout.qr(columns, loss=1e8, overwrite=True)
        return replace(patch, basis=basis, outputs=triangle @ patch.outputs)

    def work(self) -> Work:
        """Return Q for a checkpoint, on all unknowns, since another run may condense others."""
        if not self.size:
            return {}, {}
        system = self._system
        right = system.terms.scales.right[:, None]
        basis = system.condensation.extend(self.basis.vectors())
        return {}, {"basis": right * basis, "offsets": right * system.offsets}

    def _forget(self) -> None:
        self._known = np.zeros((0, 0))
        self._extended: list[Array] = []


def _express(known: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Choose `known` columns and new ones that nearly span the basis, and express it in them."""
    known = known if len(known) == len(basis) else basis[:, :0]
    q, r, order = qr(known, mode="economic", pivoting=True)
    count = np.sum(np.abs(r.diagonal()) > 1e-2 * np.abs(r[:1, :1]).sum())
    shares = q[:, :count].conj().T @ basis
    u, sigma, vh = svd(basis - q[:, :count] @ shares)
    rank = np.sum(sigma > 1e-6)
    mix = np.vstack([np.linalg.solve(r[:count, :count], shares), sigma[:rank, None] * vh[:rank]])
    return order[:count], u[:, :rank], mix

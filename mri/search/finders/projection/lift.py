"""From coordinates in the snapshots to whole vectors of the user's problem."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from mri.linalg.basis import Basis
from mri.linalg.condensation import Condensed, Whole
from mri.parallel import Array, on_root
from mri.rational.loewner import svd
from mri.search.model.terms import Terms
from mri.surrogate import Patch


class Lift:
    """All methods are collective."""

    def __init__(self, terms: Terms, condensation: Whole, basis: Basis) -> None:
        self._condensation, self._basis = condensation, basis
        self._layout, self._right = terms.layout, terms.right[:, None]
        # Each vector of a condensed problem costs a solve, so the latest ones are kept.
        self._known, self._lifted = np.zeros((0, 0)), np.zeros((self._layout.local, 0))

    def balanced(self, states: Array) -> Array:
        """The vectors for the balanced T."""
        if not isinstance(self._condensation, Condensed):
            return self._basis.combine(states)
        if len(self._known) != len(states):
            self._known, self._lifted = states[:, :0], self._lifted[:, :0]
        same = np.all(self._known[:, :, None] == states[:, None], axis=0)
        if not self._layout.comm.bcast(same.any(axis=0).all()):
            self._known, self._lifted = states, self._extend(states)
            return self._lifted
        return self._lifted[:, same.argmax(axis=0) if same.size else []]

    def patch(self, patch: Patch, offset: Array) -> Patch:
        """A patch in coordinates as one in whole vectors; `offset` is from `Whole.load`."""
        if isinstance(self._condensation, Condensed):
            known, new, mix = on_root(self._layout.comm, lambda: _express(self._known, patch.basis))
            constant = self._layout.norms(offset) + 1e-300
            lifted = [self._lifted[:, j] for j in known]  # Views, as these are long.
            columns = np.array([*lifted, *self._extend(new).T, *(offset / constant).T]).T
            patch = replace(patch, outputs=mix @ patch.outputs).plus(constant.item())
        else:
            columns = self._basis.combine(patch.basis)
        columns *= self._right
        basis, triangle = self._layout.qr(columns, loss=1e8, overwrite=True)
        return replace(patch, basis=basis, outputs=triangle @ patch.outputs)

    def _extend(self, states: Array) -> Array:
        return self._condensation.extend(self._basis.combine(states))


def _express(known: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Which `known` columns and which new ones nearly span a basis, and the basis in those."""
    known = known if len(known) == len(basis) else basis[:, :0]
    q, r, order = qr(known, mode="economic", pivoting=True)
    count = np.sum(np.abs(r.diagonal()) > 1e-2 * np.abs(r[:1, :1]).sum())
    shares = q[:, :count].conj().T @ basis
    u, sigma, vh = svd(basis - q[:, :count] @ shares)
    rank = np.sum(sigma > 1e-6)
    mix = np.vstack([np.linalg.solve(r[:count, :count], shares), sigma[:rank, None] * vh[:rank]])
    return order[:count], u[:, :rank], mix

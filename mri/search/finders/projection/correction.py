"""Which right-hand sides to solve for next, if the solves are inexact.

A Krylov recurrence passes each solve's error on. Residuals are computed afresh, so their solutions
improve the subspace for as long as the solver is any good as a preconditioner (Davidson, J. Comput.
Phys. 17, 1975; Voss, BIT 44, 2004). With exact solves the residuals at all points span what
rational Krylov would take, so only their few leading directions are solved for.
"""

import numpy as np

from mri.rational.loewner import svd
from mri.search.finders.projection.galerkin import Galerkin, Target
from mri.search.finders.projection.krylov import Request

_LEADING, _WIDEST = 0.25, 16
"""Empirical: the directions taken are within this share of the first, and at most so many."""


def first_request(terms: int, probes: int, split: bool) -> Request:
    """The probes, or if they are to be `split`, their real and imaginary parts."""
    mix = np.kron([1, -1j] if split else [1], np.eye(probes))
    return Request(np.zeros((terms, 0, mix.shape[1])), range(0), mix)


def correction(galerkin: Galerkin, targets: list[Target], real: bool, room: int) -> Request:
    """Up to `room` mixes of the residuals at the targets. With `real`, their real parts count."""
    sketches, states, mixes = [], [], []
    for target in targets:
        z, response = galerkin.response(target.z)
        mix = svd(response)[2][: target.modes or None].conj().T
        residuals = galerkin.residuals(z, response) @ mix
        scale = 1 / (np.linalg.norm(residuals, axis=0).max() + 1e-300)
        sketches.append(scale * residuals)
        states.append(-scale * galerkin.coefficients(z)[:, None, None] * (response @ mix))
        mixes.append(scale * mix)
    sketch = np.hstack(sketches)
    split = real and np.iscomplexobj(sketch)
    _, sigma, vh = svd(np.hstack([sketch.real, sketch.imag]) if split else sketch)
    leading = vh[sigma > _LEADING * sigma[0]][: min(room, _WIDEST)].conj().T
    if split:
        leading = leading[: sketch.shape[1]] - 1j * leading[sketch.shape[1] :]
    return Request(np.concatenate(states, axis=2) @ leading, range(0), np.hstack(mixes) @ leading)

"""The compact rational Krylov recurrence, driven by dense solves."""

import numpy as np
import scipy.linalg as la

from mri.search.finders.projection.krylov import Krylov


def test_its_solves_span_the_derivatives_of_the_response():
    rng, n, shift = np.random.default_rng(0), 30, 0.3
    terms, probe = rng.normal(size=(3, n, n)), rng.normal(size=(n, 1))
    points, weights = np.array([-1.0, 0, 1]), np.array([0.5, -1, 0.5])
    krylov = Krylov({"points": points, "weights": weights}, np.vander(points, increasing=True))
    f = shift ** np.arange(3)
    T, basis = np.tensordot(f, terms, 1), np.zeros((n, 0))
    for _ in range(5):
        states, probes, _ = krylov.request(0, shift, f, basis.shape[1], 1)
        solution = la.solve(T, np.hstack([sum(terms @ basis @ states), probe[:, probes]]))
        rest = solution - basis @ (basis.T @ solution)
        basis = np.hstack([basis, rest / la.norm(rest)])
        krylov.advance(0, shift, basis.T @ solution)
    taylor = [0 * probe, la.solve(T, probe)]
    for _ in range(4):
        slope = terms[1] + 2 * shift * terms[2]
        taylor.append(-la.solve(T, slope @ taylor[-1] + terms[2] @ taylor[-2]))
    assert la.subspace_angles(basis, np.hstack(taylor[1:])).max() < 1e-6

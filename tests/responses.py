"""Models for the tests of `mri.response`, and its comparison with direct solves."""

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

import mri


def membrane(side, free=False):
    """The stiffness and the mass on a grid, and the matrix of one edge."""
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)).tolil()
    if free:
        line[0, 0] = line[-1, -1] = 1
    edge = sp.diags_array(1.0 * (np.arange(side**2) < side), format="csr")
    return sp.csr_array(sp.kronsum(line, 1.3 * line)) * side**2, sp.eye_array(side**2).tocsr(), edge


def cantilever(elements=100):
    """An Euler-Bernoulli beam with light damping, which has 28 modes below 7,700; and a load."""
    h, size = 1 / elements, 2 * elements + 2
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    both = np.zeros((2, size, size))
    for first in range(0, size - 2, 2):
        both[:, first : first + 4, first : first + 4] += np.array([k, m * h / 420]) * scale
    K, M = (sp.csr_array(matrix[2:, 2:]) for matrix in both)
    return mri.Polynomial([K, 1j * (0.1 * M + 1e-6 * K), -M]), np.eye(size - 2)[-2]


def damped(kind, side=14):
    K, M, edge = membrane(side, free=kind == "free")
    drift = sp.diags_array([-4.0, 4.0], offsets=[-1, 1], shape=K.shape) * side
    units = sp.diags_array(10.0 ** (3 * (np.arange(side**2) % 3)))
    return {
        "rayleigh": mri.Polynomial([K, 1j * (0.05 * M + 1e-4 * K), -M]),
        "fractional": mri.Split([K, M], [lambda w: 1 + 0.01 * (1j * w) ** 0.6, lambda w: -w * w]),
        "boundary": mri.Polynomial([K, 2j * edge, -M]),
        "unsymmetric": mri.Polynomial([K + drift, 0.1j * M, -M]),
        "free": mri.Polynomial([K, 1e-3j * K, -M]),
        "undamped": mri.Polynomial([K, 0 * M, -M]),
        "units": mri.Polynomial([units @ K, 0.1j * units, -units]),
        "black box": lambda w: K - w * w * M + 1j * np.sqrt(w + 1) * edge,
    }[kind]


def solve(matrix, load):
    return splu(sp.csc_array(matrix, dtype=complex)).solve(load + 0j)


def assert_direct(result, matrix, load, outputs=None, whole=lambda rows: rows):
    """At the highest peaks, the deepest antiresonances and a few other points."""
    assert result.converged, result.summary
    order = np.argsort(np.abs(result.values.reshape(len(result.points), -1)[:, 0]))
    for j in {*order[:3], *order[-3:], *order[:: len(order) // 4 + 1]}:
        z = result.points[j].item()
        v = load(z) if callable(load) else load
        exact = (v if outputs is None else outputs).T @ solve(matrix(z), v)
        assert_allclose(result.values[j], exact, rtol=1e-6)
        residuals = np.linalg.norm(v - matrix(z) @ whole(result.solution(z)), axis=0)
        assert np.all(residuals <= max(1e-8, 5 * result.residuals[j]) * np.linalg.norm(v, axis=0))

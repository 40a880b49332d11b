"""Half-planes of sparse problems, for which SLEPc has no search that is sure to miss nothing."""

import numpy as np
import scipy.sparse as sp

import mri
from benchmarks import everyday
from benchmarks.forms import prepare
from benchmarks.runs import Run, ours


def brusselator(side: str) -> Run:
    """Two species on a 50 × 50 grid, just past their Hopf bifurcation: 5,000 unknowns."""
    diffusion = sp.kron(sp.diags_array([0.008, 0.004]), _laplacian(50, 50))
    reaction = sp.kron(np.array([[4.45, 4], [-5.45, -4]]), sp.eye_array(2500))
    problem = mri.Polynomial([sp.csr_array(reaction - diffusion), -sp.eye_array(5000)])
    return lambda: ours(problem, mri.HalfPlane())


def delayed_diffusion(side: str) -> Run:
    """Diffusion with a delayed negative feedback, on a 50 × 100 grid."""
    identity = sp.eye_array(5000)
    terms = [0.01 * _laplacian(50, 100), identity, 2 * identity]
    problem = mri.Split(terms, [1, lambda z: z, lambda z: np.exp(-z)])
    return lambda: ours(problem, mri.HalfPlane())


def flow(side: str) -> Run:
    """The everyday flow, whose mass matrix is singular, on Re z > −0.3."""
    return prepare(side, everyday.flow()._replace(region=mri.HalfPlane(-0.3)))


def _laplacian(*sides: int) -> sp.csr_array:
    """Minus the five-point Laplacian on the unit square, with zero on its boundary."""
    lines = [
        sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
        for n in sides
    ]
    return sp.csr_array(sp.kronsum(*lines))

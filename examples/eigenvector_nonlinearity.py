"""Stationary states of a condensate in a tilted box: a problem nonlinear in its eigenvector.

T(λ, w)w = 0 with T(z, w) = −d²/dx² + 20x + β w²/mean(w²) − z. `mri.greedy` never sees T: it needs
only a solver for T(z, u)u = v. Run as `python examples/eigenvector_nonlinearity.py [PICTURE]`.
"""

import sys

import numpy as np

import mri

n, beta = 100, 2.0
x = np.arange(1, n + 1) / (n + 1)
A = (n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) + np.diag(20 * x)
v = np.exp(-5 * x)


def T(z, w):
    return A + np.diag(beta * w**2 / np.mean(w**2) - z)


def u(z):
    """Solve T(z, u)u = v by iterating on the density."""
    old = v
    for _ in range(500):
        new = np.linalg.solve(T(z, old), v)
        if np.abs(new**2 / (new @ new) - old**2 / (old @ old)).max() < 1e-14:
            return new
        old = new
    raise RuntimeError(f"the density did not converge at z = {z}")


region = mri.Interval(0, 120)
fit = mri.greedy(u, region, budget=25)
inside = region.contains(fit.poles())
states = []
for pole, residue in zip(fit.poles()[inside].real, fit.residues()[inside].real, strict=True):
    w = residue / np.linalg.norm(residue)
    residual = np.linalg.norm(T(pole, w) @ w)
    true = residual < 1e-4  # a pole of the fit is only a candidate until T confirms it
    print(f"λ = {pole:12.8f}   ‖T(λ, w)w‖ = {residual:.1e}   {'kept' if true else 'rejected'}")
    if true:
        states.append((pole, w * np.sign(w[0])))

if __name__ == "__main__":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    z = np.union1d(np.linspace(0, 120, 1000), fit.points)
    left.semilogy(z, fit.norm(z), label="‖ũ(z)‖")
    left.plot(fit.points, fit.norm(fit.points), "k.", label="samples")
    left.set(xlabel="z", title="Response")
    left.legend()
    for pole, w in states:
        right.plot(x, w, label=f"λ = {pole:.3f}")
    right.set(xlabel="x", title="Eigenvectors")
    right.legend()
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "eigenvector_nonlinearity.png", dpi=120)

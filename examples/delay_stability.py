"""Is x′(t) = −x(t)/2 − Lx(t − τ) stable? Here five agents in a row follow their neighbours, late.

It is stable if T(z) = (z + 1/2)I + L exp(−τz) has no eigenvalue with Re z ≥ 0. Needs no DOLFINx.
Run as `python examples/delay_stability.py [PICTURE]`.
"""

import sys

import numpy as np

import mri

identity = np.eye(5)
L = 2 * identity - np.eye(5, k=1) - np.eye(5, k=-1)


def unstable_roots(delay):
    return mri.solve(lambda z: (z + 0.5) * identity + L * np.exp(-delay * z), mri.HalfPlane())


results = {delay: unstable_roots(delay) for delay in (0.4, 0.5, 1.0, 2.5)}
for delay, result in results.items():
    print(f"τ = {delay}: {result.summary}")

if __name__ == "__main__":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color="0.6", linewidth=0.8)
    for delay, result in results.items():
        roots = result.eigenvalues
        axes.plot(roots.real, roots.imag, "o", label=f"τ = {delay}: {len(roots)} roots")
    axes.set(xlabel="Re z", ylabel="Im z", title="Roots in the right half-plane")
    figure.legend(loc="outside right center")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "delay_stability.png", dpi=90)

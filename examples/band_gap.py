"""Widen the first band gap of a square photonic crystal, by the permittivity of each cell.

−ΔE = (2πf)² ε(x) E with 1 ≤ ε ≤ 11.4. The first band is highest at the wavevector M, and the second
lowest at X or Y. For either build of DOLFINx. Run as `python examples/band_gap.py [PICTURE]`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.optimize import Bounds, minimize

import mri

n, densest = 32, 11.4
cell = mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(cell, ("Lagrange", 1))
permittivity = fem.Function(fem.functionspace(cell, ("DG", 0)))
x, y, _ = permittivity.function_space.tabulate_dof_coordinates().T

E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
square = fem.Constant(cell, default_scalar_type(1))  # f², in units of (c/a)²
a = ufl.inner(ufl.grad(E), ufl.grad(v)) * ufl.dx
a -= (2 * np.pi) ** 2 * square * permittivity * ufl.inner(E, v) * ufl.dx
X, Y, M = (
    mri.Form(a, square, periodic=[mri.Periodic((1, 0), px), mri.Periodic((0, 1), py)])
    for px, py in [(-1, 1), (1, -1), (-1, -1)]
)


def band(problem, index):
    """Its frequency, and the gradient of that with respect to the permittivity."""
    result = mri.solve(problem, mri.Nearest(0, index + 1))
    frequency = np.sqrt(result.eigenvalues[index])
    return frequency, mri.sensitivity(problem, result, permittivity)[index] / (2 * frequency)


def objective(design):
    """The ratio of the gap's lower edge to its upper one, and the gradient."""
    permittivity.x.array[:] = design
    lower, d_lower = band(M, 0)
    (at_x, d_at_x), (at_y, d_at_y) = band(X, 1), band(Y, 1)
    upper, d_upper = (at_x + at_y) / 2, (d_at_x + d_at_y) / 2  # They agree, by symmetry.
    # With this scale the gradient's entries do not shrink with the cells.
    return n**2 * lower / upper, n**2 * (d_lower - lower / upper * d_upper) / upper


def width(value):
    """The gap over its middle frequency, from a value of the objective."""
    return 2 * (n**2 - value) / (n**2 + value)


start = 4 + np.sin(np.pi * x) ** 2 * np.sin(np.pi * y) ** 2
gaps = [width(objective(start)[0])]
best = minimize(
    objective,
    start,
    jac=True,
    method="L-BFGS-B",
    bounds=Bounds(1, densest),
    options={"ftol": 1e-5},
    callback=lambda intermediate_result: gaps.append(width(intermediate_result.fun)),
)
print(f"The gap went from {gaps[0]:.1%} to {gaps[-1]:.1%} in {best.nfev} evaluations.")

if __name__ == "__main__":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    *maps, history = figure.subplots(1, 3)
    for axes, design, title in zip(maps, (start, best.x), ("Start", "Optimum"), strict=True):
        pixels = design[np.lexsort((x.round(9), y.round(9)))].reshape(n, n)
        image = axes.imshow(np.tile(pixels, (2, 2)), "Greys", vmin=1, vmax=densest, origin="lower")
        axes.set(title=f"{title}, four unit cells", xticks=[], yticks=[])
    figure.colorbar(image, ax=maps, label="permittivity")
    history.plot(100 * np.array(gaps), ".-")
    history.set(xlabel="iteration", ylabel="gap over its middle frequency, %")
    history.grid()
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "band_gap.png", dpi=90)

"""The mapping φ_z from the reference domain Ω(2) to Ω(z), and the mapped Helmholtz forms.

φ_z(x, y) = (x, s(x, z) y) stretches the strip 0 < x < 2 so that the neck has width z.
"""

from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

STRIP = (0.0, 2.0)
"""Outside this range of x the mapping is the identity."""

# Tags of cells and of boundary edges.
BODY, NECK = 1, 2
INLET, WALL = 3, 4


def in_strip(x: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each cell or edge, given as a row of its nodes' x, reaches into the strip."""
    # Gmsh places nodes on the strip's edges only to within rounding.
    return (x.max(axis=1) > STRIP[0] + 1e-9) & (x.min(axis=1) < STRIP[1] - 1e-9)


def stretch(x: ArrayLike, z: float) -> NDArray[np.float64]:
    """The factor s(x, z) by which φ_z multiplies y. It is also det Jφ_z."""
    return np.asarray((2 + z) / 4 + (2 - z) / 4 * np.cos(np.pi * np.clip(x, *STRIP)))


def stretch_slope(x: ArrayLike, z: float) -> NDArray[np.float64]:
    """∂s/∂x."""
    return np.asarray((z - 2) / 4 * np.pi * np.sin(np.pi * np.clip(x, *STRIP)))


def off_arc(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    """The signed distance from the nearer of the two round walls of the built-in Ω(2)."""
    return np.asarray(np.hypot(x - 1, np.abs(y) - 2) - 1)


def mapping(points: ArrayLike, z: float) -> NDArray[np.float64]:
    """φ_z at points whose last axis holds x, y and perhaps a third coordinate."""
    moved = np.array(points, dtype=float)
    moved[..., 1] *= stretch(moved[..., 0], z)
    return moved


def coefficients(mesh: Any, z: Any) -> tuple[Any, Any, Any, Any]:
    """a1, a2, a3, a4 in UFL: the entries of the inverse transpose of Jφ_z, row by row."""
    x, y = ufl.SpatialCoordinate(mesh)
    # A cell of a user's mesh may straddle an edge of the strip.
    angle = np.pi * ufl.min_value(ufl.max_value(x, STRIP[0]), STRIP[1])
    a4 = 1 / ((2 + z) / 4 + (2 - z) / 4 * ufl.cos(angle))
    return 1, np.pi * (2 - z) / 4 * ufl.sin(angle) * y * a4, 0, a4


def helmholtz_form(space: Any, z: Any, wavenumber: Any, cell_tags: Any) -> Any:
    """The weak form of −Δ − k² on Ω(z), pulled back to the reference mesh.

    The integral over the body is kept apart because it is free of z and so assembled once.
    """
    mesh, element = space.mesh, space.ufl_element()
    curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1
    # Exact for the mass matrix, with a margin for coefficients that are not polynomials.
    degree = 2 * element.degree + (4 if curved else 1)
    dx = ufl.Measure("dx", mesh, subdomain_data=cell_tags, metadata={"quadrature_degree": degree})
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a1, a2, a3, a4 = coefficients(mesh, z)

    def mapped_grad(w: Any) -> Any:
        return ufl.as_vector([a1 * w.dx(0) + a2 * w.dx(1), a3 * w.dx(0) + a4 * w.dx(1)])

    mass = wavenumber**2 * ufl.inner(u, v)
    plain = ufl.inner(ufl.grad(u), ufl.grad(v)) - mass
    mapped = (ufl.inner(mapped_grad(u), mapped_grad(v)) - mass) / a4
    return plain * dx(BODY) + mapped * dx(NECK)


def inlet_form(space: Any, facet_tags: Any) -> Any:
    """The load of a uniform wave at the inlet: a unit outward normal derivative there."""
    ds = ufl.Measure("ds", space.mesh, subdomain_data=facet_tags)
    return ufl.conj(ufl.TestFunction(space)) * ds(INLET)

"""Integrals of the mapped Helmholtz operator over single cells, in NumPy.

DOLFINx gives only their sums, and would have to compile more forms for each degree.
"""

from typing import Any

import numpy as np

from helmholtz_resonator import geometry
from helmholtz_resonator.fields import Array


class Cells:
    """Some cells of a mesh, with a Basix `element` and a quadrature rule on the reference cell.

    A field is an array with a row of the element's coefficients for each cell.
    """

    def __init__(self, mesh: Any, cells: Array, element: Any, points: Array, rule: Array) -> None:
        self.cells = cells
        shape = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        (self.x, xa, xb), (self.y, ya, yb) = (nodes[..., i] @ shape.swapaxes(1, 2) for i in (0, 1))
        self._jacobian = xa, xb, ya, yb
        self._determinant = xa * yb - xb * ya
        self._rule = rule
        self._stretch = geometry.stretch(self.x, 3) - 1
        self._shear = -self.y * geometry.stretch_slope(self.x, 3)
        self._values, self._da, self._db = element.tabulate(1, points)[..., 0]

    def stiffness(self, z: float) -> Array:
        """Each cell's matrix of the Laplacian on Ω(z)."""
        a, b = self._da[:, :, None], self._db[:, :, None]
        products = (
            a * a.swapaxes(1, 2),
            a * b.swapaxes(1, 2) + b * a.swapaxes(1, 2),
            b * b.swapaxes(1, 2),
        )
        table = np.vstack(products).reshape(3 * len(a), -1)
        weights = np.hstack([entry * self._rule for entry in self._metric(z)])
        return (weights @ table).reshape(len(weights), a.shape[1], a.shape[1])

    def mass_times(self, z: float, field: Array) -> Array:
        """Each cell's mass matrix on Ω(z), times the field."""
        area = np.abs(self._determinant) * (1 + (z - 2) * self._stretch)
        return (field @ self._values.T * area * self._rule) @ self._values

    def gradient_squared(self, z: float, field: Array) -> Array:
        """The terms of the quadrature of |∇u|² on Ω(z), one for each cell and point."""
        a, b = field @ self._da.T, field @ self._db.T
        aa, ab, bb = self._metric(z)
        return (aa * a * a + 2 * ab * a * b + bb * b * b) * self._rule

    def heights(self, side: Array) -> Array:
        """At each point, area over length along this vector of the reference cell."""
        xa, xb, ya, yb = self._jacobian
        length = np.hypot(xa * side[0] + xb * side[1], ya * side[0] + yb * side[1])
        return np.abs(self._determinant) / length

    def _metric(self, z: float) -> tuple[Array, Array, Array]:
        """|det J| (JᵀJ)⁻¹ for the map from the reference cell to Ω(z), which is linear in z."""
        xa, xb, ya, yb = self._jacobian
        stretch, shear = 1 + (z - 2) * self._stretch, (z - 2) * self._shear
        ya, yb = stretch * ya - shear * xa, stretch * yb - shear * xb
        area = np.abs(self._determinant) * stretch
        return (xb * xb + yb * yb) / area, -(xa * xb + ya * yb) / area, (xa * xa + ya * ya) / area

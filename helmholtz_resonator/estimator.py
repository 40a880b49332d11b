"""How far a mode's neck width is from that of the continuous problem, judged by the mode alone.

An error e in a mode u changes uᵀTu by about ‖∇e‖², and moving a wall by δ changes it by
∫ |∇u|² δ. Divided by the slope uᵀT′u, these are errors in z. No second search is needed, so no
eigenvalue has to be matched with one of another mesh.
"""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (it loads the MPI library that DOLFINx needs)

import basix
import dolfinx
import numpy as np

from helmholtz_resonator import geometry
from helmholtz_resonator.cells import Cells
from helmholtz_resonator.fields import Array
from helmholtz_resonator.model import Resonator
from mri.parallel import total

_SAFETY = 2.0
_TRIANGLE = basix.CellType.triangle


class Estimate(NamedTuple):
    """Distances in z: Newton's step to the discrete resonance, its error, and two causes of it."""

    step: float
    error: float
    elements: float
    walls: float


class Estimator:
    """Estimates from the residual in the space of one degree more. Collective, as is a call."""

    def __init__(self, resonator: Resonator) -> None:
        self._resonator = resonator
        mesh, degree = resonator.mesh, resonator.degree + 1
        # One more degree reveals nearly all the error of a smooth mode. A user's mesh may have
        # re-entrant corners, where the error falls as slowly as 1/p² and about 2/p of it shows.
        self._safety = _SAFETY if resonator.built_in else max(_SAFETY, (degree + 1) / 2)
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        element = space.ufl_element().basix_element
        self._raise = basix.compute_interpolation_operator(
            resonator.space.ufl_element().basix_element, element
        ).T
        count = mesh.topology.index_map(2).size_local
        self._dofs = space.dofmap.list[:count]
        # A cell lists its unknowns at vertices, then on edges, then inside.
        self._edges, self._inside = slice(3, 3 * degree), slice(3 * degree, None)
        self._load = dolfinx.la.vector(resonator.space.dofmap.index_map)
        self._sum = dolfinx.la.vector(space.dofmap.index_map)
        on_wall = dolfinx.fem.locate_dofs_topological(
            space, 1, resonator.facet_tags.find(geometry.WALL)
        )
        self._fixed = np.isin(self._dofs[:, self._edges], on_wall)
        self._share = ~self._fixed / self._summed(np.ones(self._fixed.shape))

        neck = geometry.in_strip(mesh.geometry.x[mesh.geometry.dofmaps[0][:count], 0])
        rule = basix.make_quadrature(_TRIANGLE, 2 * degree + (4 if resonator.curved else 0))
        self._body, self._neck = (
            Cells(mesh, np.flatnonzero(part), element, *rule) for part in (~neck, neck)
        )
        self._body_matrices = self._condensed(self._body, 2)

        self._arcs = []
        along, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree + 4)
        for side, ends in enumerate(basix.topology(_TRIANGLE)[1] if resonator.built_in else []):
            start, end = basix.geometry(_TRIANGLE)[ends]
            cells = np.flatnonzero(neck & self._fixed[:, side * (degree - 1)])
            arc = Cells(mesh, cells, element, start + along * (end - start), weights)
            self._arcs.append((arc, geometry.off_arc(arc.x, arc.y) / arc.heights(end - start)))

    def __call__(self, z: float, mode: Array) -> Estimate:
        """The estimate for a real mode of Ω(z) whose wavenumber is k, or near it."""
        resonator, neck, field = self._resonator, self._neck, self._field(mode)
        value, energy = self._residual(z, field)
        inwards = outwards = 0.0
        for arc, gap in self._arcs:
            changes = (arc.gradient_squared(z, field[arc.cells]) * gap).sum(axis=1)
            inwards += changes[changes > 0].sum()
            outwards -= changes[changes < 0].sum()
        u, k, dz = field[neck.cells], resonator.wavenumber, 1e-4 * z
        below, above = (
            neck.gradient_squared(t, u).sum() - k**2 * np.vdot(u, neck.mass_times(t, u))
            for t in (z - dz, z + dz)
        )
        parts = np.array([value, energy, inwards, outwards, (above - below) / (2 * dz)])
        value, energy, inwards, outwards, slope = total(resonator.comm, parts)
        # Walls that lie too far out offset the other errors, but nothing is staked on how far.
        error = max(energy + inwards, outwards)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = self._safety * np.array([error, energy, inwards + outwards]) / abs(slope)
            return Estimate(float(-value / slope), *errors.tolist())

    def mass_times(self, z: float, vector: Array) -> Array:
        """The mass matrix of Ω(z) times a real vector, with zeros on the walls. Collective."""
        space, result = self._resonator.space, self._load
        terms = self._mass(z, self._field(vector)) @ self._raise.T
        dofs = space.dofmap.list[: len(terms)]
        result.array[:] = np.bincount(dofs.ravel(), terms.ravel(), len(result.array))
        result.scatter_reverse(dolfinx.la.InsertMode.add)
        result.array[self._resonator.bcs[0].dof_indices()[0]] = 0
        return result.array[: len(vector)].copy()

    def _field(self, vector: Array) -> Array:
        """Each cell's coefficients at one degree more."""
        coefficients = self._resonator.problem.function(vector).x.array.real
        return coefficients[self._resonator.space.dofmap.list[: len(self._dofs)]] @ self._raise

    def _mass(self, z: float, field: Array) -> Array:
        terms = np.empty_like(field)
        for part in (self._body, self._neck):
            terms[part.cells] = part.mass_times(z, field[part.cells])
        return terms

    def _residual(self, z: float, field: Array) -> tuple[float, float]:
        """This rank's parts of uᵀTu and of ‖∇e‖².

        Each cell solves for e with its vertices held, and with its share of its edges' residuals
        once the unknowns inside the cells have been eliminated.
        """
        parts = [(self._body, self._body_matrices), (self._neck, self._condensed(self._neck, z))]
        mass, laplacian = self._mass(z, field), np.empty_like(field)
        for part, (stiffness, _, _) in parts:
            laplacian[part.cells] = _times(stiffness, field[part.cells])
        quotient = np.array([np.vdot(field, laplacian), np.vdot(field, mass)])
        value = quotient[0] - self._resonator.wavenumber**2 * quotient[1]
        # With the mode's own wavenumber, so that its distance from k does not count as error.
        residuals = laplacian - np.divide(*total(self._resonator.comm, quotient)) * mass
        energy, on_edges = 0.0, np.zeros(self._fixed.shape)
        for part, (stiffness, inverse, _) in parts:
            residual = residuals[part.cells]
            bubble = _times(inverse, residual[:, self._inside])
            coupling = stiffness[:, self._edges, self._inside]
            on_edges[part.cells] = residual[:, self._edges] - _times(coupling, bubble)
            energy += float(np.vdot(bubble, residual[:, self._inside]))
        shares = self._summed(on_edges) * self._share
        for part, (_, _, schur) in parts:
            load = shares[part.cells]
            energy += float(np.vdot(load, _times(schur, load)))
        return value, energy

    def _condensed(self, part: Cells, z: float) -> tuple[Array, Array, Array]:
        """The stiffness matrices, and the inverses of their inner blocks and Schur complements."""
        stiffness, edges, inside = part.stiffness(z), self._edges, self._inside
        inverse = np.linalg.inv(stiffness[:, inside, inside])
        coupling = stiffness[:, edges, inside]
        schur = stiffness[:, edges, edges] - coupling @ inverse @ coupling.swapaxes(1, 2)
        cell, row = np.nonzero(self._fixed[part.cells])
        schur[cell, row, :] = schur[cell, :, row] = 0
        schur[cell, row, row] = 1
        return stiffness, inverse, np.linalg.inv(schur)

    def _summed(self, on_edges: Array) -> Array:
        """Values on each cell's edges, plus those of the neighbour there. Collective."""
        dofs, vector = self._dofs[:, self._edges], self._sum
        vector.array[:] = np.bincount(dofs.ravel(), on_edges.ravel(), len(vector.array))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[dofs]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)

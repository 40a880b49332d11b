"""Finite-element functions as values at the nodes of VTK's Lagrange cells."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (it loads the MPI library that DOLFINx needs)

import basix.ufl
import dolfinx.plot
import numpy as np
import ufl

from mri.errors import InputError
from mri.parallel import Array, on_root, unlimited
from mri.paraview.vtk import write_grid


class Grid:
    """A mesh with enough nodes to hold the functions of some spaces on it. All is collective.

    Cells share their nodes unless a space is discontinuous, as Nédélec's is. Long arrays are
    whole on rank 0, and empty on the others.

    Parameters
    ----------
    spaces
        DOLFINx's function spaces. Each part of a mixed one counts as a field of its own, as does
        each component of a symmetric tensor.

    Attributes
    ----------
    points
        The nodes, with three coordinates.
    """

    def __init__(self, spaces: Sequence[Any]) -> None:
        self._mesh = mesh = spaces[0].mesh
        elements = [field.ufl_element() for space in spaces for field in _fields(space)]
        if any(element.is_quadrature for element in elements):
            raise InputError("a quadrature element has no values between its points to draw")
        lowest = mesh.ufl_domain().ufl_coordinate_element().degree
        if mesh.basix_cell() == basix.CellType.prism:  # DOLFINx lacks VTK's linear one.
            lowest = max(lowest, 2)
        # VTK takes a cell's nodes to be equispaced, which DOLFINx's are not from degree 3 on.
        self._element = basix.ufl.element(
            "Lagrange",
            mesh.basix_cell(),
            max(lowest, *(element.embedded_superdegree for element in elements)),
            lagrange_variant=basix.LagrangeVariant.equispaced,
            discontinuous=not all(element in ufl.H1 for element in elements),
        )
        self._spaces: dict[tuple[int, ...], Any] = {}
        nodes = self._space(()).dofmap
        self._nodes, self._numbers = nodes.list, nodes.index_map
        topology, kinds, points = dolfinx.plot.vtk_mesh(self._space(()))
        # Each cell is listed as its number of nodes, then the nodes.
        cells = topology.reshape(-1, 1 + self._element.dim)[:, 1:]
        self._cells = self._gathered(
            self._numbers.local_to_global(cells.ravel()).reshape(cells.shape)
        )
        self._kind = max(mesh.comm.allgather(int(kinds.max(initial=0))))
        self.points = self._gathered(points[: self._numbers.size_local])

    def values(self, function: Any) -> list[Array]:
        """Those of each field of a `Function` at the points. A vector has at least 3 components."""
        if _has_parts(function.ufl_element()):
            return [values for part in function.split() for values in self.values(part)]
        shape = function.ufl_shape
        nodal = dolfinx.fem.Function(self._space(shape), dtype=function.dtype)
        nodal.interpolate(function)
        nodal.x.scatter_forward()
        dofmap = nodal.function_space.dofmap
        values = np.zeros(
            (self._numbers.size_local + self._numbers.num_ghosts, dofmap.bs), nodal.dtype
        )
        values[self._nodes] = nodal.x.array.reshape(-1, dofmap.bs)[dofmap.list]
        values = values[: self._numbers.size_local]
        if len(shape) == 1 and shape[0] < 3:
            values = np.pad(values, [(0, 0), (0, 3 - shape[0])])
        return [self._gathered(values if shape else values[:, 0])]

    def write(
        self,
        path: Path,
        point_data: Mapping[str, Array],
        field_data: Mapping[str, Any],
        points: Array | None = None,
    ) -> None:
        """Write a .vtu file, and make its folder if need be.

        Parameters
        ----------
        path
            The file.
        point_data, field_data
            Real arrays by name: with a row for each point, and of any length.
        points
            In place of the grid's own, for a deformed mesh.
        """

        def save() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            nodes = self.points if points is None else points
            write_grid(path, nodes, self._cells, self._kind, point_data, field_data)

        on_root(self._mesh.comm, save)

    def _space(self, shape: tuple[int, ...]) -> Any:
        if shape not in self._spaces:
            element = basix.ufl.blocked_element(self._element, shape) if shape else self._element
            self._spaces[shape] = dolfinx.fem.functionspace(self._mesh, element)
        return self._spaces[shape]

    def _gathered(self, rows: Array) -> Array:
        parts = unlimited(self._mesh.comm).gather(rows)
        return np.concatenate(parts) if parts else rows[:0]


def _has_parts(element: Any) -> bool:
    return bool(element.is_mixed or (element.is_symmetric and element.sub_elements))


def _fields(space: Any) -> list[Any]:
    if not _has_parts(space.ufl_element()):
        return [space]
    return [field for i in range(space.num_sub_spaces) for field in _fields(space.sub(i))]

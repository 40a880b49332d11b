"""How the unknowns on one side of a periodic mesh follow from those on the other.

Facets are paired by their vertices. On each pair the traces of the two cells' basis functions are
compared at the same points, which gives signs and combinations whatever the orientations are.
Taken along the facet's own edges, Piola-mapped traces are those of the reference cell.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import dolfinx
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from mri.errors import InputError
from mri.parallel import Array, Comm, on_root, unlimited
from mri.problems.fem.periodic import Periodic
from mri.problems.fem.spaces import Spaces

_MATCH = 1e-4
"""Vertices agree to this share of a facet's size, as do those of a file in single precision."""
_ZERO = 1e-9
"""Coefficients are of order 1, so this is rounding error."""


class _Boundary(NamedTuple):
    """The exterior facets that a rank owns."""

    cells: Array
    facets: Array
    """The number of each in its cell."""
    nodes: Array
    """Those of the geometry at the vertices of each."""
    normals: Array


class Pairing(NamedTuple):
    """For each side of a mesh, the pairs that this rank has a facet of, and that facet's nodes."""

    mesh: Any
    sides: list[tuple[Array, Array]]

    def check(self, comm: Comm) -> None:
        """The sides may have moved apart, but must still be translates. Collective."""
        source, target = (
            _in_order(comm, (pairs, self.mesh.geometry.x[nodes]))[0] for pairs, nodes in self.sides
        )
        shifts, sizes = target - source, np.ptp(source, axis=1).max(axis=1)
        if np.any(
            np.abs(shifts - shifts[:1, :1]).max(axis=(1, 2))
            > 4 * _MATCH * sizes + 1e-12 * np.abs(shifts).max(initial=0)
        ):
            raise InputError("Periodic: the mesh has moved, so that its sides do not match")


def relation(spaces: Spaces, condition: Periodic, sign: int) -> tuple[Any, list[Pairing]]:
    """All of the matrix R for which u = phase · Ru on the side at x + sign · shift. Collective."""
    comm, size = spaces.layout.comm, spaces.layout.size
    entries, pairings = [], []
    for index, space in enumerate(spaces.all):
        boundary = _boundary(space.mesh)
        pairs = _pairs_of(comm, space.mesh.geometry.x, boundary, sign * condition.vector)
        nodes = [(own, np.take_along_axis(boundary.nodes[f], o, 1)) for own, f, o in pairs]
        pairings.append(Pairing(space.mesh, nodes))
        for leaf in _leaves(space):
            sides = [_traces(comm, space, leaf, boundary, *side) for side in pairs]
            (columns, sources), (rows, targets) = sides
            if rows.size:
                rows, columns = (spaces.numbers(index, side) for side in (rows, columns))
                entries.append(_entries(rows, columns, np.linalg.pinv(targets) @ sources))
    if not entries:
        raise InputError(
            f"Periodic: no unknowns on two opposite sides are the shift {condition.shift} apart; "
            "it must span the mesh, and the element must be continuous"
        )
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(size, size)), pairings


def _entries(rows: Array, columns: Array, blocks: Array) -> tuple[Array, Array, Array]:
    """Of each row once, although neighbouring facets share unknowns."""
    unique, first = np.unique(rows, return_index=True)
    facet, place = np.unravel_index(first, rows.shape)
    values = blocks[facet, place]
    values = np.where(np.abs(values - values.round()) < _ZERO, values.round(), values)
    row, column = np.nonzero(values)
    return unique[row], columns[facet[row], column], values[row, column]


def _boundary(mesh: Any) -> _Boundary:
    topology, dim = mesh.topology, mesh.topology.dim
    if topology.cell_name() in ("prism", "pyramid"):
        raise InputError("Periodic: the cells must be simplices, quadrilaterals or hexahedra")
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    exterior, owners = (
        dolfinx.mesh.exterior_facet_indices(topology),
        topology.connectivity(dim - 1, dim),
    )
    cells, corners = owners.array[owners.offsets[exterior]], _corners(mesh.basix_cell())
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, len(corners))
    facets = (of_cells[cells] == exterior[:, None]).argmax(axis=1)
    of_cells = mesh.geometry.dofmaps[0][cells, : corners.max() + 1]
    nodes = np.take_along_axis(of_cells, corners[facets], axis=1)
    vertices = mesh.geometry.x[nodes]
    normals = vertices.mean(axis=1) - mesh.geometry.x[of_cells].mean(axis=1)
    if dim > 1 and len(cells):
        along = np.linalg.qr((vertices[:, 1:dim] - vertices[:, :1]).mT)[0]
        normals -= (along @ along.mT @ normals[..., None])[..., 0]
    return _Boundary(cells, facets, nodes, normals)


def _corners(cell: Any) -> Array:
    """The vertices of each facet of a reference cell."""
    return np.array(basix.topology(cell)[-2])


def _pairs_of(
    comm: Comm, points: Array, boundary: _Boundary, shift: Array
) -> list[tuple[Array, Array, Array]]:
    """For each side, the pairs that this rank has a facet of, those facets, and their vertices."""
    parts = unlimited(comm).gather((points[boundary.nodes], boundary.normals))
    sides = on_root(comm, lambda: _pairs(shift, *map(np.concatenate, zip(*parts, strict=True))))
    first, own = sum(comm.allgather(len(boundary.cells))[: comm.rank]), []
    for facets, order in sides:
        mine = np.flatnonzero((facets >= first) & (facets < first + len(boundary.cells)))
        own.append((mine, facets[mine] - first, order[mine]))
    return own


def _pairs(shift: Array, vertices: Array, normals: Array) -> list[tuple[Array, Array]]:
    """The facets at x and those at x + shift, each with its vertices in matching order."""
    centers, depths = vertices.mean(axis=1), np.linalg.norm(normals, axis=1)
    sizes = np.maximum(np.linalg.norm(vertices - centers[:, None], axis=2).max(axis=1), depths)
    normals, tree = normals / depths[:, None], KDTree(centers)
    for step in (-shift, shift):
        # A facet is on a side if the shift puts it on a facet that faces the other way.
        _, near = tree.query(centers + step, range(1, 1 + min(8, len(centers))))
        gaps = (centers + step)[:, None] - centers[near]
        opposite = (
            (np.sum(normals[:, None] * normals[near], axis=2) < -0.9)
            & (np.abs(np.sum(gaps * normals[near], axis=2)) < 0.1 * depths[near])
            & (np.linalg.norm(gaps, axis=2) <= sizes[near])
        )
        sources = np.flatnonzero(opposite.any(axis=1))
        targets = near[sources, opposite[sources].argmax(axis=1)]
        moved = vertices[sources, :, None] + step
        distances = np.linalg.norm(moved - vertices[targets, None], axis=3)
        if (wrong := distances.min(axis=2).max(axis=1) > _MATCH * sizes[sources]).any():
            place = ", ".join(f"{x:.6g}" for x in centers[sources[wrong][0]])
            raise InputError(
                f"Periodic: the mesh's sides do not match: {wrong.sum()} of {len(sources)} facets "
                f"have no shifted copy, the first at ({place}). Check the shift, and mesh both "
                "sides alike, as with Gmsh's setPeriodic"
            )
    order = distances.argmin(axis=2)
    return [(sources, np.sort(order, axis=1)), (targets, order)]


def _leaves(space: Any) -> Iterator[Any]:
    """The subspaces that have none of their own."""
    if not space.num_sub_spaces:
        yield space
    for i in range(space.num_sub_spaces):
        yield from _leaves(space.sub(i))


def _traces(
    comm: Comm, space: Any, leaf: Any, boundary: _Boundary, pairs: Array, which: Array, order: Array
) -> tuple[Array, Array]:
    """For all pairs, one side's unknowns, and their basis functions' traces as columns."""
    element, topology = leaf.element.basix_element, space.mesh.topology
    kinds = basix.MapType.identity, basix.MapType.covariantPiola, basix.MapType.contravariantPiola
    closures = np.array(element.entity_closure_dofs[-2], dtype=int)
    if closures.size and element.map_type not in kinds:
        raise InputError("Periodic: the element must be of Lagrange, Nédélec or H(div) type")
    cells, facets, count = boundary.cells[which], boundary.facets[which], closures.shape[1]
    corners = np.take_along_axis(_corners(element.cell_type)[facets], order, axis=1)
    vertices, dim = basix.geometry(element.cell_type)[corners], topology.dim
    weights = np.random.default_rng(0).dirichlet(np.full(order.shape[1], 0.5), 4 * count + 4)
    topology.create_entity_permutations()
    part = None
    if len(cells) and count:
        values = element.tabulate(0, (weights @ vertices).reshape(-1, dim))[0]
        values = values.reshape(len(cells), len(weights), element.dim, -1).swapaxes(1, 2).copy()
        if leaf.element.needs_dof_transformations:
            info = topology.get_cell_permutation_info()[cells]
            leaf.element.T_apply(values.reshape(-1), info, values[0, 0].size)
        values = values[np.arange(len(cells))[:, None], closures[facets]]
        edges = vertices[:, 1:dim] - vertices[:, :1]
        if element.map_type == kinds[1]:
            values = values @ edges.mT[:, None]
        elif element.map_type == kinds[2]:
            normals = np.cross(*edges.swapaxes(0, 1)) if dim == 3 else edges[:, 0, ::-1] * [1, -1]
            values = values @ normals[:, None, :, None]
        local = np.take_along_axis(leaf.dofmap.list[cells], closures[facets], axis=1)
        nodes, component = np.divmod(local.ravel(), space.dofmap.index_map_bs)
        unknowns = space.dofmap.index_map.local_to_global(nodes) * space.dofmap.index_map_bs
        traces = values.reshape(len(cells), count, -1).mT
        part = pairs, (unknowns + component).reshape(local.shape), traces
    unknowns, traces = _in_order(comm, part) or (np.zeros(0), np.zeros(0))
    return unknowns, traces


def _in_order(comm: Comm, part: tuple[Array, ...] | None) -> list[Array]:
    """All ranks' arrays after the first, which has the number of each row's pair."""
    parts = [one for one in unlimited(comm).allgather(part) if one is not None]
    pairs, *arrays = map(np.concatenate, zip(*parts, strict=True)) if parts else [np.zeros(0)]
    return [array[np.argsort(pairs)] for array in arrays]

"""Triangulations of the reference domain, made by Gmsh on one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mri
from mri import signals

try:
    import gmsh
except OSError as error:
    raise OSError(
        f"Gmsh cannot be loaded ({error}); install its system libraries: apt-get install "
        "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1"
    ) from None

TRIANGLES = {2: 1, 9: 2, 21: 3}
"""Gmsh's element types for triangles that DOLFINx reads, with their orders."""


@dataclass(frozen=True)
class Triangulation:
    """A whole mesh as arrays. `cells` are in Gmsh's node order; edges are pairs of vertices."""

    points: NDArray[np.float64]
    cells: NDArray[np.int64]
    gmsh_type: int
    inlet: NDArray[np.int64]
    wall: NDArray[np.int64]


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """A fresh, silent Gmsh model. A session that the caller has open is left as it was."""
    ours = not gmsh.isInitialized()
    if ours:
        # A user's Gmsh settings must not change the mesh, nor Gmsh our signal handlers.
        with signals.kept():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    previous = gmsh.model.getCurrent()
    gmsh.model.add("helmholtz_resonator")
    try:
        yield gmsh.model
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)


def reference_domain(mesh_size: float, order: int = 1) -> Triangulation:
    """Mesh [−1/4, 5] × [−2, 2] less the unit disks at (1, ±2), with edges on x = 0 and x = 2."""
    with gmsh_model() as model:
        geo = model.geo

        def side(sign: int) -> tuple[list[int], list[int]]:
            corners = [(-0.25, 2), (0, 2), (1, 1), (2, 2), (5, 2), (1, 2)]
            a, b, c, d, e, center = (geo.addPoint(x, sign * y, 0, mesh_size) for x, y in corners)
            arcs = geo.addCircleArc(b, center, c), geo.addCircleArc(c, center, d)
            return [a, b, d, e], [geo.addLine(a, b), *arcs, geo.addLine(d, e)]

        (low, floor), (high, roof) = side(-1), side(1)
        inlet, mouth, throat, back = (geo.addLine(a, b) for a, b in zip(low, high, strict=True))
        loops = [
            [floor[0], mouth, -roof[0], -inlet],
            [floor[1], floor[2], throat, -roof[2], -roof[1], -mouth],
            [floor[3], back, -roof[3], -throat],
        ]
        front, neck, cavity = (geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops)
        geo.synchronize()
        model.addPhysicalGroup(2, [front, cavity], name="body")
        model.addPhysicalGroup(2, [neck], name="neck")
        model.addPhysicalGroup(1, [inlet], name="inlet")
        model.addPhysicalGroup(1, [*floor, *roof, back], name="wall")
        model.mesh.generate(2)
        if order > 1:
            model.mesh.setOrder(order)
        if order == 1 or not _tangled(model, neck):
            return extract(model)
    # The arcs touch x = 0 and x = 2. At a few coarse sizes one cuts through a sliver there.
    return reference_domain(0.95 * min(mesh_size, 2), order)


def _tangled(model: Any, surface: int) -> bool:
    """Whether a curved cell of the surface folds over itself."""
    (kind,) = model.mesh.getElementTypes(2, surface)
    # Not the vertices, since the Jacobian rightly vanishes at a cusp.
    points = [(i / 12, j / 12, 0) for i in range(12) for j in range(12) if 0 < i + j <= 12]
    jacobians = model.mesh.getJacobians(kind, np.ravel(points), surface)[0]
    signs = np.sign(np.linalg.det(jacobians.reshape(-1, len(points), 3, 3)[..., :2, :2]))
    return bool(np.any(signs != signs[:, :1]))


def extract(model: Any) -> Triangulation:
    """The triangles of a Gmsh model, and the edges of its groups "inlet" and "wall"."""
    if len(model.mesh.getElementTypes(3)):
        raise mri.InputError("the mesh is three-dimensional; the resonator needs triangles")
    types = [int(kind) for kind in model.mesh.getElementTypes(2)]
    if not types:
        raise mri.InputError(
            "the mesh has no triangles; Gmsh saves only elements in physical groups, so put the "
            "surfaces in one too"
        )
    if len(types) > 1 or types[0] not in TRIANGLES:
        names = ", ".join(model.mesh.getElementProperties(kind)[0] for kind in types)
        raise mri.InputError(f"the cells must be triangles of one order up to 3; found {names}")
    width = model.mesh.getElementProperties(types[0])[3]
    cells = model.mesh.getElementsByType(types[0])[1].reshape(-1, width)
    # Format 2.2 repeats a cell for each group that holds it.
    cells = cells[np.sort(np.unique(np.sort(cells[:, :3]), axis=0, return_index=True)[1])]

    # Node tags may have gaps, and some nodes (the centres of arcs) belong to no cell.
    used = np.unique(cells)
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags, used, sorter=order)]]
    if not np.isfinite(points).all():
        raise mri.InputError("a node's coordinates are not finite")
    if np.ptp(points[:, 2]) > 1e-9 * np.ptp(points[:, :2], axis=0).max():
        raise mri.InputError("the mesh must lie in the x-y plane")

    groups = _boundary_groups(model)
    for name, edges in groups.items():
        if not np.isin(edges, used).all():
            raise mri.InputError(f"the group {name!r} has edges that belong to no triangle")
    inlet, wall = (np.searchsorted(used, groups[name]) for name in ("inlet", "wall"))
    return Triangulation(points[:, :2].copy(), np.searchsorted(used, cells), types[0], inlet, wall)


def _boundary_groups(model: Any) -> dict[str, NDArray[np.uint64]]:
    edges: dict[str, list[NDArray[np.uint64]]] = {"inlet": [], "wall": []}
    found = []
    for dim, tag in model.getPhysicalGroups():
        name = model.getPhysicalName(dim, tag)
        label = repr(name) if name else f"unnamed {tag}"
        found.append(f"{label} ({['points', 'curves', 'surfaces', 'volumes'][dim]})")
        if dim == 1 and (key := name.strip().lower()) in edges:
            for entity in model.getEntitiesForPhysicalGroup(dim, tag):
                _, elements, nodes = model.mesh.getElements(dim, entity)
                for members, flat in zip(elements, nodes, strict=True):
                    edges[key].append(flat.reshape(len(members), -1)[:, :2])
    if missing := [repr(name) for name, parts in edges.items() if not parts]:
        raise mri.InputError(
            f"no physical group of curves named {' or '.join(missing)}; "
            f"groups found: {', '.join(found) or 'none'}"
        )
    return {name: np.unique(np.sort(np.vstack(parts)), axis=0) for name, parts in edges.items()}

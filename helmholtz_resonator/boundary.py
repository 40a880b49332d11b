"""Checks of a triangulation's boundary: whether it defines a resonator, and one that grows."""

import numpy as np
from numpy.typing import NDArray

import mri
from helmholtz_resonator.geometry import STRIP, in_strip
from helmholtz_resonator.meshing import Triangulation


def check(mesh: Triangulation) -> None:
    """Refuse a mesh on which the problem is not defined, or would have to be guessed."""
    corners = mesh.points[mesh.cells[:, :3]]
    flat = np.abs(_areas(mesh)) <= 1e-13 * np.ptp(corners, axis=1).max(axis=1) ** 2
    if flat.any():
        raise mri.InputError(f"the triangle at {_place(corners[flat][0])} has no area")
    if not in_strip(corners[..., 0]).any():
        raise mri.InputError("no cell lies in the neck, 0 < x < 2, so nothing depends on z")
    sides, rim = _sides(mesh), _rim(mesh)
    tagged = np.vstack([mesh.inlet, mesh.wall])
    # With all triangles anticlockwise, neighbours run along their common side in opposite senses.
    distinct, counts = np.unique(sides @ [len(mesh.points), 1], return_counts=True)
    folded = np.column_stack(np.divmod(distinct[counts > 1], len(mesh.points)))
    faults = {
        "lie between overlapping triangles": folded,
        "of inlet or wall are no side of a triangle": tagged[~_among(tagged, sides)],
        "are in both inlet and wall": mesh.inlet[_among(mesh.inlet, mesh.wall)],
        "of the boundary are in neither inlet (sound-hard) nor wall (sound-soft)": rim[
            ~_among(rim, tagged)
        ],
    }
    for fault, edges in faults.items():
        if len(edges):
            raise mri.InputError(
                f"{len(edges)} edges {fault}, the first at {_place(mesh.points[edges[0]])}"
            )


def grows(mesh: Triangulation) -> bool:
    """Whether Ω(z) grows with z behind sound-soft walls, so that eigenvalues cross one way."""

    def moves(edges: NDArray[np.int64]) -> NDArray[np.bool_]:
        x, y = np.moveaxis(mesh.points[edges], -1, 0)
        return in_strip(x) & (np.abs(y).max(axis=1) > 1e-12)

    rim = _rim(mesh)
    if moves(mesh.inlet).any() or moves(mesh.wall[~_among(mesh.wall, rim)]).any():
        return False
    x, y = np.moveaxis(mesh.points[rim[moves(rim)]], -1, 0)
    # A wall moves away from the x-axis: outwards, if it runs anticlockwise round that axis.
    return bool(np.all(np.diff(x) * y <= 1e-12))


def misfit(mesh: Triangulation) -> str | None:
    """A warning unless the domain spans the neck and is 2 wide in its middle, as z = 2 says."""
    x, y = np.moveaxis(mesh.points[_rim(mesh)], -1, 0)
    middle = np.mean(STRIP)
    crossing = (x[:, 0] <= middle) != (x[:, 1] <= middle)
    (x0, x1), (y0, y1) = x[crossing].T, y[crossing].T
    heights = y0 + (middle - x0) / (x1 - x0) * (y1 - y0)
    width = float(np.ptp(heights)) if len(heights) else 0.0
    spans = x.min() <= STRIP[0] + 1e-9 and x.max() >= STRIP[1] - 1e-9
    # A half domain, cut along the axis, has half the width. Straight edges cut corners.
    if spans and 1.6 < width * (1 + (np.abs(heights).min() < 1e-9)) < 2.5:
        return None
    return (
        f"the mesh does not span a neck of width 2 from x = 0 to 2: it reaches from x = "
        f"{x.min():.4g} to {x.max():.4g}, and is {width:.4g} wide at x = 1. If it is in other "
        "units, scale it, since z is otherwise not the neck's width"
    )


def longest_edge(mesh: Triangulation) -> float:
    """The length of the longest side of a triangle."""
    return float(np.linalg.norm(np.diff(mesh.points[_sides(mesh)], axis=1), axis=-1).max())


def _areas(mesh: Triangulation) -> NDArray[np.float64]:
    corners = mesh.points[mesh.cells[:, :3]]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2


def _sides(mesh: Triangulation) -> NDArray[np.int64]:
    """Every triangle's three sides, anticlockwise."""
    turned = np.where(_areas(mesh)[:, None] > 0, mesh.cells[:, :3], mesh.cells[:, 2::-1])
    return turned[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def _rim(mesh: Triangulation) -> NDArray[np.int64]:
    """The sides that belong to one triangle only, with the domain on their left."""
    sides = _sides(mesh)
    _, first, counts = np.unique(_keys(sides), return_index=True, return_counts=True)
    return sides[first[counts == 1]]


def _keys(edges: NDArray[np.int64]) -> NDArray[np.int64]:
    return edges.min(axis=1) << 32 | edges.max(axis=1)


def _among(edges: NDArray[np.int64], others: NDArray[np.int64]) -> NDArray[np.bool_]:
    return np.isin(_keys(edges), _keys(others))


def _place(points: NDArray[np.float64]) -> str:
    return "({:.4g}, {:.4g})".format(*points.mean(axis=0))

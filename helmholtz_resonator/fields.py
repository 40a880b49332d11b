"""Finite-element fields on a grid of pixels, so that a picture costs the same on any mesh."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from helmholtz_resonator import geometry
from helmholtz_resonator.model import Resonator
from mri.parallel import total

Array = NDArray[Any]


class Raster:
    """A grid of about `pixels` points over the reference domain. Collective."""

    def __init__(self, resonator: Resonator, pixels: int = 60_000) -> None:
        self._resonator = resonator
        mesh, space, whole = resonator.mesh, resonator.space, resonator.triangulation
        bounds = whole and (whole.points.min(axis=0), whole.points.max(axis=0))
        self._lower, self._upper = resonator.comm.bcast(bounds)
        extent = self._upper - self._lower
        self._counts = np.ceil(extent * np.sqrt(pixels / extent.prod())).clip(2, 4000).astype(int)
        self._step = extent / self._counts

        # Curved cells count as straight here, which moves a picture by less than their bulge.
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:, :3], :2]
        cells, spots, local = _locate((corners - self._lower) / self._step - 0.5)
        dofs = space.dofmap.list[cells]
        values = np.zeros(dofs.shape)
        if len(cells):
            values = space.element.basix_element.tabulate(0, local)[0, :, :, 0]
        flat, size = spots @ [1, self._counts[0]], self._counts.prod()
        rows = np.repeat(flat, dofs.shape[1])
        length = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        self._matrix = scipy.sparse.csr_array(
            (values.ravel(), (rows, dofs.ravel())), (size, length)
        )
        self._hits = total(resonator.comm, np.bincount(flat, minlength=size))

    def sample(self, vector: Array) -> Array:
        """A real field's values, one row for each y, and NaN outside the domain. Collective."""
        values = self._resonator.problem.function(vector).x.array.real
        sums = total(self._resonator.comm, self._matrix @ values)
        return (sums / np.where(self._hits, self._hits, np.nan)).reshape(self._counts[::-1])

    def centres(self) -> tuple[Array, Array]:
        """The x of each column and the y of each row."""
        x, y = (self._lower[i] + self._step[i] * (np.arange(self._counts[i]) + 0.5) for i in (0, 1))
        return x, y

    def symmetry(self, image: Array) -> str:
        """In y: "even", "odd" or "mixed"; or "none" if the domain is not symmetric."""
        inside = np.isfinite(image)
        centred = abs(self._lower[1] + self._upper[1]) < self._step[1]
        if not centred or (inside != inside[::-1]).sum() > 0.02 * inside.sum():
            return "none"
        values = np.nan_to_num(image)
        even, odd = np.sum((values + values[::-1]) ** 2), np.sum((values - values[::-1]) ** 2)
        return "even" if even > 9 * odd else "odd" if odd > 9 * even else "mixed"

    def outline(self, z: float) -> Array:
        """The edges of the boundary of Ω(z), each a pair of points. Rank 0 only."""
        whole = self._resonator.triangulation
        assert whole is not None
        return geometry.mapping(whole.points[np.vstack([whole.inlet, whole.wall])], z)

    def deformed(self, image: Array, z: float) -> tuple[Array, tuple[float, float, float, float]]:
        """The image moved to Ω(z), and its left, right, bottom and top. Rank 0 only."""
        x, y = self.centres()
        heights = self.outline(z)[..., 1]
        bottom, top = heights.min(), heights.max()
        target = bottom + (top - bottom) * (np.arange(len(y)) + 0.5) / len(y)
        columns = [
            np.interp(target / factor, y, column, np.nan, np.nan)
            for factor, column in zip(geometry.stretch(x, z), image.T, strict=True)
        ]
        return np.transpose(columns), (self._lower[0], self._upper[0], bottom, top)


def real_mode(vector: Array, comm: Any) -> Array:
    """An eigenvector of a real matrix, turned so that its largest entry is positive. Collective."""
    local = vector[np.abs(vector).argmax()] if len(vector) else 0
    peak = max(comm.allgather(local), key=abs)
    return (vector * (abs(peak) / peak)).real


def _locate(corners: Array) -> tuple[Array, Array, Array]:
    """Each whole-numbered point in a triangle: the triangle, the point and its local position."""
    first = np.ceil(corners.min(axis=1)).astype(int)
    spans = np.floor(corners.max(axis=1)).astype(int) - first + 1
    counts = spans.prod(axis=1)
    cells = np.repeat(np.arange(len(corners)), counts)
    within = np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
    spots = first[cells] + np.column_stack(np.divmod(within, spans[cells, 1]))
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = np.einsum("pi,pij->pj", spots - corners[cells, 0], inverse[cells])
    inside = (local.min(axis=1) > -1e-9) & (local.sum(axis=1) < 1 + 1e-9)
    return cells[inside], spots[inside], local[inside]

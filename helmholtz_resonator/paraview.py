"""The modes as VTK files, each on its own deformed mesh.

DOLFINx's VTK writer produces text, which takes longer than the search; its XDMF writer needs the
degree of the field to be that of the cells.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (it loads the MPI library that DOLFINx needs)

import basix.ufl
import dolfinx.plot
import numpy as np
from numpy.typing import NDArray

from helmholtz_resonator import geometry
from helmholtz_resonator.model import Resonator
from mri.parallel import on_root, unlimited

Array = NDArray[Any]

_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "|u1": "UInt8"}


def write(folder: Path, resonator: Resonator, widths: Array, modes: Sequence[Array]) -> None:
    """Write `modes.pvd`, whose time steps are the modes, and `modes/*.vtu`. Collective."""
    comm = resonator.comm
    # VTK takes a cell's nodes to be equispaced, which DOLFINx's are not from degree 3 on.
    element = basix.ufl.element(
        "Lagrange",
        "triangle",
        resonator.space.ufl_element().degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
    )
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(resonator.mesh, element))
    pieces = unlimited(comm).gather(dolfinx.plot.vtk_mesh(field.function_space))
    if comm.rank == 0:
        starts = np.cumsum([0, *(len(points) for _, _, points in pieces)])
        # Each cell is listed as its number of nodes, then the nodes.
        width = 1 + resonator.space.element.space_dimension
        cells = np.vstack(
            [p[0].reshape(-1, width)[:, 1:] + starts[i] for i, p in enumerate(pieces)]
        )
        kinds, nodes = (np.concatenate([piece[i] for piece in pieces]) for i in (1, 2))

    def save(name: str, z: float, parts: list[Array]) -> None:
        (folder / name).parent.mkdir(exist_ok=True)
        _grid(folder / name, geometry.mapping(nodes, z), cells, kinds, np.concatenate(parts), z)

    names = [f"modes/mode_{number:03d}.vtu" for number in range(1, len(modes) + 1)]
    for name, z, mode in zip(names, widths, modes, strict=True):
        field.interpolate(resonator.problem.function(mode))
        field.x.scatter_forward()
        parts = unlimited(comm).gather(field.x.array.real)
        on_root(comm, partial(save, name, z, parts))
    steps = "".join(f'<DataSet timestep="{i}" file="{name}"/>\n' for i, name in enumerate(names, 1))
    index = f'<VTKFile type="Collection" version="1.0"><Collection>\n{steps}</Collection></VTKFile>'
    on_root(comm, lambda: (folder / "modes.pvd").write_text(index + "\n"))


def _grid(path: Path, points: Array, cells: Array, kinds: Array, values: Array, z: float) -> None:
    """One unstructured grid in VTK's XML format, with the arrays appended as raw bytes."""
    blocks: list[bytes] = []

    def array(name: str, data: Any, dtype: str, attributes: str = "") -> str:
        offset, raw = sum(map(len, blocks)), np.asarray(data, dtype).tobytes()
        blocks.extend([len(raw).to_bytes(8, "little"), raw])
        return (
            f'<DataArray Name="{name}" type="{_TYPES[dtype]}" {attributes} format="appended" '
            f'offset="{offset}"/>'
        )

    index = "<i4" if cells.size < 2**31 else "<i8"
    lines = [
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        "<UnstructuredGrid><FieldData>",
        array("neck_width", [z], "<f8", 'NumberOfTuples="1"'),
        f'</FieldData><Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><Points>',
        array("points", points, "<f4", 'NumberOfComponents="3"'),
        "</Points><Cells>",
        array("connectivity", cells, index),
        array("offsets", cells.shape[1] * np.arange(1, len(cells) + 1), index),
        array("types", kinds, "|u1"),
        '</Cells><PointData Scalars="pressure">',
        array("pressure", values, "<f8"),
        '</PointData></Piece></UnstructuredGrid><AppendedData encoding="raw">_',
    ]
    with path.open("wb") as file:
        file.writelines(["\n".join(lines).encode(), *blocks, b"\n</AppendedData></VTKFile>\n"])

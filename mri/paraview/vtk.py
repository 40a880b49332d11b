"""VTK's XML formats.

DOLFINx's VTK writer produces text, which takes longer than the search; its XDMF writer needs the
degree of the field to be that of the cells; and its VTX writer needs ADIOS2.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from mri.parallel import Array

_TYPES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "|u1": "UInt8"}
_LAGRANGE_HEXAHEDRON = 72
_ROLES = {1: "Scalars", 3: "Vectors"}
"""What ParaView first shows of point data, by its number of components."""


def write_grid(
    path: Path,
    points: Array,
    cells: Array,
    kind: int,
    point_data: Mapping[str, Array],
    field_data: Mapping[str, Any],
) -> None:
    """A .vtu file with cells of one of VTK's kinds. The arrays are appended as raw bytes."""
    arrays: list[tuple[Element, Array]] = []

    def add(parent: Element, name: str, data: Any, dtype: str = "<f8") -> None:
        array = np.ascontiguousarray(data, dtype)
        entry = SubElement(parent, "DataArray", Name=name, type=_TYPES[dtype], format="appended")
        entry.set("NumberOfTuples", str(len(array)))
        if array.ndim > 1:
            entry.set("NumberOfComponents", str(array.shape[1]))
        arrays.append((entry, array))

    # Version 2.1 changed the order of a curved hexahedron's nodes, but meshio reads only 1.0.
    version = "2.2" if kind == _LAGRANGE_HEXAHEDRON else "1.0"
    root = Element("VTKFile", type="UnstructuredGrid", version=version)
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    grid = SubElement(root, "UnstructuredGrid")
    facts = SubElement(grid, "FieldData")
    for name, values in field_data.items():
        add(facts, name, values)
    piece = SubElement(
        grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(len(cells))
    )
    add(SubElement(piece, "Points"), "points", points)
    topology, index = SubElement(piece, "Cells"), "<i4" if cells.size < 2**31 else "<i8"
    add(topology, "connectivity", cells.ravel(), index)
    add(topology, "offsets", cells.shape[1] * np.arange(1, len(cells) + 1), index)
    add(topology, "types", np.full(len(cells), kind), "|u1")
    fields = SubElement(piece, "PointData")
    for name, values in point_data.items():
        add(fields, name, values)
        if role := _ROLES.get(values[0].size):
            fields.attrib.setdefault(role, name)

    # meshio confuses the offsets of some files, unless the last array is stored first.
    arrays.reverse()
    offset = 0
    for entry, array in arrays:
        entry.set("offset", str(offset))
        offset += 8 + array.nbytes
    indent(root)
    with path.open("wb") as file:
        file.write(tostring(root).removesuffix(b"</VTKFile>"))
        file.write(b'<AppendedData encoding="raw">_')
        for _, array in arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            file.write(array.data)
        file.write(b"\n</AppendedData></VTKFile>\n")


def write_series(path: Path, steps: Sequence[Sequence[str]]) -> None:
    """Write a .pvd file. Call it on one rank.

    Parameters
    ----------
    path
        The file.
    steps
        For time steps 1, 2, …, the .vtu files to show together, relative to its folder.
    """
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for step, files in enumerate(steps, 1):
        for part, file in enumerate(files):
            SubElement(collection, "DataSet", timestep=str(step), part=str(part), file=file)
    indent(root)
    path.write_bytes(tostring(root) + b"\n")

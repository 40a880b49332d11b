"""The modes as VTK files, each on its own deformed mesh."""

from collections.abc import Sequence
from pathlib import Path

from helmholtz_resonator import geometry
from helmholtz_resonator.fields import Array
from helmholtz_resonator.model import Resonator
from mri.parallel import on_root
from mri.paraview import Grid, write_series


def write(folder: Path, resonator: Resonator, widths: Array, modes: Sequence[Array]) -> None:
    """Write `modes.pvd`, whose time steps are the modes, and `modes/*.vtu`. Collective."""
    grid = Grid([resonator.space])
    names = [f"modes/mode_{number:03d}.vtu" for number in range(1, len(modes) + 1)]
    for name, z, mode in zip(names, widths, modes, strict=True):
        (pressure,) = grid.values(resonator.problem.function(mode))
        points = geometry.mapping(grid.points, z)
        grid.write(folder / name, {"pressure": pressure.real}, {"neck_width": [z]}, points)
    on_root(resonator.comm, lambda: write_series(folder / "modes.pvd", [[name] for name in names]))

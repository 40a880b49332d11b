"""Files for ParaView, as `Form.write` makes them. Importing this needs DOLFINx."""

from mri.paraview.grid import Grid
from mri.paraview.vtk import write_series

__all__ = ["Grid", "write_series"]

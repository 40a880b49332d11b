"""The paper's configuration, importable without DOLFINx."""

WAVENUMBER = 10.0
RANGE = (1.0, 3.0)
DEGREE = 2
MESH_SIZE = 0.0405
"""With quadratic elements this comes within 2 % of the paper's 52,344 unknowns."""

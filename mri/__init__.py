"""Every eigenvalue of a nonlinear eigenproblem T(λ)w = 0 in a region of the complex plane."""

from mri._version import __version__
from mri.errors import IncompleteWarning, InputError, Interrupted, SolverError
from mri.problems.jit import compile_form
from mri.regions import Disk, Ellipse, HalfPlane, Interval, Polygon, Rectangle, Region

__all__ = [
    "Disk",
    "Ellipse",
    "HalfPlane",
    "IncompleteWarning",
    "InputError",
    "Interrupted",
    "Interval",
    "Polygon",
    "Rectangle",
    "Region",
    "SolverError",
    "__version__",
    "compile_form",
]

"""Every eigenvalue of a nonlinear eigenproblem T(λ)w = 0 in a region of the complex plane."""

from mri._version import __version__
from mri.analysis.response.api import response
from mri.analysis.sensitivity import sensitivity
from mri.analysis.tracking.curves import Curves, load
from mri.analysis.tracking.track import track
from mri.analysis.verify import verify
from mri.errors import IncompleteWarning, InputError, Interrupted, SolverError
from mri.greedy import greedy, interpolate
from mri.interpolant import Interpolant
from mri.nearest import Nearest, Rightmost
from mri.problems.callback import Solver
from mri.problems.fem.form import Form
from mri.problems.fem.jit import compile_form
from mri.problems.fem.periodic import Periodic
from mri.problems.lowrank import LowRank
from mri.problems.split import Polynomial, Split
from mri.regions import Disk, Ellipse, HalfPlane, Interval, Polygon, Rectangle, Region
from mri.result import Result
from mri.search.solve import solve

__all__ = [
    "Curves",
    "Disk",
    "Ellipse",
    "Form",
    "HalfPlane",
    "IncompleteWarning",
    "InputError",
    "Interpolant",
    "Interrupted",
    "Interval",
    "LowRank",
    "Nearest",
    "Periodic",
    "Polygon",
    "Polynomial",
    "Rectangle",
    "Region",
    "Result",
    "Rightmost",
    "Solver",
    "SolverError",
    "Split",
    "__version__",
    "compile_form",
    "greedy",
    "interpolate",
    "load",
    "response",
    "sensitivity",
    "solve",
    "track",
    "verify",
]

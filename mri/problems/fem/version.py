"""The oldest DOLFINx whose interface we can use."""

import re

from mri.errors import InputError

_OLDEST = (0, 11)


def require_dolfinx() -> None:
    from mpi4py import MPI  # noqa: F401  (it loads the MPI library that DOLFINx needs)

    import dolfinx

    if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < _OLDEST:
        raise InputError(
            f"mri needs DOLFINx {_OLDEST[0]}.{_OLDEST[1]}, but this is {dolfinx.__version__}: "
            "upgrade it, or assemble the matrices yourself and pass them to mri.Split"
        )

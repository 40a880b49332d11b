"""What can be said of the inputs before any long work, and without DOLFINx."""

import math
from numbers import Integral, Real
from typing import Any

import mri
from mri.command import job_memory

MAX_DEGREE = 8
_AREA = 21 - math.pi
_BYTES_PER_UNKNOWN = 4000  # Below the measured peak of a search: only hopeless runs are refused.
_AMPLE_BYTES_PER_UNKNOWN = 30_000  # Three times the measured peak of a refinement.
_DISPERSION = 1e-3  # The relative error in k above which a mesh counts as too coarse.
_MOST_WAVENUMBERS = 10_000


def check_parameters(wavenumber: float, mesh_size: float, degree: int) -> None:
    """Refuse values that define no resonator."""
    for name, value in [("wavenumber", wavenumber), ("mesh size", mesh_size)]:
        if not (isinstance(value, Real) and 1e-100 < float(value) < 1e100):
            raise mri.InputError(f"the {name} must lie between 1e-100 and 1e100: {value!r}")
    if not (isinstance(degree, Integral) and 1 <= degree <= MAX_DEGREE):
        raise mri.InputError(f"the degree must be a whole number up to {MAX_DEGREE}: {degree!r}")


def check_accuracy(accuracy: float, widest: float) -> None:
    """Refuse an accuracy that no run could reach."""
    if accuracy < (spacing := math.ulp(widest)):
        raise mri.InputError(
            f"--accuracy {accuracy:g}: floats near {widest:g} are {spacing:.1e} apart"
        )


def neck_widths(start: float, end: float) -> mri.Interval:
    """The interval to search."""
    if min(start, end) <= 0:
        raise mri.InputError(f"--range {start:g} {end:g}: the neck width must be positive")
    if start >= end:
        raise mri.InputError(f"--range {start:g} {end:g}: the first end must be below the second")
    return mri.Interval(start, end)


def wavenumbers(first: float, last: float, number: float) -> list[float]:
    """The values of a sweep."""
    if number != round(number) or not 2 <= number <= _MOST_WAVENUMBERS or first == last:
        raise mri.InputError(
            f"--wavenumbers {first:g} {last:g} {number:g}: A and B must differ, and N must be a "
            f"whole number from 2 to {_MOST_WAVENUMBERS:,}"
        )
    return [first + (last - first) * i / (number - 1) for i in range(round(number))]


def cell_count(mesh_size: float) -> float:
    """About how many cells the built-in mesh has."""
    return _AREA / (math.sqrt(3) / 4 * mesh_size**2)


def safe_unknowns(comm: Any) -> float:
    """How many unknowns refinement may choose without risk of running out of memory. Collective."""
    return job_memory(comm) / _AMPLE_BYTES_PER_UNKNOWN


def check_memory(cells: float, degree: int, comm: Any) -> None:
    """Refuse a discretisation that cannot fit in the memory of the job's nodes. Collective."""
    unknowns = cells * degree**2 / 2
    needed = unknowns * _BYTES_PER_UNKNOWN
    present = job_memory(comm)
    if needed > present:
        raise mri.InputError(
            f"this mesh size and degree give about {unknowns:.2g} unknowns, which need at least "
            f"{needed / 2**30:.3g} GiB of memory, but there are {present / 2**30:.3g} GiB: use a "
            "coarser mesh or more nodes"
        )


def dispersion(kh: float, degree: int) -> float:
    """The relative change in k that a uniform mesh makes."""
    constant = (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (4 * degree + 2)
    return constant * kh ** (2 * degree)


def largest_cell(wavenumber: float, degree: int, widest: float) -> float:
    """The largest mesh size that resolves the waves, when stretched to the widest neck."""
    kh = (_DISPERSION / dispersion(1, degree)) ** (0.5 / degree)
    return kh / (wavenumber * max(1, widest / 2))


def coarseness(wavenumber: float, mesh_size: float, degree: int, widest: float) -> str | None:
    """A warning if cells of this size, stretched to the widest neck, cannot resolve the waves."""
    largest = largest_cell(wavenumber, degree, widest)
    if mesh_size <= largest:
        return None
    return (
        f"the mesh is too coarse for wavenumber {wavenumber:g}, so even the number of resonances "
        f"may differ from the true one: use cells below {0.95 * largest:.2g} rather than "
        f"{mesh_size:.2g}, or a higher --degree"
    )

"""`mri.track` against SLEPc at each value, and against separate searches.

Run as `python -m benchmarks.sweep [CASE ...]`. It prints a line of JSON for each case, with the
process time of each side. The two sides must agree on every eigenvalue.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import mri
from benchmarks import slepc
from benchmarks.cases import SWEEPS
from benchmarks.forms import fixed
from tests.gallery import mismatch


class Sweep(NamedTuple):
    family: Callable[[Any], Any]
    region: mri.Region
    parameters: Any


def membrane(values: int) -> Sweep:
    """The ratio of its sides is a `Constant` in a `Form` of 19,881 unknowns."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 70, 70)
    space = fem.functionspace(square, ("Lagrange", 2))
    u, v = TrialFunction(space), TestFunction(space)
    z, ratio = (fem.Constant(square, default_scalar_type(1)) for _ in range(2))
    stiffness = ratio * inner(u.dx(0), v.dx(0)) + inner(u.dx(1), v.dx(1)) / ratio
    problem = mri.Form((stiffness - z * inner(u, v)) * dx, z, fixed(space))

    def family(value: float) -> mri.Form:
        ratio.value = value
        return problem

    return Sweep(family, mri.Interval(0, 210), np.linspace(0.7, 1.42, values))


def bloch(values: int) -> Sweep:
    """A square lattice of dielectric rods with 6,561 unknowns, from Γ through X and M to Γ."""
    cell = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40, mesh.CellType.quadrilateral)
    space = fem.functionspace(cell, ("Lagrange", 2))
    rod = fem.Function(fem.functionspace(cell, ("DG", 0)))
    rod.interpolate(lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.2)
    u, v = TrialFunction(space), TestFunction(space)
    f = fem.Constant(cell, default_scalar_type(1))
    a = (inner(grad(u), grad(v)) - (2 * np.pi * f) ** 2 * (1 + 7.9 * rod) * inner(u, v)) * dx
    phases = [fem.Constant(cell, 1 + 0j) for _ in "xy"]
    sides = [mri.Periodic((1, 0), phases[0]), mri.Periodic((0, 1), phases[1])]
    problem = mri.Form(a, f, periodic=sides)

    def family(wavevector: Any) -> mri.Form:
        for phase, k in zip(phases, wavevector, strict=True):
            phase.value = np.exp(1j * k)
        return problem

    corners = np.pi * np.array([[0, 1, 1, 0], [0, 0, 1, 0]])
    path = [np.interp(np.linspace(0, 3, values), range(4), row) for row in corners]
    return Sweep(family, mri.Interval(0.01, 0.9), np.transpose(path))


def campbell(values: int) -> Sweep:
    """A solid shaft of 6,000 unknowns, clamped at one end, in the frame that spins with it."""
    shaft = mesh.create_box(MPI.COMM_WORLD, [[0, -0.5, -0.4], [8, 0.5, 0.4]], [40, 2, 2])
    space = fem.functionspace(shaft, ("Lagrange", 2, (3,)))
    u, v = TrialFunction(space), TestFunction(space)
    strain, axis = ufl.sym(grad(u)), ufl.as_vector([1, 0, 0])
    turned = ufl.cross(axis, u)
    elastic = inner(2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(3), ufl.sym(grad(v)))
    integrands = elastic, inner(turned, v), inner(ufl.cross(axis, turned), v), inner(u, v)
    free = np.flatnonzero(np.repeat(space.tabulate_dof_coordinates()[:, 0] > 1e-9, 3))
    stiffness, coriolis, centrifugal, mass = (
        sp.csr_array(fem.assemble_matrix(fem.form(a * dx)).to_scipy().tocsr()[free][:, free])
        for a in integrands
    )

    def family(speed: float) -> mri.Polynomial:
        return mri.Polynomial([stiffness + speed**2 * centrifugal, 2j * speed * coriolis, -mass])

    return Sweep(family, mri.Interval(0.002, 0.6), np.linspace(0, 0.015, values))


def separately(sweep: Sweep, curves: mri.Curves) -> tuple[float, list[Any]]:
    """The time and the eigenvalues of a search at each given value."""
    start = time.process_time()
    results = [mri.solve(sweep.family(p), sweep.region) for p in sweep.parameters]
    return time.process_time() - start, [result.eigenvalues for result in results]


def by_slepc(sweep: Sweep, curves: mri.Curves) -> tuple[float, list[Any]]:
    """The like for a symmetric pencil. SLEPc is told each count, and its assembly is not timed."""
    seconds, found, middle = 0.0, [], sum(sweep.region.bounds()).real / 2
    for p, count in zip(sweep.parameters, map(len, _given(sweep, curves)), strict=True):
        problem = sweep.family(p)
        free = np.flatnonzero(problem.layout.free)
        stiffness, shifted = (problem.rows(z)[free][:, free] for z in (0.0, -middle))
        mass = sp.csr_array(
            ((shifted.data - stiffness.data) / middle, shifted.indices, shifted.indptr)
        )
        a, b = slepc.symmetric(stiffness), slepc.symmetric(mass)
        vector = a.createVecRight()
        vector.array[:] = np.random.default_rng(0).standard_normal(len(free))
        settings = slepc.Settings("symmetric", middle, count, 2 * count + 8, 1e-8, "nd")
        start = time.process_time()
        values = np.real(slepc.krylov_schur(a, b, settings, vector)[0])
        seconds += time.process_time() - start
        found.append(np.sort(values[sweep.region.contains(values)]))
    return seconds, found


def _given(sweep: Sweep, curves: mri.Curves) -> list[Any]:
    """The eigenvalues at the given values, without those that were inserted."""
    pairs = zip(curves.parameters, curves.results, strict=True)
    found = {np.asarray(p).tobytes(): result.eigenvalues for p, result in pairs}
    return [found[np.asarray(p).tobytes()] for p in sweep.parameters]


def measure(name: str) -> dict[str, Any]:
    case = SWEEPS[name]
    sweep = {"membrane": membrane, "bloch": bloch, "campbell": campbell}[case.model](case.values)
    mri.solve(sweep.family(sweep.parameters[1]), sweep.region)  # Neither side pays for imports.
    start = time.process_time()
    curves = mri.track(*sweep)
    seconds = time.process_time() - start
    theirs, found = (by_slepc if case.rival == "SLEPc" else separately)(sweep, curves)
    for p, ours, other in zip(sweep.parameters, _given(sweep, curves), found, strict=True):
        if fault := mismatch(other, ours, 1e-6 * np.abs(ours)):
            raise SystemExit(f"{name}: the sides disagree at {p}: {fault}")
    return {
        "seconds": seconds,
        "rival_seconds": theirs,
        "unknowns": curves.results[0].unknowns,
        "inserted": len(curves.results) - case.values,
        "factorizations": sum(result.factorizations for result in curves.results),
        "solves": sum(result.solves for result in curves.results),
        "summary": curves.summary,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(SWEEPS)}; the default is all")
    names = parser.parse_args().cases or list(SWEEPS)
    if unknown := set(names) - SWEEPS.keys():
        parser.error(f"there is no case {min(unknown)}")
    for name in names:
        print(json.dumps({"case": name, **measure(name)}), flush=True)


if __name__ == "__main__":
    main()

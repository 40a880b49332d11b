"""Everyday FEniCSx models, each with the quickest settings that a small search found for SLEPc."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, jump, sym

import mri
from benchmarks.forms import Model, fixed, prepare
from benchmarks.runs import Run
from benchmarks.slepc import AMF, METIS, Settings

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
"""Steel, in SI units."""


def elasticity() -> Model:
    """The angular frequencies of a steel block that is clamped at one end."""
    space, stiffness, mass = solid((0.6, 0.17, 0.08), (24, 7, 4))
    bcs = fixed(space, lambda x: np.isclose(x[0], 0))
    tuned = Settings("symmetric", 1.8e9, 18, 44, 1e-8, METIS)
    return Model({0: stiffness, 2: -mass}, bcs, mri.Interval(0, 60000), tuned)


def buckling() -> Model:
    """The load factors of a clamped Mindlin panel in compression and shear. G is indefinite."""
    panel = _rectangle((0, 0), (1.5, 0.8), (48, 26))
    space = fem.functionspace(panel, ("Lagrange", 2, (3,)))
    (w, *theta), (v, *eta) = ufl.TrialFunction(space), ufl.TestFunction(space)
    theta, eta, thickness = ufl.as_vector(theta), ufl.as_vector(eta), 0.02
    rigidity = YOUNG * thickness**3 / (12 * (1 - POISSON**2))
    bending = (1 - POISSON) * inner(sym(grad(theta)), sym(grad(eta)))
    bending += POISSON * inner(div(theta), div(eta))
    shear = 5 / 6 * YOUNG / (2 + 2 * POISSON) * thickness * inner(grad(w) - theta, grad(v) - eta)
    forces = 1e6 * ufl.as_matrix([[-1, 0.6], [0.6, 0]])
    terms = {0: (rigidity * bending + shear) * dx, 1: inner(forces * grad(w), grad(v)) * dx}
    tuned = Settings("symmetric", 50, 18, 50, 1e-8, METIS)
    return Model(terms, fixed(space), mri.Interval(0, 80), tuned)


def plate() -> Model:
    """The squared frequencies of a simply supported Kirchhoff plate, by interior penalties."""
    sheet = _rectangle((0, 0), (1.4, 0.9), (80, 52))
    space = fem.functionspace(sheet, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    n, h = ufl.FacetNormal(sheet), ufl.CellDiameter(sheet)
    stiffness = (
        inner(grad(grad(u)), grad(grad(v))) * dx
        - inner(avg(dot(grad(grad(u)) * n, n)), jump(grad(v), n)) * dS
        - inner(jump(grad(u), n), avg(dot(grad(grad(v)) * n, n))) * dS
        + 8 / avg(h) * inner(jump(grad(u), n), jump(grad(v), n)) * dS
    )
    tuned = Settings("ghep", 3e4, 20, 36, 1e-8, AMF)
    return Model({0: stiffness, 1: -inner(u, v) * dx}, fixed(space), mri.Interval(0, 6e4), tuned)


def maxwell() -> Model:
    """The wavenumbers of a metal box with a dielectric slab on its floor."""
    box = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (1.0, 0.83, 0.6)], (17, 14, 10))
    space = fem.functionspace(box, ("N1curl", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    permittivity = _material(box, lambda x: x[2] < 0.18, 2.2)
    terms = {0: inner(curl(u), curl(v)) * dx, 2: -permittivity * inner(u, v) * dx}
    tuned = Settings("ghep", 45, 15, 45, 1e-8, METIS)
    return Model(terms, fixed(space), mri.Interval(3, 9), tuned)


def waveguide() -> Model:
    """The squared propagation constants of a shielded dielectric rod. Both forms are indefinite."""
    section = _rectangle((0, 0), (1, 0.6), (50, 30))
    cell = section.basix_cell()
    space = fem.functionspace(
        section, mixed_element([element("N1curl", cell, 2), element("Lagrange", cell, 2)])
    )
    (et, ez), (vt, vz) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    k2 = 11.0**2 * _material(section, lambda x: (abs(x[0] - 0.46) < 0.2) & (x[1] < 0.3), 4.0)
    terms = {
        0: (inner(curl(et), curl(vt)) - k2 * inner(et, vt)) * dx,
        1: (inner(et + grad(ez), vt + grad(vz)) - k2 * inner(ez, vz)) * dx,
    }
    tuned = Settings("symmetric", 225, 14, 54, 1e-8, "nd")
    return Model(terms, fixed(space), mri.Interval(30, 484), tuned)


def damped() -> Model:
    """K + s C + s² M of a steel cantilever with Rayleigh damping and a viscous pad at its tip."""
    space, stiffness, mass = solid((0.8, 0.12, 0.03), (32, 5, 2))
    v, u = mass.arguments()
    pad = ufl.conditional(ufl.real(ufl.SpatialCoordinate(space.mesh)[0]) > 0.7, 5e4, 0)
    terms = {0: stiffness, 1: 1e-6 * stiffness + 4 * mass + pad * inner(u, v) * ds, 2: mass}
    bcs = fixed(space, lambda x: np.isclose(x[0], 0))
    tuned = Settings("symmetric", 12500j, 15, 53, 1e-8, METIS)
    return Model(terms, bcs, mri.Rectangle(-1000 + 50j, 25000j), tuned)


def pml() -> Model:
    """The resonant wavenumbers of an elliptic dielectric rod, inside a perfectly matched layer."""
    plane = _rectangle((-2, -2), (2, 2), (80, 80))
    space = fem.functionspace(plane, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    permittivity = _material(plane, lambda x: x[0] ** 2 + (x[1] / 0.8) ** 2 < 1, 6.0)
    depths = [abs(ufl.real(x)) - 1.3 for x in ufl.SpatialCoordinate(plane)]
    sx, sy = (1 + 12j * ufl.max_value(depth, 0) ** 2 for depth in depths)
    terms = {
        0: (sy / sx * inner(u.dx(0), v.dx(0)) + sx / sy * inner(u.dx(1), v.dx(1))) * dx(degree=4),
        2: -permittivity * sx * sy * inner(u, v) * dx(degree=6),
    }
    tuned = Settings("symmetric", 13 - 1j, 20, 46, 1e-8, "nd")
    return Model(terms, fixed(space), mri.Rectangle(2.5 - 0.3j, 4.5), tuned)


def flow() -> Model:
    """The growth rates of disturbances to the flow in a lid-driven cavity at Re = 500."""
    square = _rectangle((0, 0), (1, 1), (40, 40))
    cell = square.basix_cell()
    space = fem.functionspace(
        square,
        mixed_element([element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)]),
    )
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    velocities, pressures = space.sub(0).collapse()[0], space.sub(1).collapse()[0]
    lid = fem.Function(velocities)
    lid.interpolate(lambda x: [np.isclose(x[1], 1) * (1 - (2 * x[0] - 1) ** 4), 0 * x[0]])
    walls = fem.locate_dofs_geometrical(
        (space.sub(0), velocities), lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5)
    )
    corner = fem.locate_dofs_geometrical(
        (space.sub(1), pressures), lambda x: np.isclose(x[0] + x[1], 0)
    )
    bcs = [
        fem.dirichletbc(lid, walls, space.sub(0)),
        fem.dirichletbc(fem.Function(pressures), corner, space.sub(1)),
    ]
    state = fem.Function(space)
    base = ufl.split(state)[0]
    linearised = (
        inner(grad(u), grad(v)) / 500
        + inner(grad(u) * base + grad(base) * u, v)
        - inner(p, div(v))
        - inner(div(u), q)
    ) * dx
    newton = LinearProblem(
        linearised,
        inner(grad(base) * base, v) * dx,
        bcs=bcs,
        petsc_options_prefix="base_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    for _ in range(7):
        state.x.array[:] = newton.solve().x.array
    tuned = Settings("general", -0.3, 21, 67, 1e-8, METIS)
    terms = {0: linearised, 1: inner(u, v) * dx}
    return Model(terms, bcs, mri.Rectangle(-1.2 - 2.2j, 0.2 + 2.2j), tuned)


MODELS = {
    model.__name__: model
    for model in (elasticity, buckling, plate, maxwell, waveguide, damped, pml, flow)
}


def job(side: str, name: str) -> Run:
    return prepare(side, MODELS[name]())


def _rectangle(lower: tuple[float, float], upper: tuple[float, float], cells: Any) -> Any:
    return mesh.create_rectangle(MPI.COMM_WORLD, [lower, upper], cells)


def _material(domain: Any, inside: Callable[[Any], Any], value: float) -> Any:
    """`value` in the cells whose midpoints are `inside`, and 1 elsewhere."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(lambda x: np.where(inside(x), value, 1.0))
    return function


def solid(size: tuple[float, float, float], cells: Any) -> tuple[Any, Any, Any]:
    """The space, stiffness and mass of a steel box."""
    box = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), size], cells)
    space = fem.functionspace(box, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    energy = inner(sym(grad(u)), sym(grad(v))) + POISSON / (1 - 2 * POISSON) * inner(div(u), div(v))
    return space, YOUNG / (1 + POISSON) * energy * dx, DENSITY * inner(u, v) * dx

"""Derivatives of a form's eigenvalues with respect to fields and to the shape.

Run as a script, this file compares them with finite differences on any number of ranks.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri
from tests.support import python

pytest.importorskip("mpi4py.MPI")
pytest.importorskip("dolfinx")

from mpi4py import MPI

import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dS, ds, dx, grad, inner, jump

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


@pytest.fixture(scope="module")
def ring():
    """A closed string, whose eigenvalues are double."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    space, z = fem.functionspace(line, ("P", 1)), fem.Constant(line, default_scalar_type(1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    density = fem.Function(fem.functionspace(line, ("DG", 0)))
    density.x.array[:] = 1
    a = (inner(grad(u), grad(v)) - z * density * inner(u, v)) * dx
    problem = mri.Form(a, z, periodic=[mri.Periodic(1)])
    return a, density, problem, mri.solve(problem, mri.Interval(1, 200))


def test_a_change_that_holds_z_is_evaluated_at_each_eigenvalue(ring):
    a, density, problem, result = ring
    assert len(result.eigenvalues) == 4
    slopes = mri.sensitivity(problem, result, ufl.derivative(a, density, density))
    assert_allclose(slopes, -result.eigenvalues, 1e-8)


def test_each_copy_of_a_multiple_eigenvalue_has_the_gradient_of_their_mean(ring):
    a, density, problem, result = ring
    # By symmetry all cells have the same share in the mean, though not in any one mode.
    expected = np.outer(-result.eigenvalues / 8, np.ones(8))
    for change in (density, ufl.derivative(a, density)):
        gradients = mri.sensitivity(problem, result, change)
        assert gradients.dtype == float
        assert_allclose(gradients, expected, 1e-7)
    assert mri.sensitivity(problem, result.select(np.arange(0)), density).shape == (0, 8)


def test_a_change_that_would_give_a_wrong_zero_is_refused(ring):
    a, density, problem, result = ring
    line, (v, u) = density.function_space.mesh, a.arguments()
    x, move = ufl.SpatialCoordinate(line), fem.Function(fem.functionspace(line, ("P", 1, (1,))))
    for message, change in {
        "a Function that the form does not contain": density.copy(),
        "direction of a shape derivative must be a Function": ufl.derivative(a, x, 2 * move),
        "no shape derivative of CellDiameter": ufl.derivative(
            ufl.CellDiameter(line) * inner(u, v) * dx, x, move
        ),
    }.items():
        with pytest.raises(mri.InputError, match=message):
            mri.sensitivity(problem, result, change)


@pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
def test_complex_build_refuses_the_shape_gradient_of_a_real_part(ring):
    a, density, problem, result = ring
    line, (v, u) = density.function_space.mesh, a.arguments()
    x, move = ufl.SpatialCoordinate(line), ufl.Argument(fem.functionspace(line, ("P", 1, (1,))), 2)
    change = ufl.derivative(ufl.real(density * x[0]) * inner(u, v) * dx, x, move)
    with pytest.raises(mri.InputError, match="takes real or imaginary parts"):
        mri.sensitivity(problem, result, change)


@pytest.mark.slow
def test_gradients_of_a_damped_unsymmetric_problem_agree_with_differences():
    run = python("-m", "mpi4py", __file__, ranks=2, timeout=200)
    assert run.returncode == 0, run.stderr
    errors = json.loads(run.stdout)
    assert errors.pop("number") >= 2
    assert len(errors) == 5
    assert max(errors.values()) < 1e-6, errors


def differences():
    """A Bloch wave in a flow, with a lossy wall and a feedback of rank one."""
    comm = MPI.COMM_WORLD
    square = mesh.create_unit_square(comm, 5, 4, ghost_mode=mesh.GhostMode.shared_facet)
    space, z = fem.functionspace(square, ("P", 2)), fem.Constant(square, default_scalar_type(1))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
    density = fem.Function(fem.functionspace(square, ("P", 1)))
    density.interpolate(lambda x: 1 + x[0] * x[1] + (0.1j * x[1] if COMPLEX else 0))
    flow = fem.Constant(square, np.array([0.8, -0.5], default_scalar_type))
    square.topology.create_connectivity(1, 2)
    facets = mesh.locate_entities(square, 1, lambda x: np.isclose(x[1], 0.5))
    seam = dS(1, subdomain_data=mesh.meshtags(square, 1, facets, 1))

    a = inner(grad(u), density * grad(v)) / (1 + 0.2j / z) * dx
    a += (inner(ufl.dot(flow, grad(u)), v) - z**2 * ufl.real(density) ** 3 * inner(u, v)) * dx
    a += 0.3j * ufl.bessel_K(0, flow[0] * z / 9) * ufl.max_value(x[1], 0.5) * inner(u, v) * ds
    a += 0.01 * density * flow[1] * x[0] * inner(jump(grad(u)), jump(grad(v))) * seam
    form = mri.Form(a, z, periodic=[mri.Periodic((1, 0), 0.9 * np.exp(0.7j))])
    probe = np.cos(np.arange(len(form.rows(1.0).indptr) - 1)) / 30
    problem, region = form + mri.LowRank(probe, 1j * probe), mri.Disk(2.5, 2)
    result = mri.solve(problem, region, tol=1e-12)

    def error(slopes, values, step):
        moved, before = [], values.copy()
        for h in (1e-4, -1e-4):
            values += h * step
            moved.append(mri.solve(problem, region, tol=1e-12).eigenvalues)
            values[:] = before
        return np.abs((moved[0] - moved[1]) / 2e-4 / slopes - 1).max()

    def along(change, step):
        gradients = mri.sensitivity(problem, result, change)
        return comm.allreduce(gradients @ step.x.array[: gradients.shape[1]])

    def motion(x):
        angle = 2 * np.pi * x[0]
        return np.array([np.sin(angle), x[1] ** 2 * (2 + np.cos(angle))]) / 20

    bump, move = density.copy(), fem.Function(fem.functionspace(square, ("P", 1, (2,))))
    bump.interpolate(lambda x: np.cos(3 * x[0]) + x[1])
    move.interpolate(motion)
    nodes, gust = square.geometry.x[:, :2], np.array([1.0, 2.0])
    shape = ufl.derivative(a, x, ufl.Argument(move.function_space, 2))
    cases = {
        "field": (along(density, bump), density.x.array, bump.x.array),
        "field along": (
            mri.sensitivity(problem, result, ufl.derivative(a, density, bump)),
            density.x.array,
            bump.x.array,
        ),
        "vector": (mri.sensitivity(problem, result, flow) @ gust, flow.value, gust),
        "shape": (along(shape, move), nodes, motion(nodes.T).T),
        "shape along": (
            mri.sensitivity(problem, result, ufl.derivative(a, x, move)),
            nodes,
            motion(nodes.T).T,
        ),
    }
    return {"number": len(result.eigenvalues)} | {k: error(*case) for k, case in cases.items()}


if __name__ == "__main__":
    found = differences()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))

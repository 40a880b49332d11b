"""Blocks, periodic sides, added terms and complex factors, on one to three ranks.

Run as a script, this file does the work and prints what it saw; the tests judge that.
"""

import functools
import itertools
import json

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import mri
from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx
RANKS = pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(3, marks=pytest.mark.slow)]
)
WAVE = np.array([1.0, 0.5, -0.7])

if __name__ == "__main__":
    from mpi4py import MPI

    import basix.ufl
    import ufl
    from dolfinx import default_scalar_type, fem, mesh
    from ufl import curl, div, dx, grad, inner

    WORLD = MPI.COMM_WORLD


def unknowns(domain, element):
    space, z = fem.functionspace(domain, element), fem.Constant(domain, default_scalar_type(1))
    return space, ufl.TrialFunction(space), ufl.TestFunction(space), z


def fixed(space, where):
    dim = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dim, where)
    space.mesh.topology.create_connectivity(dim, dim + 1)
    return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, dim, facets))


def sides(dim):
    return [mri.Periodic(e, np.exp(1j * k)) for e, k in zip(np.eye(dim), WAVE, strict=False)]


def shuffled(domain):
    """The same simplices with their nodes in a random order, so that orientations differ."""
    rng, dim = np.random.default_rng(0), domain.topology.dim
    points, cells = domain.geometry.x[:, :dim], domain.geometry.dofmaps[0]
    order = rng.permutation(len(points))
    cells = rng.permuted(np.argsort(order)[cells], axis=1)
    mine = slice(None if WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", domain.topology.cell_name(), 1, shape=(dim,)))
    return mesh.create_mesh(WORLD, cells=cells[mine], e=element, x=points[order][mine])


def bloch():
    square = shuffled(mesh.create_unit_square(MPI.COMM_SELF, 6, 6))
    cube = shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2))
    bricks = mesh.create_unit_cube(WORLD, 3, 3, 3, mesh.CellType.hexahedron)
    cases = {
        "scalar": (square, ("P", 4), grad, 50),
        "vector": (square, ("P", 3, (2,)), grad, 35),
        "edges": (square, ("N1curl", 3), curl, 35),
        "fluxes": (square, ("RT", 3), div, 35),
        "tetrahedra": (cube, ("N1curl", 2), curl, 5),
        "hexahedra": (bricks, ("P", 2), grad, 5),
    }
    found = {}
    for name, (domain, element, d, top) in cases.items():
        _, u, v, z = unknowns(domain, element)
        a = (inner(d(u), d(v)) - z * inner(u, v)) * dx
        problem = mri.Form(a, z, periodic=sides(domain.topology.dim))
        result = mri.solve(problem, mri.Interval(0.5, top))
        found[name] = [result.eigenvalues.tolist(), result.completeness]
        if name == "scalar":
            mode = problem.functions(result)[0]
            points = mode.function_space.tabulate_dof_coordinates()
            envelope = np.concatenate(WORLD.allgather(mode.x.array / np.exp(1j * points @ WAVE)))
            found["envelope"] = np.abs(envelope / envelope[0] - 1).max()
    return found


def bands():
    """A strip with fixed edges, through one Form whose phase changes."""
    space, u, v, z = unknowns(mesh.create_unit_square(WORLD, 8, 8), ("P", 3))
    phase = fem.Constant(space.mesh, 1 + 0j)
    a = (inner(grad(u), grad(v)) - z * inner(u, v)) * dx
    edges = fixed(space, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    problem = mri.Form(a, z, edges, periodic=[mri.Periodic((-1, 0), phase)])

    def family(k):
        phase.value = np.exp(1j * k)
        return problem

    curves = mri.track(family, mri.Interval(0, 25), [0, 1, 2, 3], inner=inner(u, v) * dx)
    x, y, _ = space.tabulate_dof_coordinates().T
    wave, errors = np.exp(-1j * curves.parameters[:, None] * x) * np.sin(np.pi * y), []
    for exact, result in zip(wave, curves.results, strict=True):  # The phase has moved on.
        mode = problem.functions(result)[0].x.array
        pair = np.concatenate(WORLD.allgather(np.column_stack([exact, mode])))
        errors.append(la.subspace_angles(pair[:, :1], pair[:, 1:])[0])
    load = problem.vector(ufl.conj(v) * dx)
    loaded = problem + mri.LowRank(load, load)
    phase.value = 1
    stale = refusal(lambda: mri.solve(loaded, mri.Interval(0, 25)))
    space.mesh.geometry.x[:, 1] *= 1 + space.mesh.geometry.x[:, 0]
    moved = refusal(lambda: mri.solve(problem, mri.Interval(0, 25)))
    return [curves.parameters.tolist(), curves.eigenvalues[:, 0].tolist(), errors, stale, moved]


def blocks():
    """A string, whose left half is tied by springs to a second one on a submesh."""
    line = mesh.create_unit_interval(WORLD, 100)
    cells = mesh.locate_entities(line, 1, lambda x: x[0] < 0.501)
    half, entity_map = mesh.create_submesh(line, 1, cells)[:2]
    spaces = fem.functionspace(line, ("P", 2)), fem.functionspace(half, ("P", 2, (2,)))
    both = ufl.MixedFunctionSpace(*spaces)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    z = fem.Constant(line, default_scalar_type(1))
    left = ufl.dx(line, subdomain_data=mesh.meshtags(line, 1, cells, 1))(1)
    a = (inner(grad(u), grad(v)) - z * inner(u, v)) * dx(line)
    a += (inner(grad(p), grad(q)) - z * inner(p, q)) * dx(half)
    a += 30 * inner(u - p[0], v - q[0]) * left
    bcs = [fixed(space, lambda x: np.isclose(x[0], 0)) for space in spaces]
    found = {}
    for name, form in [("mixed", a), ("rows", ufl.extract_blocks(a))]:
        problem = mri.Form(form, z, bcs, entity_maps=[entity_map])
        result = mri.solve(problem, mri.Interval(0, 30))
        modes = problem.functions(result)
        on = [mode.function_space is space for mode, space in zip(modes[0], spaces, strict=True)]
        peaks = [
            [WORLD.allreduce(abs(f.x.array).max(initial=0), MPI.MAX) for f in m] for m in modes
        ]
        found[name] = [result.eigenvalues.tolist(), result.completeness, on, peaks]
    found["unmapped"] = refusal(lambda: mri.Form(a, z, bcs))
    return found


def added():
    """A string with a delayed feedback from its mean to a uniform load."""
    space, u, v, z = unknowns(mesh.create_unit_interval(WORLD, 300), ("P", 2))
    a = (inner(grad(u), grad(v)) - z * inner(u, v)) * dx
    string = mri.Form(a, z, fixed(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0)))
    mean = string.vector(ufl.conj(v) * dx)
    matrix, region = mri.LowRank(mean, mean), mri.Interval(1, 50)

    def gain(z):
        return 5 * np.exp(-z / 20)

    ways = {
        "split": string + mri.Split([matrix], [gain]),
        "function": lambda z: string.rows(z) + gain(z) * matrix,
        "both": (lambda z: mri.LowRank(gain(z) * mean, mean)) + string,
    }
    found = {}
    for name, problem in ways.items():
        result = mri.solve(problem, region, comm=WORLD)
        found[name] = [result.eigenvalues.tolist(), result.completeness, result.unknowns]
    result = mri.solve(ways["split"], region, left=True, inner=inner(u, v) * dx)
    slopes = mri.sensitivity(ways["split"], result, mri.Split([matrix], [gain]))
    found["slopes"] = slopes.real.tolist()
    found["modes"] = len(ways["split"].functions(result))
    found["rows"] = mri.solve(string.rows, region, comm=WORLD).eigenvalues.tolist()
    spring = mri.Form(z * inner(u, v) * dx, z)
    found["forms"] = mri.solve(
        string + spring + mri.Form(-2 * z * inner(u, v) * dx, z), region
    ).eigenvalues.tolist()
    return found


def damped():
    """A complex number, a complex Constant and functions of z, on whichever build this is."""
    space, u, v, z = unknowns(mesh.create_unit_interval(WORLD, 40), ("P", 3))
    loss, mass = (
        fem.Constant(space.mesh, 1 + 0.02j),
        fem.Constant(space.mesh, default_scalar_type(1)),
    )
    a = inner(loss * grad(u), grad(v)) * dx + 0.3j * ufl.sqrt(z) / (z + 1) * inner(u, v) * dx
    problem = mri.Form(a - z**2 * mass * inner(u, v) * dx, z)
    result = mri.solve(problem, mri.Rectangle(2 - 1j, 7 + 1j))
    values = result.eigenvalues, mri.sensitivity(problem, result, mass)
    return [np.array(array, complex).view(float).tolist() for array in values]


def refusal(attempt):
    try:
        attempt()
    except mri.InputError as error:
        return WORLD.allgather(str(error))


def refusals():
    square = mesh.create_unit_square(WORLD, 4, 4)
    _, u, v, z = unknowns(square, ("P", 1))
    a = (inner(grad(u), grad(v)) - z * inner(u, v)) * dx

    def periodic(*conditions, form=a):
        return refusal(lambda: mri.Form(form, z, periodic=[mri.Periodic(*c) for c in conditions]))

    found = {
        "must span the mesh": periodic([(0.5, 0)]),
        "contradict": periodic([(1, 0), 1j], [(1, 0), -1]),
        "dS does not reach": periodic([(1, 0)], form=a + inner(u("+"), v("-")) * ufl.dS),
        "cannot be the eigenvalue": periodic([(1, 0), z]),
    }
    square.geometry.x[:, 1] **= 1 + square.geometry.x[:, 0] / 10
    return found | {"sides do not match": periodic([(1, 0)])}


@functools.cache
def seen(ranks):
    done = python("-m", "mpi4py", __file__, ranks=ranks, timeout=250)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def plane_waves(dim, top):
    shifts = 2 * np.pi * np.array(list(itertools.product(range(-2, 3), repeat=dim)))
    squares = np.sort(np.sum((WAVE[:dim] + shifts) ** 2, axis=1))
    return squares[squares < top]


def check_bloch(found):
    for name, dim, top, copies, rtol in [
        ("scalar", 2, 50, 1, 1e-5),
        ("vector", 2, 35, 2, 1e-4),
        ("edges", 2, 35, 1, 1e-4),
        ("fluxes", 2, 35, 1, 1e-4),
        ("tetrahedra", 3, 5, 2, 1e-3),
        ("hexahedra", 3, 5, 1, 1e-4),
    ]:
        values, completeness = found[name]
        assert_allclose(values, np.repeat(plane_waves(dim, top), copies), rtol, err_msg=name)
        assert completeness != "incomplete", name
    assert found["envelope"] < 1e-5


def check_bands(found):
    (k, values, errors), (stale, moved) = np.array(found[:3]), found[3:]
    assert errors.max() < 1e-3
    check_refusals({"under other periodic phases": stale, "has moved": moved})
    assert_allclose(values, np.pi**2 + k**2, 1e-5)


def check_blocks(found):
    def mismatch(z):
        """Of the slopes at x = 1/2, where the second string is free."""
        (s, t), (s1, t1) = (
            [f(k) for k in np.emath.sqrt([z, z - 60])]
            for f in (lambda k: np.sin(k / 2) / k, lambda k: np.cos(k / 2))
        )
        k = np.sqrt(z)
        rows = [[s1, -t1, 0], [s, t, -np.cos(k / 2)], [s1, t1, -k * np.sin(k / 2)]]
        return la.det(np.real(rows))

    grid = np.linspace(0.1, 30, 300)
    roots = [
        brentq(mismatch, *e)
        for e in itertools.pairwise(grid)
        if mismatch(e[0]) * mismatch(e[1]) < 0
    ]
    expected = np.sort([*roots, np.pi**2])  # The second string's other component is on its own.
    for values, completeness, on, peaks in (found["mixed"], found["rows"]):
        assert_allclose(values, expected, 1e-7)
        assert (completeness, on) == ("counted", [True, True])
        assert [first < 1e-6 * second for first, second in peaks] == list(expected == np.pi**2)
    assert all("entity_maps" in message for message in found["unmapped"])


def check_added(found):
    def lowest(strength):
        def secular(z):
            k = np.sqrt(z)
            return 1 + 5 * strength * np.exp(-z / 20) * (2 * np.tan(k / 2) / k - 1) / z

        return brentq(secular, np.pi**2 + 1e-3, 20, xtol=1e-14)

    for name in ("split", "function", "both"):
        values, completeness, size = found[name]
        assert_allclose(values, [lowest(1), 4 * np.pi**2], 1e-8, err_msg=name)
        assert (completeness, size) == ("probable", 601)
    assert_allclose(found["slopes"], [(lowest(1.0001) - lowest(0.9999)) / 2e-4, 0], atol=1e-6)
    assert found["modes"] == 2
    assert_allclose(found["forms"], (np.pi * np.array([1, 2, 3])) ** 2 / 2, 1e-8)
    assert_allclose(found["rows"], [np.pi**2, 4 * np.pi**2], 1e-8)


def check_damped(found):
    z, slopes = np.array(found).view(complex)
    friction = 0.3j * np.sqrt(z) / (z + 1)
    assert_allclose(z**2 - friction, (1 + 0.02j) * (np.pi * np.array([1, 2])) ** 2, 1e-8)
    assert_allclose(slopes, z**2 / (friction * (0.5 / z - 1 / (z + 1)) - 2 * z), 1e-6)


def check_refusals(found):
    for words, messages in found.items():
        assert messages and all(words in message for message in messages), words


TASKS = [bloch, bands, blocks, added, damped, refusals]


@RANKS
@pytest.mark.slow
@pytest.mark.both_builds
def test_models_agree_with_their_exact_spectra(ranks):
    """As one test, so that one worker launches the ranks."""
    for task in TASKS:
        globals()[f"check_{task.__name__}"](seen(ranks)[task.__name__])


if __name__ == "__main__":
    found = {task.__name__: task() for task in TASKS}
    if WORLD.rank == 0:
        print(json.dumps(found))

"""What `mri.Form` assembles, how often, and what it refuses."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri

pytest.importorskip("mpi4py.MPI")
pytest.importorskip("dolfinx")

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import avg, dS, ds, dx, grad, inner, jump

from mri.problems.fem import assembly, expressions, integrals, real

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
real_build = pytest.mark.skipif(COMPLEX, reason="needs the real build")


def unknowns(domain, element=("Lagrange", 1)):
    space = fem.functionspace(domain, element)
    z = fem.Constant(domain, default_scalar_type(1))
    return space, ufl.TrialFunction(space), ufl.TestFunction(space), z


def line(cells=8):
    return unknowns(mesh.create_unit_interval(MPI.COMM_SELF, cells))


def string(u, v, z):
    return (inner(grad(u), grad(v)) - z * inner(u, v)) * dx


def assert_undivided(problem, a, z):
    point, before = (2.5 + 0.5j if COMPLEX else 2.5), z.value.copy()
    rows = problem.rows(point).toarray()
    assert z.value == before
    z.value = point
    expected = fem.assemble_matrix(mri.compile_form(a)).to_dense()
    assert_allclose(rows, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


def skewed_quadrilaterals():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    square.geometry.x[:, 0] *= 1 + square.geometry.x[:, 1] ** 2
    return square


def curved_triangles():
    nodes = [
        (0, 0),
        (1, 0),
        (0, 1),
        (0.6, 0.6),
        (-0.1, 0.5),
        (0.5, 0),
        (1, 1),
        (0.5, 1),
        (1.2, 0.5),
    ]
    cells = np.array([[0, 1, 2, 3, 4, 5], [1, 2, 6, 7, 8, 3]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells=cells, e=element, x=np.array(nodes))


@pytest.mark.parametrize("make", [skewed_quadrilaterals, curved_triangles])
def test_parts_keep_the_quadrature_of_the_whole_where_no_rule_is_exact(make):
    space, u, v, z = unknowns(make())
    x = ufl.SpatialCoordinate(space.mesh)
    a = (inner(grad(u), grad(v)) - z * x[0] ** 4 * inner(u, v)) * dx
    a += inner(u.dx(0), v) * dx(degree=12)  # This degree must not spread to the others.
    assert_undivided(mri.Form(a, z), a, z)


def test_subdomain_boundary_and_interior_facet_integrals():
    space, u, v, z = unknowns(mesh.create_unit_interval(MPI.COMM_SELF, 6), ("DG", 1))
    tags = mesh.meshtags(space.mesh, 1, np.arange(6), np.array([1, 1, 2, 2, 3, 3], np.int32))
    part, x = dx(subdomain_data=tags), ufl.SpatialCoordinate(space.mesh)[0]
    a = ufl.exp(x) * inner(grad(u), grad(v)) * part + z * x**5 * inner(u, v) * part(1)
    a += (ufl.sin(z) + ufl.cos(9 * x)) * inner(u, v) / 3 * part((1, 2)) + inner(u, v) / z * ds
    a += (inner(jump(u), jump(v)) - z**2 * inner(avg(u), jump(v))) * dS
    assert_undivided(mri.Form(a, z), a, z)


@pytest.mark.parametrize("measure", [dx, pytest.param(dx(degree=1), marks=pytest.mark.slow)])
def test_parts_keep_the_points_of_a_quadrature_element(measure):
    space, u, v, z = line()
    element = basix.ufl.quadrature_element("interval", degree=4)
    stiffness = fem.Function(fem.functionspace(space.mesh, element))
    stiffness.x.array[:] = 1 + np.arange(len(stiffness.x.array))
    a = (stiffness * inner(grad(u), grad(v)) - z * place(u) ** 6 * inner(u, v)) * measure
    assert_undivided(mri.Form(a, z), a, z)


def halves(space, dim=1):
    """Tags 1 and 2 on the left and right cells of `line`, or on its ends."""
    space.mesh.topology.create_connectivity(dim, 1)
    entities = np.arange(8) if dim else mesh.exterior_facet_indices(space.mesh.topology)
    right = mesh.compute_midpoints(space.mesh, dim, entities.astype(np.int32))[:, 0] > 0.5
    return mesh.meshtags(space.mesh, dim, entities, 1 + right.astype(np.int32))


def partly_tagged():
    """Only the first dx and the first ds have the tags, and each is in another part."""
    space, u, v, z = line()
    a = string(u, v, z) + inner(u, v) * dx(1, subdomain_data=halves(space))
    a += z * inner(u, v) * ds(1, subdomain_data=halves(space, 0))
    return a - 3 * z * inner(u, v) * dx(2) + 5 * inner(u, v) * ds(2), z


def test_tags_on_one_measure_serve_both_parts():
    a, z = partly_tagged()
    assert_undivided(mri.Form(a, z), a, z)


def test_tags_need_not_be_on_the_first_measure():
    space, u, v, z = line()
    tagged = dx(subdomain_data=halves(space))
    stiffness, mass = inner(grad(u), grad(v)), z * inner(u, v)
    problem = mri.Form(stiffness * dx(1) - mass * tagged(2), z)
    assert_undivided(problem, stiffness * tagged(1) - mass * tagged(2), z)


def test_parts_that_do_not_add_up_are_noticed(monkeypatch):
    monkeypatch.setattr(integrals, "with_tags", lambda form: form)
    with pytest.raises(mri.SolverError, match="do not add up"):
        mri.solve(mri.Form(*partly_tagged()), mri.Interval(0, 20))


def test_form_with_no_part_free_of_z():
    _, u, v, z = line()
    a = inner(grad(u) / z, grad(v)) * dx - z * inner(u, v) * dx
    result = mri.solve(mri.Form(a, z), mri.Interval(1, 7))
    cosines = np.cos(np.pi * np.array([1, 2]) / 8)
    assert_allclose(result.eigenvalues, 8 * np.sqrt(6 * (1 - cosines) / (2 + cosines)))


def test_part_free_of_z_is_assembled_again_only_after_a_change(monkeypatch):
    space, u, v, z = line()
    tension, spring = fem.Constant(space.mesh, default_scalar_type(1)), fem.Function(space)
    a = (tension * inner(grad(u), grad(v)) + (spring - z) * inner(u, v)) * dx
    problem, calls = mri.Form(a, z), []
    fixed, rows = next(iter(problem._assembly._steady.values())), assembly.FormMatrix.rows
    monkeypatch.setattr(fixed, "rows", lambda: calls.append(1) or rows(fixed))

    def lowest():
        return mri.solve(problem, mri.Interval(4, 30)).eigenvalues[0]

    first = lowest()
    assert not calls
    tension.value = 2
    assert (lowest(), len(calls)) == (pytest.approx(2 * first), 1)
    spring.x.array[:] = 3
    assert (lowest(), len(calls)) == (pytest.approx(2 * first + 3), 2)
    space.mesh.geometry.x[:] *= 2
    assert (lowest(), len(calls)) == (pytest.approx(first / 2 + 3), 3)
    assert_undivided(problem, a, z)


def test_forced_response_and_inertia():
    space, u, v, z = line(200)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    problem = mri.Form(string(u, v, z), z, fem.dirichletbc(default_scalar_type(7), ends, space))
    load = problem.vector(ufl.conj(v) * dx)
    response = problem.function(problem.solve(4.0, load))
    x = space.tabulate_dof_coordinates()[:, 0]
    assert_allclose(response.x.array, (np.cos(2 * x - 1) / np.cos(1) - 1) / 4, atol=1e-5)
    problem.solve(4.0, 2 * load)
    assert problem.factorizations == 1
    assert [problem.inertia(point) for point in (4.0, 20.0, 50.0)] == [0, 1, 2]


@pytest.mark.parametrize("cells", [8, 450])
def test_complex_form_in_a_complex_region(cells):
    _, u, v, z = line(cells)
    result = mri.solve(mri.Form(string(u, v, z**2 + 1j * z), z), mri.Disk(5, 3))
    cosines = np.cos(np.pi * np.array([1, 2]) / cells)
    squares = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    assert_allclose(result.eigenvalues, np.sqrt(squares - 0.25) - 0.5j, rtol=1e-9)


def everywhere(space):
    return fem.dirichletbc(default_scalar_type(0), np.arange(9, dtype=np.int32), space)


def other(space):
    return fem.functionspace(space.mesh, ("Lagrange", 2))


def vector_z(space, u, v):
    z = fem.Constant(space.mesh, np.ones(2, default_scalar_type))
    return mri.Form(string(u, v, z[0]), z)


def single_z(space, u, v):
    z = fem.Constant(space.mesh, np.float32(1))
    return mri.Form(string(u, v, z), z)


def on_subspace(space, z):
    part = fem.functionspace(space.mesh, basix.ufl.mixed_element([space.ufl_element()] * 2)).sub(0)
    return mri.Form(string(ufl.TrialFunction(part), ufl.TestFunction(part), z), z)


REGION = mri.Interval(1, 20)
REFUSED = {
    "does not contain z.*z.value": lambda s, u, v, z: mri.Form(string(u, v, 2.0), z),
    "bilinear": lambda s, u, v, z: mri.Form(z * ufl.conj(v) * dx, z),
    "bilinear UFL form": lambda s, u, v, z: mri.Form(z * inner(u, v), z),
    "before dolfinx.fem.form": lambda s, u, v, z: mri.Form(mri.compile_form(string(u, v, z)), z),
    "same space": lambda s, u, v, z: mri.Form(string(u, ufl.TestFunction(other(s)), z), z),
    "scalar dolfinx.fem.Constant": lambda s, u, v, z: mri.Form(string(u, v, z), 1.0),
    "z must be a scalar": lambda s, u, v, z: vector_z(s, u, v),
    "wrong type.*default_scalar_type": lambda s, u, v, z: single_z(s, u, v),
    "results of dolfinx.fem.dirichletbc": lambda s, u, v, z: mri.Form(string(u, v, z), z, [0]),
    "not on the form's space": lambda s, u, v, z: mri.Form(
        string(u, v, z), z, [everywhere(other(s))]
    ),
    "different subdomain_data": lambda s, u, v, z: mri.Form(
        sum(z * inner(u, v) * dx(k, subdomain_data=halves(s)) for k in (1, 2)), z
    ),
    r"V.sub\(0\).collapse\(\)": lambda s, u, v, z: on_subspace(s, z),
    "fix every unknown": lambda s, u, v, z: mri.Form(string(u, v, z), z, [everywhere(s)]),
    "wrap a UFL form": lambda s, u, v, z: mri.solve(string(u, v, z), REGION),
    "wrap a UFL form with": lambda s, u, v, z: mri.solve(mri.compile_form(string(u, v, z)), REGION),
    "must be a linear": lambda s, u, v, z: mri.Form(string(u, v, z), z).vector(inner(u, v) * dx),
    "not linear in its trial": lambda s, u, v, z: mri.Form(string(u, v, z * u), z),
    "not linear in its trial and test": lambda s, u, v, z: mri.Form(
        string(u, v, z) + ufl.conj(v) * dx, z
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(mri.InputError, match=message):
        REFUSED[message](*line())


def test_an_old_dolfinx_is_named(monkeypatch):
    _, u, v, z = line()
    monkeypatch.setattr("dolfinx.__version__", "0.10.0.post2")
    with pytest.raises(mri.InputError, match=r"needs DOLFINx 0\.11, but this is 0\.10"):
        mri.Form(string(u, v, z), z)


@pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
def test_complex_build_asks_for_a_conjugated_test_function():
    _, u, v, z = line()
    with pytest.raises(mri.InputError, match=r"ufl\.inner"):
        mri.Form(z * u * v * dx, z)


@real_build
@pytest.mark.parametrize("kind", ["profile", "function", "conjugated"])
def test_real_build_refuses_a_form_that_is_complex_beyond_its_factors(kind):
    space, u, v, z = line()
    term, named = {
        "profile": (inner(ufl.exp(1j * place(u)) * u, v), r"`exp\(1j \* x\[0\]\)`"),
        "function": (inner(fem.Function(space, name="n", dtype=np.complex128) * u, v), "`n`"),
        "conjugated": (inner(grad(v), 1j * grad(u)), r"`.*grad\(u\).*`"),
    }[kind]
    with pytest.raises(mri.InputError, match=rf"form is complex.*{named}.*`complex` extra"):
        mri.Form(string(u, v, 1j * z) + term * dx, z)


@real_build
@pytest.mark.parametrize("kind", ["profile", "function", "many"])
def test_the_refusal_of_a_complex_form_names_the_term(kind):
    space, u, v, z = line()
    n = fem.Function(space, name="n", dtype=np.complex128)
    many = sum(inner(ufl.exp(k * z) * u, v) for k in range(1, 34))
    added, named = {
        "profile": (inner(ufl.exp(1j * place(u)) * u, v), r"`exp\(1j \* x\[0\]\)`"),
        "function": (inner(n * u, v), "`n`"),
        "many": (many + 2j * inner(u, v), "over 32 different factors.*`2j`"),
    }[kind]
    with pytest.raises(mri.InputError, match=rf"{named} in the term `[^`+]*`") as caught:
        mri.Form((inner(grad(u), grad(v)) - z * inner(u, v) + added) * dx, z)
    assert "grad" not in str(caught.value)


def test_a_message_shows_a_scalar_times_a_vector_without_indices():
    _, u, v, z = line()
    text = expressions.shown(inner(z * grad(u), grad(v)), z)
    assert all(name in text for name in ("z", "grad(u)", "grad(v)"))
    assert "i_" not in text


@real_build
def test_real_build_warns_of_a_complex_factor_that_is_not_conjugated():
    _, u, v, z = line()
    along, across = (w.dx(0) + 1j * z * w for w in (u, v))
    with pytest.warns(RuntimeWarning, match=r"not conjugated in the term `.*grad\(v\)") as seen:
        mri.Form(along * across * dx, z)
    assert seen[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        for meant in (inner(along, across), along * ufl.conj(across), 1j * z * u * v):
            real.warn_if_unconjugated([meant * dx], z)


def test_a_form_may_be_divided_by_a_complex_factor_on_any_build():
    _, u, v, z = line()
    stiffness, mass, density = inner(grad(u), grad(v)), inner(u, v), 1 + 2j / z
    problem = mri.Form((stiffness - z * mass) / density * dx + density * mass / 2 * dx, z)
    plain, point = mri.Form(string(u, v, z), z), 2 + 0.5j
    density = 1 + 2j / point
    expected = plain.rows(point) / density + density * (plain.rows(0) - plain.rows(1)) / 2
    assert_allclose(problem.rows(point).toarray(), expected.toarray(), 1e-12)


FACTORS = [
    (lambda z, c: (z - 3) ** 2 / (z * c[0]), lambda z: (z - 3) ** 2 / (2 * z)),
    (lambda z, c: ufl.sqrt(c[1] - z) * ufl.tanh(z), lambda z: np.sqrt(-5 - z) * np.tanh(z)),
    (lambda z, c: 2j / (1 + (1j * z) ** 0.6), lambda z: 2j / (1 + (1j * z) ** 0.6)),
    (lambda z, c: ufl.exp(-z * c[0]) + 1 / z**5, lambda z: np.exp(-2 * z) + 1 / z**5),
]


@pytest.mark.parametrize(("symbolic", "exact"), FACTORS)
def test_any_scalar_factor_takes_a_complex_z_on_any_build(symbolic, exact):
    space, u, v, z = line()
    c = fem.Constant(space.mesh, np.array([2, -5], default_scalar_type))
    a = inner(symbolic(z, c) * grad(u), (1 + 2j) * grad(v)) * dx
    stiffness = fem.assemble_matrix(mri.compile_form(inner(grad(u), grad(v)) * dx)).to_dense()
    rows = mri.Form(a, z).rows(2 + 0.5j).toarray()
    assert_allclose(rows, exact(2 + 0.5j) * (1 - 2j) * stiffness, 1e-12)


@real_build
@pytest.mark.parametrize("cells", [8, 450])
@pytest.mark.parametrize("region", [mri.Disk(10, 5), mri.Interval(1, 9 + 1j), mri.HalfPlane()])
def test_real_build_refuses_a_complex_region(cells, region):
    _, u, v, z = line(cells)
    with pytest.raises(mri.InputError, match=r"off the real axis.*`complex` extra"):
        mri.solve(mri.Form(string(u, v, ufl.exp(z * place(u) / 9)), z), region)


@pytest.mark.parametrize("cells", [8, 450])
def test_a_polynomial_form_takes_a_complex_region_on_any_build(cells):
    _, u, v, z = line(cells)
    a = (inner(grad(u), grad(v)) + z * (1 + z) * inner(u, v)) * dx
    result = mri.solve(mri.Form(a, z), mri.Rectangle(-1 + 1j, 8j))
    cosines = np.cos(np.pi * np.array([1, 2]) / cells)
    squares = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    assert_allclose(result.eigenvalues, -0.5 + 1j * np.sqrt(squares - 0.25), rtol=1e-8)


@pytest.mark.parametrize(
    ("degree", "integrand"),
    [
        (2, lambda u, v, z: inner((z - 3) * ufl.variable(z) * u, v) / 7),
        (None, lambda u, v, z: (z - 3) ** 2 * inner(u, v)),
        (3, lambda u, v, z: z * inner(z**2 * grad(u)[0] + u, v)),
        (1, lambda u, v, z: inner(ufl.as_vector([z * u, u.dx(0)]), ufl.as_vector([v, v]))),
        (2, lambda u, v, z: inner(grad(z * z * u), grad(v))),
        (1, lambda u, v, z: ufl.conditional(ufl.lt(ufl.real(place(u)), 0.5), z, 2) * inner(u, v)),
        (None if COMPLEX else 1, lambda u, v, z: inner(u, z * v)),
        (None, lambda u, v, z: ufl.conj(z) * inner(u, v)),
        (None, lambda u, v, z: z**1.5 * inner(u, v)),
        (None, lambda u, v, z: inner(u, v) / (z + 9)),
        (None, lambda u, v, z: z**3 * z**3 * inner(u, v)),
    ],
)
def test_polynomials_in_z_are_recognised_and_nothing_else_is(degree, integrand):
    _, u, v, z = line()
    a = (inner(grad(u), grad(v)) + integrand(u, v, z)) * dx
    problem = mri.Form(a, z)
    assert problem.degree == degree
    assert_undivided(problem, a, z)


def place(u):
    return ufl.SpatialCoordinate(u.ufl_function_space().mesh)[0]

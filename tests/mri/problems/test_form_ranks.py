"""`mri.Form` with `mri.solve` on one, two and three ranks.

Run as a script, this file does the work and prints what it saw; the tests judge that.
"""

import functools
import gc
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import mri
from mri.problems.fem import form
from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx
ONE_TO_THREE = [1, 2, pytest.param(3, marks=pytest.mark.slow)]

if __name__ == "__main__":
    from mpi4py import MPI

    import basix.ufl
    import ufl
    from dolfinx import default_scalar_type, fem, mesh
    from dolfinx.la import InsertMode
    from ufl import curl, dx, grad, inner

    WORLD = MPI.COMM_WORLD


def unknowns(domain, element):
    """The space, trial and test functions, z, and the condition u = 0 on the whole boundary."""
    space, dim = fem.functionspace(domain, element), domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(domain.topology))
    z = fem.Constant(domain, default_scalar_type(1))
    walls = fem.dirichletbc(fem.Function(space), dofs)
    return space, ufl.TrialFunction(space), ufl.TestFunction(space), z, [walls]


# Each problem is (K − zM, z, bcs, the interval to search).


def drift(comm, cells):
    """1D and not symmetric."""
    _, u, v, z, bcs = unknowns(mesh.create_unit_interval(comm, cells), ("Lagrange", 2))
    return inner(u.dx(0), v.dx(0)) * dx + inner(3 * u.dx(0) - z * u, v) * dx, z, bcs, (0, 100)


def solid(comm, cells):
    """3D, with a vector space."""
    cube = mesh.create_unit_cube(comm, cells, cells, cells)
    _, u, v, z, bcs = unknowns(cube, ("Lagrange", 1, (3,)))
    return (inner(ufl.sym(grad(u)), ufl.sym(grad(v))) - z * inner(u, v)) * dx, z, bcs, (0, 48)


def mixed(comm, cells):
    """A shear beam, with a condition on one subspace and no z in the other's equations."""
    line = mesh.create_unit_interval(comm, cells)
    element = basix.ufl.mixed_element([basix.ufl.element("P", "interval", n) for n in (2, 1)])
    space, u, v, z, _ = unknowns(line, element)
    ends = fem.locate_dofs_topological(space.sub(0), 0, mesh.exterior_facet_indices(line.topology))
    a = inner(u[1].dx(0), v[1].dx(0)) + 10 * inner(u[0].dx(0) - u[1], v[0].dx(0) - v[1])
    bcs = [fem.dirichletbc(default_scalar_type(0), ends, space.sub(0))]
    return (a - z * inner(u[0], v[0])) * dx, z, bcs, (0, 1000)


def maxwell(comm, cells):
    """2D, with Nédélec elements. The gradients make 0 an eigenvalue of high multiplicity."""
    _, u, v, z, bcs = unknowns(mesh.create_unit_square(comm, cells, cells), ("N1curl", 1))
    return (inner(curl(u), curl(v)) - z * inner(u, v)) * dx, z, bcs, (1, 45)


def membrane(comm, cells, cut=False):
    square = mesh.create_unit_square(comm, cells, cells)
    if cut:
        kept = mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 0.51)
        square = mesh.create_submesh(square, 2, kept)[0]
    _, u, v, z, bcs = unknowns(square, ("Lagrange", 2))
    return (inner(grad(u), grad(v)) - z * inner(u, v)) * dx, z, bcs, (0, 85)


def submesh(comm, cells):
    return membrane(comm, cells, cut=True)


SIZES = {drift: (20, 210), solid: (4, 7), mixed: (20, 140), maxwell: (5, 13), submesh: (4, 14)}
CASES = {f"{make.__name__} {n}": (make, n) for make, sizes in SIZES.items() for n in sizes}
RESUMED = {"P2": (membrane, 12), "submesh": (submesh, 14), "Nedelec": (maxwell, 13)}


def dense():
    """The eigenvalues by LAPACK, from DOLFINx's own serial assembly."""
    found = {}
    for name, (make, cells) in CASES.items():
        a, z, bcs, (low, high) = make(MPI.COMM_SELF, cells)
        compiled, matrices = mri.compile_form(a), []
        for z.value in (0, 1):
            matrices.append(fem.assemble_matrix(compiled).to_dense())
        free = np.setdiff1d(np.arange(len(matrices[0])), bcs[0].dof_indices()[0])
        at_0, at_1 = (matrix.real[np.ix_(free, free)] for matrix in matrices)
        inverses = la.eigvals(la.solve(at_0 + (at_0 - at_1), at_0 - at_1))  # of λ + 1
        values = np.sort((1 / inverses[np.abs(inverses) > 1 / (high + 1)] - 1).real)
        found[name] = {"values": values[values > low].tolist(), "free": len(free)}
    return found


def spectra():
    found = {}
    form._WORTH_COMPILING = 0  # So that the larger cases are checked by the form's action.
    for name, (make, cells) in CASES.items():
        a, z, bcs, ends = make(WORLD, cells)
        problem = mri.Form(a, z, bcs)
        result = mri.solve(problem, mri.Interval(*ends))
        compiled, defects = mri.compile_form(a), []
        for z.value, mode in zip(result.eigenvalues, problem.functions(result), strict=True):
            # DOLFINx's matrix acts on the Function, so its ghost values count too.
            matrix = fem.assemble_matrix(compiled, bcs)
            local = matrix.to_scipy(ghosted=True).tocsr()
            image = fem.Function(mode.function_space)
            image.x.array[:] = local[:, : len(mode.x.array)] @ mode.x.array
            image.x.scatter_reverse(InsertMode.add)
            owned = slice(len(result.eigenvectors))
            squares = [np.sum(np.abs(f.x.array[owned]) ** 2) for f in (image, mode)]
            defects.append(np.sqrt(WORLD.allreduce(np.array(squares))).tolist())
        found[name] = {
            "values": result.eigenvalues.tolist(),
            "completeness": result.completeness,
            "norms": defects,
        }
    return found


def wide():
    """Ten strings, each pulled by the last: more components than DOLFINx's own matrices take."""
    _, u, v, z, bcs = unknowns(mesh.create_unit_interval(WORLD, 42), ("Lagrange", 1, (10,)))
    springs = sum(inner(20 * k * u[k] + u[k - 1], v[k]) for k in range(1, 10))
    problem = mri.Form((inner(grad(u), grad(v)) + springs - z * inner(u, v)) * dx, z, bcs)
    return mri.solve(problem, mri.Interval(0, 45)).eigenvalues.tolist()


def resume(folder):
    found = {}
    for name, (make, cells) in RESUMED.items():
        a, z, bcs, ends = make(WORLD, cells)
        problem = mri.Form(a, z, bcs)
        try:
            result = mri.solve(problem, mri.Interval(*ends), checkpoint=Path(folder, name))
        except mri.InputError as error:
            found[name] = {"refusal": str(error)}
            continue
        images = map(problem.apply, result.eigenvalues, result.eigenvectors.T)
        found[name] = {
            "values": result.eigenvalues.tolist(),
            "factorizations": result.factorizations,
            "residual": problem.layout.norms(np.column_stack(list(images))).max(),
        }
    return found


def spare_communicators():
    """How many more MPI can make. MPICH has about 2000."""
    held = []
    try:
        while len(held) < 2500:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


def leaks():
    def new(cells=4):
        return mri.Form(*drift(WORLD, cells)[:3])

    def memory():
        gc.collect()
        new()  # Making a Form frees the factors of dropped ones.
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return np.array([4 * pages, sys.getallocatedblocks()])

    small, large, region = new(), new(210), mri.Interval(5, 20)
    chores = {
        "evaluations": (10_000, lambda i: small.rows(1.0 + i)),
        "forms": (20, lambda i: (form := new()).solve(1.0, np.ones(form.layout.local))),
        "small searches": (8, lambda i: mri.solve(small, region)),
        "large searches": (8, lambda i: mri.solve(large, region)),
    }
    growth = {}
    for name, (count, chore) in chores.items():
        for i in range(3):
            chore(i)
        memory()
        spare = spare_communicators()  # This takes megabytes, so it stays outside the readings.
        before = memory()
        for i in range(count):
            chore(i)
        grown = memory() - before
        lost = spare - spare_communicators()
        growth[name] = np.max(WORLD.allgather([lost, *grown]), axis=0).tolist()
    return growth


def orphans(folder):
    """Save results whose Forms and meshes are gone, on all ranks and on all but the first."""
    shapes = []
    for name, comm in [("all", WORLD), ("some", WORLD.Split(min(WORLD.rank, 1)))]:
        result = mri.solve(mri.Form(*drift(comm, 20)[:3]), mri.Interval(0, 100))
        gc.collect()
        path = Path(folder, f"{name}{comm.bcast(WORLD.rank)}.npz")
        result.save(path)
        shapes.append(mri.load(path).eigenvectors.shape)
    return WORLD.allgather(shapes)


def refusals():
    a, z, bcs, _ = drift(WORLD, 20)
    v, u = a.arguments()
    messages = []
    for bad in [(a, fem.Constant(z.ufl_domain(), z.value)), (z * inner(u**2, v) * dx(degree=2), z)]:
        try:
            mri.Form(*bad, bcs)
        except mri.InputError as error:
            messages.append(str(error))
    return WORLD.allgather(messages)


def everything(folder):
    tasks = {"spectra": spectra, "orphans": lambda: orphans(folder), "refusals": refusals}
    tasks["wide"] = wide
    if WORLD.size == 1:
        tasks["dense"] = dense
    if WORLD.size < 3:
        tasks["resume"] = lambda: resume(folder)
    if WORLD.size == 2:
        tasks |= {"write": lambda: resume(f"{folder}/2"), "again": lambda: resume(f"{folder}/2")}
    return {name: task() for name, task in tasks.items()}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")

    @functools.cache
    def launch(ranks):
        return python("-m", "mpi4py", __file__, folder, ranks=ranks, timeout=200)

    def run(ranks):
        launch(1)  # It writes the checkpoints that two ranks resume.
        done = launch(ranks)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.mark.parametrize("ranks", ONE_TO_THREE)
@pytest.mark.slow
@pytest.mark.both_builds
def test_eigenvalues_are_lapacks_and_modes_are_functions(seen, ranks):
    for name, expected in seen(1)["dense"].items():
        found = seen(ranks)["spectra"][name]
        assert len(expected["values"]) > 1, name
        assert_allclose(found["values"], expected["values"], rtol=1e-8, err_msg=name)
        assert found["completeness"] != "incomplete", name
        images, modes = np.transpose(found["norms"])
        assert images.max() < 1e-6, name
        assert_allclose(modes, 1, err_msg=name)


@pytest.mark.parametrize("ranks", ONE_TO_THREE)
def test_a_vector_space_may_have_ten_components(seen, ranks):
    cosines = np.cos(np.pi * np.array([1, 2]) / 42)
    first, second = 6 * 42**2 * (1 - cosines) / (2 + cosines)
    assert_allclose(seen(ranks)["wide"], [first, first + 20, second], rtol=1e-8)


def test_each_kind_of_problem_takes_both_routes(seen):
    for make, sizes in SIZES.items():
        small, large = (seen(1)["dense"][f"{make.__name__} {n}"]["free"] for n in sizes)
        assert small <= 400 < large


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_nothing_leaks(ranks):
    # One huge page is more than memory may grow.
    env = {"NUMPY_MADVISE_HUGEPAGE": "0"}
    done = python("-m", "mpi4py", __file__, ranks=ranks, timeout=200, env=env)
    assert done.returncode == 0, done.stderr
    for name, (communicators, kilobytes, objects) in json.loads(done.stdout).items():
        assert communicators <= 0, name
        assert kilobytes < 2000, name
        assert objects < 2000, name


@pytest.mark.parametrize("ranks", ONE_TO_THREE)
def test_result_outlives_its_mesh(seen, ranks):
    assert seen(ranks)["orphans"] == [[[41, 3]] * 2] * ranks


@pytest.mark.parametrize("ranks", ONE_TO_THREE)
def test_every_rank_gets_the_message(seen, ranks):
    for rank in range(ranks):
        first, second = seen(ranks)["refusals"][rank]
        assert "does not contain z" in first
        assert "not linear" in second


def assert_resumed(first, second):
    assert_allclose(second["values"], first["values"], rtol=1e-10)
    assert len(first["values"]) > 1
    assert second["factorizations"] < first["factorizations"]
    assert second["residual"] < 1e-8


@pytest.mark.parametrize("name", ["P2", "submesh"])
def test_checkpoint_resumes_on_other_ranks(seen, name):
    assert_resumed(seen(1)["resume"][name], seen(2)["resume"][name])


def test_nedelec_checkpoint_resumes_on_the_same_ranks_only(seen):
    assert_resumed(seen(2)["write"]["Nedelec"], seen(2)["again"]["Nedelec"])
    # DOLFINx orients the edges by a numbering that follows the partition, so T's signs differ.
    assert "another problem" in seen(2)["resume"]["Nedelec"]["refusal"]


if __name__ == "__main__":
    found = everything(sys.argv[1]) if sys.argv[1:] else leaks()
    if WORLD.rank == 0:
        print(json.dumps(found))

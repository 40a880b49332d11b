import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import mri
from tests.support import ROOT

pytest.importorskip("mpi4py.MPI")
dolfinx = pytest.importorskip("dolfinx")
gmsh = pytest.importorskip("gmsh")

import ufl  # noqa: E402

from helmholtz_resonator import Resonator, boundary, geometry, limits, meshing, msh  # noqa: E402


def assembled(form, bcs=()):
    return dolfinx.fem.assemble_matrix(mri.compile_form(form), bcs=list(bcs)).to_scipy().real


def resonance_near(resonator, z):
    """By inverse iteration on T's linearisation, with no help from mri.solve."""

    def matrix(z):
        resonator.z.value = z
        return assembled(resonator.form, resonator.bcs)

    for _ in range(2):
        value, slope = matrix(z), (matrix(z + 1e-5) - matrix(z - 1e-5)) / 2e-5
        factors = scipy.sparse.linalg.splu(value.tocsc())
        w = np.random.default_rng(0).normal(size=value.shape[0])
        for _ in range(15):
            w = factors.solve(slope @ w)
            w /= np.linalg.norm(w)
        z -= (w @ value @ w) / (w @ slope @ w)
    return z


def test_default_mesh_has_the_papers_size():
    unknowns = Resonator().space.dofmap.index_map.size_global
    assert unknowns == pytest.approx(52_344, rel=0.02)
    assert 2 * limits.cell_count(0.0405) == pytest.approx(unknowns, rel=0.1)


def test_mapping_sets_the_neck_width_and_moves_nothing_outside_the_strip():
    points = [[1, 1], [1, -1], [0, 2], [2, -2], [-0.2, 1], [3, 1]]
    assert_allclose(geometry.mapping(points, 1.3), [[1, 0.65], [1, -0.65], *points[2:]])
    assert_allclose(geometry.mapping(points, 2), points)


@pytest.mark.parametrize("size", [0.07, 0.3, 5])
def test_mesh_conforms_to_the_strip_and_its_boundary_is_tagged(size):
    mesh = meshing.reference_domain(size)
    x = mesh.points[mesh.cells, 0]
    for line in geometry.STRIP:
        assert not np.any((x.min(axis=1) < line - 1e-9) & (x.max(axis=1) > line + 1e-9))
    assert_allclose(mesh.points[mesh.inlet, 0], -0.25)
    boundary.check(mesh)
    assert boundary.grows(mesh)


@pytest.mark.parametrize("size", [0.06, 0.12, 0.28, 0.6, 5])
def test_curved_cells_at_the_cusps_of_the_neck_are_not_tangled(size):
    import basix

    mesh = Resonator(mesh_size=size, degree=3).mesh
    points, weights = basix.make_quadrature(basix.CellType.triangle, 20)
    slopes = (
        mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, ..., 0]
    )
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
    jacobians = np.linalg.det(np.einsum("ipn,cnj->cpij", slopes, nodes, optimize=True))
    assert np.all(jacobians * jacobians[:, :1] > 0)
    assert np.sum(np.abs(jacobians) @ weights) == pytest.approx(21 - np.pi, abs=1e-3)


@pytest.mark.parametrize("z", [1.1, 2.9])
def test_mapped_form_is_the_plain_form_on_the_deformed_mesh(z):
    def mismatch(size):
        resonator = Resonator(3, size, 2)
        resonator.z.value = z
        x, y, _ = resonator.space.tabulate_dof_coordinates().T
        fields = np.column_stack([np.sin(2 * x + y), y * np.cos(x), x * y**2, np.ones_like(x)])
        mapped = fields.T @ assembled(resonator.form) @ fields
        resonator.mesh.geometry.x[:] = geometry.mapping(resonator.mesh.geometry.x, z)
        u, v = ufl.TrialFunction(resonator.space), ufl.TestFunction(resonator.space)
        form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - 9 * ufl.inner(u, v)) * ufl.dx
        plain = fields.T @ assembled(form) @ fields
        scale = np.sqrt(np.abs(np.diag(plain)))
        return np.abs((mapped - plain) / scale / scale[:, None]).max()

    coarse, fine = mismatch(0.1), mismatch(0.05)
    # Straight cells follow the mapping to second order.
    assert fine < 5e-4
    assert fine < coarse / 3


@pytest.mark.parametrize(("degree", "sizes", "rate"), [(1, (0.1, 0.05), 2), (3, (0.3, 0.15), 6)])
def test_eigenvalue_converges_at_twice_the_degree(degree, sizes, rate):
    exact = resonance_near(Resonator(3, 0.2, 6), 2)
    coarse, fine = (resonance_near(Resonator(3, h, degree), exact) - exact for h in sizes)
    assert np.log2(coarse / fine) == pytest.approx(rate, rel=0.2)


def test_inlet_wave_is_a_unit_load_on_the_inlet():
    resonator = Resonator(mesh_size=0.25)
    load = resonator.inlet_wave()
    assert_allclose(resonator.space.tabulate_dof_coordinates()[np.abs(load) > 1e-14, 0], -0.25)
    # The two corners belong to the wall, and each would carry a sixth of an edge.
    assert load.sum() == pytest.approx(4 - 0.25 / 3)


def test_shipped_geometry_and_mesh_are_the_built_in_domain():
    built_in = meshing.reference_domain(0.25)
    with meshing.gmsh_model() as model:
        gmsh.merge(str(ROOT / "meshes" / "resonator.geo"))
        model.mesh.generate(2)
        scripted = meshing.extract(model)
    for mesh in (scripted, msh.read(ROOT / "meshes" / "resonator.msh")):
        assert len(mesh.cells) == pytest.approx(len(built_in.cells), rel=0.05)
        for group in ("inlet", "wall"):
            ours, theirs = (m.points[getattr(m, group)].mean(axis=1) for m in (mesh, built_in))
            gaps = np.linalg.norm(ours[:, None] - theirs, axis=-1)
            assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-8


def test_callers_gmsh_session_survives():
    with meshing.gmsh_model() as model:
        model.add("mine")
        model.geo.addPoint(0, 0, 0)
        model.geo.synchronize()
        meshing.reference_domain(0.5)
        assert model.getCurrent() == "mine"
        assert model.getEntities() == [(0, 1)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wavenumber": np.nan}, "wavenumber"),
        ({"mesh_size": -1}, "mesh size"),
        ({"degree": 2.5}, "degree"),
        ({"mesh_size": 1e-6}, "GiB of memory"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(mri.InputError, match=message):
        Resonator(**arguments)

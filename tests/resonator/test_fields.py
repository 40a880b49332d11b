import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import ROOT

pytest.importorskip("mpi4py.MPI")
pytest.importorskip("dolfinx")
gmsh = pytest.importorskip("gmsh")

from helmholtz_resonator import Resonator, fields, geometry, meshing  # noqa: E402


def sampled(resonator, function):
    raster = fields.Raster(resonator)
    x, y, _ = resonator.space.tabulate_dof_coordinates().T
    return raster, raster.sample(function(x, y))


def test_raster_shows_the_field_on_the_deformed_domain():
    raster, image = sampled(Resonator(mesh_size=0.2), lambda x, y: x * y)
    x, y = np.meshgrid(*raster.centres())
    inside = np.isfinite(image)
    assert inside.mean() == pytest.approx(1 - np.pi / 21, abs=2e-3)
    assert_allclose(image[inside], (x * y)[inside], atol=1e-12)

    moved, extent = raster.deformed(image, 1.2)
    inside = np.isfinite(moved)
    assert_allclose(extent, [-0.25, 5, -2, 2])
    assert_allclose(moved[inside], (x * y / geometry.stretch(x, 1.2))[inside], atol=1e-12)
    assert np.ptp(y[inside & (np.abs(x - 1) < 0.02)]) == pytest.approx(1.2, abs=0.05)


@pytest.mark.parametrize(("phase", "name"), [(0, "odd"), (np.pi / 2, "even"), (np.pi / 4, "mixed")])
def test_symmetry(phase, name):
    raster, image = sampled(Resonator(mesh_size=0.2), lambda x, y: x * np.sin(5 * y + phase))
    assert raster.symmetry(image) == name


def test_lopsided_domain_has_no_symmetry(tmp_path):
    script = (ROOT / "meshes" / "resonator.geo").read_text().replace("{5, 2, 0", "{4, 2, 0")
    (tmp_path / "shape.geo").write_text(script)
    with meshing.gmsh_model() as model:
        gmsh.merge(str(tmp_path / "shape.geo"))
        model.mesh.generate(2)
        gmsh.write(str(tmp_path / "shape.msh"))
    raster, image = sampled(Resonator(mesh_file=tmp_path / "shape.msh"), lambda x, y: x)
    assert raster.symmetry(image) == "none"


def test_mode_of_any_phase_becomes_real():
    mode = fields.real_mode(np.array([0.6, -0.8]) * np.exp(1.5j), Resonator(mesh_size=1).comm)
    assert_allclose(mode, [-0.6, 0.8])

import dataclasses
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mri
from tests.support import ROOT

pytest.importorskip("mpi4py.MPI")
pytest.importorskip("dolfinx")
gmsh = pytest.importorskip("gmsh")

from helmholtz_resonator import Resonator, boundary, meshing, msh  # noqa: E402

GEO = (ROOT / "meshes" / "resonator.geo").read_text().replace("h = 0.25", "h = 0.6")


@pytest.fixture
def make(tmp_path):
    """Mesh a Gmsh script and save it."""

    def make(script=GEO, version=4.1, binary=False, order=1):
        (tmp_path / "shape.geo").write_text(script + "\n")
        with meshing.gmsh_model() as model:
            gmsh.merge(str(tmp_path / "shape.geo"))
            model.mesh.generate(3)
            model.mesh.setOrder(order)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(tmp_path / "shape.msh"))
        return tmp_path / "shape.msh"

    return make


def assert_same(mesh, other):
    assert_allclose(mesh.points, other.points, atol=1e-14)
    for name in ("cells", "inlet", "wall"):
        assert_array_equal(getattr(mesh, name), getattr(other, name))


@pytest.mark.slow
def test_every_format_gives_the_same_mesh(make):
    script = GEO.replace('"inlet"', '"INLET"').replace('"wall"', '"Wall"')
    script += 'Physical Surface("everything") = {1:3}; Physical Point("centre") = {6};'
    expected = msh.read(make(order=2))
    assert expected.cells.shape[1] == 6
    for version, binary in [(2.2, False), (2.2, True), (4.1, False), (4.1, True)]:
        mesh = msh.read(make(script, version, binary, order=2))
        for group in ("cells", "inlet", "wall"):
            ours, theirs = (m.points[getattr(m, group)].mean(axis=1) for m in (mesh, expected))
            assert_allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), atol=1e-14)


def test_text_as_people_save_it_gives_the_same_mesh(make):
    path = make()
    expected, text = msh.read(path), path.read_text()
    untidy = re.sub(r"\d\.\d{5,}(?= )", r"\g<0>D+00", text).replace("$Nodes", "$NODES")
    untidy = "Made on Monday\n" + untidy.replace("\n", " \r\n\r\n\t").rstrip()
    for content in [text.encode("utf-8-sig"), untidy.encode("utf-16"), text.encode("utf-16-be")]:
        path.write_bytes(content)
        assert_same(msh.read(path), expected)


def test_no_script_is_ever_run(make, tmp_path):
    path, trace = make(), tmp_path / "trace"
    script = f'Printf("ran") > "{trace}";\n'
    path.with_suffix(".msh.opt").write_text(script)
    disguised = tmp_path / "mesh.geo"
    disguised.write_text(script + path.read_text() + script)
    assert_same(msh.read(path), msh.read(disguised))
    path.write_text(script)
    with pytest.raises(mri.InputError, match="not a Gmsh mesh file"):
        msh.read(path)
    assert not trace.exists()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (GEO.replace('"inlet"', '"mouth"'), r"named 'inlet'; groups found: .*'mouth' \(curves\)"),
        (re.sub("Physical.*", "", GEO), "'inlet' or 'wall'; groups found: none"),
        (re.sub("Physical Surface.*", "", GEO), "no triangles.*put the surfaces in one"),
        (GEO.replace("{1:8, 12}", "{1:8}"), r"in neither inlet.*the first at \(5, "),
        (GEO.replace("{1:8, 12}", "{1:9, 12}"), "in both inlet and wall"),
        (GEO + "Recombine Surface{3};", "must be triangles.*Quadrilateral"),
        (GEO + "Extrude {0, 0, 1} {Surface{1};} Physical Volume(9) = {1};", "three-dimensional"),
        (GEO + "Translate {10, 0, 0} {Point{1:12};}", "nothing depends on z"),
        (GEO + "Translate {0, 0, 1} {Point{5, 11};}", "x-y plane"),
    ],
    ids=range(9),
)
@pytest.mark.slow
def test_unusable_mesh_is_refused_with_the_cause(make, script, message):
    with pytest.raises(mri.InputError, match=f"shape.msh: .*{message}"):
        Resonator(mesh_file=make(script))


@pytest.mark.parametrize(
    ("binary", "damage", "message"),
    [
        (False, lambda data: b"", "not a Gmsh mesh file"),
        (False, lambda data: data[: len(data) * 3 // 4], "cut short"),
        (True, lambda data: data[: len(data) * 3 // 4], "cut short"),
        (True, lambda data: data[:3000] + data[3101:], "damaged"),
        (False, lambda data: data.replace(b"-0.25", b"-0,25"), r"line \d+ must hold only numbers"),
        (False, lambda data: data.replace(b"4.1 0 8", b"3.0 0 8"), "'3.0' is not supported"),
        (
            False,
            lambda data: re.sub(rb"(\$Nodes\n.*\n\d+ \d+ 0) 1", rb"\1 9999999999", data),
            "dam",
        ),
    ],
)
def test_damaged_file_is_refused_with_the_cause(make, binary, damage, message):
    path = make(binary=binary)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(mri.InputError, match=message):
        msh.read(path)


def test_missing_file_and_folder_are_refused(tmp_path):
    with pytest.raises(mri.InputError, match="No such file"):
        msh.read(tmp_path / "absent.msh")
    with pytest.raises(mri.InputError, match="not a file"):
        msh.read(tmp_path)


def test_folded_and_flat_triangles_are_refused():
    mesh = meshing.reference_domain(0.5)
    inner = np.linalg.norm(mesh.points - [3.5, 0], axis=1).argmin()
    neighbour = np.setdiff1d(mesh.cells[(mesh.cells == inner).any(axis=1)], inner)[0]
    for place, message in [([4.7, 0.1], "overlapping"), (mesh.points[neighbour], "no area")]:
        points = mesh.points.copy()
        points[inner] = place
        with pytest.raises(mri.InputError, match=message):
            boundary.check(dataclasses.replace(mesh, points=points))


@pytest.mark.parametrize(
    ("script", "grows"),
    [
        (GEO, True),
        (GEO + "Reverse Surface{2};", True),
        (GEO.replace("{1:8, 12}", "{1:8}").replace("{9}", "{9, 12}"), True),
        (GEO.replace("{1:8, 12}", "{2:8, 12}").replace("{9}", "{9, 1}"), False),
        (GEO + "Translate {0, 1.5, 0} {Point{1:12};}", False),
    ],
    ids=["paper", "clockwise", "hard back wall", "hard neck", "off the axis"],
)
def test_inertia_is_trusted_only_where_the_domain_grows(make, script, grows):
    assert Resonator(mesh_file=make(script)).grows is grows


@pytest.mark.parametrize("scale", [1, 1e-3, 0.3048, 2.54, 1e3])
def test_a_mesh_in_other_units_gets_a_warning(make, scale):
    mesh = msh.read(make())
    scaled = type(mesh)(scale * mesh.points, mesh.cells, mesh.gmsh_type, mesh.inlet, mesh.wall)
    assert ("other units" in (boundary.misfit(scaled) or "")) == (scale != 1)

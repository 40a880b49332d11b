"""What `Form.write` writes, as meshio reads it.

Run as a script, this file writes a mode of several fields on two meshes, on any number of ranks.
"""

import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mri
from tests.support import python

pytest.importorskip("mpi4py.MPI")
pytest.importorskip("dolfinx")
pytest.importorskip("meshio")

from mpi4py import MPI

import basix.ufl
import meshio
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner


@pytest.fixture(scope="module")
def string():
    line = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    space, z = fem.functionspace(line, ("P", 1)), fem.Constant(line, default_scalar_type(1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = mri.Form((inner(grad(u), grad(v)) - z * inner(u, v)) * dx, z)
    return problem, mri.solve(problem, mri.Interval(1, 50))


def test_all_modes_in_one_file_or_one_in_each_time_step(string, tmp_path):
    problem, result = string
    problem.write(result, tmp_path / "modes.vtu")
    (problem + 0 * np.eye(9)).write(result, str(tmp_path / 'a<&"é.pvd'))
    whole = meshio.read(tmp_path / "modes.vtu")
    steps = ElementTree.parse(tmp_path / 'a<&"é.pvd').iter("DataSet")
    assert list(whole.point_data) == ["mode_001", "mode_002"]
    assert_allclose(whole.field_data["eigenvalues"], result.eigenvalues)
    for number, step in zip([1, 2], steps, strict=True):
        one, mode = meshio.read(tmp_path / step.get("file")), whole.point_data[f"mode_00{number}"]
        cosine = np.cos(number * np.pi * whole.points[:, 0])
        assert_allclose(mode, cosine * (mode @ cosine) / (cosine @ cosine), atol=1e-8)
        assert np.linalg.norm(mode) == pytest.approx(1)
        assert_allclose(one.point_data["mode"], mode)
        assert_allclose(one.field_data["eigenvalue"], result.eigenvalues[number - 1])


def test_a_wrong_file_or_result_is_refused(string, tmp_path):
    problem, result = string
    with pytest.raises(mri.InputError, match=r"form\.write"):
        result.save(tmp_path / "modes.vtu")
    with pytest.raises(mri.InputError, match=r"must end in \.vtu"):
        problem.write(result, tmp_path / "modes.xdmf")
    with pytest.raises(mri.InputError, match="another problem"):
        problem.write(replace(result, eigenvectors=np.eye(2)), tmp_path / "modes.vtu")
    assert not list(tmp_path.iterdir())


FIELDS = [
    lambda x: np.array([x[0] * x[1], 1 - x[0]]),
    lambda x: x[0] ** 3 - x[1],
    lambda x: np.array([1 - x[1] + x[0], 2 + x[0]]),
    lambda x: x[0] * x[1] ** 2,
]
"""Each lies in its space: vector and scalar in a mixed one, Nédélec, and scalar on a submesh."""


@pytest.mark.slow
def test_mixed_and_nedelec_fields_from_two_ranks(tmp_path):
    run = python("-m", "mpi4py", __file__, tmp_path / "modes.vtu", ranks=2)
    assert run.returncode == 0, run.stderr
    square, half = (meshio.read(tmp_path / name) for name in ("modes.vtu", "modes_mesh1.vtu"))
    assert square.cells[0].data.shape == (16, 10)
    assert len(np.unique(half.cells[0].data)) == len(half.points) == 7 * 7
    assert_allclose(square.field_data["eigenvalues_imag"], [2])
    for number, (grid, exact) in enumerate(zip([square] * 3 + [half], FIELDS, strict=True)):
        real, imag = (grid.point_data[f"mode_001_field{number}_{p}"] for p in ("real", "imag"))
        expected = (1 + 2j) * exact(grid.points.T).T
        expected = np.pad(expected, [(0, 0), (0, 1)]) if expected.ndim > 1 else expected
        assert_allclose(real + 1j * imag, expected, atol=1e-12)


def write_fields(path):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 2)
    left = mesh.locate_entities(square, 2, lambda x: x[0] < 0.501)
    half = mesh.create_submesh(square, 2, left)[0]
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 3),
    ]
    spaces = [
        fem.functionspace(square, basix.ufl.mixed_element(parts)),
        fem.functionspace(square, ("N1curl", 2)),
        fem.functionspace(half, ("P", 3)),
    ]
    blocks = [[None] * 3 for _ in spaces]
    for i, space in enumerate(spaces):
        blocks[i][i] = inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx(space.mesh)
    z = fem.Constant(square, default_scalar_type(1))
    blocks[0][0] = z * blocks[0][0]
    mixed, *others = functions = list(map(fem.Function, spaces))
    for function, exact in zip([mixed.sub(0), mixed.sub(1), *others], FIELDS, strict=True):
        function.interpolate(exact)
    owned = [f.x.array[: f.x.index_map.size_local * f.x.block_size] for f in functions]
    result = mri.solve(lambda w: w - 2j, mri.Disk(0, 3))
    result = replace(result, eigenvectors=(1 + 2j) * np.concatenate(owned)[:, None])
    mri.Form(blocks, z).write(result, path)


if __name__ == "__main__":
    write_fields(sys.argv[1])

"""The same T, spelled in different ways, gets the same verdict at about the same cost."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import mri
from mri.io import problem_file
from tests.gallery import tridiagonal
from tests.support import needs_dolfinx

N, TOP = 900, 30.0


def matrices():
    """Those of a string with linear elements and fixed ends."""
    h = 1 / (N + 1)
    return sp.csr_array(tridiagonal(N, -1.0, 2.0) / h), sp.csr_array(
        tridiagonal(N, 1.0, 4.0) * h / 6
    )


def frequencies():
    angles = np.pi * np.arange(1, 10) / (N + 1)
    return (N + 1) * np.sqrt(6 * (1 - np.cos(angles)) / (2 + np.cos(angles)))


def polynomial(power, folder):
    K, M = matrices()
    return mri.Polynomial([K, *[0 * K] * (power - 1), -M])


def split(power, folder):
    K, M = matrices()
    return mri.Split([M, K, K], [lambda z: -(z**power), 0.25, lambda z: 0.75])


def from_files(power, folder):
    for name, matrix in zip("KM", matrices(), strict=True):
        scipy.io.mmwrite(folder / f"{name}.mtx", matrix)
    (folder / "problem.toml").write_text(
        '[region]\nshape = "interval"\nstart = 0\nend = 1\n'
        '[[term]]\nmatrix = "K.mtx"\nfunction = "1"\n'
        f'[[term]]\nmatrix = "M.mtx"\nfunction = "-z^{power}"\n'
    )
    read = problem_file.read_problem(folder / "problem.toml")
    return mri.Split(read.matrices, read.functions)


def form(power, folder):
    from mpi4py import MPI

    import ufl
    from dolfinx import default_scalar_type, fem, mesh

    line = mesh.create_unit_interval(MPI.COMM_SELF, N + 1)
    space = fem.functionspace(line, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    z = fem.Constant(line, default_scalar_type(1))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    fixed = fem.dirichletbc(default_scalar_type(0), ends, space)
    return mri.Form((ufl.inner(u.dx(0), v.dx(0)) - z**power * ufl.inner(u, v)) * ufl.dx, z, [fixed])


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    "spell", [polynomial, split, from_files, pytest.param(form, marks=needs_dolfinx)]
)
def test_every_spelling_is_counted_at_a_like_cost(tmp_path, spell, power):
    plain = mri.solve(polynomial(1, None), mri.Interval(0, TOP**2))
    result = mri.solve(spell(power, tmp_path), mri.Interval(0, TOP ** (2 / power)))
    assert result.completeness == plain.completeness == "counted"
    assert result.eigenvalues == pytest.approx(frequencies() ** (2 / power), rel=1e-8)
    assert result.factorizations <= plain.factorizations + 1
    assert result.solves <= 1.5 * plain.solves

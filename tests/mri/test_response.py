"""`mri.response` for matrices and a `Solver`, against direct solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mri
from mri.analysis.response import projected
from tests.responses import assert_direct, cantilever, damped, membrane, solve
from tests.support import needs_dolfinx, python

LOADS, OUTPUTS = np.eye(196)[:, [33, 120]], np.eye(196)[:, [5, 77, 150]]
POINTS = np.linspace(0.5, 12, 120)


@pytest.mark.parametrize(
    "kind",
    ["rayleigh", "fractional", "boundary", "unsymmetric", "free", "undamped", "units", "black box"],
)
def test_several_loads_agree_with_direct_solves(kind):
    result = mri.response(damped(kind), LOADS, POINTS, OUTPUTS)
    assert result.values.shape == (120, 3, 2)
    assert result.factorizations < 30
    assert_direct(result, damped(kind), LOADS, OUTPUTS)


def test_a_load_may_depend_on_z_and_points_may_be_scattered():
    rng, problem = np.random.default_rng(0), damped("rayleigh")
    points = rng.uniform(2, 9, 60) + 1j * rng.uniform(-1, 0, 60)
    points[7] = points[0]

    def load(z):
        return LOADS[:, 0] * z**2 + LOADS[:, 1] * np.exp(1j * z)

    result = mri.response(problem, load, points)
    assert result.values.shape == (60,)
    assert_direct(result, problem, load)
    assert_allclose(result.solution(3.21), solve(problem(3.21), load(3.21)), atol=1e-10)


def test_a_low_rank_term_is_bordered_out_of_sight():
    (K, M, _), port = membrane(21), np.linspace(1, 2, 441)
    problem = mri.Polynomial([K, 0.01j * mri.LowRank(port, port), -M])
    result = mri.response(problem, port, POINTS)
    assert_direct(result, lambda z: K + 0.01j * z * np.outer(port, port) - z * z * M, port)


def test_a_wide_band_is_split(monkeypatch):
    monkeypatch.setattr(projected, "_MOST_VECTORS", 20)
    result = mri.response(damped("rayleigh"), LOADS[:, 0], POINTS)
    assert_direct(result, damped("rayleigh"), LOADS[:, 0])


@pytest.mark.parametrize("side", [3, 14])
def test_a_resonance_is_flagged(side):
    K, M, _ = membrane(side, free=True)
    with pytest.warns(mri.IncompleteWarning, match=r"singular .* 1 point \(z = 0\)"):
        result = mri.response(mri.Polynomial([K, -M]), np.eye(side**2)[1], np.linspace(0, 8, 30))
    assert np.flatnonzero(result.flagged).tolist() == [0]
    assert not result.converged


def test_a_short_budget_is_kept_and_named():
    states = []
    with pytest.warns(mri.IncompleteWarning, match="z = .* budget of 7 factorizations"):
        result = mri.response(
            damped("free", 3), np.ones(9), POINTS, budget=7, progress=states.append
        )
    assert result.factorizations == states[-1].factorizations == np.sum(~result.flagged) == 7


def test_a_solver_reaches_its_tolerance_or_says_that_it_has_not():
    (problem, tip), points = cantilever(), np.linspace(1, 7700, 1000)
    solver = mri.Solver(lambda z, rhs: solve(problem(z), rhs), len(tip))
    exact = mri.response(problem, tip, points)
    result = mri.response(solver, tip, points, tol=1e-4, budget=130)
    assert_allclose(result.values, exact.values, rtol=1e-4)
    assert_allclose(tip @ result.solution(points[500]), result.values[500])
    with pytest.warns(mri.IncompleteWarning, match="budget of 20"):
        short = mri.response(solver, tip, points, tol=1e-4, budget=20)
    assert_allclose(short.values[~short.flagged], exact.values[~short.flagged], rtol=1e-4)


def test_greedy_stops_at_its_tolerance_or_warns():
    def u(z):
        return 1 / (np.linspace(0.1, 3, 40) + 0.05j - z)

    fit, z = mri.greedy(u, mri.Interval(0, 1), 60, tol=1e-6), np.linspace(0, 1, 77)[:, None]
    assert len(fit.points) < 60
    assert_allclose(fit(z[:, 0]), u(z), atol=1e-5)
    assert f"error {fit.error:.0e}" in repr(fit)
    with pytest.warns(mri.IncompleteWarning, match="after 6 samples"):
        assert mri.greedy(u, mri.Interval(0, 1), 6, tol=1e-6).error > 1e-2


@pytest.mark.parametrize(
    ("load", "points", "message"),
    [
        (np.ones(5), [1], "load has 5 rows, but the problem has 9"),
        (np.full(9, np.nan), [1], "load holds NaN"),
        (np.zeros(9), [1], "load is zero"),
        (np.full(9, 1e-165), [1], "between 1e-140 and 1e140"),
        ("tip", [1], "load must be a vector"),
        (lambda z: np.ones((9, int(z))), [1, 2], "equally many columns"),
        (np.ones(9), [], "points is empty"),
        (np.ones(9), [1, np.nan], "points holds NaN"),
        (np.ones(9), mri.Interval(0, 1), "points must be a list"),
    ],
)
def test_bad_input_is_named(load, points, message):
    with pytest.raises(mri.InputError, match=message):
        mri.response(damped("rayleigh", 3), load, points)


def test_a_response_is_saved_and_drawn(tmp_path):
    result = mri.response(damped("rayleigh", 3), sp.eye_array(9, 2), [3, 1, 2])
    result.save(tmp_path / "response.npz")
    assert_allclose(np.load(tmp_path / "response.npz")["values"], result.values)
    with pytest.raises(mri.InputError, match="it is a response"):
        mri.load(tmp_path / "response.npz")
    pytest.importorskip("matplotlib")
    magnitude, phase = result.plot("ω").axes
    assert_allclose(magnitude.lines[1].get_ydata(), np.abs(result.values[[1, 2, 0], 0, 1]))
    assert phase.get_xlabel() == "ω"


ON_RANKS = """
from mpi4py import MPI
import numpy as np, pytest, ufl
from dolfinx import default_scalar_type, fem, mesh
from numpy.testing import assert_allclose
import mri
from tests.responses import assert_direct, damped, membrane, solve

comm = MPI.COMM_WORLD
whole = lambda rows: np.concatenate(comm.allgather(rows))
loads, points = np.eye(196)[:, [33, 120]], np.linspace(0.5, 12, 100)
for kind in "rayleigh fractional boundary unsymmetric free".split() + ["black box"]:
    result = mri.response(damped(kind), loads, points, comm=comm)
    assert result.factorizations < 50
    assert_direct(result, damped(kind), loads, whole=whole)
with pytest.raises(mri.InputError, match="NaN"):
    mri.response(damped("free"), np.full(98, np.nan if comm.rank else 1), points, comm=comm)

mine, problem = slice(98 * comm.rank, 98 * comm.rank + 98), damped("rayleigh")
solver = mri.Solver(lambda z, rhs: solve(problem(z), whole(rhs))[mine], 98, comm)
result = mri.response(solver, loads, points, tol=1e-10)
assert_direct(result, problem, loads, whole=whole)

# z touches only a strip, so the rest is condensed.
(K, M, _), size = membrane(76), 76**2
strip = M * (np.arange(size) % 76 < 12)
problem, load = mri.Polynomial([K, 0.1j * strip, -strip]), np.eye(size, 2, -1000)
assert_direct(mri.response(problem, load, points, comm=comm), problem, load, whole=whole)

# A Bloch wave's output is not its load's transpose.
cell = mesh.create_unit_square(comm, 8, 8)
V, z = fem.functionspace(cell, ("P", 2)), fem.Constant(cell, default_scalar_type(1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cell)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - z * ufl.inner(u, v)) * ufl.dx
form = mri.Form(a, z, periodic=[mri.Periodic((1, 0), np.exp(0.7j))])
load = ufl.inner(1 + z * x[0], v) * ufl.dx
result = mri.response(form, load, points * 5)
assert result.converged and z.value == 1
field = form.function(result.solution(points[40] * 5))
z.value = points[40] * 5
direct = form.solve(points[40] * 5, form.vector(load))
assert_allclose(result.solution(points[40] * 5), direct, atol=1e-8)
weights = fem.assemble_vector(fem.form(load)).array
assert_allclose(result.values[40], comm.allreduce(weights @ field.x.array), rtol=1e-7)
"""


@needs_dolfinx
@pytest.mark.slow
def test_two_ranks_agree_with_direct_solves():
    done = python("-m", "mpi4py", "-c", ON_RANKS, ranks=2)
    assert done.returncode == 0, done.stderr

"""Half-planes of large problems, and `mri.Rightmost`."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import lambertw

import mri
from tests.gallery import mismatch, tridiagonal
from tests.planted.models import rotations
from tests.support import needs_dolfinx, python


def planted(pairs, massless=0):
    """A − zB with these eigenvalues and their conjugates, mixed by sparse rotations."""
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] for z in pairs] + [[[1.0]]] * massless
    size, rng = 2 * len(pairs) + massless, np.random.default_rng(0)
    P, Q = rotations(rng, size, True), rotations(rng, size, True)
    B = sp.diags_array(1.0 * (np.arange(size) < 2 * len(pairs)))
    return mri.Polynomial([P @ sp.block_diag(list(map(sp.csr_array, blocks))) @ Q, -P @ B @ Q])


def stable(count):
    rng = np.random.default_rng(1)
    return -rng.uniform(1, 30, count) + 1j * rng.uniform(0, 20, count)


@pytest.mark.parametrize("massless", [0, 100])
def test_an_unstable_pair_far_up_the_axis_is_found(massless):
    result = mri.solve(planted([0.01 + 900j, *stable(400)], massless), mri.HalfPlane())
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, [0.01 + 900j, 0.01 - 900j], 1e-7) is None
    assert ("farther out than" in result.reason) == bool(massless)
    assert result.factorizations < 60


def test_a_stable_system_has_none():
    result = mri.solve(planted([-0.01 + 900j, *stable(400)]), mri.HalfPlane())
    assert (len(result.eigenvalues), result.completeness) == (0, "probable")


def test_a_delay_equation():
    rates = 0.2 * np.arange(500.0) ** 2
    identity = sp.eye_array(500)
    T = mri.Split([sp.diags_array(rates), identity], [1, lambda z: z + 2 * np.exp(-z)])
    roots = np.array([lambertw(-2 * np.exp(m), k) - m for m in rates[:5] for k in (0, -1)])
    result = mri.solve(T, mri.HalfPlane())
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, roots[roots.real > 0], 1e-8) is None


def test_light_damping_is_named_as_the_cause():
    with pytest.warns(mri.IncompleteWarning, match=r"along the half-plane's edge"):
        mri.solve(planted(-1e-4 + 1j * np.linspace(1, 100, 600)), mri.HalfPlane())


@pytest.mark.parametrize("count", [5, 300])
def test_the_rightmost_may_be_far_from_the_nearest(count):
    result = mri.solve(planted([-0.5 + 300j, -0.7 + 0.1j, *stable(count)]), mri.Rightmost(1))
    assert result.completeness != "incomplete" and isinstance(result.region, mri.HalfPlane)
    assert mismatch(result.eigenvalues, [-0.5 + 300j, -0.5 - 300j], 1e-7) is None


@pytest.mark.parametrize(("direction", "wanted"), [(1, slice(-3, None)), (-1, slice(3))])
def test_the_ends_of_a_real_spectrum(direction, wanted):
    values = 2 - 2 * np.cos(np.pi * np.arange(1, 501) / 501)
    T = mri.Polynomial([tridiagonal(500, -1.0, 2.0), -sp.eye_array(500)])
    result = mri.solve(T, mri.Rightmost(3, direction))
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, values[wanted], 1e-9) is None


def test_fewer_than_were_wanted():
    result = mri.solve(mri.Polynomial([np.diag([-1.0, 2]), -np.eye(2)]), mri.Rightmost(5))
    assert result.eigenvalues == pytest.approx([-1, 2]) and "only 2 of the 5" in result.reason


@pytest.mark.parametrize("arguments", [(0,), (1.5,), (1, 0), (1, "up")])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(mri.InputError, match=r"Rightmost: (count|direction)"):
        mri.Rightmost(*arguments)


@needs_dolfinx
@pytest.mark.slow
def test_on_two_ranks():
    ended = python("-m", "tests.mri.search.test_stability", ranks=2, timeout=90)
    assert ended.returncode == 0, ended.stderr
    assert np.allclose(json.loads(ended.stdout), [[0.01, 0.01]] * 2)


if __name__ == "__main__":
    from mpi4py import MPI

    T = planted([0.01 + 900j, *stable(250)])
    found = mri.solve(T, mri.HalfPlane(), comm=MPI.COMM_WORLD).eigenvalues.real.tolist()
    if seen := MPI.COMM_WORLD.gather(found):
        print(json.dumps(seen))

"""The poles of a small T, and the eigenvalues beside them."""

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests.gallery import mismatch


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("region", [mri.Interval(0, 1), mri.Rectangle(0j, 1 + 1j)], ids=str)
def test_a_faint_pole_has_its_eigenvalue_beside_a_strong_pole_on_the_boundary(region, black_box):
    T, values = resonances(np.diag([0.3, 2]), np.array([[1, 1e-4], [0.5, 0]]), [0, 0.6])
    result = mri.solve(T.__call__ if black_box else T, region)
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, values[region.contains(values)], 1e-11) is None


def resonances(stiffness, couplings, poles):
    """K − z + Σ u uᵀ / (z − p), and the eigenvalues of its linearization."""
    terms = [np.outer(u, u) for u in couplings.T]
    functions = [lambda z, p=p: 1 / (z - p) for p in poles]
    T = mri.Split([stiffness, -np.eye(len(stiffness)), *terms], [1, lambda z: z, *functions])
    return T, np.linalg.eigvalsh(np.block([[stiffness, couplings], [couplings.T, np.diag(poles)]]))


@pytest.mark.parametrize("black_box", [False, True])
def test_each_of_two_close_poles_has_its_eigenvalue(black_box):
    T, values = resonances(np.array([[0.3]]), np.sqrt([[1e-5, 1e-6]]), [-0.5, -0.49999])
    result = mri.solve(T.__call__ if black_box else T, mri.Disk(0, 1))
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, values, 1e-9) is None


@pytest.mark.slow
def test_more_poles_than_one_fit_can_hold():
    poles = np.linspace(-0.95, 0.95, 48)
    T, values = resonances(np.eye(2), np.random.default_rng(0).normal(size=(2, 48)) / 10, poles)
    result = mri.solve(T.__call__, mri.Interval(-1, 1))
    assert result.completeness == "probable"
    assert mismatch(result.eigenvalues, values[np.abs(values) < 1], 1e-9) is None


@pytest.mark.parametrize("region", [mri.Disk(0, 2), mri.HalfPlane()], ids=str)
def test_a_pole_does_not_cancel_an_eigenvalue_in_the_count(region):
    result = mri.solve(lambda s: (s - 0.7) / (s - 1.3), region)
    assert (result.eigenvalues, result.completeness) == (pytest.approx([0.7]), "counted")


@pytest.mark.parametrize(("gap", "radius"), [(1e-8, 1000), (1e-11, 3)])
def test_an_eigenvalue_that_all_but_cancels_a_faint_pole(gap, radius):
    result = mri.solve(lambda z: z - 1 - gap / (z - 2), mri.Disk(0, radius))
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, [1 - gap, 2 + gap], [1e-10, 1e-13]) is None


@pytest.mark.parametrize(
    ("plant", "numerator"),
    [(np.polymul([1, 1], [1, -0.2, 100]), [1e-4]), ([1, -5 - 300j], [-1e-6])],
)
def test_weak_feedback_does_not_make_an_unstable_plant_seem_stable(plant, numerator):
    roots = np.roots(np.polyadd(plant, numerator))
    result = mri.solve(lambda s: 1 + numerator[0] / np.polyval(plant, s), mri.HalfPlane())
    assert result.completeness == "counted"
    assert mismatch(result.eigenvalues, roots[roots.real > 0], 1e-9) is None


def test_a_branch_point_just_outside_does_not_split_a_large_search():
    roots, disk = np.append([0.6, 1.1], np.linspace(3, 9, 448)), mri.Disk(1.013, 1)
    result = mri.solve(mri.Split([sp.diags_array(-roots), sp.eye_array(450)], [1, np.sqrt]), disk)
    assert mismatch(result.eigenvalues, roots[:2] ** 2, 1e-9) is None
    assert len(result.surrogate.patches) == 1


def test_cancellation_at_a_removable_singularity_is_no_pole():
    result = mri.solve(
        lambda z: np.array([[(np.sin(z) - z * np.cos(z)) / z**3]]), mri.Interval(0, 5)
    )
    assert result.completeness == "probable"
    assert np.allclose(np.tan(result.eigenvalues), [4.493409457909064])

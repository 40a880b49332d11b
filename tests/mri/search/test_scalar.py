"""Small problems of the kinds that people bring: multiple roots, branch points, wide ranges."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import jn_zeros, jv, lambertw

import mri
from tests import scalars
from tests.gallery import mismatch


@pytest.mark.parametrize("name", scalars.CASES)
def test_the_roots_are_all_found_within_their_errors(name):
    f, region, roots, within = scalars.CASES[name]
    result = mri.solve(f, region)
    assert result.completeness != "incomplete"
    assert mismatch(result.eigenvalues, roots, within) is None
    assert mismatch(roots, result.eigenvalues, 10 * result.errors + 1e-12) is None


def test_the_neighbourhood_of_a_branch_point_that_is_left_out_is_stated():
    result = mri.solve(lambda z: np.log(z) + 1, mri.Rectangle(-1j, 1 + 1j))
    assert result.eigenvalues == pytest.approx([1 / np.e])
    assert "leaving out the points within" in result.reason


@pytest.mark.parametrize("region", [mri.Interval(0, 1), mri.Disk(1, 1)], ids=str)
def test_a_root_very_near_a_branch_point(region):
    """As for a mode near cut-off. A fit can hide the branch point behind one more pole."""
    result = mri.solve(lambda z: np.sqrt(z) - 1e-3, region)
    assert result.completeness != "incomplete"
    assert result.eigenvalues == pytest.approx([1e-6], rel=1e-8)


@pytest.mark.parametrize("excess", [1e-2, 1e-4])
def test_a_mode_just_above_cut_off_where_t_cancels(excess):
    V = 1.5 * np.pi + excess

    def slab(b):
        u, w = V * np.sqrt(1 - b), V * np.sqrt(b)
        return (u * u - w * w) * np.sinc(2 * u / np.pi) - w * np.cos(2 * u)

    result = mri.solve(slab, mri.Interval(0, 1))
    assert (len(result.eigenvalues), result.completeness) == (4, "probable")
    assert result.eigenvalues[0] == pytest.approx(excess**2, rel=0.1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.slow
def test_the_errors_of_an_adaptive_integrator_show_in_those_of_the_roots(rtol):
    def end_slope(value):
        return solve_ivp(
            lambda x, y: [y[1], -value * y[0]], (0, 1), [0.0, 1.0], rtol=rtol, atol=rtol / 1e3
        ).y[1, -1]

    result, roots = mri.solve(end_slope, mri.Interval(1, 70)), (np.pi * np.arange(0.5, 3)) ** 2
    assert result.completeness == "probable"
    assert mismatch(roots, result.eigenvalues, np.minimum(30 * result.errors, 0.1)) is None


def test_growth_without_roots_costs_little():
    assert mri.solve(np.exp, mri.Disk(0, 50)).factorizations < 60


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("f", "region", "roots", "cause"),
    [
        (lambda x: jv(110, x), mri.Interval(0.01, 140), jn_zeros(110, 4), "underflows"),
        (lambda x: np.exp(x) * (x - 3), mri.Interval(0, 1000), [3], "overflows"),
    ],
)
def test_a_part_beyond_floating_point_does_not_cost_the_rest(f, region, roots, cause):
    with pytest.warns(mri.IncompleteWarning, match=cause):
        result = mri.solve(f, region)
    assert mismatch(result.eigenvalues, roots, 1e-8) is None


class Precise:
    """A number as mpmath and SymPy have them."""

    def __init__(self, value):
        self.value = value

    def __complex__(self):
        return complex(self.value)


@pytest.mark.parametrize("number", [Fraction, Decimal, Precise])
def test_any_value_that_complex_accepts(number):
    for T in (lambda x: number(x * x - 2), lambda x: [[number(x * x - 2), 0], [0, 1]]):
        assert mri.solve(T, mri.Interval(0, 2)).eigenvalues == pytest.approx([2**0.5])


def test_a_linear_operator_is_pointed_to_solver():
    with pytest.raises(mri.InputError, match=r"mri\.Solver"):
        mri.solve(lambda z: aslinearoperator(z * np.eye(2)), mri.Disk(0, 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_box_in_which_a_delay_overflows_keeps_its_roots():
    with pytest.warns(mri.IncompleteWarning, match="overflows"):
        result = mri.solve(lambda s: s + 2 * np.exp(-s), mri.Rectangle(-1000 - 50j, 1000 + 50j))
    assert mismatch(result.eigenvalues, lambertw(-2, np.arange(-8, 8), 1e-15), 1e-8) is None

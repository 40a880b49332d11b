"""Unsupported structures, as they are exported with few digits, searched from zero."""

import numpy as np
import pytest

import mri
from tests.planted import models

VARIABLES = {"ω²": None, "ω": 1.0, "hertz": 2 * np.pi}


def check(n, digits, variable, shape, black_box=False):
    model = models.free(np.random.default_rng([n, digits]), n, digits)
    squares = np.sort(model.values)
    rigid, elastic = np.sum(squares < 0.3), squares[(squares > 0.3) & (squares < 2.5)]
    T, top = mri.Polynomial(model.matrices), 2.5
    if factor := VARIABLES[variable]:
        T = mri.Split(model.matrices, [1, lambda z: (factor * z) ** 2])
        elastic, top = np.sqrt(elastic) / factor, np.sqrt(top) / factor
    region = mri.Interval(0, top) if shape == "interval" else mri.Disk(0, top)
    result = mri.solve(T.__call__ if black_box else T, region)
    assert result.completeness != "incomplete"
    is_rigid = np.abs(result.eigenvalues) < elastic[0] / 2
    found = result.eigenvalues[~is_rigid & (result.eigenvalues.real > 0)]
    assert found == pytest.approx(elastic, rel=1e-8)
    # Each rigid motion is reported, or else the user is told of it.
    modes = np.linalg.matrix_rank(result.eigenvectors[:, is_rigid], 1e-3) if is_rigid.any() else 0
    assert modes == rigid or (shape == "interval" and "just outside" in result.reason)


@pytest.mark.parametrize("variable", VARIABLES)
@pytest.mark.parametrize(("n", "digits"), [(24, 7), (60, 14), (60, 16), (600, 8), (600, 15)])
def test_the_elastic_modes_are_right_and_no_rigid_one_is_lost(n, digits, variable):
    check(n, digits, variable, "interval")


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["interval", "disk"])
@pytest.mark.parametrize("variable", VARIABLES)
@pytest.mark.parametrize("digits", range(7, 17))
@pytest.mark.parametrize(("n", "black_box"), [(30, False), (36, True), (120, False), (1200, False)])
def test_with_any_number_of_digits(n, black_box, digits, variable, shape):
    check(n, digits, variable, shape, black_box)

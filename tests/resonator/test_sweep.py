"""The map of resonant widths against the wavenumber."""

import csv

import numpy as np
import pytest

import mri
from tests.support import needs_dolfinx, python

pytestmark = needs_dolfinx


def sweep(folder, *flags, ranks=None):
    return python("-m", "helmholtz_resonator", "sweep", "--out", folder, *flags, ranks=ranks)


@pytest.mark.slow
def test_its_branches_keep_their_symmetry_and_end_on_a_plain_search(tmp_path):
    from helmholtz_resonator import Resonator

    run = sweep(tmp_path, "--wavenumbers", 5, 5.04, 3, "--mesh-size", 0.15, ranks=2)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    plain = mri.solve(Resonator(5.04, 0.15).problem, mri.Interval(1, 3))
    last = [float(row["width"]) for row in rows if float(row["wavenumber"]) == pytest.approx(5.04)]
    assert np.sort(last) == pytest.approx(plain.eigenvalues, rel=1e-8)
    kinds = {(row["branch"], row["symmetry"]) for row in rows}
    assert len(kinds) == len({branch for branch, _ in kinds}) < len(rows) / 2
    assert {symmetry for _, symmetry in kinds} == {"even", "odd"}


@pytest.mark.parametrize("values", [(5, 5, 3), (5, 6, 2.5), (5, 6, 1)])
def test_bad_wavenumbers_are_refused(tmp_path, values):
    run = sweep(tmp_path, "--wavenumbers", *values)
    assert run.returncode == 2
    assert "A and B must differ, and N must be" in run.stderr

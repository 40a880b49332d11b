import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse as sp

import mri
from tests import gallery


@pytest.fixture(scope="module")
def result():
    return mri.solve(gallery.time_delay(), mri.Disk(0, 15))


def test_it_is_sorted_and_immutable(result):
    assert result.eigenvalues.imag.round() == pytest.approx([-14, -9, -9, 9, 9, 14, -3, 3])
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.completeness = "counted"
    with pytest.raises(ValueError, match="read-only"):
        result.eigenvectors[0, 0] = 0


def test_it_prints_as_a_table(result):
    lines = str(result).splitlines()
    assert lines[0].split() == ["#", "eigenvalue", "error", "residual"]
    assert re.search(r"0\.7052441\d{3} \+ 2\.741466\d{3}i", lines[8])
    assert lines[9].startswith("Found 8 eigenvalues; counted: ")
    assert result.table(label=list("abcdefgh")).endswith(" h")


def test_it_survives_a_file(result, tmp_path):
    result.save(tmp_path / "saved")
    loaded = mri.load(tmp_path / "saved")
    for field in dataclasses.fields(result):
        if field.name != "surrogate":
            assert np.all(getattr(loaded, field.name) == getattr(result, field.name)), field.name
    assert np.array_equal(loaded.surrogate([1, 2j]), result.surrogate([1, 2j]))
    assert loaded.surrogate.norm(2j) == pytest.approx(np.linalg.norm(result.surrogate(2j)))


def test_format_version_1_still_opens():
    loaded = mri.load(Path(__file__).parent.parent / "formats" / "result-1.npz")
    assert loaded.eigenvalues == pytest.approx([-1, 1])
    assert (loaded.region, loaded.completeness) == (mri.Disk(0, 1.5), "probable")
    assert loaded.surrogate(0.5) == pytest.approx(loaded.surrogate.rhs * np.tan(np.pi / 4))


def test_format_version_2_still_opens():
    loaded = mri.load(Path(__file__).parent.parent / "formats" / "result-2.npz")
    assert loaded.eigenvalues == pytest.approx([-0.5, 0.5, 0.5], abs=1e-6)
    assert loaded.defective.tolist() == [False, True, True]
    assert loaded.surrogate(0.1) == pytest.approx(loaded.surrogate.rhs / (0.6 * 0.16 * np.exp(2)))


def test_a_bad_file_is_named(result, tmp_path):
    path = tmp_path / "saved.npz"
    with pytest.raises(mri.InputError, match="No such file"):
        mri.load(path)
    result.save(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(mri.InputError, match=r"saved\.npz is damaged"):
        mri.load(path)
    np.savez(path, format_version=99)
    with pytest.raises(mri.InputError, match="format version 99"):
        mri.load(path)


@pytest.mark.parametrize(
    "region",
    [mri.Interval(0, 2), mri.Interval(1 - 1j, 1 + 1j), mri.Disk(0, 2), mri.HalfPlane()],
    ids=str,
)
def test_it_plots_its_eigenvalues(region, tmp_path):
    pytest.importorskip("matplotlib")
    figure = mri.solve(lambda z: z - 1, region).plot()
    figure.savefig(tmp_path / "plot.png")
    (marks,) = [line for line in figure.axes[0].lines if line.get_label() == "eigenvalues"]
    assert marks.get_xydata() == pytest.approx(np.array([[1, 0]]))


@pytest.mark.parametrize("size", [30, 500])
def test_the_summary_points_to_eigenvalues_just_off_an_interval(size):
    squares = (1 + 0.02j) * np.arange(1, size + 1) ** 2
    problem = mri.Polynomial([sp.diags_array(squares), 0 * sp.eye_array(size), -sp.eye_array(size)])
    summary = mri.solve(problem, mri.Interval(0.5, 3.5)).summary
    assert "no eigenvalues" in summary and "3 seem to lie just off the interval" in summary
    corners = re.search(r"from (\S+)i to (\S+)i\.$", summary).groups()
    result = mri.solve(problem, mri.Rectangle(*(complex(f"{c}j") for c in corners)))
    np.testing.assert_allclose(result.eigenvalues, np.sqrt(squares[:3]))
    assert "just off" not in result.summary


def test_a_notebook_gets_a_table_in_which_text_stays_text():
    result = mri.solve(np.cos, mri.Interval(0, 5))
    page = dataclasses.replace(result, reason="<script>x & y</script>")._repr_html_()
    root = ElementTree.fromstring(f"<div>{page}</div>")
    assert [row[1].text for row in root.iter("tr")] == ["eigenvalue", "1.570796327", "4.712388980"]
    assert "<script>x & y</script>" in root.find("p").text

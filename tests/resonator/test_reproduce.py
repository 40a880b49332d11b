import csv
import json

import numpy as np
import pytest

from tests.support import needs_dolfinx, python


@needs_dolfinx
@pytest.mark.slow
def test_reproduce_on_two_ranks(tmp_path):
    flags = ["--mesh-size", 0.07, "--out", tmp_path]
    run = python("-m", "helmholtz_resonator", "reproduce", *flags, ranks=2, timeout=240)
    assert run.returncode == 0, run.stderr
    assert "warning" not in run.stderr
    tables = {}
    for number in range(1, 7):
        assert (tmp_path / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"figure{number}.pdf").read_bytes().startswith(b"%PDF")
        lines = (tmp_path / f"figure{number}.csv").read_text().splitlines()
        tables[number] = list(csv.DictReader(lines))

    def column(number, series, name):
        return [float(row[name]) for row in tables[number] if row["series"] == series]

    paper = json.loads((tmp_path / "paper.json").read_text())
    short, long, true = paper["20"], paper["40"], paper["true"]
    assert long["median_error"] < 1e-4 * short["median_error"]
    assert short["samples"][:2] == [1, 3]
    assert long["samples"][:20] == short["samples"]
    assert paper["factorizations"] == len({*long["samples"], *column(3, "exact norm", "z")})

    assert (len(true["eigenvalues"]), true["symmetry"].count("even")) == (20, 10)
    even = [z for z, s in zip(true["eigenvalues"], true["symmetry"], strict=True) if s == "even"]
    assert all(np.abs(np.array(long["eigenvalues"]) - z).min() < 1e-6 for z in even)

    assert column(1, "next point", "z") == pytest.approx([0.5, 3**0.5 - 2], abs=1e-4)
    assert column(2, "field at z = 1.28", "value") != column(2, "field at z = 2", "value")
    for number, budget in [(3, "20"), (5, "40")]:
        errors = column(number, "relative error", "value")
        assert (len(errors), len(column(number, "indicator", "z"))) == (101, 501)
        assert np.median(errors) == paper[budget]["median_error"]
        assert column(4, f"{budget} samples", "residual") == paper[budget]["residuals"]
    assert column(6, "true", "z") == true["eigenvalues"]


@needs_dolfinx
def test_figure_1_explains_both_its_lines():
    from helmholtz_resonator import experiment, figures

    (legend,) = figures.indicators(experiment.indicator_examples()).legends
    curve, line = (text.get_text() for text in legend.get_texts())
    assert r"\rho(z)" in curve
    assert "next sample point" in line
    assert [handle.get_color() for handle in legend.legend_handles] == ["black", "red"]

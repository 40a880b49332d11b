"""The README's code and the documents' links stay true."""

import doctest
import importlib.util
import inspect
import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import mri
from mri.check.reasons import Cause
from mri.problems.fem.jit import COMPILE_FLAGS
from tests.support import ROOT, needs_dolfinx, python


def test_the_example_runs_as_written(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "example.py").write_text(code)
    done = python(tmp_path / "example.py")
    assert re.search(r"Found \d+ eigenvalues; counted", done.stdout), done.stderr


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("tutorial", marks=needs_dolfinx),
        "stability",
        "sweeps",
        "gradients",
        "verify",
        "greedy",
    ],
)
def test_a_page_prints_what_it_says(name, tmp_path):
    page = (ROOT / f"docs/{name}.md").read_text()
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    done = python(tmp_path / "page.py")
    promised = "".join(re.findall(r"```text\n(.*?)```", page, re.DOTALL))
    assert (done.stdout.split(), done.returncode) == (promised.split(), 0), done.stderr


def translated_calls():
    page = (ROOT / "docs/from-scipy-and-slepc.md").read_text()
    return re.findall(r"^\| .* \| `(.*)` \|$", page, re.MULTILINE)


@pytest.mark.parametrize("arguments", translated_calls())
def test_a_call_translated_from_scipy_or_slepc_runs(arguments):
    n = 20
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    M = sp.eye_array(n, format="csc")
    names = {"mri": mri, "K": K, "C": 0.1 * M, "M": M, "n": n, "s": 1.1, "r": 0.5, "a": 0, "b": 1}
    names["pencil"] = mri.Polynomial([K, -M])
    names["solve"] = lambda z, rhs: spsolve(K - z * M, rhs).reshape(rhs.shape)
    names["f"], names["g"] = lambda z: np.exp(-z / 10), lambda z: -z
    result = eval(f"mri.solve({arguments})", names)
    assert len(result.eigenvalues) > 0
    assert result.completeness != "incomplete"


def test_every_cause_of_an_incomplete_result_is_listed_under_its_code():
    page = (ROOT / "docs/incomplete.md").read_text()
    cells = re.findall(r"^\| (`.*?`) \|", page, re.MULTILINE)
    listed = re.findall(r"`(\w+)`", " ".join(cells))
    assert {name.lower() for name in Cause.__members__} <= set(listed)


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    assert set(mri.__all__) - {"__version__"} <= set(re.findall(r"`mri\.(\w+)", page))


@pytest.mark.parametrize("name", [name for name in mri.__all__ if name != "__version__"])
def test_a_public_name_describes_its_parameters_and_its_example_runs(name):
    item = getattr(mri, name)
    text = inspect.getdoc(item)
    if name not in ("Result", "Interpolant") and not name.endswith(("Error", "Warning")):
        listed = re.findall(r"^\**([\w, ]+)(?: : .*)?\n    ", text, re.MULTILINE)
        assert set(inspect.signature(item).parameters) <= set(", ".join(listed).split(", "))
    if "dolfinx import" in text and importlib.util.find_spec("dolfinx") is None:
        pytest.skip("needs DOLFINx")
    example = doctest.DocTestParser().get_doctest(text, {"mri": mri, "np": np}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_compiler_flags_are_those_documented():
    assert f"`{' '.join(COMPILE_FLAGS)}`" in (ROOT / "docs/cluster.md").read_text()


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"`+[^`]*`+", "", page.read_text())
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", prose):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name} links to {name}#{anchor}"

"""The README's code and the documents' links stay true."""

import doctest
import importlib.util
import inspect
import re

import numpy as np
import pytest

import mri
from mri.problems.fem.jit import COMPILE_FLAGS
from tests.support import ROOT, needs_dolfinx, python


def test_the_example_runs_as_written(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "example.py").write_text(code)
    done = python(tmp_path / "example.py")
    assert re.search(r"Found \d+ eigenvalues; counted", done.stdout), done.stderr


@needs_dolfinx
def test_the_tutorial_prints_what_it_says(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    (tmp_path / "tutorial.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    done = python(tmp_path / "tutorial.py")
    promised = "".join(re.findall(r"```text\n(.*?)```", page, re.DOTALL))
    assert (done.stdout.split(), done.returncode) == (promised.split(), 0), done.stderr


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

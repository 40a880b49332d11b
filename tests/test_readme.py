"""The README's code and the documents' links stay true."""

import re

from mri.problems.fem.jit import COMPILE_FLAGS
from tests.support import ROOT, python


def test_the_example_runs_as_written(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "example.py").write_text(code)
    done = python(tmp_path / "example.py")
    assert re.search(r"Found \d+ eigenvalues; counted", done.stdout), done.stderr


def test_the_compiler_flags_are_those_documented():
    assert f"`{' '.join(COMPILE_FLAGS)}`" in (ROOT / "docs/cluster.md").read_text()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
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

"""The resonator is an application like any other, so it uses only what docs/api.md offers."""

import ast

import pytest

import mri
from mri import command
from tests.support import ROOT

PUBLIC = {
    "mri": set(mri.__all__),
    # The two commands share their flags, progress, files, exit codes and limit on memory.
    "mri.command": set(command.__all__),
    "mri.parallel": {"on_root", "together", "total", "unlimited"},
    "mri.paraview": {"Grid", "write_series"},
    "mri.signals": {"kept"},
}


def private_names(source):
    """The names in `mri` that the source imports, or reaches by attribute, and should not."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    used = set(imported.values())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            owner = imported.get(ast.unparse(node.value))
            if owner in PUBLIC:
                used.add(f"{owner}.{node.attr}")
            elif ast.unparse(node.value) in PUBLIC:
                used.add(ast.unparse(node))
    allowed = {*PUBLIC, *(f"{module}.{name}" for module in PUBLIC for name in PUBLIC[module])}
    return {name for name in used - allowed if name.startswith("mri.")}


def test_the_resonator_uses_only_public_names():
    paths = list(ROOT.glob("helmholtz_resonator/**/*.py"))
    assert paths
    found = {path.name: private_names(path.read_text(encoding="utf-8")) for path in paths}
    assert not {file: names for file, names in found.items() if names}


@pytest.mark.parametrize(
    "source",
    [
        "from mri.machine import node_memory",
        "import mri.linalg.rows",
        "import mri; mri.machine.node_memory()",
        "import mri; mri.parallel.first_error",
        "from mri import command; command.launch",
    ],
)
def test_a_private_name_is_noticed(source):
    assert private_names(source)

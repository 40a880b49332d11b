"""Imports run one way, from the entry points down to the kernels."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = [
    ["mri.rational", "mri.linalg"],
    ["mri.problems"],
    ["mri.search.piece", "mri.check.reasons", "mri.check.answers", "mri.check.tolerances"],
    ["mri.search.state", "mri.search.ledger", "mri.search.model"],
    ["mri.check"],
    ["mri.reduced"],
    ["mri.search.finders"],
    ["mri.search.driver", "mri.search.loop", "mri.search.nearest", "mri.search.solve"],
    ["mri.analysis.tracking", "mri.analysis.sensitivity", "mri.analysis.verify"],
    ["mri.command", "mri.__main__"],
    ["helmholtz_resonator"],
]


@pytest.fixture(scope="module")
def graph():
    """The modules that each imports, also inside functions. `mri` itself only re-exports."""
    paths = [*ROOT.glob("mri/**/*.py"), *ROOT.glob("helmholtz_resonator/*.py")]
    names = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
        for p in paths
    }
    del names["mri"]
    return {name: set(imported(path, names)) - {name} for name, path in names.items()}


def imported(path, modules):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                full = f"{node.module}.{alias.name}"
                yield from [name for name in (full, node.module) if name in modules][:1]


def layer(module):
    levels = [
        i for i, names in enumerate(LAYERS) for n in names if f"{module}.".startswith(f"{n}.")
    ]
    return levels[0] if levels else None


def test_there_is_no_cycle(graph):
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_no_module_reaches_a_higher_layer(graph):
    reached = {}
    for module in TopologicalSorter(graph).static_order():
        reached[module] = graph[module].union(*(reached[other] for other in graph[module]))
    assert {layer(module) for module in graph} >= set(range(len(LAYERS)))
    assert not [
        (module, other)
        for module, others in reached.items()
        for other in others
        if None not in (layer(module), layer(other)) and layer(other) > layer(module)
    ]


def test_the_gate_calls_no_finder(graph):
    finders = "mri.reduced", "mri.search.finders", "mri.search.driver", "mri.search.teams"
    gate = {module: others for module, others in graph.items() if module.startswith("mri.check")}
    assert len(gate) > 10
    assert not [(m, other) for m in gate for other in gate[m] if other.startswith(finders)]


def test_only_the_gate_accepts_a_pair_or_makes_a_verdict():
    """Apart from `saved`, which reads the gate's own answers back from a checkpoint."""
    answers, makers = {"Eigenvalue", "Pairs", "Accepted", "Verdict", "Findings"}, set()
    for path in ROOT.glob("mri/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call):
                name = ast.unparse(node.func).removeprefix("answers.")
                words = [k.value for k in node.keywords if k.arg == "completeness"]
                spelled = any(not isinstance(word, ast.Name) for word in words)
                if name in answers | {"gate.answer", "gate.pairs"} or spelled:
                    makers.add(path.relative_to(ROOT / "mri").as_posix())
    assert "check/verdict.py" in makers
    assert {name for name in makers if not name.startswith("check/")} == {"io/saved.py"}

"""Imports run down the list in docs/contributing.md, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A module belongs to the longest name that it starts with, and may import from its own and later.
LAYERS = [
    "cli",
    "report",
    "checks",
    "detection",
    "simulate",
    "models.study",
    "models.dynamic",
    "models.front",
    "models.choice",
    "models.paper",
    "models.low_rank",
    "models.steady",
    "models.adaptive",
    "models.static",
    "models",
    "structures",
    "models.noise",
    "priors",
    "results",
    "plots",
    "quantities",
    "design",
    "rhythms",
    "inputs",
    "bridge",
    "run",
    "mcmc.basis_curves",
    "mcmc.sphere_curves",
    "mcmc.spheres",
    "mcmc",
    "gp",
    "geometry",
    "engine",
    "memory",
    "arguments",
    "spacing",
    "jit",
    "user",
    "types",
    "version",
]


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def layer(module):
    names = [name for name in LAYERS if within(module, name)]
    assert names, f"Give stancorr.{module} its place in LAYERS and in docs/contributing.md."
    return LAYERS.index(max(names, key=len))


def statements(node):
    """Each import that runs, even if it waits for a call."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    for_types_only = isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
    for child in node.orelse if for_types_only else ast.iter_child_nodes(node):
        yield from statements(child)


def import_graph(package):
    """Each module's imports from the package."""
    files = {
        ".".join(file.relative_to(package).with_suffix("").parts).removesuffix(".__init__"): file
        for file in package.rglob("*.py")
        if file != package / "__init__.py"
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        folder = file.relative_to(package.parent).parts[:-1]
        for node in statements(ast.parse(file.read_text(encoding="utf-8"))):
            source = []
            if isinstance(node, ast.ImportFrom):
                source = list(folder[: len(folder) + 1 - node.level] if node.level else ())
                source += node.module.split(".") if node.module else []
            for alias in node.names:
                top, *parts = [*source, *alias.name.split(".")]
                if top != package.name or parts == ["__version__"]:
                    continue
                target = ".".join(parts) if ".".join(parts) in files else ".".join(parts[:-1])
                assert target, f"{module} must import {alias.name} from the module that defines it."
                graph[module].add(target)
    return graph


def upward(graph):
    return [f"{a} imports {b}" for a in graph for b in sorted(graph[a]) if layer(b) < layer(a)]


def test_imports_run_down_the_list():
    assert not "\n".join(upward(import_graph(ROOT / "stancorr")))


def test_no_import_runs_in_a_circle():
    graphlib.TopologicalSorter(import_graph(ROOT / "stancorr")).prepare()


def test_the_results_name_the_report_once():
    """`Fit.report` finds the page by name when it is called. Nothing else may hide an import so."""
    files = [*(ROOT / "stancorr/results").glob("*.py"), *(ROOT / "stancorr/plots").glob("*.py")]
    calls = [x for file in files for x in file.read_text("utf-8").split("import_module(")[1:]]
    assert [call.split(")")[0] for call in calls] == ['"stancorr.report.page"']


def test_both_faults_are_seen_even_inside_functions(tmp_path):
    package = tmp_path / "stancorr"
    (package / "gp").mkdir(parents=True)
    (package / "gp" / "kernels.py").write_text("def f():\n    from ..run import sample\n")
    (package / "run.py").write_text("from stancorr.gp import kernels\n")
    graph = import_graph(package)
    assert upward(graph) == ["gp.kernels imports run"]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()

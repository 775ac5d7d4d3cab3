"""The groundwater application imports one way, and reaches the core's private names from two files only."""

import ast
import graphlib
from importlib.util import resolve_name

from problems import ROOT

PACKAGE = "rpickle_fd.groundwater"
#: Each folder may import only from itself and from those before it. The first is the top of the package.
ORDER = ["", "inputs", "gis", "mesh", "tables", "wells", "aquifer", "site", "checks", "report", "command"]


def imports():
    """The modules that each module of the application imports from."""
    found = {}
    for path in (ROOT / "rpickle_fd" / "groundwater").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        found[name] = {resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0]) for node in nodes}
    return found


def rank(module):
    folder = module.removeprefix(f"{PACKAGE}.").split(".")[0]
    return ORDER.index(folder) if folder in ORDER else 0


def test_imports_run_one_way_without_cycles():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    assert not [(name, other) for name, others in graph.items() for other in others if rank(other) > rank(name)]


def test_the_cores_private_names_are_gathered():
    def is_private(module):
        return module.startswith("rpickle_fd.") and not module.startswith(PACKAGE)

    importers = {name for name, others in imports().items() if any(map(is_private, others))}
    assert importers == {f"{PACKAGE}.core_internals", f"{PACKAGE}.report.figures"}

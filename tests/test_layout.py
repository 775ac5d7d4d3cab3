"""Imports run one way between the folders, and no code asks for a kind that belongs to another folder."""

import ast

from problems import ROOT

PACKAGE = ROOT / "rpickle_fd"
#: Each may import only from those before it.
ORDER = [
    *(
        "startup",
        "supported_versions",
        "arrays",
        "errors",
        "extras",
        "options",
        "pyop2_internals",
        "firedrake_internals",
    ),
    "pyadjoint_internals",
    *("sparse", "parallel", "spaces", "data", "equations", "models", "priors", "solver", "problem", "expanded"),
    *("tuning", "samplers", "posterior", "files", "inversion"),
    *("console", "plots", "groundwater", "site", "cli", "__main__", "__init__"),
]
#: The classes of a kind, by the folder that alone may ask for them.
KINDS = {
    "models": {"Model", "Evolution", "Experiments", "Simulation"},
    "problem/free": {"FreeKind", "FreeState", "FreeTerms", "FreePoint"},
    "expanded": {"ExpandedKind", "ExpandedTerms", "ExpandedPoint"},
}


def nodes(kind):
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, kind):
                yield path.relative_to(PACKAGE), node


def imports():
    """Each file, its room, and a room that it imports from."""
    for path, node in nodes(ast.ImportFrom):
        room = path.parts[0].removesuffix(".py")
        if node.level == len(path.parts):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                yield path.as_posix(), room, name.split(".")[0]


def test_imports_run_one_way():
    backward = {(path, other) for path, room, other in imports() if ORDER.index(other) > ORDER.index(room)}
    assert not backward


def test_only_the_entry_points_import_the_expanded_state():
    assert {room for _, room, other in imports() if other == "expanded"} <= {"expanded", "inversion", "__init__"}


def test_no_code_asks_for_a_kind_of_another_folder():
    asked = []
    for path, call in nodes(ast.Call):
        if getattr(call.func, "id", None) not in ("isinstance", "issubclass"):
            continue
        names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(call.args[1])}
        for folder, classes in KINDS.items():
            if names & classes and not path.is_relative_to(folder):
                asked.append(path.as_posix())
    assert not asked


def test_only_the_one_choice_asks_whether_the_state_is_expanded():
    asking = [path.as_posix() for path, node in nodes(ast.Attribute) if node.attr == "expanded"]
    assert asking == ["inversion.py"]

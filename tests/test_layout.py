"""The rules of the package's layout, its names and its docstrings."""

import ast
import graphlib
import inspect
import re
from collections import Counter
from importlib import import_module

import pytest
from problems import ROOT

#: The parts of each folder. Each may import only from those before it.
ORDERS = {
    "rpickle_fd": [
        *("startup", "supported_versions", "runtime", "linalg", "forward", "observations", "priors", "inference"),
        *("hyperparameters", "posterior", "paper", "posing", "inversion", "sweep", "plots", "tools", "noise"),
        *("__init__", "groundwater", "cli", "__main__"),
    ],
    "rpickle_fd.forward": ["spaces", "forms", "operations", "equations", "graph", "compiler", "programs", "models"],
    "rpickle_fd.groundwater": [
        *("inputs", "gis", "mesh", "tables", "wells", "aquifer", "site", "checks", "report", "command"),
    ],
}
PUBLIC = ["rpickle_fd", "rpickle_fd.noise", "rpickle_fd.plots", "rpickle_fd.tools", "rpickle_fd.groundwater"]
ALIASES = {"rp": "rpickle_fd", "plots": "rpickle_fd.plots"}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for folder in ("rpickle_fd", "demos")
    for path in sorted((ROOT / folder).rglob("*.py"))
}
PACKAGE = {module: tree for module, tree in TREES.items() if module.startswith("rpickle_fd")}


def imports(module):
    """Yield each module of the package that ``module`` imports from, with the name that it takes."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level] if node.level else []
            source = ".".join([*parents, *([node.module] if node.module else [])])
            if source.startswith("rpickle_fd"):
                yield from ((source, alias.name) for alias in node.names)


def dependencies(module):
    for source, name in imports(module):
        yield next(each for each in (f"{source}.{name}", source, f"{source}.__init__") if each in TREES)


@pytest.mark.parametrize("folder", ORDERS)
def test_imports_run_one_way_between_folders(folder):
    def place(module):
        """A file that the order does not list comes first."""
        part = module.removeprefix(f"{folder}.").split(".")[0]
        return ORDERS[folder].index(part) if part in ORDERS[folder] else -1

    inside = [module for module in PACKAGE if module.startswith(f"{folder}.")]
    pairs = [(module, other) for module in inside for other in dependencies(module) if other in inside]
    assert not [(module, other) for module, other in pairs if place(other) > place(module)]


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: set(dependencies(module)) for module in PACKAGE}).prepare()


def test_no_folder_has_more_than_fifteen_files():
    counts = Counter(module.rpartition(".")[0] for module in PACKAGE if not module.endswith("__init__"))
    assert max(counts.values()) <= 15, counts.most_common(1)


def test_only_the_entry_points_know_of_the_papers_formulation():
    settings = {"state_modes", "ensemble_size", "state_inflation"}
    knowing = {
        module.split(".")[1] if ".paper." in module else module.removeprefix("rpickle_fd.")
        for module, tree in PACKAGE.items()
        if any(".paper." in other for other in dependencies(module))
        or any(getattr(node, "attr", None) in settings for node in ast.walk(tree))
    }
    assert knowing == {"paper", "__init__", "posing", "inference.settings"}


def test_the_groundwater_application_and_the_demos_use_public_names_only():
    for module in [module for module in TREES if module.startswith(("demos.", "rpickle_fd.groundwater."))]:
        for source, name in imports(module):
            is_own = module.startswith("rpickle_fd") and source.startswith("rpickle_fd.groundwater")
            is_public = f"{source}.{name}" in PUBLIC or (source in PUBLIC and name in import_module(source).__all__)
            assert is_own or is_public, f"{module} imports {source}.{name}"
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Attribute) and (source := ALIASES.get(ast.unparse(node.value))):
                is_public = f"{source}.{node.attr}" in PUBLIC or node.attr in import_module(source).__all__
                assert is_public, f"{module} uses {ast.unparse(node)}"


def test_no_class_name_means_two_things():
    classes = [node for tree in PACKAGE.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]


def test_no_docstring_opens_with_a_pronoun():
    documented = ast.Module | ast.ClassDef | ast.FunctionDef
    nodes = [
        (module, node) for module, tree in PACKAGE.items() for node in ast.walk(tree) if isinstance(node, documented)
    ]
    pronoun = re.compile(r"(That|Those|These|Its?|Their|They|The same)\b")
    assert not [
        (module, ast.get_docstring(node)) for module, node in nodes if pronoun.match(ast.get_docstring(node) or "")
    ]


@pytest.mark.parametrize("module", PUBLIC)
def test_each_public_name_has_an_example_and_each_function_describes_its_arguments(module):
    lacking = []
    for name in import_module(module).__all__:
        public = getattr(import_module(module), name)
        parameters = inspect.signature(public).parameters if inspect.isfunction(public) else ()
        lacking += [f"{name}: {word}" for word in (">>>", *parameters) if word not in public.__doc__]
    assert not lacking

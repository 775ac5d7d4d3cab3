"""The configuration of Sphinx, for ``make docs``. The pages are Markdown that also reads well on GitHub."""

import re
from functools import cache
from importlib import import_module
from pathlib import Path

from firedrake import PETSc
from sphinx.application import Sphinx

import rpickle_fd

PUBLIC_MODULES = ("rpickle_fd", "rpickle_fd.noise", "rpickle_fd.plots", "rpickle_fd.groundwater", "rpickle_fd.tools")

# PETSc has read Sphinx's flags, and would list them at exit as options that nothing used.
PETSc.Options()["options_left"] = False

project = "rpickle_fd"
release = rpickle_fd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "sidebar_width": "260px"}
highlight_language = "none"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# An attribute that a class's docstring lists would otherwise be indexed twice.
napoleon_use_ivar = True


def api_reference() -> str:
    """Return the Markdown that documents each name in the ``__all__`` of the public modules."""
    text = ""
    for name in PUBLIC_MODULES:
        module = import_module(name)
        text += f"\n## {name}\n\n```{{eval-rst}}\n.. module:: {name}\n"
        for member in sorted(module.__all__, key=str.lower):
            if isinstance(getattr(module, member), type):
                text += f"\n.. autoclass:: {member}\n   :members:\n   :inherited-members: BaseException\n"
            else:
                text += f"\n.. autofunction:: {member}\n"
        text += "```\n"
    return text


def tables_of_contents(index: str) -> str:
    """Return a hidden table of contents for each section of the ``index`` page, with the pages that it links to."""
    text = ""
    for title, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", index, re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\(([\w-]+)\.md\)", body))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```\n"
    return text


def add_directives(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the directives that GitHub would show as code to the pages that need them."""
    if page == "index":
        source[0] += tables_of_contents(source[0])
    elif page == "api":
        source[0] += api_reference()


@cache
def mentioned_names() -> set[str]:
    """Return the names that the user's pages, or the docstrings of the public names, write as code."""
    pages = [page for page in Path(__file__).parent.glob("*.md") if page.name != "contributing.md"]
    modules = map(import_module, PUBLIC_MODULES)
    docstrings = [getattr(module, name).__doc__ for module in modules for name in module.__all__]
    return set(re.findall(r"[.`](\w+)", " ".join([*docstrings, *(page.read_text() for page in pages)])))


def skip_internal(app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object) -> bool:
    """A member of a public class is public if it is mentioned."""
    return skip or name not in mentioned_names()


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_directives)
    app.connect("autodoc-skip-member", skip_internal)

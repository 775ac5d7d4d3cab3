"""The report rewords the library's messages by their text, so each pattern must still match a message."""

import ast
import re

import pytest
from problems import ROOT

from rpickle_fd.groundwater.report.terminology import RECOUNTED, REWORDED


def texts(tree):
    """Yield the strings of a module, with 1 for each value that is filled in."""
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            yield "".join(part.value if isinstance(part, ast.Constant) else "1" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


LIBRARY = [path for path in (ROOT / "rpickle_fd").rglob("*.py") if "groundwater" not in path.parts[len(ROOT.parts) :]]
MESSAGES = [text for path in LIBRARY for text in texts(ast.parse(path.read_text()))]


@pytest.mark.parametrize("pattern", [*REWORDED, *RECOUNTED])
def test_each_pattern_matches_a_message_of_the_library(pattern):
    assert any(re.search(pattern, message) for message in MESSAGES)

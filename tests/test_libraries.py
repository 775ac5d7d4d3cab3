"""The recipes for other libraries, each against the truth that it made its data from.

Each runs in a process of its own, since Irksome must be imported before any form is compiled.
"""

import importlib.util
import os
import re
import subprocess
import sys

import pytest
from problems import ROOT

#: The mean is near the truth, and the model's state and slope are those of the library's own runs.
CHECK = """
from programs import require_follows
from test_docs import require_field

require_field(posterior.parameter, y, {error})
require_follows(posterior.problem.model, run, {tolerance})
"""
WRONG_CALLS = """
import pytest

for call in (
    lambda: rp.Evolution(F, conductivity, u, Function(V), times),
    lambda: rp.Model(F, conductivity, u),
    lambda: rp.Model.from_solver(stepper, conductivity),
    lambda: rp.Model.from_solver(stepper.solver, conductivity),
    lambda: rp.invert(stepper, None, series),
):
    with pytest.raises(rp.InputError, match="Simulation.function, parameter"):
        call()
"""


def run_recipe(title, afterwards, folder):
    """Run the recipe under this title of docs/libraries.md, and then the code ``afterwards``."""
    section = (ROOT / "docs" / "libraries.md").read_text().split(f"\n## {title}\n")[1]
    run_script(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1] + afterwards, folder)


def run_script(code, folder):
    """Run ``code`` in a new process that can import the tests' helpers. It must neither fail nor warn."""
    script = folder / "recipe.py"
    script.write_text(code)
    helpers = [ROOT / "tests", ROOT / "tests/forward/models"]
    paths = os.pathsep.join([*map(str, helpers), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "InversionWarning" not in done.stderr


def test_irksome(tmp_path):
    run_recipe("Irksome", CHECK.format(error=0.3, tolerance=1e-6) + WRONG_CALLS, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "title, module, error", [("G-ADOPT", "gadopt", 0.3), ("Thetis", "thetis", 0.3), ("icepack", "icepack", 0.3)]
)
def test_a_library_that_is_not_on_pypi(title, module, error, tmp_path):
    if importlib.util.find_spec(module) is None:
        pytest.skip(f"{title} is not installed")
    run_recipe(title, CHECK.format(error=error, tolerance=1e-5), tmp_path)

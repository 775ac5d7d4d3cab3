"""The demos at a small size, the code in the docs, and the built package."""

import json
import re
import runpy
import shutil
import sys
import zipfile

import pyadjoint
import pytest
from problems import ROOT, run


@pytest.mark.parametrize(
    "demo, size", [("heat", 6), ("elasticity", 8), ("darcy_3d", 4), ("transient", 7), ("taped", 16)]
)
def test_each_demo_beats_kriging(demo, size, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.setattr(sys, "argv", [demo, "--size", str(size), "--samples", "16", "--out", str(tmp_path)])
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        runpy.run_path(str(ROOT / "demos" / f"{demo}.py"))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["metrics"]["posterior"]["relative_l2"] < 0.5 * summary["metrics"]["kriging"]["relative_l2"]
    assert summary["failed"] == 0 and summary["metrics"]["posterior"]["coverage"] > 0.8


@pytest.mark.parametrize("page", ["README.md", "docs/your-own-pde.md"])
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), names)
    assert names["posterior"].parameter.score(names["y"]).relative_l2 < 0.4


def test_the_wheel_is_complete_and_leaves_firedrakes_packages_alone(tmp_path):
    for name in ("rpickle_fd", "meshes"):
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    run("-m", "build", "--no-isolation", cwd=tmp_path)
    wheel = zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl")))
    needed = {
        "solver/gram.c",
        "py.typed",
        *(f"site/example/{name}" for name in ("site.toml", "aquifer.msh", "wells.csv")),
    }
    assert {f"rpickle_fd/{name}" for name in needed} <= set(wheel.namelist())
    metadata = wheel.read(next(name for name in wheel.namelist() if name.endswith("METADATA"))).decode()
    assert not re.search(r"^Requires-Dist: (h5py|petsc|slepc|mpi4py|firedrake)", metadata, re.MULTILINE)

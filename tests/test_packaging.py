"""The built package, and what happens where an optional part is not installed."""

import re
import shutil
import sys
import zipfile

import pytest
from problems import ROOT, diffusion, run

import rpickle_fd as rp


def test_the_wheel_is_complete_and_leaves_firedrakes_packages_alone(tmp_path):
    assert not any(path.is_symlink() for path in (ROOT / "rpickle_fd").rglob("*"))
    shutil.copytree(ROOT / "rpickle_fd", tmp_path / "rpickle_fd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    needed = {str(path.relative_to(tmp_path)) for path in (tmp_path / "rpickle_fd").rglob("*") if path.is_file()}
    run("-m", "build", "--no-isolation", cwd=tmp_path)
    wheel = zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl")))
    assert "rpickle_fd/site/example/aquifer.msh" in needed and needed <= set(wheel.namelist())
    metadata = wheel.read(next(name for name in wheel.namelist() if name.endswith("METADATA"))).decode()
    assert not re.search(r"^Requires-Dist: (h5py|petsc|slepc|mpi4py|firedrake)", metadata, re.MULTILINE)


def test_without_slepc_the_package_imports_and_says_how_to_get_it():
    script = (
        "import sys; sys.modules['slepc4py'] = None\n"
        "import rpickle_fd as rp, rpickle_fd.cli, rpickle_fd.groundwater, problems\n"
        "case = problems.diffusion(size=2)\n"
        "case.model.solution = None\n"
        "print('imported'); rp.invert(case.model, *case.data)"
    )
    done = run("-c", script, status=1)
    assert "imported" in done.stdout and "--download-slepc" in done.stderr


def test_without_arviz_nuts_stops_before_any_work(monkeypatch, tmp_path):
    case = diffusion(size=2)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        rp.invert(case.model, *case.data, method="nuts", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()

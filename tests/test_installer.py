"""What install.sh does when a step fails or is interrupted. Stand-ins for conda and dpkg keep it from installing."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from problems import ROOT


@pytest.fixture
def install(tmp_path):
    """Runs a copy of the installer, with a conda program that is the given shell code."""
    shutil.copytree(ROOT / "install", tmp_path / "install")
    shutil.copy(ROOT / "install.sh", tmp_path)
    (tmp_path / "bin").mkdir()

    def run(conda, **variables):
        for name, code in {"micromamba": conda, "dpkg-query": "echo installed"}.items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{code}\n")
            (tmp_path / "bin" / name).chmod(0o755)
        shell = {"PATH": f"{tmp_path / 'bin'}:{os.defpath}", "RPICKLE_FD_CACHE": "cache", "PYTHON": "false"} | variables
        done = subprocess.run(
            ["./install.sh"],
            cwd=tmp_path,
            env=shell,
            capture_output=True,
            text=True,
            timeout=60,
            start_new_session=True,
        )
        assert done.returncode == 1
        return done.stderr

    return run


def test_without_conda_forges_packages_it_says_so_and_turns_to_the_source(install):
    said = install("echo nothing provides petsc; exit 1")
    assert re.search("(?s)nothing provides petsc.*could not be had.*from source.*false is older than 3.11", said)


def test_a_failed_step_is_named_with_its_log(install):
    said = install("echo nothing provides petsc; exit 1", RPICKLE_FD_ROUTE="conda")
    log = re.search(r"the step 'conda' failed; see (\S+)", said)[1]
    assert Path(log).read_text() == "nothing provides petsc\n" and "from source" not in said


def test_an_interrupted_step_is_taken_again_and_a_finished_one_is_not(install, tmp_path):
    count = f"echo >>{tmp_path / 'calls'}"
    said = install(f"{count}; kill -TERM $$")
    assert "the step 'conda' was interrupted" in said and "from source" not in said
    for _ in range(2):
        assert "the step 'settings' failed" in install(count)
    assert (tmp_path / "calls").read_text() == "\n\n"


def test_a_conda_that_fails_at_a_ctrl_c_starts_no_build_from_source(install):
    said = install("trap '' TERM; kill -TERM 0; exit 1")
    assert "interrupted" in said and "from source" not in said


def test_a_venv_of_the_users_own_is_left_alone(install, tmp_path):
    (tmp_path / ".venv").mkdir()
    assert "was not made by this script" in install("exit 1") and (tmp_path / ".venv").is_dir()

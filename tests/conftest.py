import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ.setdefault("TQDM_DISABLE", "1")


def pytest_unconfigure():
    """PETSc has read pytest's flags, and would list them at exit as options that nothing used."""
    if "firedrake" in sys.modules:
        sys.modules["firedrake"].PETSc.Options()["options_left"] = False


@pytest.fixture
def solved(monkeypatch):
    """The numbers of the samples that get solved, as opposed to read back."""
    from rpickle_fd.inference.resuming.run_folder import RunFolder

    numbers, add = [], RunFolder.add

    def noted(checkpoints, table, number, *row):
        if not table.startswith(("starts-", "pilot-")):
            numbers.append(number)
        add(checkpoints, table, number, *row)

    monkeypatch.setattr(RunFolder, "add", noted)
    return numbers


@pytest.fixture
def plain_samples(monkeypatch):
    """Makes rPICKLE the default, for a test of something else whose inversions the correction would make long."""
    from rpickle_fd.inference.reduced import ReducedProblem

    monkeypatch.setattr(ReducedProblem, "default_method", "rpickle")


@pytest.fixture(scope="session")
def hanford_data():
    from rpickle_fd.groundwater.download import cache_folder

    given = os.environ.get("RPICKLE_FD_HANFORD")
    places = [Path(given)] if given else [Path(__file__).resolve().parents[2] / "shared" / "hanford", cache_folder()]
    for folder in places:
        if (folder / "geom" / "geom_1x.mat").is_file():
            return folder
    missing(f"the Hanford data is not in {' or '.join(map(str, places))}: set RPICKLE_FD_HANFORD to its folder")


@pytest.fixture(scope="session")
def hanford_reference(hanford_data):
    import numpy as np

    if not (hanford_data / "reference.npz").is_file():
        missing(f"reference.npz, from the authors' code, is not in {hanford_data}")
    return np.load(hanford_data / "reference.npz")


def missing(reason):
    (pytest.fail if os.environ.get("RPICKLE_FD_REQUIRE_HANFORD") else pytest.skip)(reason)

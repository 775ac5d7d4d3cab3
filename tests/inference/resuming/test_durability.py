"""Runs that are killed, resumed, extended, changed and loaded."""

import errno
import fcntl
import json
import os
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from problems import QUICK, diffusion, run, slow
from stored_run import invert

import rpickle_fd as rp
from rpickle_fd.inference.resuming import run_folder as folder_run
from rpickle_fd.runtime.files import atomic

SAMPLES = 24


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, invert(folder, SAMPLES)


@pytest.fixture
def computed(monkeypatch):
    """The stages that get computed, as opposed to read back."""
    names, stage = [], folder_run.RunFolder.stage

    def noted(checkpoints, name, compute, *external):
        return stage(checkpoints, name, lambda: (names.append(name), compute())[1], *external)

    monkeypatch.setattr(folder_run.RunFolder, "stage", noted)
    return names


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "point",
    [slow("hyperparameters:1"), slow("checkpoint/problem:1"), slow("map:1"), slow("pilot-starts:5"), "corrected/:5"],
)
def test_a_killed_two_rank_run_resumes_on_one(finished, tmp_path, solved, computed, point):
    assert run("tests/stored_run.py", tmp_path, SAMPLES, point, ranks=2, status=None).returncode != 0
    with pytest.raises(rp.StorageError, match="has not finished"):
        rp.load(tmp_path)
    assert np.allclose(invert(tmp_path, SAMPLES).coefficients, finished[1].coefficients, rtol=0, atol=1e-9)
    assert len(solved) <= SAMPLES - 5 * point.startswith("corrected") and not list(tmp_path.rglob("*.partial"))
    stages = ["problem", "hyperparameters", "map", "corrected-linearity", "corrected-plan", "corrected-metric"]
    finished_stages = {"checkpoint/problem:1": 2, "map:1": 3, "pilot-starts:5": 4, "corrected/:5": 6}
    left = ["problem", *stages[2:]] if point == "hyperparameters:1" else stages[finished_stages[point] :]
    assert computed == left


@pytest.mark.slow
def test_two_members_with_split_meshes_give_the_serial_posterior(finished, tmp_path):
    run("tests/stored_run.py", tmp_path, SAMPLES, "split", ranks=4)
    tables = [np.loadtxt(folder / "fields.csv", delimiter=",", skiprows=1) for folder in (tmp_path, finished[0])]
    assert np.allclose(*tables, rtol=0, atol=1e-4)
    assert len(invert(tmp_path, SAMPLES + 1)) == SAMPLES + 1


@pytest.mark.slow
def test_ranks_that_have_only_tcp_between_them_deal_the_work_in_turn(tmp_path):
    """These options leave Open MPI as it is between nodes: with no one-sided calls."""
    settings = {"btl": "self,tcp", "btl_tcp_if_include": "lo", "pml": "ob1", "osc": "^sm,ucx,pt2pt"}
    options = [word for pair in settings.items() for word in ("--mca", *pair)]
    done = run("tests/two_nodes.py", tmp_path / "new" / "folder", ranks=2, launcher_options=options)
    first, second = json.loads(done.stdout.splitlines()[-1])
    assert first == list(range(0, 21, 2)) and second == list(range(1, 21, 2))
    assert len(rp.load(tmp_path / "new" / "folder")) == 6


def test_an_error_on_one_rank_of_a_split_mesh_ends_the_job(tmp_path):
    done = run("tests/stored_run.py", tmp_path, 2, "fail on one rank", ranks=2, status=None)
    assert done.returncode != 0 and "the user's own bug" in done.stderr


def test_more_samples_extend_a_run_and_fewer_lose_nothing(finished, tmp_path, solved):
    invert(tmp_path, 10)
    assert np.array_equal(invert(tmp_path, SAMPLES).coefficients, finished[1].coefficients)
    assert len(invert(tmp_path, 5)) == 5 and len(invert(tmp_path, SAMPLES)) == SAMPLES
    assert sorted(solved) == list(range(SAMPLES))


@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
@pytest.mark.parametrize("method", ["corrected", "rpickle", "metropolis", "nuts", "laplace"])
def test_every_sampler_resumes_after_ctrl_c(tmp_path, monkeypatch, solved, method):
    options = QUICK | {"method": method, "method_options": {"chains": 2, "warmup": 10} if method == "nuts" else {}}
    options |= {"parameter_modes": 5, "state_modes": 5}
    expected, add, calls = invert(None, 12, **options).coefficients, folder_run.RunFolder.add, []

    def interrupted(checkpoints, table, *row):
        calls.extend([table] * (table.removesuffix("-0") == method))
        if len(calls) == 7:
            raise KeyboardInterrupt
        add(checkpoints, table, *row)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder_run.RunFolder, "add", interrupted)
        invert(tmp_path, 12, **options)
    solved.clear()
    assert np.array_equal(invert(tmp_path, 12, **options).coefficients, expected)
    assert len(solved) == (32 if method == "nuts" else 12) - 6


@pytest.mark.parametrize("writes", [1, 4, 9, 14, 39])
def test_a_run_resumes_after_a_full_disk(finished, tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(rp.StorageError, match="No space left"):
        patch.setattr(atomic.os, "fsync", fsync)
        patch.setattr(folder_run, "SAVE_SECONDS", 0.0)
        invert(tmp_path, SAMPLES)
    assert np.array_equal(invert(tmp_path, SAMPLES).coefficients, finished[1].coefficients)


def test_changed_inputs_and_a_second_run_are_refused_and_overwrite_nothing(finished):
    folder, case = finished[0], diffusion(size=4, nonlinear=True)
    before, (y, u) = contents(folder), case.data
    more_source = case.F - 1e-4 * fd.TestFunction(case.u.function_space()) * fd.dx
    for message, model, data, options in (
        ("seed", case.model, case.data, {"seed": 1}),
        ("smoothness", case.model, case.data, {"smoothness": 0.5}),
        ("the state data", case.model, (y, rp.Observations(u.points, u.values + 1e-7, u.noise)), {}),
        ("positions of the parameter data", case.model, (rp.Observations(0.999 * y.points, y.values, y.noise), u), {}),
        ("sources", rp.Model(more_source, case.y, case.u, case.bcs), case.data, {}),
        ("the mesh", diffusion(size=5).model, case.data, {}),
    ):
        with pytest.raises(rp.StorageError, match=f"other inputs.*{message}"):
            rp.invert(model, *data, out=folder, **options)
    with open(folder / ".lock") as lock, pytest.raises(rp.StorageError, match="another run"):
        fcntl.flock(lock, fcntl.LOCK_EX)
        invert(folder, SAMPLES)
    assert contents(folder) == before


def test_newer_and_damaged_files_get_clear_errors(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    path = tmp_path / "posterior.h5"
    good = path.read_bytes()

    def flipped(content):
        damaged = bytearray(good)
        damaged[good.index(content)] ^= 1
        return damaged

    in_data, in_header = flipped(finished[1].coefficients[0].tobytes()), flipped(b'"seconds"')
    for content in (good[: len(good) // 2], in_data, in_header, flipped(b"crc32"), b""):
        path.write_bytes(content)
        with pytest.raises(rp.StorageError, match="damaged"):
            rp.load(tmp_path)
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(rp.StorageError, match="format 99.*upgrade"):
        rp.load(tmp_path)
    with pytest.raises(rp.StorageError, match="another mesh"):
        rp.load(finished[0], diffusion(size=5).model)
    next((tmp_path / "checkpoint" / "tables" / "corrected").iterdir()).write_bytes(b"PK")
    with pytest.raises(rp.StorageError, match="Delete that file"):
        invert(tmp_path, SAMPLES)

"""The limit on memory."""

import math

import pytest
from mpi4py import MPI
from problems import QUICK, diffusion, factorizations

import rpickle_fd as rp
from rpickle_fd.inference.optimization.gaussians import require_dense
from rpickle_fd.runtime import memory
from rpickle_fd.runtime.mpi.executor import Executor


def test_a_problem_too_large_for_the_machine_is_refused_before_any_solve(monkeypatch):
    case = diffusion()
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e8)

    def refused():
        with pytest.raises(rp.InputError, match=r"would need about 0\.4 GB.*has 0\.1 GB.*memory_limit"):
            rp.invert(case.model, *case.data)

    assert not any(factorizations(refused))


def test_the_keyword_comes_before_the_environment_and_that_before_the_machine(monkeypatch):
    case = diffusion()
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e8)
    monkeypatch.setenv(memory.LIMIT_VARIABLE, "1e9")
    rp.pose(case.model, *case.data, **QUICK)
    with pytest.raises(rp.InputError, match=r"the limit is 0\.2 GB.*memory_limit"):
        rp.pose(case.model, *case.data, memory_limit=2e8, **QUICK)
    monkeypatch.setenv(memory.LIMIT_VARIABLE, "1")
    rp.pose(case.model, *case.data, memory_limit=math.inf, **QUICK)


def test_a_run_resumes_under_another_limit(tmp_path):
    case = diffusion()
    rp.invert(case.model, *case.data, samples=2, out=tmp_path, memory_limit=1e9, **QUICK)
    posterior = rp.invert(case.model, *case.data, samples=3, out=tmp_path, memory_limit=math.inf, **QUICK)
    assert len(posterior) == 3 and "memory_limit" not in posterior.settings


@pytest.mark.parametrize("limit", [0, -1e9, math.nan, "8 GB", True])
def test_a_limit_that_is_no_number_of_bytes_is_refused(limit, monkeypatch):
    case = diffusion()
    with pytest.raises(rp.InputError, match="memory_limit must be a positive number"):
        rp.pose(case.model, *case.data, memory_limit=limit)
    monkeypatch.setenv(memory.LIMIT_VARIABLE, str(limit))
    with pytest.raises(rp.InputError, match=f"{memory.LIMIT_VARIABLE} must be a positive number"):
        rp.pose(case.model, *case.data)


def test_the_environment_lets_a_dense_matrix_pass(monkeypatch):
    executor = Executor(MPI.COMM_WORLD)
    with pytest.raises(rp.InputError, match=memory.LIMIT_VARIABLE):
        require_dense(10**7, executor, "the metric")
    monkeypatch.setenv(memory.LIMIT_VARIABLE, "inf")
    require_dense(10**7, executor, "the metric")


@pytest.mark.parametrize(
    "membership, path",
    [
        ("0::/job/step\n", "job/memory.max"),
        ("9:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/\n0::/\n", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_memory_limit_is_found_under_both_cgroups(membership, path, tmp_path):
    for name, text in (("proc/self/cgroup", membership), (f"sys/fs/cgroup/{path}", "12345678\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert memory.machine_bytes(tmp_path) == 12345678

"""The limit on memory."""

import pytest
from problems import diffusion, factorizations

import rpickle_fd as rp
from rpickle_fd.parallel import memory


def test_a_problem_too_large_for_the_machine_is_refused_before_any_solve(monkeypatch):
    case = diffusion()
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e8)

    def refused():
        with pytest.raises(rp.InputError, match=r"would need about 0\.4 GB.*has 0\.1 GB"):
            rp.invert(case.model, *case.data)

    assert not any(factorizations(refused))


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

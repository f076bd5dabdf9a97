"""The limits of a job, from cgroup trees laid out as SLURM and Docker lay them out."""

import resource
from types import SimpleNamespace

import pytest

from cnm_dask.runtime import limits
from cnm_dask.runtime.schedulers import local_threads, memory_per_task
from cnm_dask.runtime.spooling import driver_memory

GB = 10**9
JOBS = {
    "version 2, nested": (
        "0::/slurm/job_1/step_0/task_0",
        {
            "slurm/memory.max": 3 * GB,
            "slurm/job_1/memory.max": GB,
            "slurm/job_1/cpu.max": "250000 100000",
            "slurm/job_1/step_0/task_0/memory.max": "max",
            "slurm/job_1/step_0/task_0/cpu.max": "max 100000",
            "slurm/job_2/memory.max": 1000,
        },
    ),
    "version 1, nested": (
        "5:cpu,cpuacct:/slurm/job_1/step_0\n4:memory:/slurm/job_1/step_0\n1:name=systemd:/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_1/memory.limit_in_bytes": GB,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_1/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/slurm/job_1/cpu.cfs_period_us": 100000,
        },
    ),
    "container": ("0::/not/mounted/here", {"memory.high": GB, "cpu.max": "150000 50000"}),
}


@pytest.fixture(autouse=True)
def large_node(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr("psutil.Process.cpu_affinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=512 * GB))


@pytest.mark.parametrize("job", JOBS)
def test_a_cgroup_limits_memory_and_cores(job, tmp_path):
    assert (limits.usable_memory(), local_threads()) == (512 * GB, 64)
    membership, files = JOBS[job]
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (limits.usable_memory(), limits.usable_cores()) == (GB, 3)
    assert (driver_memory(), local_threads(), memory_per_task()) == (0.75 * GB, 2, GB / 4)


@pytest.mark.parametrize(("name", "each_of_four"), [("RSS", GB / 2), ("AS", 2 * GB)])
def test_an_rlimit_limits_memory(name, each_of_four, monkeypatch):
    limited = getattr(resource, f"RLIMIT_{name}")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2 * GB if kind == limited else -1, -1))
    assert (limits.usable_memory(), limits.usable_memory(4)) == (2 * GB, each_of_four)


def test_a_fit_inside_a_task_takes_that_task_s_share(monkeypatch):
    worker = SimpleNamespace(
        memory_manager=SimpleNamespace(memory_limit=8 * GB), state=SimpleNamespace(nthreads=4)
    )
    monkeypatch.setattr("distributed.get_worker", lambda: worker)
    assert (limits.usable_memory(), local_threads()) == (2 * GB, 1)

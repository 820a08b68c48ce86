"""What SLURM's variables and control groups allow."""

import math
import os

import pytest

from pmor.backends.planning.limits import cpu_quota, memory_limit


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"MEM_PER_NODE": "900"}, 900),
        ({"MEM_PER_NODE": "0"}, math.inf),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "8", "JOB_CPUS_PER_NODE": "8,6(x2)"}, 800),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "1", "JOB_CPUS_PER_NODE": "8,6(x2)"}, 600),
        ({"MEM_PER_CPU": "100", "CPUS_PER_TASK": "2"}, 600),
    ],
)
def test_the_memory_of_a_slurm_job(monkeypatch, tmp_path, variables, megabytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory_limit(3, tmp_path) == megabytes * 2**20


def test_a_job_beyond_its_memory_per_cpu_is_refused(cli, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert "but has 0.021 GB" in cli("run", "heated-rod", "--size", 50).err


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step\n",
            {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
            | {"job/memory.max": "max", "job/step/memory.max": "4096"},
        ),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/on/the/host\n1:memory:/job\n",
            {"cpu,cpuacct/cpu.cfs_quota_us": "125000", "cpu,cpuacct/cpu.cfs_period_us": "50000"}
            | {"cpu,cpuacct/on/cpu.cfs_quota_us": "-1", "cpu,cpuacct/on/cpu.cfs_period_us": "50000"}
            | {"memory/job/memory.limit_in_bytes": "8192", "memory/memory.limit_in_bytes": "4096"},
        ),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, membership, files):
    assert (cpu_quota(tmp_path), memory_limit(1, tmp_path)) == (math.inf, math.inf)
    for name, text in {
        "proc/self/cgroup": membership,
        **{f"sys/fs/cgroup/{k}": v + "\n" for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (cpu_quota(tmp_path), memory_limit(1, tmp_path)) == (2.5, 4096)

"""What SLURM and control groups allow a job on its node."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pmor.backends.communication.launcher import number_in

_ROOT = Path("/")


def memory_limit(node_ranks: int, root: Path = _ROOT) -> float:
    """In bytes."""
    limits = [math.inf, *_numbers("memory", "memory.max", root), *_numbers("memory", "memory.limit_in_bytes", root)]
    # Zero stands for all of the node.
    if megabytes := number_in("SLURM_MEM_PER_NODE") or (number_in("SLURM_MEM_PER_CPU") or 0) * _slurm_cpus(node_ranks):
        limits.append(megabytes << 20)
    return min(limits)


def cpu_quota(root: Path = _ROOT) -> float:
    """In cores. A container with a quota still sees all cores of its host.

    joblib's `cpu_count` reads only the topmost control group, and so misses the quota of a systemd slice or a job.
    """
    quotas = [math.inf]
    for folder in _folders("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def _slurm_cpus(node_ranks: int) -> int:
    """A step that only starts MPI's daemon may count one CPU, so the job's least on any node is a floor."""
    of_job = map(int, re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", "")))
    stated = max(number_in("SLURM_CPUS_ON_NODE") or 0, min(of_job, default=0))
    return stated or node_ranks * (number_in("SLURM_CPUS_PER_TASK") or 1)


def _numbers(controller: str, name: str, root: Path) -> Iterator[int]:
    for folder in _folders(controller, root):
        with suppress(OSError, ValueError):
            yield int((folder / name).read_text())


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """Of this process's control group and its parents, in both versions of the hierarchy."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / folder for folder in (own, *own.parents))

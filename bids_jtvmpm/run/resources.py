"""How many CPUs and how much memory this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroup_values(controller: str, *names: str) -> Iterator[list[float]]:
    """Yield the numbers in the named files, for our cgroup and its parents, in v1 or v2."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for line in lines:
        _, controllers, group = line.split(":", 2)  # v2 names no controllers
        if controllers and controller not in controllers.split(","):
            continue
        root = _CGROUPS / controller if controllers else _CGROUPS
        cgroup = Path(group.lstrip("/"))
        for folder in (cgroup, *cgroup.parents):
            base = root / folder
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                values = [
                    float(word) for name in names for word in (base / name).read_text().split()
                ]
                if values and min(values) > 0:
                    yield values


def _slurm(name: str) -> int:
    """Return the number in one of Slurm's environment variables, or 0 if there is none."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def available_cpus() -> int:
    """Return the smallest of CPU affinity, cgroup quota and Slurm's allocation."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [
        *_cgroup_values("cpu", "cpu.max"),
        *_cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    limits = [affinity or 1, _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")]
    limits += [math.ceil(quota / period) for quota, period in quotas]
    return min(limit for limit in limits if limit)


def available_memory() -> float:
    """Return in bytes the smallest of physical memory, cgroup limit and Slurm's allocation."""
    limits: list[float] = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [values[0] for values in _cgroup_values("memory", name)]
    cpus = _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE") or 1
    mebibytes = _slurm("SLURM_MEM_PER_NODE") or _slurm("SLURM_MEM_PER_CPU") * cpus
    limits.append(2**20 * mebibytes)
    return min(limit for limit in limits if limit)

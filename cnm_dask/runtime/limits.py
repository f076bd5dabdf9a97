"""The memory and cores of this job, which may be a small part of the machine's.

Dask reads the same sources, but looks for a memory limit only in the topmost cgroup. A batch system
puts each job in a nested one, and sets the limit on one of its parents.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from math import ceil
from pathlib import Path, PurePosixPath
from typing import Any

from cnm_dask.errors import require_at_most

# Asking for the limit reads files, which a call in a loop should be spared.
_SURELY_FITTING_BYTES = 100_000_000
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes", "memory.soft_limit_in_bytes")
_CPU_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")


def hosting_worker() -> Any:
    """The Dask worker whose task is running this code, if there is one."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            return get_worker()
    return None


def usable_memory(processes: int = 1) -> int:
    """The bytes for each of so many processes. Inside a Dask task, they are that task's share."""
    import psutil

    shared = [psutil.virtual_memory().total, *_rlimits("RSS")]
    for numbers in _cgroup_numbers("memory", _MEMORY_FILES):
        shared += numbers
    per_process = _rlimits("AS", "DATA")
    limit = min([min(shared) // processes, *per_process])
    worker = hosting_worker()
    if not worker:
        return limit
    try:
        return min(limit, worker.memory_manager.memory_limit or limit) // worker.state.nthreads
    except AttributeError:  # Dask has moved them, so assume a thread on each core
        return limit // usable_cores()


def require_memory_for(name: str, count: int, bytes_each: int) -> None:
    """Refuse an argument that counts something, if so many cannot be held in memory."""
    if count * bytes_each > _SURELY_FITTING_BYTES:
        most = usable_memory() // bytes_each
        require_at_most(name, count, most, "that fit into memory", "Lower it.")


def usable_cores() -> int:
    """The least of the allowed cores and the cgroups' quotas, which are rounded up."""
    counts = [_allowed_cores()]
    for numbers in _cgroup_numbers("cpu", _CPU_FILES):
        match numbers:
            case [quota, period]:
                counts.append(ceil(quota / period))
    return min(counts)


def _allowed_cores() -> int:
    """The cores on which the system lets this process run."""
    import psutil

    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):  # macOS has none
        return len(process.cpu_affinity())
    return os.cpu_count() or 1


def _cgroup_numbers(controller: str, names: tuple[str, ...]) -> list[list[int]]:
    """The limits in these files of each cgroup. They seldom change, and are read once a second."""
    return _read_cgroups(_CGROUPS, _text(_MEMBERSHIP), controller, names, int(time.monotonic()))


@lru_cache(maxsize=2)
def _read_cgroups(
    root: Path, membership: str, controller: str, names: tuple[str, ...], second: int
) -> list[list[int]]:
    return [_numbers(folder, *names) for folder in _cgroup_folders(root, membership, controller)]


def _cgroup_folders(root: Path, membership: str, controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it. In a container only the topmost may exist."""
    for line in membership.splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            group = PurePosixPath(name.lstrip("/"))
            yield from (root / controllers / level for level in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The limits in these files. Where there is none, they hold "max" or -1."""
    words = (word for name in names for word in _text(folder / name).split())
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _rlimits(*names: str) -> list[int]:
    """Those of these `ulimit`s that are set."""
    if sys.platform == "win32":
        return []
    import resource

    limits = (resource.getrlimit(getattr(resource, f"RLIMIT_{name}"))[0] for name in names)
    return [limit for limit in limits if limit > 0]

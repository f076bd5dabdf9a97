"""What the work may count on, in this process or on the active cluster."""

from dataclasses import dataclass
from typing import Any

import dask

from cnm_dask.runtime import remote
from cnm_dask.runtime.limits import usable_memory
from cnm_dask.runtime.schedulers import active_client, local_threads, memory_per_task

# Left to the interpreter and the tasks before any of the source is kept.
_PROCESS_BYTES = 1_000_000_000
_THREAD_BYTES = 500_000_000
# Half of the rest is left for the results, and for whatever else the host is doing.
_SHARES_IN_THIS_PROCESS = 2
# Dask spills at 60 % of a worker's limit, and does not share the blocks out quite evenly.
_SHARES_ON_WORKERS = 3
# Dask's names for schedulers whose tasks see this process's memory.
_IN_THIS_PROCESS = (None, "threads", "threading", "sync", "synchronous", "single-threaded")


@dataclass(frozen=True)
class Resources:
    memory_per_task: int
    threads: int
    is_cluster: bool = False
    room: int = 0  # the bytes in which a decoded source may be kept, going by the limits
    free: int = 0  # the same, going by the memory that is unused at present


def present_resources() -> Resources:
    client = active_client()
    if client is None:
        return _of_this_process()
    return _of_workers(list(remote.wait_for_workers(client, 1).values()))


def resources_of_jobs(cores: int, memory_per_core: int) -> Resources:
    """Of workers that have not started yet."""
    room = cores * _spare(memory_per_core, 1) // _SHARES_ON_WORKERS
    return Resources(memory_per_core, cores, is_cluster=True, room=room, free=room)


def _of_this_process() -> Resources:
    threads = local_threads()
    if dask.config.get("scheduler", None) not in _IN_THIS_PROCESS:
        return Resources(memory_per_task(), threads)
    room = _spare(usable_memory(), threads) // _SHARES_IN_THIS_PROCESS
    free = _spare(_unused_memory(), threads) // _SHARES_IN_THIS_PROCESS
    return Resources(memory_per_task(), threads, is_cluster=False, room=room, free=free)


def _of_workers(workers: list[dict[str, Any]]) -> Resources:
    """Any worker may get its equal share of the source, so the one with least memory decides."""
    rooms = []
    frees = []
    for worker in workers:
        limit = worker["memory_limit"] or 0
        rooms.append(_spare(limit, worker["nthreads"]))
        frees.append(_spare(limit - worker["metrics"]["memory"], worker["nthreads"]))
    return Resources(
        memory_per_task(),
        threads=sum(worker["nthreads"] for worker in workers),
        is_cluster=True,
        room=len(workers) * min(rooms) // _SHARES_ON_WORKERS,
        free=len(workers) * min(frees) // _SHARES_ON_WORKERS,
    )


def _spare(memory: int, threads: int) -> int:
    return max(0, memory - _PROCESS_BYTES - threads * _THREAD_BYTES)


def _unused_memory() -> int:
    import psutil

    below_limit = usable_memory() - psutil.Process().memory_info().rss
    return min(below_limit, psutil.virtual_memory().available)

"""What the work may count on, in this process or on the active cluster."""

from dataclasses import dataclass

import dask

from cnm_dask.runtime import remote
from cnm_dask.runtime.limits import usable_memory
from cnm_dask.runtime.schedulers import active_client, local_threads, memory_per_task

# Left to the interpreter and the tasks before any of the source is kept.
_PROCESS_BYTES, _THREAD_BYTES = 1_000_000_000, 500_000_000
# Dask spills at 60 % of a worker's limit, and does not share the blocks out quite evenly.
_SHARES_ON_WORKERS = 3
_IN_THIS_PROCESS = (None, "threads", "threading", "sync", "synchronous", "single-threaded")


@dataclass(frozen=True)
class Resources:
    """`room` is the bytes in which a decoded source may be kept, and `free` what is now unused."""

    memory_per_task: int
    threads: int
    is_cluster: bool = False
    room: int = 0
    free: int = 0


def present_resources() -> Resources:
    if (client := active_client()) is None:
        threads = local_threads()
        if dask.config.get("scheduler", None) not in _IN_THIS_PROCESS:
            return Resources(memory_per_task(), threads)
        spare = (_spare(size, threads) // 2 for size in (usable_memory(), _unused_memory()))
        return Resources(memory_per_task(), threads, False, *spare)
    workers = remote.wait_for_workers(client, 1).values()
    room, free = (
        len(workers)
        * min(_spare(size(worker), worker["nthreads"]) for worker in workers)
        // _SHARES_ON_WORKERS
        for size in (_limit, lambda worker: _limit(worker) - worker["metrics"]["memory"])
    )
    return Resources(memory_per_task(), sum(w["nthreads"] for w in workers), True, room, free)


def resources_of_jobs(cores: int, memory_per_core: int) -> Resources:
    """Of workers that have not started yet."""
    room = cores * _spare(memory_per_core, 1) // _SHARES_ON_WORKERS
    return Resources(memory_per_core, cores, True, room, room)


def _spare(memory: int, threads: int) -> int:
    return max(0, memory - _PROCESS_BYTES - threads * _THREAD_BYTES)


def _limit(worker: dict[str, int]) -> int:
    return worker["memory_limit"] or 0


def _unused_memory() -> int:
    import psutil

    own = usable_memory() - psutil.Process().memory_info().rss
    return min(own, psutil.virtual_memory().available)

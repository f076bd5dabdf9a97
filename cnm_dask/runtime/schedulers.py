"""Running task graphs on the active Dask client, or on threads where there is none.

Inside a Dask task, as in a parameter sweep, they run in that task's own thread. Sent to the
cluster, they could wait for ever for the threads that such tasks hold.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
from dask.threaded import get

from cnm_dask.runtime import remote
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.buffers import recycling
from cnm_dask.runtime.internals import default_scheduler, registered_callbacks
from cnm_dask.runtime.limits import hosting_worker, usable_cores, usable_memory
from cnm_dask.runtime.progress import ALMOST_DONE, report_progress, reported_stage

# Progress is that of a sample of the tasks. More would only slow the scheduler.
_WATCHED_TASKS = 200
# Each thread holds blocks of its own, so a job with less for each core gets fewer threads.
_LEAST_MEMORY_PER_THREAD = 500_000_000
# What a worker's thread needs to take over the driver's work, with the packages that it loads.
_MEMORY_FOR_DRIVERS_WORK = 1_000_000_000

_relied_on: list[Any] = []


def run_tasks(
    stage: str, tasks: dict[Any, Any], keys: list[Any], local: bool, keep: bool = False
) -> list[Any]:
    """With `keep`, a cluster's results stay on its workers, and their futures come back."""
    watched = list(tasks)[:: max(1, len(tasks) // _WATCHED_TASKS)]
    with reported_stage(stage):
        client = active_client()
        if client is None or local:
            return list(_in_this_process(stage, tasks, keys, watched))
        return list(remote.run(client, stage, tasks, keys, watched, keep))


@contextmanager
def relying_on(client: Any) -> Iterator[None]:
    """Make it an error within the block if this client loses its scheduler.

    It would otherwise step down, and the work would silently go on in this process.
    """
    _relied_on.append(client)
    try:
        yield
    finally:
        _relied_on.remove(client)


def is_relying_on_a_cluster() -> bool:
    return bool(_relied_on)


def active_client() -> Any:
    """The client to which Dask would send work, or None if ours stays in this process."""
    if hosting_worker():
        return None
    if _relied_on:
        remote.require_connection(_relied_on[-1])
    # Without this test, every small run would pay for importing distributed.
    if "distributed" not in sys.modules:
        return None
    owner = getattr(default_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def collection_scheduler() -> str | None:
    """The `scheduler` argument with which Dask computes a collection where our graphs run."""
    return "synchronous" if hosting_worker() else None


def cluster_is_larger() -> bool:
    """Whether the active cluster has more threads than this machine, and a gigabyte for each."""
    if (client := active_client()) is None:
        return False
    threads = sum(client.nthreads().values())
    return threads > usable_cores() and has_room_for_drivers_work()


def has_room_for_drivers_work() -> bool:
    return memory_per_task() >= _MEMORY_FOR_DRIVERS_WORK


def memory_per_task() -> int:
    """Bytes that one running task may use on the smallest worker."""
    # In this process, the tasks get half of the memory and the driver's work the rest.
    local_share = usable_memory() // (2 * local_threads())
    if (client := active_client()) is None:
        return local_share
    workers = remote.wait_for_workers(client, 1).values()
    shares = [(worker["memory_limit"] or 0) // worker["nthreads"] for worker in workers]
    # A worker without a limit is taken to be like this machine.
    return min(share or local_share for share in shares)


def local_threads() -> int:
    """One for each core, unless the job has too little memory for so many."""
    if hosting_worker():
        return 1
    affordable = max(1, usable_memory() // _LEAST_MEMORY_PER_THREAD)
    return dask.config.get("num_workers", None) or min(usable_cores(), affordable)


@contextmanager
def local_scheduler() -> Iterator[Callable[..., Any]]:
    """Gives a Dask scheduler that keeps the work in this process, whatever client is active."""
    with one_blas_thread():
        if hosting_worker():
            yield dask.get
            return
        # Leaving the pool waits for running tasks, so none writes on after an error.
        with recycling(), ThreadPoolExecutor(local_threads()) as pool:
            yield lambda tasks, keys, **options: get(tasks, keys, pool=pool, **options)


def _in_this_process(stage: str, tasks: dict[Any, Any], keys: list[Any], watched: list[Any]) -> Any:
    waiting = set(watched)

    def finished(key: Any, *_: Any) -> None:
        if key in waiting:
            waiting.remove(key)
            report_progress(stage, ALMOST_DONE * (1 - len(waiting) / len(watched)))

    # Registered with Dask, the callback would also reach the work of other threads.
    # Its places are start, start_state, pretask, posttask and finish.
    callbacks = [*registered_callbacks(), (None, None, None, finished, None)]
    # Asking Dask for its scheduler imports distributed, so ask only if one was chosen.
    is_chosen = dask.config.get("scheduler", None) and not (hosting_worker() or active_client())
    with local_scheduler() as scheduler:
        chosen = default_scheduler() if is_chosen else None
        if chosen not in (None, get):  # for plain threads, our own pool serves
            return chosen(tasks, keys, callbacks=callbacks)
        return scheduler(tasks, keys, callbacks=callbacks)


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The function of each item, on this process's threads and without a stage of its own."""
    tasks = {("side", number): (partial(function, item),) for number, item in enumerate(items)}
    with local_scheduler() as scheduler:
        return list(scheduler(tasks, list(tasks)))

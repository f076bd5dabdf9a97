"""Running task graphs on the active Dask client, or on threads where there is none."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask
import psutil
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.threaded import get
from threadpoolctl import threadpool_limits

from cnm_dask.base.buffers import recycling
from cnm_dask.execution import remote
from cnm_dask.execution.progress import report_progress

_WATCHED_TASKS = 200

_relied_on: list[Any] = []


def run_tasks(stage: str, tasks: dict[Any, Any], keys: list[Any], local: bool) -> list[Any]:
    watched = list(tasks)[:: max(1, len(tasks) // _WATCHED_TASKS)]
    report_progress(stage, 0.0)
    client = active_client()
    if client is None or local:
        # Asking Dask for its scheduler imports distributed, so ask only if one was chosen.
        chosen = not client and dask.config.get("scheduler", None)
        values = _on_threads(get_scheduler() if chosen else get, stage, tasks, keys, watched)
    else:
        values = remote.run(client, stage, tasks, keys, watched)
    report_progress(stage, 1.0)
    return list(values)


@contextmanager
def relying_on(client: Any) -> Iterator[None]:
    """A client that loses its scheduler steps down, and the work would go on in this process."""
    _relied_on.append(client)
    try:
        yield
    finally:
        _relied_on.remove(client)


def is_relying_on_a_cluster() -> bool:
    return bool(_relied_on)


def active_client() -> Any:
    if _relied_on:
        remote.require_connection(_relied_on[-1])
    # Without this test, every small run would pay for importing distributed.
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def cluster_is_larger() -> bool:
    """Whether the active cluster has more threads than this machine, and a gigabyte for each."""
    client = active_client()
    return bool(client) and sum(client.nthreads().values()) > CPU_COUNT and memory_per_task() >= 1e9


def memory_per_task() -> int:
    """Bytes that one running task may use on the smallest worker."""
    client = active_client()
    machine_share = psutil.virtual_memory().total // (2 * CPU_COUNT)
    if client is None:
        return machine_share
    workers = remote.wait_for_workers(client, 1).values()
    return min(w["memory_limit"] // w["nthreads"] or machine_share for w in workers)


def _on_threads(
    scheduler: Any, stage: str, tasks: dict[Any, Any], keys: list[Any], watched: list[Any]
) -> Any:
    waiting = set(watched)

    def finished(key: Any, *_: Any) -> None:
        if key in waiting:
            waiting.remove(key)
            report_progress(stage, 0.99 * (1 - len(waiting) / len(watched)))

    # Leaving the pool waits for running tasks, so none writes on after an error.
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    with threadpool_limits(1), recycling(), Callback(posttask=finished), pool:
        return scheduler(tasks, keys, **({"pool": pool} if scheduler is get else {}))

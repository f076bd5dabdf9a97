"""Running a graph on a cluster whose workers come and go."""

import logging
import pkgutil
import time
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import dask
from dask.utils import parse_timedelta
from threadpoolctl import threadpool_limits

from cnm_dask._version import __version__
from cnm_dask.errors import ClusterError, InputError
from cnm_dask.execution.progress import report_progress

log = logging.getLogger(__name__)

PATIENCE = "distributed.scheduler.no-workers-timeout"
_DEFAULT_PATIENCE = "600s"
_POLL_SECONDS, _NAP_SECONDS = 0.5, 0.02
_STALLED_POLLS = 60
_SECONDS_BETWEEN_NOTICES = 30
_VERSION = "cnm_dask:__version__"

_greeted: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


def run(client: Any, stage: str, tasks: dict[Any, Any], keys: list[Any], watched: list[Any]) -> Any:
    from distributed import KilledWorker
    from distributed.scheduler import NoWorkerError

    greet(client, wait_for_workers(client, 1))
    futures, stalled = client.get(tasks, keys, sync=False), 0
    try:
        while not _ends_soon(futures):
            share, paused, workers = _ask(
                client, client.run_on_scheduler, _survey, watched, keys[0]
            )
            greet(client, workers or wait_for_workers(client, 1))
            report_progress(stage, 0.99 * share)
            stalled = stalled + 1 if paused else 0
            if stalled > _STALLED_POLLS:
                raise InputError(
                    "Every worker is near its memory limit, and Dask has paused them all. Raise "
                    "--memory-limit, or restart workers that hold memory from other work."
                )
        return client.gather(futures)
    except KilledWorker as error:
        raise ClusterError(
            f"{stage}: one task saw {error.allowed_failures + 1} workers die, most likely for lack "
            "of memory or wall time. Give them more, and run the same command again."
        ) from error
    except NoWorkerError as error:
        raise _too_few_error(0, 1) from error
    except CancelledError as error:
        raise _lost_error() from error
    except OSError:
        require_connection(client)
        raise
    finally:
        if client.status == "running" and not all(future.done() for future in futures):
            with suppress(OSError):
                client.cancel(futures)


def _ends_soon(futures: list[Any]) -> bool:
    """Dask's `wait` would leave a coroutine behind for each future, each time that it times out."""
    deadline = time.monotonic() + _POLL_SECONDS
    for future in futures:
        while not future.done() and time.monotonic() < deadline:
            time.sleep(_NAP_SECONDS)
    states = {future.status for future in futures}
    return states <= {"finished"} or bool(states & {"error", "cancelled"})


def wait_for_workers(client: Any, count: int, say: Callable[[str], None] = log.info) -> Any:
    """What the scheduler knows of its workers, by address, once there are `count`."""
    started, notices = time.monotonic(), 0
    while len(workers := _ask(client, client.sync, _workers, client)) < count:
        waited = time.monotonic() - started
        if waited > _patience():
            raise _too_few_error(len(workers), count)
        if waited >= notices * _SECONDS_BETWEEN_NOTICES:
            notices += 1
            say(f"Waiting for workers: {len(workers)} of {count} after {waited:.0f} s")
        time.sleep(_POLL_SECONDS)
    return workers


def greet(client: Any, workers: Iterable[str]) -> None:
    """Check the version of workers that are new, and give each of their threads one BLAS thread."""
    if client not in _greeted:
        try:
            version = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
        except ImportError as error:
            version = error
        _require_version("scheduler", version)
    known = _greeted.setdefault(client, set())
    if new := [worker for worker in workers if worker not in known]:
        for worker, version in on_workers(client, new, pkgutil.resolve_name, _VERSION).items():
            _require_version(f"worker {worker}", version)
        on_workers(client, new, _limit_blas)
        known.update(new)


def on_workers(client: Any, workers: list[str], *call: Any) -> dict[str, Any]:
    """Each worker's result or exception. Those that have died since are left out."""
    answers = _ask(client, client.run, *call, workers=workers, on_error="return")
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def require_connection(client: Any) -> None:
    if client.status != "running":
        raise _lost_error()


def _ask(client: Any, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
    require_connection(client)
    try:
        return method(*args, **options)
    except (OSError, CancelledError) as error:
        raise _lost_error() from error


async def _workers(client: Any) -> Any:
    # The client's own `scheduler_info` hides errors, and answers from an old copy.
    return (await client.scheduler.identity(n_workers=-1))["workers"]


def _require_version(who: str, version: Any) -> None:
    if version != __version__:
        theirs = "no cnm-dask" if isinstance(version, Exception) else f"cnm-dask {version}"
        raise InputError(
            f"The Dask {who} has {theirs}, but this process has {__version__}. Start the cluster "
            "from the same Python environment."
        )


def _limit_blas() -> None:
    import numpy  # noqa: F401  (only a library that is loaded can be limited)

    threadpool_limits(1)


def _patience() -> float:
    return parse_timedelta(dask.config.get(PATIENCE, None) or _DEFAULT_PATIENCE)


def _too_few_error(found: int, wanted: int) -> ClusterError:
    return ClusterError(
        f"After {_patience():.0f} s the cluster has {found} of {wanted} workers. Look at the queue "
        "and the jobs' logs, or raise the timeout under wait_for_workers; then run the same "
        "command again."
    )


def _lost_error() -> ClusterError:
    return ClusterError(
        "The connection to the Dask scheduler was lost. Start the cluster anew, and run the same "
        "command again."
    )


def _survey(watched: list[Any], result: Any, dask_scheduler: Any) -> tuple[float, bool, list[str]]:
    """The share of tasks done, whether all workers are paused and idle, and their addresses."""
    known, workers = dask_scheduler.tasks, dask_scheduler.workers.values()
    paused = bool(workers) and all(w.status.name == "paused" and not w.executing for w in workers)
    # Until the result is known, the graph has not arrived.
    states = [known[key].state for key in watched if key in known and result in known]
    done = sum(state in ("memory", "released") for state in states)
    return done / max(1, len(states)), paused, list(dask_scheduler.workers)

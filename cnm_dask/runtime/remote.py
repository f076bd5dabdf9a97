"""Running a graph on a cluster whose workers come and go."""

import asyncio
import logging
import pkgutil
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import dask
from dask.task_spec import Task
from dask.utils import parse_timedelta

from cnm_dask.__about__ import __version__
from cnm_dask.errors import ClusterError, InputError
from cnm_dask.runtime.blas import with_one_blas_thread
from cnm_dask.runtime.progress import ALMOST_DONE, report_progress

log = logging.getLogger(__name__)

_DASK_PATIENCE = "distributed.scheduler.no-workers-timeout"
# Long enough for a job to pass a short queue, and short enough to notice one that never starts.
_DEFAULT_PATIENCE = "600s"
# Between questions to the scheduler, each of which takes its time from the tasks.
_POLL_SECONDS = 0.5
# Between looks at the futures, which cost nothing. A short graph ends this much late at most.
_NAP_SECONDS = 0.02
# Workers may pause while they spill to disk, so only half a minute of it counts as a stall.
_STALLED_POLLS = 60
# A long wait in a queue should show in the log without filling it.
_SECONDS_BETWEEN_NOTICES = 30
_FAILED = {"error", "cancelled"}
_VERSION = "cnm_dask:__version__"

# The workers of each client whose version has been checked.
_greeted: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()
_submitting = threading.Lock()
# How long to wait for workers, for the clients whose cluster config says so.
patience_of: WeakKeyDictionary[Any, str | float] = WeakKeyDictionary()


def run(
    client: Any,
    stage: str,
    tasks: dict[Any, Any],
    keys: list[Any],
    watched: list[Any],
    keep: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Any:
    """The results, or with `keep` their futures.

    The tasks `watched` measure the progress, which is the stage's unless `progress` takes it.
    """
    from distributed import KilledWorker
    from distributed.scheduler import NoWorkerError

    greet(client, wait_for_workers(client, 1))
    futures = _submit(client, tasks, keys)
    try:
        _watch(client, progress or partial(report_progress, stage), futures, watched, keys[0])
        if not keep:
            return client.gather(futures)
        # Raises the error of a task that has failed.
        client.gather([future for future in futures if future.status in _FAILED])
        return futures
    except KilledWorker as error:
        raise ClusterError(
            f"{stage}: one task saw {error.allowed_failures + 1} workers die, most likely for lack "
            "of memory or wall time. Give them more, and run the same command again. A damaged "
            "file can also crash the library that reads it, so look at what the workers printed."
        ) from error
    except NoWorkerError as error:
        raise _too_few_error(client, 0, 1) from error
    except CancelledError as error:
        raise _lost_error() from error
    except OSError:
        require_connection(client)
        raise
    finally:
        if client.status == "running" and not all(future.done() for future in futures):
            with suppress(OSError):
                client.cancel(futures)


def _watch(
    client: Any,
    progress: Callable[[float], None],
    futures: list[Any],
    watched: list[Any],
    result_key: Any,
) -> None:
    """Report progress and check new workers, until all futures are done or one has failed."""
    stalled_polls = 0
    while not _ends_soon(futures):
        share, paused, workers = _progress(client, futures, watched, result_key)
        greet(client, workers or wait_for_workers(client, 1))
        progress(ALMOST_DONE * share)
        stalled_polls = stalled_polls + 1 if paused else 0
        if stalled_polls > _STALLED_POLLS:
            raise InputError(
                "Every worker is near its memory limit, and Dask has paused them all. Raise "
                "`memory_limit=`, or restart workers that hold memory from other work."
            )


def _submit(client: Any, tasks: dict[Any, Any], keys: list[Any]) -> list[Any]:
    tasks = {key: _limiting_blas(key, task) for key, task in tasks.items()}
    # Dask advises to scatter large inputs, but then they would be lost with a worker. The lock
    # keeps two fits from restoring each other's filters.
    with _submitting, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.get(tasks, keys, sync=False)


def _limiting_blas(key: Any, task: Any) -> Any:
    """Each task limits BLAS while it runs, so the workers stay as they were, even after a kill."""
    if type(task) is not Task:
        return task
    return Task(key, partial(with_one_blas_thread, task.func), *task.args, **task.kwargs)


def _ends_soon(futures: list[Any]) -> bool:
    """Whether the futures all finish, or one fails, within the time of a poll.

    Dask's `wait` would leave a coroutine behind for each future, each time that it times out.
    """
    deadline = time.monotonic() + _POLL_SECONDS
    for future in futures:
        while not future.done() and time.monotonic() < deadline:
            time.sleep(_NAP_SECONDS)
    states = {future.status for future in futures}
    return states <= {"finished"} or bool(states & _FAILED)


def wait_for_workers(client: Any, count: int, say: Callable[[str], None] = log.info) -> Any:
    """What the scheduler knows of its workers, by address, once there are `count`."""
    started = time.monotonic()
    notices = 0
    demand = None
    while True:
        workers = _ask(client, _known_workers, client)
        if len(workers) >= count:
            return workers
        waited = time.monotonic() - started
        if waited > _patience(client):
            raise _too_few_error(client, len(workers), count)
        if not workers and (demand is None or demand.done()):
            # An adaptive cluster starts a worker only for a task that is waiting.
            demand = _ask(client, client.submit, int, pure=False)
        if waited >= notices * _SECONDS_BETWEEN_NOTICES:
            notices += 1
            say(f"Waiting for workers: {len(workers)} of {count} after {waited:.0f} s")
        time.sleep(_POLL_SECONDS)


def greet(client: Any, workers: Iterable[str]) -> None:
    """Check the version of workers that are new."""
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
        known.update(new)


def on_workers(client: Any, workers: list[str], *call: Any) -> dict[str, Any]:
    """Each worker's result or exception. Those that have died since are left out."""
    answers = _ask(client, client.sync, _answers, client, workers, call)
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def require_connection(client: Any) -> None:
    if client.status != "running":
        raise _lost_error()


def _ask(client: Any, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call a method that needs the scheduler, and say plainly if that is lost."""
    require_connection(client)
    try:
        return method(*args, **options)
    except (OSError, CancelledError) as error:
        raise _lost_error() from error


def _progress(
    client: Any, futures: list[Any], watched: list[Any], result_key: Any
) -> tuple[float, bool, list[str]]:
    """As `_survey`. Without it, only finished results count, and a pause goes unnoticed."""
    survey = _ask(client, client.run_on_scheduler, _survey, watched, result_key)
    if survey is not None:
        return survey
    share = sum(future.done() for future in futures) / len(futures)
    return share, False, list(_ask(client, client.nthreads))


def _known_workers(client: Any) -> Any:
    try:
        return client.sync(_workers_by_request, client)
    except (AttributeError, KeyError, TypeError, ValueError):  # the request is undocumented
        # The public way hides a lost connection, and then answers from an old copy.
        return client.scheduler_info(n_workers=-1)["workers"]


async def _workers_by_request(client: Any) -> Any:
    return (await client.scheduler.identity(n_workers=-1))["workers"]


async def _answers(client: Any, workers: list[str], call: tuple[Any, ...]) -> dict[str, Any]:
    """Dask would wait long for a worker that has retired or is cut off. So ask the rest anew."""
    while workers:
        answers = asyncio.ensure_future(client.run(*call, workers=workers, on_error="return"))
        present = workers
        try:
            while present == workers:
                await asyncio.wait([answers], timeout=_POLL_SECONDS)
                if answers.done():
                    return answers.result()
                known = await client.nthreads()
                present = [worker for worker in workers if worker in known]
        finally:
            answers.cancel()
        workers = present
    return {}


def _require_version(who: str, version: Any) -> None:
    if version != __version__:
        installed = "no cnm-dask" if isinstance(version, Exception) else f"cnm-dask {version}"
        raise InputError(
            f"The Dask {who} has {installed}, but this process has {__version__}. Start the "
            "cluster from the same Python environment."
        )


def _patience(client: Any) -> float:
    chosen = patience_of.get(client) or dask.config.get(_DASK_PATIENCE, None)
    return parse_timedelta(chosen or _DEFAULT_PATIENCE)


def _too_few_error(client: Any, present: int, wanted: int) -> ClusterError:
    return ClusterError(
        f"After {_patience(client):.0f} s the cluster has {present} of {wanted} workers. Look at "
        "the queue and the jobs' logs, or raise the timeout under wait_for_workers; then run the "
        "same command again."
    )


def _lost_error() -> ClusterError:
    return ClusterError(
        "The connection to the Dask scheduler was lost. Start the cluster anew, and run the same "
        "command again."
    )


def _survey(
    watched: list[Any], result_key: Any, dask_scheduler: Any
) -> tuple[float, bool, list[str]] | None:
    """The share of tasks done, whether all workers are paused and idle, and their addresses.

    This runs on the scheduler and reads its state. If that is laid out otherwise, it gives None.
    """
    try:
        tasks = dask_scheduler.tasks
        workers = dask_scheduler.workers.values()
        is_stalled = [worker.status.name == "paused" and not worker.executing for worker in workers]
        # Until the result is known, the graph has not arrived.
        states = [tasks[key].state for key in watched if key in tasks and result_key in tasks]
    except (AttributeError, TypeError):
        return None
    paused = bool(is_stalled) and all(is_stalled)
    done = sum(state in ("memory", "released") for state in states)
    return done / max(1, len(states)), paused, list(dask_scheduler.workers)

"""Each kind of cluster, as a context manager that gives a client."""

import logging
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.util import find_spec
from typing import Any

import dask
from dask.utils import parse_bytes, parse_timedelta
from distributed import Adaptive, Client, LocalCluster, Status

from cnm_dask.errors import InputError, require_integer, require_package
from cnm_dask.runtime.cluster_config import MPI, ClusterConfig, require_arguments
from cnm_dask.runtime.limits import usable_cores, usable_memory

_LOOPBACK = "127.0.0.1"
# A worker's imports take most of this, so with less it could hold no block.
_LEAST_MEMORY = 400_000_000
# Under MPI, the scheduler and this program each take a rank.
_RANKS_WITHOUT_WORKER = 2
# How long to wait for a scheduler's file, as Dask does for its answer, and how often to look.
_JOINING_SECONDS = 30
_POLL_SECONDS = 0.2
# For our own workers: Dask's self-monitoring takes a tenth of a small machine.
_QUIET_MONITORS = {
    "distributed": {
        "worker": {"profile": {"enabled": False}},
        "admin": {
            "tick": {"interval": "1s"},
            "system-monitor": {"interval": "5s", "gil": {"enabled": False}},
        },
    }
}


def connect(config: ClusterConfig) -> AbstractContextManager[Client]:
    if config.kind == "LocalCluster":
        return _embedded(config)
    if config.kind == "Client":
        return _joined(config)
    if config.kind == MPI:
        return _allocation(config)
    return _queued(config)


def queue_cluster(config: ClusterConfig) -> Any:
    """A dask-jobqueue cluster that has submitted nothing yet."""
    jobqueue = require_package("dask_jobqueue", "hpc", config.kind)
    kind = getattr(jobqueue, config.kind)
    require_arguments(config.kind, config.options, kind, kind.job_cls, jobqueue.core.Job)
    for method, options in config.sizing.items():
        receivers = [kind.adapt, Adaptive] if method == "adapt" else [kind.scale]
        require_arguments(method, options, *receivers)
    try:
        return kind(**config.options)
    except (ValueError, TypeError) as error:
        raise InputError(f"The section {config.kind} cannot be used: {error}") from error


@contextmanager
def _queued(config: ClusterConfig) -> Iterator[Client]:
    with queue_cluster(config) as queue, _forgetting_refused_jobs(queue), Client(queue) as client:
        command = config.options.get("submit_command") or queue.job_cls.submit_command
        program = command.split()[0]
        if not shutil.which(program):
            raise InputError(f"There is no {program} here. Run this on the cluster's login node.")
        _submit_first_job(queue)
        if "scale" in config.sizing:
            queue.scale(**config.sizing["scale"])
        else:
            # Planning needs a worker to look at, and idle spells between stages are short.
            options = config.sizing["adapt"]
            keeps_one = any(value for key, value in options.items() if key.startswith("minimum"))
            if not keeps_one:
                options = options | {"minimum_jobs": 1}
            queue.adapt(**options)
        yield client


def _submit_first_job(queue: Any) -> None:
    """Dask would only log a refused job, and wait. So the first is submitted in plain sight."""
    queue.worker_spec.update(queue.new_worker_spec())
    try:
        queue.sync(_settled, queue)
    except RuntimeError as error:
        queue.worker_spec.clear()
        reason = " ".join(str(error).split("stderr:")[-1].split())
        raise InputError(
            f"The batch system refused the job ({reason}). Check the queue, the account and "
            "the resources in the cluster config."
        ) from error


@contextmanager
def _forgetting_refused_jobs(queue: Any) -> Iterator[None]:
    """A cluster that closes asserts that each of its jobs has ended, even one that never began."""
    try:
        yield
    finally:
        # Only this private set holds such a job, and the assertion is made on it.
        for job in list(getattr(queue, "_created", ())):
            if job.status == Status.created:
                job.status = Status.failed


async def _settled(queue: Any) -> None:
    await queue


@contextmanager
def _allocation(config: ClusterConfig) -> Iterator[Client]:
    """Rank 1 comes back from here. The others serve as scheduler and workers, and then exit."""
    dask_mpi = require_package("dask_mpi", "mpi", MPI)
    require_arguments(MPI, config.options, dask_mpi.initialize)
    try:
        ranks = require_package("mpi4py.MPI", "mpi", MPI).COMM_WORLD.Get_size()
    except RuntimeError as error:
        raise InputError(f"MPI cannot be loaded ({error}). Load your MPI module.") from error
    if ranks <= _RANKS_WITHOUT_WORKER:
        raise InputError(
            f"dask-mpi needs a rank each for the scheduler, this program and a worker, but there "
            f"are {ranks}. Start it as in: mpirun -n 4 cnm-dask ..."
        )
    config.waiting.setdefault("n_workers", ranks - _RANKS_WITHOUT_WORKER)
    # All ranks share one log, in which Dask's notes on each connection would bury the result.
    dask_log = logging.getLogger("distributed")
    level = dask_log.level
    dask_log.setLevel(logging.WARNING)
    try:
        # This also arranges for the other ranks to be dismissed when this process exits.
        dask_mpi.initialize(**config.options)
        with Client() as client:
            yield client
    finally:
        dask_log.setLevel(level)


@contextmanager
def _joined(config: ClusterConfig) -> Iterator[Client]:
    options = config.options
    require_arguments("Client", options, Client)
    where = options.get("address") or options.get("scheduler_file")
    if not where:
        raise InputError("The section Client needs an address or a scheduler_file. Add one.")
    # Dask itself would wait for that file without end.
    deadline = time.monotonic() + parse_timedelta(options.get("timeout", _JOINING_SECONDS))
    while not options.get("address") and not os.path.exists(where):
        if time.monotonic() > deadline:
            raise InputError(f"The scheduler file {where} does not exist. Start the scheduler.")
        time.sleep(_POLL_SECONDS)
    try:
        client = Client(**options)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {where} ({error}). Check the address, that it runs, "
            "and any TLS settings."
        ) from error
    with client:
        yield client


@contextmanager
def _embedded(config: ClusterConfig) -> Iterator[Client]:
    """Worker processes on this machine, which listen on loopback only."""
    require_arguments(
        "LocalCluster", config.options, LocalCluster, "memory_limit", "local_directory"
    )
    options: dict[str, Any] = {
        "threads_per_worker": 1,
        "host": _LOOPBACK,
        "dashboard_address": f"{_LOOPBACK}:0",
        "worker_dashboard_address": f"{_LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": bool(find_spec("bokeh"))},
        # A task's error reaches the user through the driver; the worker's own log would repeat it.
        "silence_logs": logging.CRITICAL,
    } | config.options
    require_integer("threads_per_worker", options["threads_per_worker"])
    options.setdefault("n_workers", max(1, usable_cores() // options["threads_per_worker"]))
    require_integer("The number of workers", options["n_workers"])
    _require_memory_limit(options.get("memory_limit", "auto"))
    if options.get("memory_limit", "auto") == "auto":
        options["memory_limit"] = usable_memory(options["n_workers"])
    if options.get("processes") is not False and "worker_class" not in options:
        options["config"] = dask.config.merge(dask.config.config, _QUIET_MONITORS, config.dask)
    with LocalCluster(**options) as local, Client(local) as client:
        yield client


def _require_memory_limit(limit: Any) -> None:
    try:
        enough = limit == "auto" or parse_bytes(limit) >= _LEAST_MEMORY
    except (ValueError, TypeError, AttributeError, OverflowError):
        enough = False
    if not enough:
        raise InputError(
            f"{limit!r} is no usable memory limit. Give at least 400MB per worker, with a "
            "unit, as in 2GB."
        )

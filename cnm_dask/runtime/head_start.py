"""Letting a command's workers do their imports once for all, while the command does its own.

A server process imports what a worker needs, and each worker then begins as a copy of it.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cnm_dask.runtime.limits import usable_cores, usable_memory

_METHOD_SETTING = "distributed.worker.multiprocessing-method"
# What Dask sets for each new worker. A copy reads these too late, so the server gets them.
_WORKER_ENVIRONMENT = {
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "6640",
}
# Dask also has a worker give freed memory back at once, so that each task must map its own anew.
# With this much memory, a worker keeps it instead, and `worker_imports` knows by this variable.
_TRIMMING = {"MALLOC_TRIM_THRESHOLD_": "65536"}
_AMPLE_BYTES = 3_000_000_000
KEEPS_MEMORY = "CNM_DASK_KEEPS_MEMORY"


def start_worker_server(workers: int | None, memory_limit: str | None) -> None:
    """Only for a process of our own, since it has but one such server.

    Elsewhere than on Linux, and where the user has told Dask how to start workers, it does nothing.
    """
    import dask

    is_configured = any(
        dask.config.get(name, None) for name in (_METHOD_SETTING, "distributed.nanny")
    )
    if sys.platform != "linux" or is_configured:
        return
    from multiprocessing.forkserver import ensure_running

    multiprocessing.set_forkserver_preload(["cnm_dask.runtime.worker_imports"])
    # The server must find the packages that this process finds, and none in the working folder.
    search = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    try:
        memory = {KEEPS_MEMORY: "1"} if _is_ample(workers, memory_limit) else _TRIMMING
        with _environment(_WORKER_ENVIRONMENT | memory | search), _interrupts_deferred():
            ensure_running()
    except (OSError, OverflowError, ValueError):
        return  # the path is too long for a socket, or the limit is one that is refused later
    dask.config.set({_METHOD_SETTING: "forkserver"})


def _is_ample(workers: int | None, memory_limit: str | None) -> bool:
    from dask.utils import parse_bytes

    if memory_limit:
        return parse_bytes(memory_limit) >= _AMPLE_BYTES
    return usable_memory(max(1, workers or usable_cores())) >= _AMPLE_BYTES


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """A process started here inherits that, so an early Ctrl-C draws no traceback from it."""
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # which would otherwise start within, and lift the block
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value

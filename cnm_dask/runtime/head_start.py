"""Letting a command's workers do their imports once for all, while the command does its own.

A server process imports what a worker needs, and each worker then begins as a copy of it.
"""

import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_METHOD_SETTING = "distributed.worker.multiprocessing-method"
# What Dask sets for each new worker. A copy reads these too late, so the server gets them.
_WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": "65536",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "6640",
}


def start_worker_server() -> None:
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
        with _environment(_WORKER_ENVIRONMENT | search):
            ensure_running()
    except OSError:  # as when the temporary folder's path is too long for a socket
        return
    dask.config.set({_METHOD_SETTING: "forkserver"})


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

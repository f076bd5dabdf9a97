"""Starting or joining a Dask cluster."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from cnm_dask.runtime.paths import PathLike

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

# A shell reports a process that a signal has ended as this plus the signal's number.
_SIGNAL_EXIT_BASE = 128


@contextmanager
def cluster(
    config: PathLike | None = None,
    *,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Iterator["Client"]:
    """Start a Dask cluster, or join one, for the length of a `with` block.

    The block starts once workers are there, and every fit within it runs on them. Whatever ends
    it, jobs and workers are released. A cluster that was only joined is left running. Give either
    `config`, or `scheduler`, or any of `workers` and `memory_limit`.

    Parameters
    ----------
    config : path, optional
        A YAML file that describes a cluster, such as one on SLURM, PBS or MPI. The command
        `cnm-dask cluster-config` prints templates.
    workers : int, optional
        The number of worker processes to start on this machine. Default: one for each core.
    memory_limit : str or int, optional
        The memory of each of these workers, such as "2GB", or in bytes. It must be at least
        400 MB. By default they share the memory that is available.
    scheduler : str, optional
        The address of a running Dask scheduler to join.

    Yields
    ------
    distributed.Client
        The client of the cluster.

    Notes
    -----
    Worker processes import the script that starts them, so a script must do that under
    `if __name__ == "__main__":`.

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> with cnm.cluster(workers=1, memory_limit="1GB") as client:
    ...     print(len(client.nthreads()))
    1
    """
    import dask

    from cnm_dask.runtime import cluster_kinds, remote
    from cnm_dask.runtime.cluster_config import cluster_config
    from cnm_dask.runtime.schedulers import relying_on

    chosen = cluster_config(config, workers, memory_limit, scheduler)
    with ExitStack() as stack:
        stack.enter_context(unwinding_on_signals())
        if chosen.dask:
            # The user's own settings for Dask, which takes them in no other way.
            stack.enter_context(dask.config.set(chosen.dask_settings))
        client = stack.enter_context(cluster_kinds.connect(chosen))
        if "timeout" in chosen.waiting:
            remote.patience_of[client] = chosen.waiting["timeout"]
        stack.enter_context(relying_on(client))
        addresses = remote.wait_for_workers(client, chosen.waiting.get("n_workers", 1), _say)
        remote.greet(client, addresses)
        _say(f"Dask cluster with {len(addresses)} workers; dashboard: {_dashboard(client)}")
        yield client


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """A batch system ends a job with SIGTERM, and a closed terminal with SIGHUP. By default
    either would end the process on the spot, and leave jobs and scratch files behind.
    """
    numbers = []
    # Only the main thread may set a handler, and one that the host has set stays.
    if threading.current_thread() is threading.main_thread():
        known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
        numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, _exit_on_signal)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _exit_on_signal(number: int, _: Any) -> None:
    sys.exit(_SIGNAL_EXIT_BASE + number)


def _dashboard(client: Any) -> str:
    from importlib.util import find_spec

    if not find_spec("bokeh"):
        return "none (pip install bokeh for one)"
    return client.dashboard_link or "none"


def _say(text: str) -> None:
    """A script that has not set up logging should not wait for a queue in silence."""
    if log.isEnabledFor(logging.INFO):
        log.info("%s", text)
    else:
        print(text, file=sys.stderr, flush=True)

"""The last steps of k-means, on all snapshots: dask-ml's, on the driver or on the cluster.

Both cut the coefficients into the same chunks and add them in the same order, so both give the
same labels.
"""

import logging
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from importlib.util import find_spec, module_from_spec
from typing import Any

import dask
import numpy as np
from dask.core import flatten
from dask.local import nested_get

from cnm_dask.errors import ClusterError
from cnm_dask.runtime import remote
from cnm_dask.runtime.progress import close_bar, report_progress
from cnm_dask.runtime.schedulers import (
    active_client,
    cluster_is_larger,
    local_scheduler,
    local_threads,
    memory_per_task,
)
from cnm_dask.runtime.spooling import in_chunks, row_spans

log = logging.getLogger(__name__)

_STAGE = "k-means on all"
_DISTANCE_BUDGET = 2_000_000_000
# Measured on one core: a point against a centre.
_DISTANCE_SECONDS, _SECONDS_PER_MODE = 5e-9, 1e-10
# What the cluster costs, as measured: its workers' imports, a step's graph, and each chunk's tasks
# in that graph. The coefficients are taken to travel over a gigabit link.
_START_SECONDS, _STEP_SECONDS, _CHUNK_SECONDS = 2.0, 0.06, 0.015
_BYTES_PER_SECOND = 1e8
# Estimates are rough, and the driver's own threads cannot be lost.
_LEAST_GAIN = 1.5
_MEMORY_SHARE = 0.25
_CHUNKS_SENT_AT_ONCE = 4


def converged_labels(unit: np.ndarray, centres: np.ndarray, is_settled: bool) -> np.ndarray:
    """`centres` have converged on a sample. With `is_settled`, that held all the points."""
    # On millions of points, further steps cost seconds each and move only the last digits.
    steps = int(np.clip(_DISTANCE_BUDGET // (len(unit) * len(centres)), 3, 100))
    if not is_settled and cluster_is_larger():
        client = active_client()
        threads = sum(client.nthreads().values())
        fits = unit.nbytes <= _MEMORY_SHARE * threads * memory_per_task()
        if fits and cluster_repays(unit, len(centres), steps, local_threads(), threads):
            try:
                return _on_cluster(client, unit, centres, steps)
            except (ClusterError, CancelledError, OSError):
                remote.require_connection(client)
                log.warning(
                    "k-means lost a worker with its coefficients, so it goes on in this process."
                )
    with local_scheduler() as scheduler:
        return _labels(in_chunks(unit), centres, steps, scheduler)


def cluster_repays(unit: Any, n_clusters: int, steps: int, here: int, there: int) -> bool:
    """Whether `there` threads save more than it costs to use them, against `here` threads."""
    passes, chunks = steps + 1, len(list(row_spans(unit)))
    work = passes * len(unit) * n_clusters * distance_seconds(unit.shape[1])
    overhead = _START_SECONDS + unit.nbytes / _BYTES_PER_SECOND
    overhead += passes * (_STEP_SECONDS + chunks * _CHUNK_SECONDS)
    return work / min(here, chunks) > _LEAST_GAIN * (work / min(there, chunks) + overhead)


def distance_seconds(modes: int) -> float:
    return _DISTANCE_SECONDS + modes * _SECONDS_PER_MODE


def _on_cluster(client: Any, unit: np.ndarray, centres: np.ndarray, steps: int) -> np.ndarray:
    import dask.array as da

    def scheduler(graph: Any, keys: Any, **_: Any) -> Any:
        wanted = list(flatten(keys))
        values = remote.run(client, _STAGE, dict(graph.__dask_graph__()), wanted, [], keep=False)
        return nested_get(keys, dict(zip(wanted, values, strict=True)))

    report_progress(_STAGE, 0.0)
    try:
        # Sent once, for all steps. Within a graph, the scheduler would keep a copy of them all.
        spans, sent = list(row_spans(unit)), []
        for start in range(0, len(spans), _CHUNKS_SENT_AT_ONCE):
            own = spans[start : start + _CHUNKS_SENT_AT_ONCE]
            sent += client.scatter([np.ascontiguousarray(unit[span]) for span in own], hash=False)
        pairs = zip(sent, spans, strict=True)
        chunks = [da.from_delayed(own, unit[span].shape, unit.dtype) for own, span in pairs]
        labels = _labels(da.concatenate(chunks), centres, steps, scheduler)
        report_progress(_STAGE, 1.0)
    finally:
        close_bar(_STAGE)
    return labels


def _labels(points: Any, centres: np.ndarray, steps: int, scheduler: Callable[..., Any]) -> Any:
    fit = _dask_ml_on(scheduler).k_means
    labels, _, _ = fit(points, len(centres), init=centres, tol=1e-6, max_iter=steps)
    return labels.compute(scheduler=scheduler)


def _dask_ml_on(scheduler: Any) -> Any:
    """A private copy of dask-ml's k-means module, which computes with this scheduler.

    The module takes no such argument, and changing Dask's default would divert the work of all
    other threads too.
    """
    spec: Any = find_spec("dask_ml.cluster.k_means")
    module: Any = module_from_spec(spec)
    spec.loader.exec_module(module)
    module.compute = partial(dask.compute, scheduler=scheduler)
    # Its own function adds in the same order, but takes over a second to compile.
    module._centers_dense = _sums
    return module


def _sums(chunk: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    from scipy.sparse import csc_array

    members = (np.ones(len(labels)), labels, np.arange(len(labels) + 1))
    return csc_array(members, shape=(n_clusters, len(labels))) @ chunk

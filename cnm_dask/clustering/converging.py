"""The last steps of k-means, on all snapshots: on the driver, or on the cluster if that repays.

Both cut the coefficients into the same chunks and add them in the same order, so both give the
same labels.
"""

import logging
from collections.abc import Mapping
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np

from cnm_dask.clustering.dask_ml_lloyd import lloyd_labels
from cnm_dask.errors import ClusterError
from cnm_dask.runtime import remote
from cnm_dask.runtime.progress import reported_stage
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
# Distances from a point to a centre, in all steps. On millions of points, further steps cost
# seconds each and move only the last digits.
_DISTANCE_BUDGET = 2_000_000_000
_FEWEST_STEPS = 3
_MOST_STEPS = 100
# Measured on one core: one distance, and what each mode adds to it.
_DISTANCE_SECONDS = 5e-9
_SECONDS_PER_MODE = 1e-10
# What the cluster costs, as measured.
_START_SECONDS = 2.0  # its workers' imports
_STEP_SECONDS = 0.06  # a step's graph
_CHUNK_SECONDS = 0.015  # each chunk's tasks in that graph
# The coefficients are taken to travel over a gigabit link.
_BYTES_PER_SECOND = 1e8
# Estimates are rough, and the driver's own threads cannot be lost.
_LEAST_GAIN = 1.5
# Of the workers' memory, for the coefficients. The rest is for the tasks that work on them.
_MEMORY_SHARE = 0.25
# The driver copies what it sends, so more at once saves round trips and costs memory.
_CHUNKS_SENT_AT_ONCE = 4


def converged_labels(points: np.ndarray, centres: np.ndarray, is_settled: bool) -> np.ndarray:
    """The labels of the normalised `points`, from `centres` that have converged on a sample.

    With `is_settled`, that sample held all the points, so there is little left to do.
    """
    affordable_steps = _DISTANCE_BUDGET // (len(points) * len(centres))
    steps = int(np.clip(affordable_steps, _FEWEST_STEPS, _MOST_STEPS))
    if not is_settled and cluster_is_larger():
        client = active_client()
        threads = sum(client.nthreads().values())
        fits = points.nbytes <= _MEMORY_SHARE * threads * memory_per_task()
        if fits and cluster_repays(points, len(centres), steps, local_threads(), threads):
            try:
                return _on_cluster(client, points, centres, steps)
            except (ClusterError, CancelledError, OSError):
                remote.require_connection(client)
                log.warning(
                    "k-means lost a worker with its coefficients, so it goes on in this process."
                )
    with local_scheduler() as scheduler:
        return lloyd_labels(in_chunks(points), centres, steps, scheduler)


def cluster_repays(
    points: np.ndarray, n_clusters: int, steps: int, driver_threads: int, cluster_threads: int
) -> bool:
    """Whether the cluster's threads save more time than it costs to use them."""
    passes = steps + 1  # the last one gives the labels
    chunks = len(list(row_spans(points)))
    work = passes * len(points) * n_clusters * distance_seconds(points.shape[1])
    overhead = _START_SECONDS + points.nbytes / _BYTES_PER_SECOND
    overhead += passes * (_STEP_SECONDS + chunks * _CHUNK_SECONDS)
    on_driver = work / min(driver_threads, chunks)
    on_cluster = work / min(cluster_threads, chunks) + overhead
    return on_driver > _LEAST_GAIN * on_cluster


def distance_seconds(modes: int) -> float:
    return _DISTANCE_SECONDS + modes * _SECONDS_PER_MODE


def _on_cluster(client: Any, points: np.ndarray, centres: np.ndarray, steps: int) -> np.ndarray:
    with reported_stage(_STAGE):
        scheduler = partial(_compute_on, client)
        return lloyd_labels(_scattered(client, points), centres, steps, scheduler)


def _scattered(client: Any, points: np.ndarray) -> Any:
    """The points as a Dask array on the workers, sent once for all steps.

    Within a graph, the scheduler would keep a copy of them all.
    """
    import dask.array as da

    spans = list(row_spans(points))
    chunks = []
    for start in range(0, len(spans), _CHUNKS_SENT_AT_ONCE):
        batch_spans = spans[start : start + _CHUNKS_SENT_AT_ONCE]
        batch = [np.ascontiguousarray(points[span]) for span in batch_spans]
        futures = client.scatter(batch, hash=False)
        for future, rows in zip(futures, batch, strict=True):
            chunks.append(da.from_delayed(future, rows.shape, rows.dtype))
    return da.concatenate(chunks)


def _compute_on(client: Any, graph: Any, keys: list[Any], **_: Any) -> Any:
    """A Dask scheduler that watches the cluster as our own graphs do. `keys` may be nested."""
    tasks = dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__())
    flat_keys = _flattened(keys)
    values = remote.run(client, _STAGE, tasks, flat_keys, [], keep=False)
    return _nested(keys, dict(zip(flat_keys, values, strict=True)))


def _flattened(keys: Any) -> list[Any]:
    if not isinstance(keys, list):
        return [keys]
    return [key for inner in keys for key in _flattened(inner)]


def _nested(keys: Any, values: dict[Any, Any]) -> Any:
    if not isinstance(keys, list):
        return values[keys]
    return [_nested(inner, values) for inner in keys]

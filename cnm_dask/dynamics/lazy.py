"""Paths as Dask arrays, so that a long simulation is never held whole.

Each chunk is one member over one stretch of time. Its task gets only the part of the path that
decides this stretch, so the graph grows with the number of chunks and not with their size.
"""

from collections.abc import Sequence
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import Task

from cnm_dask.dynamics.interface import Path
from cnm_dask.runtime.graph import Graph

# 8 MB. Smaller chunks make more tasks, and larger ones make a short selection cost more.
_CHUNK_VALUES = 1_000_000


def lazily(paths: Sequence[Path], values: Any, elapsed: np.ndarray) -> tuple[Any, Any]:
    """The paths through `values` as (member, time, column), and their clusters (member, time)."""
    graph = Graph()
    shared_values = graph.share("values", values)
    references: dict[int, Any] = {}

    def share(common: Any) -> Any:
        if id(common) not in references:
            references[id(common)] = graph.share("common", common)
        return references[id(common)]

    states_name = graph.key("states")[0]
    labels_name = graph.key("labels")[0]
    n_columns = values.shape[1]
    chunk_steps = max(1, _CHUNK_VALUES // n_columns)
    stretches = [elapsed[row : row + chunk_steps] for row in range(0, len(elapsed), chunk_steps)]
    dt = elapsed[1] if len(elapsed) > 1 else elapsed[0]
    for number, times in enumerate(stretches):
        # Even times from 0, which are the rule, need not travel in the graph.
        ticks = Task(None, _ticks, number * chunk_steps, len(times), dt)
        times_argument = ticks if np.array_equal(ticks(), times) else times
        for member, path in enumerate(paths):
            part = path.near(times.min(), times.max(), share)
            chunk = graph.add("path", _states_and_labels, part, shared_values, times_argument)
            states_key = (states_name, member, number, 0)
            labels_key = (labels_name, member, number)
            graph.tasks[states_key] = Task(states_key, getitem, chunk, 0)
            graph.tasks[labels_key] = Task(labels_key, getitem, chunk, 1)
    chunks = ((1,) * len(paths), tuple(map(len, stretches)))
    states = graph.as_array(states_name, (*chunks, (n_columns,)))
    labels = graph.as_array(labels_name, chunks, np.int32)
    return states, labels


def _ticks(first: int, count: int, dt: float) -> np.ndarray:
    return np.arange(first, first + count) * dt


def _states_and_labels(path: Path, values: Any, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One chunk of each, with an axis in front for the member."""
    return path.through(values, times)[None], path.cluster_at(times)[None].astype(np.int32)

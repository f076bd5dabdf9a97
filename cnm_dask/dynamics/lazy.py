"""Paths as Dask arrays, so that a long simulation is never held whole."""

from collections.abc import Sequence
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import Task

from cnm_dask.dynamics.interface import Path
from cnm_dask.runtime.graph import Graph

_CHUNK_VALUES = 1_000_000


def lazily(paths: Sequence[Path], values: Any, elapsed: np.ndarray) -> tuple[Any, Any]:
    """The paths through `values` as (member, time, column), and their clusters (member, time)."""
    graph, step = Graph(), max(1, _CHUNK_VALUES // values.shape[1])
    shared, known = graph.share("values", values), dict[int, Any]()

    def share(common: Any) -> Any:
        if id(common) not in known:
            known[id(common)] = graph.share("common", common)
        return known[id(common)]

    states, labels = graph.key("states")[0], graph.key("labels")[0]
    stretches = [elapsed[start : start + step] for start in range(0, len(elapsed), step)]
    dt = elapsed[:2][-1]
    for number, times in enumerate(stretches):
        # Even times, which are the rule, need not travel in the graph.
        ticks = Task(None, _ticks, number * step, len(times), dt)
        argument = ticks if np.array_equal(ticks(), times) else times
        for member, path in enumerate(paths):
            near = path.near(times.min(), times.max(), share)
            both = graph.add("path", _chunk, near, shared, argument)
            for place, key in enumerate([(states, member, number, 0), (labels, member, number)]):
                graph.tasks[key] = Task(key, getitem, both, place)
    chunks = ((1,) * len(paths), tuple(map(len, stretches)))
    columns = (values.shape[1],)
    return graph.as_array(states, (*chunks, columns)), graph.as_array(labels, chunks, np.int32)


def _ticks(first: int, count: int, dt: float) -> np.ndarray:
    return np.arange(first, first + count) * dt


def _chunk(path: Path, values: Any, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return path.through(values, times)[None], path.cluster_at(times)[None].astype(np.int32)

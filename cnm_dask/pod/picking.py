"""Single values of a record over time, from the blocks that hold them."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.plan import make_plan
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.schedulers import memory_per_task


def picked_values(
    snapshots: Snapshots, places: Sequence[tuple[str, tuple[int, ...]]]
) -> np.ndarray:
    """As (time, place), in one pass. A place is the name of a field with an index into it."""
    graph = Graph()
    tasks = []
    targets = []
    with closing(Blocks(snapshots, make_plan(snapshots, memory_per_task()))) as blocks:
        for number, field in enumerate(snapshots.fields):
            columns = np.flatnonzero([name == field.name for name, _ in places])
            if not len(columns):
                continue
            indices = np.array([places[column][1] for column in columns.tolist()], np.intp)
            for block in blocks.of_field(graph, number):
                times, *space = block.box
                inside = indices - np.array([span.start for span in space], int)
                lengths = [span.stop - span.start for span in space]
                is_held = ((inside >= 0) & (inside < lengths)).all(axis=1)
                if is_held.any():
                    tasks.append(graph.add("pick", _pick, block.values, inside[is_held]))
                    targets.append((times, columns[is_held]))
        pieces = graph.run("Readings", tasks)
    values = np.empty((snapshots.count, len(places)))
    for target, piece in zip(targets, pieces, strict=True):
        values[target] = piece
    return values


def _pick(block: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return np.stack([block[:, *index] for index in indices], axis=1)

"""Reading a source in tiles, for a copy of it that is cut into blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from dask.task_spec import List, Task

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.cost import Round
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.reading import FieldPieces, JointPieces
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Index

Tile = tuple[int, Index]  # the number of a field, and a place in its grid of tiles
Reading = tuple[Tile, ...]  # tiles that are read at once
Batch = tuple[Reading, ...]  # what one task reads, one after the other

# Each block has a share in each staged file, and opening a file is slow on a shared file system.
_OPENS_PER_PASS = 90_000
# One task writes each file, so fewer would leave workers idle.
_FEWEST_FILES = 16


def batches_of(snapshots: Snapshots, plan: Plan, windows: Round, few: bool) -> list[Batch]:
    """Fields that come from the same files are read together. With `few`, batches may be long."""
    costly = [number for number in windows if snapshots.fields[number].is_costly]
    groups = [[number] for number in windows if number not in costly]
    if costly:
        groups.append(costly)
    block_count = sum(len(plan.fields[number].blocks) for number in windows)
    files = max(_FEWEST_FILES, _OPENS_PER_PASS // block_count)
    batches: list[Batch] = []
    for numbers in groups:
        tiles_by_field = [_tiles_in_window(plan, windows, number) for number in numbers]
        readings = list(zip(*tiles_by_field, strict=True))
        parts = [part for number in numbers for part in snapshots.fields[number].parts]
        # Dask would compute all tiles of a batch before the task starts, and hold them at once.
        is_computed = any(part.chunks for part in parts)
        size = ceil(len(readings) / files) if few and not is_computed else 1
        for start in range(0, len(readings), size):
            batches.append(tuple(readings[start : start + size]))
    return batches


class TileReader:
    """Gives the graph arguments from which `each_tile` reads a batch."""

    def __init__(self, graph: Graph, snapshots: Snapshots, plan: Plan) -> None:
        self._graph = graph
        self._snapshots = snapshots
        self._plan = plan
        self._readers: dict[tuple[int, ...], Callable[[Index], Task]] = {}

    def __getitem__(self, batch: Batch) -> List:
        numbers = tuple(number for number, _ in batch[0])
        if numbers not in self._readers:
            self._readers[numbers] = self._reader(numbers)
        # The tiles of one reading differ only in their field.
        tasks = [self._readers[numbers](index) for (_, index), *_ in batch]
        return List(*(task if task.dependencies else _Deferred(task) for task in tasks))

    def _reader(self, numbers: tuple[int, ...]) -> Callable[[Index], Task]:
        fields = [self._snapshots.fields[number] for number in numbers]
        time_dim = self._snapshots.time_dim
        tiles = self._plan.fields[numbers[0]].tiles
        assert tiles
        if fields[0].is_costly:
            joint = JointPieces(self._graph, fields, time_dim, tiles.edges[0])
            return lambda index: joint[index[0]]
        pieces = FieldPieces(self._graph, fields[0], time_dim, tiles)
        return lambda index: Task(None, _alone, pieces[index])


def each_tile(batch: Batch, readings: Sequence[Any]) -> Iterator[tuple[Tile, np.ndarray]]:
    """Each tile with its values, which are read only when their turn has come."""
    for tiles, reading in zip(batch, readings, strict=True):
        arrays = reading.task() if isinstance(reading, _Deferred) else reading
        yield from zip(tiles, arrays, strict=True)


@dataclass(frozen=True)
class _Deferred:
    """Hides a task from Dask, so that it runs only when its turn in the batch has come."""

    task: Task


def _tiles_in_window(plan: Plan, windows: Round, number: int) -> list[Tile]:
    tiles = plan.fields[number].tiles
    assert tiles
    return [(number, index) for index in tiles.touching(windows[number])]


def _alone(values: np.ndarray) -> tuple[np.ndarray]:
    return (values,)

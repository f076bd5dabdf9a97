"""Building a task graph by hand, and running it."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from cnm_dask.runtime.rounds import gates_in, run_in_rounds
from cnm_dask.runtime.schedulers import run_tasks

# The parts that one task merges. More make fewer tasks, of which each holds more at once.
FAN_IN = 4


class Graph:
    """A Dask task graph under construction."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex

    def key(self, name: str) -> tuple[str, int]:
        """The key of the next task. Dask's dashboard groups tasks by `name`."""
        return f"{name}-{self._token}", len(self.tasks)

    def add(self, name: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = self.key(name)
        self.tasks[key] = Task(key, function, *args)
        return TaskRef(key)

    def share(self, name: str, value: Any) -> TaskRef:
        """A value that many tasks need, stored once."""
        key = self.key(name)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def include(self, *arrays: Any) -> None:
        """Add the tasks of Dask arrays. Optimised one by one, they would repeat shared work."""
        merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        # Naming the gates keeps them from being fused with the tasks that follow.
        keys = [array.__dask_keys__() for array in arrays] + gates_in(merged)
        self.tasks.update(arrays[0].__dask_optimize__(merged, keys))

    def hold(self, name: str, argument: Any) -> TaskRef:
        """A graph argument as a task of its own."""
        return self.add(name, _unchanged, argument)

    def reduce(self, name: str, merge: Callable[..., Any], parts: Sequence[TaskRef]) -> TaskRef:
        """Merge in a fixed tree, so that rounding does not depend on who finishes first."""
        while len(parts) > 1:
            groups = [parts[start : start + FAN_IN] for start in range(0, len(parts), FAN_IN)]
            parts = [self.add(name, merge, *group) for group in groups]
        return parts[0]

    def as_array(self, name: str, chunks: tuple[tuple[int, ...], ...], dtype: Any = float) -> Any:
        """The Dask array whose chunks are this graph's tasks (name, i, j, ...)."""
        # Imported late: it pulls in numba, 70 MB that a worker has better use for.
        import dask.array as da

        return da.Array(self.tasks, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def run(self, stage: str, results: Sequence[TaskRef], local: bool = False) -> list[Any]:
        """`local` keeps the work on this process's threads even if there is a cluster."""
        keys = [result.key for result in results]
        if gates_in(self.tasks):
            return run_in_rounds(stage, self.tasks, keys, local)
        return run_tasks(stage, self.tasks, keys, local)


def _unchanged(value: Any) -> Any:
    return value

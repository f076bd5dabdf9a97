"""A path of local dynamics. It keeps only marks from which any stretch can be run again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np
from dask.task_spec import Task

from cnm_dask.clustering.kmeans import nearest
from cnm_dask.dynamics.local.fitted import Fitted, Running

_BLOCK_VALUES = 500_000
_KEPT_VALUES = 4_000_000
_OVERLAP = 3  # the steps beyond a block that interpolation needs


@dataclass(frozen=True, eq=False)
class Runner:
    """What all paths of a model share, with the blocks that were run last."""

    model: Fitted
    step: float
    centroids: np.ndarray
    interpolation: str
    _recent: dict[Running, np.ndarray] = field(default_factory=dict)

    @property
    def block(self) -> int:
        return max(16, _BLOCK_VALUES // self.model.library.states.shape[1])

    def course(self, start: Running, duration: float) -> "Course":
        steps, marks = ceil(duration / self.step), {0: start}
        for number in range(1, (steps - 1) // self.block + 1):
            marks[number] = self.model.run(marks[number - 1], self.block)[1]
        return Course(self, marks, steps)

    def states(self, mark: Running, steps: int) -> np.ndarray:
        states = self._recent.get(mark)
        if states is None:
            states = self.model.run(mark, steps)[0][0]
            if len(self._recent) * (states.size + 3 * mark.past.size + 500) > _KEPT_VALUES:
                self._recent.clear()
            self._recent[mark] = states
        return states


@dataclass(frozen=True, eq=False)
class Course:
    runner: Runner
    marks: dict[int, Running]  # by the block that each begins
    steps: int

    def through(self, values: Any, times: np.ndarray) -> np.ndarray:
        return self._mapped(lambda states: states @ values, times)

    def cluster_at(self, times: np.ndarray) -> np.ndarray:
        return self._mapped(lambda states: nearest(states, self.runner.centroids), times)

    def near(self, first: float, last: float, share: Callable[[Any], Any]) -> Any:
        start, stop = self._blocks(np.array([first, last]) / self.runner.step)
        marks = {number: self.marks[number] for number in range(start, stop + 1)}
        return Task(None, Course, share(self.runner), marks, self.steps)

    def _blocks(self, places: np.ndarray) -> np.ndarray:
        return ((places.round(6).astype(int) - 1) // self.runner.block).clip(min=0)

    def _mapped(self, function: Callable[[np.ndarray], Any], times: np.ndarray) -> np.ndarray:
        """`times` must increase."""
        places, size, parts = (times / self.runner.step).round(6), self.runner.block, []
        numbers, firsts = np.unique(self._blocks(places), return_index=True)
        for number, own in zip(numbers.tolist(), np.split(places, firsts[1:]), strict=True):
            steps = min(size, self.steps - number * size) + _OVERLAP
            states = self.runner.states(self.marks[number], steps)
            parts.append(function(_between(states, own - number * size, self.runner.interpolation)))
        return np.concatenate(parts)


def _between(states: np.ndarray, places: np.ndarray, interpolation: str) -> np.ndarray:
    """Between steps, a straight line or the cubic of Catmull and Rom."""
    below = places.astype(int)
    if not (share := (places - below)[:, None]).any():
        return states[below]
    before, start, end, after = (states[(below + shift).clip(min=0)] for shift in (-1, 0, 1, 2))
    line = start + share * (end - start)
    if interpolation == "linear":
        return line
    bend = (1 - share) * (2 * start - before - end) + share * (2 * end - start - after)
    return line + share * (1 - share) * bend / 2

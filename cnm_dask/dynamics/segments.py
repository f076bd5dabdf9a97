"""A path of a continuous state, held as checkpoints from which any stretch can be run again.

A path is cut into segments of equal length, and only the state at the start of each is kept. So a
long simulation takes little memory, and its chunks can be computed in any order.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil
from typing import Any, Protocol

import numpy as np
from dask.task_spec import Task

from cnm_dask.clustering.kmeans import nearest

# Segments of 4 MB: shorter ones need more checkpoints, and longer ones make a short read slow.
_SEGMENT_VALUES = 500_000
# With very many modes, shorter segments would be mostly overlap and checkpoint.
_LEAST_SEGMENT_STEPS = 16
# Up to 32 MB of segments are kept, as the same one is often read for its states and its labels.
_CACHED_VALUES = 4_000_000
# A cache entry also holds its checkpoint, of up to twice its past, and Python's own objects.
_PASTS_PER_ENTRY = 2
_VALUES_PER_ENTRY = 500
# A checkpoint holds its past in float64, and at most as much again for the regression.
_CHECKPOINT_BYTES_PER_VALUE = 16
# Cubic interpolation reads two steps beyond a segment, and one more allows for rounded times.
_OVERLAP = 3
# Times are rounded to so many decimals of a step, so that one meant to fall on a step does.
_STEP_DECIMALS = 6


class Checkpoint(Protocol):
    """All that one member needs in order to go on. It is hashed by its identity."""

    @property
    def past(self) -> np.ndarray: ...


class Runner(Protocol):
    def run(self, state: Any, steps: int) -> tuple[np.ndarray, Any]:
        """The present and the next `steps` as (member, time, mode), and the state after them."""


@dataclass(frozen=True, eq=False)
class PathMaker:
    """What all paths of a model share, with the segments that were run last."""

    model: Runner
    step: float
    centroids: np.ndarray  # the network's, in the model's modes
    interpolation: str
    _cache: dict[Checkpoint, np.ndarray] = field(default_factory=dict)

    @property
    def segment_steps(self) -> int:
        return max(_LEAST_SEGMENT_STEPS, _SEGMENT_VALUES // self.centroids.shape[1])

    def held_bytes(self, duration: float, past_steps: int) -> float:
        """About the memory of one path, if a checkpoint looks back so many steps."""
        checkpoints = 1 + duration / self.step / self.segment_steps
        return checkpoints * _CHECKPOINT_BYTES_PER_VALUE * past_steps * self.centroids.shape[1]

    def path(self, start: Checkpoint, duration: float) -> "SegmentedPath":
        """Of a state with one member. All but the last segment are run now, for checkpoints."""
        steps = ceil(duration / self.step)
        checkpoints = {0: start}
        for segment in range(1, (steps - 1) // self.segment_steps + 1):
            _, checkpoints[segment] = self.model.run(checkpoints[segment - 1], self.segment_steps)
        return SegmentedPath(self, checkpoints, steps)

    def segment(self, checkpoint: Checkpoint, steps: int) -> np.ndarray:
        """The states from a checkpoint on, as (time, mode). It always gets the same `steps`."""
        states = self._cache.get(checkpoint)
        if states is None:
            (states,), _ = self.model.run(checkpoint, steps)
            entry_size = states.size + _PASTS_PER_ENTRY * checkpoint.past.size + _VALUES_PER_ENTRY
            if len(self._cache) * entry_size > _CACHED_VALUES:
                self._cache.clear()
            self._cache[checkpoint] = states
        return states


@dataclass(frozen=True, eq=False)
class SegmentedPath:
    """See `interface.Path`."""

    maker: PathMaker
    checkpoints: dict[int, Checkpoint]  # by the number of the segment that each begins
    steps: int

    def through(self, values: Any, times: np.ndarray) -> np.ndarray:
        return self._apply(lambda states: states @ values, times)

    def cluster_at(self, times: np.ndarray) -> np.ndarray:
        return self._apply(lambda states: nearest(states, self.maker.centroids), times)

    def near(self, first: float, last: float, share: Callable[[Any], Any]) -> Any:
        start, stop = self._segments(self._in_steps(np.array([first, last])))
        checkpoints = {segment: self.checkpoints[segment] for segment in range(start, stop + 1)}
        return Task(None, SegmentedPath, share(self.maker), checkpoints, self.steps)

    def _in_steps(self, times: np.ndarray) -> np.ndarray:
        return (times / self.maker.step).round(_STEP_DECIMALS)

    def _segments(self, positions: np.ndarray) -> np.ndarray:
        """The segment that holds each position, and the step before it for interpolation."""
        return ((positions.astype(int) - 1) // self.maker.segment_steps).clip(min=0)

    def _apply(self, function: Callable[[np.ndarray], Any], times: np.ndarray) -> np.ndarray:
        """A function of the states at increasing `times`, with one segment in memory at a time."""
        positions = self._in_steps(times)
        segments, starts = np.unique(self._segments(positions), return_index=True)
        results = []
        for segment, inside in zip(segments.tolist(), np.split(positions, starts[1:]), strict=True):
            first_step = segment * self.maker.segment_steps
            steps = min(self.maker.segment_steps, self.steps - first_step) + _OVERLAP
            states = self.maker.segment(self.checkpoints[segment], steps)
            wanted = _interpolated(states, inside - first_step, self.maker.interpolation)
            results.append(function(wanted))
        return np.concatenate(results)


def _interpolated(states: np.ndarray, positions: np.ndarray, interpolation: str) -> np.ndarray:
    """Between steps, a straight line or the cubic of Catmull and Rom."""
    below = positions.astype(int)
    fraction = (positions - below)[:, None]
    start = states[below]
    if not fraction.any():
        return start
    end = states[below + 1]
    line = start + fraction * (end - start)
    if interpolation == "linear":
        return line
    bend_at_start = 2 * start - states[(below - 1).clip(min=0)] - end
    bend_at_end = 2 * end - start - states[below + 2]
    bend = (1 - fraction) * bend_at_start + fraction * bend_at_end
    return line + fraction * (1 - fraction) * bend / 2

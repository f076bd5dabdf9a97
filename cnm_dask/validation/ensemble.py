"""A model's paths, as many and as long as the record's trajectories."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.dynamics.interface import Path
from cnm_dask.dynamics.trajectories import Trajectories

# Values of one member that are held at once. With fewer, its paths are evaluated more often.
_HELD_VALUES = 4_000_000


@dataclass(frozen=True)
class MatchedEnsemble:
    """Each member is a simulated record, so its statistics are as noisy as the real one's."""

    members: list[list[Path]]  # a path for each trajectory
    times: list[np.ndarray]  # at which each trajectory's path is sampled

    @classmethod
    def of(cls, record: Trajectories, sample: Callable[..., Path], count: int) -> "MatchedEnsemble":
        """`sample` takes a duration, the number of a random stream, and the start as `time`."""
        durations = [max(1, length - 1) * record.step for length in record.lengths]
        starts = [float(times[0]) for times in record.split(record.elapsed)]
        members = []
        for member in range(count):
            paths = []
            for number, (duration, start) in enumerate(zip(durations, starts, strict=True)):
                stream = member * len(durations) + number
                paths.append(sample(duration, stream, time=start))
            members.append(paths)
        return cls(members, [np.arange(length) * record.step for length in record.lengths])

    def longest_paths(self, count: int) -> list[Path]:
        """Up to `count` paths of any member and trajectory, the longest first."""
        paths = [path for member in self.members for path in member]
        lengths = np.tile([len(times) for times in self.times], len(self.members))
        return [paths[number] for number in np.argsort(-lengths, kind="stable")[:count]]

    def through(self, values: Any) -> Iterator[list[np.ndarray]]:
        """For each member in turn, its trajectories through `values`."""
        for paths in self.members:
            pairs = zip(paths, self.times, strict=True)
            yield [path.through(values, times) for path, times in pairs]

    def clusters(self) -> Iterator[np.ndarray]:
        """For each member in turn, the cluster at each of its steps."""
        for paths in self.members:
            pairs = zip(paths, self.times, strict=True)
            yield np.concatenate([path.cluster_at(times) for path, times in pairs])

    def summed(self, values: Any, *measures: Callable[..., np.ndarray]) -> list[np.ndarray]:
        """Each measure as (member, ...). They add up over components, so few are held at once."""
        width = max(1, _HELD_VALUES // sum(map(len, self.times)))
        totals: list[list[Any]] = [[0.0] * len(self.members) for _ in measures]
        for start in range(0, values.shape[1], width):
            for member, pieces in enumerate(self.through(values[:, start : start + width])):
                for total, measure in zip(totals, measures, strict=True):
                    total[member] += measure(pieces)
        return [np.array(total) for total in totals]

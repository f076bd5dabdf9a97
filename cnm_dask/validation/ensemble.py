"""A model's paths, as many and as long as the record's trajectories."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.dynamics.interface import Path
from cnm_dask.dynamics.trajectories import Trajectories

_HELD_VALUES = 4_000_000


@dataclass(frozen=True)
class MatchedEnsemble:
    members: list[list[Path]]
    times: list[np.ndarray]

    @classmethod
    def of(
        cls, record: Trajectories, sample: Callable[[float, int], Path], count: int
    ) -> "MatchedEnsemble":
        """`sample` takes a duration and the number of a random stream."""
        lengths, step = record.lengths, record.step
        members = [
            [sample(max(1, n - 1) * step, own * len(lengths) + i) for i, n in enumerate(lengths)]
            for own in range(count)
        ]
        return cls(members, [np.arange(length) * step for length in lengths])

    def through(self, values: Any) -> Iterator[list[np.ndarray]]:
        """For each member in turn, its trajectories through `values`."""
        for paths in self.members:
            yield [path.through(values, t) for path, t in zip(paths, self.times, strict=True)]

    def clusters(self) -> Iterator[np.ndarray]:
        for paths in self.members:
            yield np.concatenate([p.cluster_at(t) for p, t in zip(paths, self.times, strict=True)])

    def summed(self, values: Any, *measures: Callable[..., np.ndarray]) -> list[np.ndarray]:
        """Each measure as (member, ...). They add up over components, so few are held at once."""
        width = max(1, _HELD_VALUES // sum(map(len, self.times)))
        totals: list[Any] = [0.0] * len(measures)
        for start in range(0, values.shape[1], width):
            members = self.through(values[:, start : start + width])
            found = zip(*([measure(p) for measure in measures] for p in members), strict=True)
            totals = [total + np.array(part) for total, part in zip(totals, found, strict=True)]
        return totals

"""What a record shows of the distribution at each point. NumPy only.

The snapshots fall into groups, such as the parts of a cycle. The summaries of several stretches of
time merge exactly, so a record is never held whole.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from cnm_dask.pod.panels import CACHED_VALUES, panels


@dataclass(frozen=True)
class Marginals:
    """Each array is (group, point). Snapshots count by their duration. Masked points are NaN."""

    duration: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    share_low: np.ndarray  # of the time that is spent exactly at `low`
    share_high: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, groups: np.ndarray, durations: np.ndarray, count: int) -> Self:
        """Of a table (time, point), in `count` groups. Snapshots of the group -1 are left out."""
        marginals = cls(*np.zeros((len(fields(cls)), count, table.shape[1])))
        marginals.low[:] = np.inf
        marginals.high[:] = -np.inf
        for group in np.unique(groups[groups >= 0]):
            rows = groups == group
            marginals.duration[group] = durations[rows].sum()
            weights = durations[rows] / durations[rows].sum()
            for columns, panel in panels(table[rows], values=CACHED_VALUES):
                low = panel.min(axis=0)
                high = panel.max(axis=0)
                mean = low + weights @ (panel - low)
                marginals.mean[group, columns] = mean
                marginals.variance[group, columns] = weights @ (panel - mean) ** 2
                marginals.low[group, columns] = low
                marginals.high[group, columns] = high
                marginals.share_low[group, columns] = weights @ (panel == low)
                marginals.share_high[group, columns] = weights @ (panel == high)
        return marginals

    @classmethod
    def merged(cls, *stretches: Self) -> Self:
        """Of several stretches of time together."""
        stacked = cls(*np.stack([list(vars(stretch).values()) for stretch in stretches], axis=1))
        duration = stacked.duration.sum(axis=0)
        weights = stacked.duration / np.where(duration > 0, duration, 1)
        merged = stacked._averaged(weights, duration)
        between = (weights * (stacked.mean - merged.mean) ** 2).sum(axis=0)
        merged.variance[:] += between
        return merged

    def interpolated(self, weights: np.ndarray) -> Self:
        """One group that lies between these, with a weight for each, as CNMc's prediction does."""
        used = np.flatnonzero(weights)
        stacked = type(self)(*(array[used, None] for array in vars(self).values()))
        return stacked._averaged(weights[used, None, None], stacked.duration.sum(axis=0))

    def select(self, group: int, columns: slice) -> Self:
        """Some points of one group, so that each array is (point,)."""
        return type(self)(*(array[group, columns] for array in vars(self).values()))

    def _averaged(self, weights: np.ndarray, duration: np.ndarray) -> Self:
        """Over the first axis. The variance leaves out how the means differ."""
        low = self.low.min(axis=0)
        high = self.high.max(axis=0)
        return type(self)(
            duration=duration,
            mean=(weights * self.mean).sum(axis=0),
            variance=(weights * self.variance).sum(axis=0),
            low=low,
            high=high,
            share_low=(weights * self.share_low * (self.low == low)).sum(axis=0),
            share_high=(weights * self.share_high * (self.high == high)).sum(axis=0),
        )

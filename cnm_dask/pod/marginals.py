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
    third_moment: np.ndarray  # about the mean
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
                deviations = panel - mean
                squares = deviations**2
                marginals.variance[group, columns] = weights @ squares
                marginals.third_moment[group, columns] = weights @ (squares * deviations)
                marginals.low[group, columns] = low
                marginals.high[group, columns] = high
                marginals.share_low[group, columns] = weights @ (panel == low)
                marginals.share_high[group, columns] = weights @ (panel == high)
        return marginals

    @classmethod
    def merged(cls, *stretches: Self) -> Self:
        """Of several stretches of time together."""
        stacked = cls(*np.stack([list(vars(stretch).values()) for stretch in stretches], axis=1))
        return stacked.pooled()

    def pooled(self) -> Self:
        """Of all groups together, so that each array loses its first axis."""
        duration = self.duration.sum(axis=0)
        weights = self.duration / np.where(duration > 0, duration, 1)
        pooled = self._averaged(weights, duration)
        offsets = self.mean - pooled.mean
        pooled.variance[:] += (weights * offsets**2).sum(axis=0)
        pooled.third_moment[:] += (weights * offsets * (3 * self.variance + offsets**2)).sum(axis=0)
        return pooled

    def interpolated(self, weights: np.ndarray) -> Self:
        """One group that lies between these, with a weight for each, as CNMc's prediction does."""
        used = np.flatnonzero(weights)
        stacked = type(self)(*(array[used, None] for array in vars(self).values()))
        return stacked._averaged(weights[used, None, None], stacked.duration.sum(axis=0))

    def select(self, group: int, columns: slice) -> Self:
        """Some points of one group, so that each array is (point,)."""
        return type(self)(*(array[group, columns] for array in vars(self).values()))

    def _averaged(self, weights: np.ndarray, duration: np.ndarray) -> Self:
        """Over the first axis. The moments leave out how the means differ."""
        low = self.low.min(axis=0)
        high = self.high.max(axis=0)
        return type(self)(
            duration=duration,
            mean=(weights * self.mean).sum(axis=0),
            variance=(weights * self.variance).sum(axis=0),
            third_moment=(weights * self.third_moment).sum(axis=0),
            low=low,
            high=high,
            share_low=(weights * self.share_low * (self.low == low)).sum(axis=0),
            share_high=(weights * self.share_high * (self.high == high)).sum(axis=0),
        )

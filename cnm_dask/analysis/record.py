"""A record as its clusters, counted by time and not by rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from cnm_dask.analysis import chain
from cnm_dask.analysis.bootstrap import BlockTallies
from cnm_dask.data.splits import Chronology
from cnm_dask.dynamics.trajectories import Trajectories

# The leading modes hold most of the energy. Each further one slows the test against noise.
_LEADING_MODES = 30


@dataclass(frozen=True)
class LabelledRecord:
    """Arrays with a row for each snapshot. `step` is the mean time step."""

    labels: np.ndarray
    trajectory: np.ndarray
    chronology: Chronology
    step: float

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def counts(self) -> np.ndarray:
        """The steps between clusters, as (from, to)."""
        one_block = np.zeros(len(self.labels), dtype=np.int64)
        tallies = BlockTallies.of(
            self.labels, self.n_clusters, self.trajectory, self.chronology.duration, one_block
        )
        return tallies.total().counts

    @cached_property
    def memory(self) -> float:
        """The chain's slowest time scale, in mean steps."""
        return float(chain.time_scales(self.counts).max(initial=0))

    def time_in(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The time in each cluster, in mean steps, with a weight for each snapshot."""
        return np.bincount(self.labels, weights * self.chronology.duration)

    def tallies(
        self, states: np.ndarray, n_states: int, values: np.ndarray | float = 0.0
    ) -> BlockTallies:
        """Of the labels, or of other states that the snapshots are in."""
        block = self.chronology.blocks(self.memory)
        duration = self.chronology.duration
        return BlockTallies.of(states, n_states, self.trajectory, duration, block, values)


def leading_modes(pod: xr.Dataset) -> Trajectories:
    """A record by as many coefficients as it takes to compare its members and to test it."""
    return Trajectories.of_pod(pod.isel(mode=slice(_LEADING_MODES)))

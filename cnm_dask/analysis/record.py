"""A record as its clusters, counted by time and not by rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from cnm_dask.analysis import chain
from cnm_dask.analysis.bootstrap import BlockTallies, Bootstrap
from cnm_dask.data.splits import Chronology, first_copies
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
    coefficients: np.ndarray | None = None  # they show which members are near copies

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

    @cached_property
    def splits(self) -> list[np.ndarray]:
        """The number of each snapshot's block of time, and perhaps of its block of members.

        Members that are only weakly alike share their blocks of time, which may be far too short.
        Members that pass for independent may hold near copies, which those blocks keep apart.
        """
        chronology = self.chronology
        by_time = chronology.blocks(self.memory)
        if self.coefficients is None or not chronology.side_by_side().has_alike_members:
            return [by_time]
        by_member = chronology.member_groups(self.coefficients, self.trajectory)
        if by_member is None:
            end_to_end = chronology.end_to_end(self.coefficients, self.trajectory)
            by_member = end_to_end.blocks(self.memory)
        elif not chronology.has_alike_members:
            has_copies = by_member.max() + 1 < len(np.unique(self.trajectory))
            if not has_copies:
                return [by_time]
        return [by_time] if np.array_equal(by_member, by_time) else [by_time, by_member]

    def bootstrap(
        self, states: np.ndarray, n_states: int, values: np.ndarray | float = 0.0
    ) -> Bootstrap:
        """Of the labels, or of other states that the snapshots are in."""
        duration = self.chronology.duration
        tallies = [
            BlockTallies.of(states, n_states, self.trajectory, duration, block, values)
            for block in self.splits
        ]
        return Bootstrap(tallies)


def without_copies(record: Trajectories, labels: np.ndarray) -> tuple[LabelledRecord, np.ndarray]:
    """The record with each member once, though it was given twice, and a mask of its rows."""
    first_rows = first_copies(record.states, record.elapsed, record.trajectory)
    is_original = first_rows == np.arange(len(labels))
    distinct = record if is_original.all() else record.where(is_original)
    labelled = LabelledRecord(
        labels[is_original], distinct.trajectory, distinct.chronology, record.step, distinct.states
    )
    return labelled, is_original


def leading_modes(pod: xr.Dataset) -> Trajectories:
    """A record by as many coefficients as it takes to compare its members and to test it."""
    return Trajectories.of_pod(pod.isel(mode=slice(_LEADING_MODES)))

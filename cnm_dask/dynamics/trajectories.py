"""A record's coefficients as trajectories, for statistics and for splitting."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from cnm_dask.data.splits import Chronology, is_uneven
from cnm_dask.dynamics.network.table import Network
from cnm_dask.errors import InputError, require_positive
from cnm_dask.runtime.spooling import gathered

# Keeps a time that is a whole number of steps from being rounded down, in any unit.
_ROUNDING = 1e-6
# A snapshot within this share of a step of the wanted time stands for it, as in calendar months.
_STEP_SLACK = 0.25


@dataclass(frozen=True)
class Trajectories:
    """Arrays with a row for each snapshot. Trajectories follow each other."""

    states: np.ndarray  # coefficients as (snapshot, mode), or cluster labels
    elapsed: np.ndarray  # the time on the record's clock
    trajectory: np.ndarray  # the number of the snapshot's trajectory
    step: float  # at which statistics sample the record

    @classmethod
    def of_paths(cls, paths: list[np.ndarray], step: float) -> "Trajectories":
        """From trajectories that are sampled at `step`."""
        elapsed = np.concatenate([np.arange(len(path)) * step for path in paths])
        numbers = np.repeat(np.arange(len(paths), dtype=np.int32), list(map(len, paths)))
        return cls(np.concatenate(paths), elapsed, numbers, step)

    @classmethod
    def of_pod(cls, pod: xr.Dataset, states: np.ndarray | None = None) -> "Trajectories":
        """From the group `/pod`, with its coefficients unless other `states` are given."""
        states = gathered(pod["coefficients"].variable) if states is None else states
        return cls(states, pod["elapsed"].values, pod["trajectory"].values, pod.attrs["time_step"])

    def at_own_step(self) -> "Trajectories":
        """With its mean step as `step`, if it has one."""
        steps = np.diff(self.elapsed)[np.diff(self.trajectory) == 0]
        return replace(self, step=float(steps.mean())) if len(steps) else self

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Cut values that have a row for each snapshot into a view for each trajectory."""
        if not len(self.trajectory):
            return []
        return np.split(values, np.flatnonzero(np.diff(self.trajectory)) + 1)

    def evenly(self, values: np.ndarray) -> list[np.ndarray]:
        """Each trajectory's values at even steps, which lags and spectra need."""
        pieces = []
        for piece, times in zip(self.split(values), self.split(self.elapsed), strict=True):
            steps = (times - times[0]) / self.step
            pieces.append(_at_whole_steps(piece, steps) if is_uneven(steps) else piece)
        return pieces

    def resampled(self) -> "Trajectories":
        """The same record at even steps. Its states must be coefficients, and not labels."""
        if not self.is_uneven:
            return self
        numbers = [piece[0] for piece in self.split(self.trajectory)]
        elapsed = [
            times[0] + np.arange(length) * self.step
            for times, length in zip(self.split(self.elapsed), self.lengths, strict=True)
        ]
        return Trajectories(
            np.concatenate(self.evenly(self.states)),
            np.concatenate(elapsed),
            np.repeat(numbers, self.lengths),
            self.step,
        )

    def half_pieces(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The states in the earlier and the later half of the time, as views by trajectory."""
        early = []
        late = []
        masks = self.split(self.chronology.first_half())
        for piece, is_early in zip(self.split(self.states), masks, strict=True):
            cut = np.count_nonzero(is_early)
            if cut > 0:
                early.append(piece[:cut])
            if cut < len(piece):
                late.append(piece[cut:])
        return early, late

    @property
    def is_uneven(self) -> bool:
        return any(is_uneven((times - times[0]) / self.step) for times in self.split(self.elapsed))

    def where(self, mask: np.ndarray) -> "Trajectories":
        return Trajectories(self.states[mask], self.elapsed[mask], self.trajectory[mask], self.step)

    @cached_property
    def chronology(self) -> Chronology:
        """For splits by time. Only coefficients, and not labels, can show that members differ."""
        coefficients = self.states if self.states.ndim == 2 else None
        return Chronology.of(self.elapsed, self.trajectory, self.step, coefficients)

    @cached_property
    def is_copy(self) -> np.ndarray:
        """A mask of the trajectories that nearly repeat another one. Labels cannot show that."""
        if self.states.ndim == 1:
            return np.zeros(len(self.states), dtype=bool)
        return self.chronology.near_copies(self.states, self.trajectory)

    def without_copies(self) -> "Trajectories":
        """The record as evidence: members that are nearly the same stand in it once."""
        return self.where(~self.is_copy) if self.is_copy.any() else self

    @cached_property
    def lengths(self) -> list[int]:
        """The number of even steps in each trajectory."""
        return [len(piece) for piece in self.evenly(self.elapsed)]

    def lag_count(self, max_lag: float) -> int:
        """The number of lags from 0 to `max_lag`."""
        require_positive("max_lag", max_lag)
        count = int(max_lag / self.step + _ROUNDING) + 1
        longest = max(self.lengths)
        if not 2 <= count <= longest:
            raise InputError(
                f"A largest lag of {max_lag:g} does not fit: it must lie between the step, "
                f"{self.step:g}, and the length that is scored, {(longest - 1) * self.step:g}."
            )
        return count

    def network(
        self, labels: np.ndarray, centroids: np.ndarray, order: int, min_count: int
    ) -> Network:
        """The table of transitions between these snapshots' clusters."""
        times = self.split(self.elapsed)
        return Network.from_labels(
            self.split(labels), order, times=times, centroids=centroids, min_count=min_count
        )


def latest_states(states: np.ndarray, elapsed: np.ndarray, step: float, count: int) -> np.ndarray:
    """Up to `count` states, `step` apart, that end with the last one."""
    steps = (elapsed - elapsed[-1]) / step
    even_steps = np.arange(1 - len(steps), 1)
    if np.abs(steps[-count:] - even_steps[-count:]).max() <= _STEP_SLACK:
        return states[-count:]
    wanted = np.arange(max(1 - count, np.ceil(steps[0] - _ROUNDING)), 1)
    return np.column_stack([np.interp(wanted, steps, column) for column in states.T])


def _at_whole_steps(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Interpolate values that were taken after `steps` steps linearly to 0, 1, 2, ... steps."""
    whole_steps = np.arange(round(steps[-1]) + 1)
    fractional_row = np.interp(whole_steps, steps, np.arange(len(steps)))
    row = fractional_row.astype(int).clip(max=len(steps) - 2)
    weight = np.expand_dims(fractional_row - row, tuple(range(1, values.ndim)))
    return (1 - weight) * values[row] + weight * values[row + 1]

"""The catalog of a record with inputs, from which histories are gathered."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cnm_dask.data import input_rows
from cnm_dask.data.clock import Clock
from cnm_dask.data.input_series import Steps, acting_means
from cnm_dask.data.splits import is_uneven
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.scaling import InputScaling
from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.trajectories import Trajectories

# A steady case has no energy, and would otherwise be all that counts.
_MOST_WEIGHT = 30


@dataclass(frozen=True)
class DrivenRecord:
    catalog: Catalog
    inputs: np.ndarray  # (snapshot, input) in the model's scale: what acted up to each snapshot
    # (snapshot, condition): the place of its value among those recorded. A condition is an input
    # that is constant within each trajectory, and differs between them.
    conditions: np.ndarray
    is_condition: np.ndarray  # of each input

    @classmethod
    def of(cls, training: Training, scaling: InputScaling, modes: int) -> Self:
        # Members that look alike may differ in just the inputs, so none is left out.
        catalog = Catalog.of_record(training.record, modes, by_time=False)
        inputs = np.concatenate(even_inputs(training))[catalog.record_row]
        is_constant = input_rows.is_condition(
            training.inputs["value"].values, training.pod["trajectory"].values
        )
        is_condition = is_constant & (np.ptp(inputs, axis=0) > 0)
        conditions = np.zeros((len(inputs), np.count_nonzero(is_condition)), np.int64)
        for column, values in enumerate(inputs[:, is_condition].T):
            conditions[:, column] = np.unique(values, return_inverse=True)[1]
        return cls(catalog, scaling.scaled(inputs, catalog.elapsed), conditions, is_condition)

    @cached_property
    def extremes(self) -> np.ndarray:
        """The least and the largest value of each mode."""
        return np.array([self.catalog.states.min(axis=0), self.catalog.states.max(axis=0)])

    @cached_property
    def largest_variance(self) -> float:
        """That of the strongest mode, by which ridges are free of units."""
        return float(self.catalog.states.var(axis=0).max()) or 1.0

    @cached_property
    def energy(self) -> float:
        return float(self.catalog.states.var(axis=0).sum()) or 1.0

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each snapshot's squared error. A quiet condition counts as much as a lively one."""
        states = self.catalog.states
        cases = np.unique(self.conditions, axis=0, return_inverse=True)[1].ravel()
        energies = np.array([states[cases == case].var(axis=0).sum() for case in np.unique(cases)])
        relative = energies / (energies.max() or 1.0)
        weights = 1 / relative.clip(min=1 / _MOST_WEIGHT)[cases]
        return weights / weights.mean()

    def histories(self, rows: np.ndarray, design: Design) -> np.ndarray:
        """For the steps that start at `rows`: the states, and then the inputs, newest first."""
        states = self.catalog.histories(rows, design.memory, design.rank)
        return np.hstack([states, self.latest_inputs(rows + 1, design.input_memory)])

    def pasts(self, rows: np.ndarray, design: Design) -> np.ndarray:
        """The same before the coming input is known. Its oldest input is never used."""
        states = self.catalog.histories(rows, design.memory, design.rank)
        return np.hstack([states, self.latest_inputs(rows, design.input_memory)])

    def latest_inputs(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The `count` inputs up to each row, newest first. A trajectory's first one is held."""
        lags = np.minimum(np.arange(count), self.catalog.steps_before[rows, None])
        return self.inputs[rows[:, None] - lags].reshape(len(rows), -1)

    def leading(self, rank: int) -> Self:
        return replace(self, catalog=self.catalog.leading(rank))

    def only(self, acts: np.ndarray) -> Self:
        """With the inputs outside this mask at zero, so that a fit gives them no effect."""
        return replace(self, inputs=self.inputs * acts)


def even_inputs(training: Training) -> list[np.ndarray]:
    """Each trajectory's inputs in the user's units, at the steps of the resampled record."""
    record = Trajectories.of_pod(training.pod, training.inputs["value"].values)
    pieces = []
    for inputs, times in zip(
        record.split(record.states), record.split(record.elapsed), strict=True
    ):
        steps = (times - times[0]) / record.step
        if is_uneven(steps):
            inputs = _averaged_over_steps(inputs, steps, np.arange(round(steps[-1]) + 1.0))
        pieces.append(inputs)
    return pieces


def latest_inputs(inputs: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` inputs, a step apart, that end with the last one. Times count in steps."""
    if not is_uneven(times):
        return inputs[-count:]
    steps = min(count, 1 + round(times[-1] - times[0]))
    return _averaged_over_steps(inputs, times, times[-1] + np.arange(1 - steps, 1))


def _averaged_over_steps(inputs: np.ndarray, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The mean input in the step up to each of `ends`. All times count in steps.

    An input acts up to its time, so it must be averaged and not interpolated. The first and the
    last are held beyond the times that are known.
    """
    times = np.append(times[:-1], max(times[-1], ends[-1]))
    steps = Steps(ends - 1, ends, Clock(""), np.zeros(len(ends), bool))
    # No distance between two rows counts as a gap here.
    return acting_means(times, inputs, steps, usual=times[-1] - times[0] + 2)

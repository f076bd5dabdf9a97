"""Estimates as the readings come in, one at a time and in constant memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.interface import SteppedDynamics
from cnm_dask.sensing.ensemble import EnsembleFilter
from cnm_dask.sensing.history import History
from cnm_dask.sensing.model import Estimate, SensorModel
from cnm_dask.sensing.screening import Screen


class Tracker:
    """The causal estimate. It needs neither Dask nor the disk, and can be pickled.

    After an update, `variance` is that of each coefficient's error, and `screen` has counted the
    readings that were not believed.
    """

    def __init__(
        self, model: SensorModel, dynamics: SteppedDynamics | None = None, seed: int = 0
    ) -> None:
        """`dynamics` are needed if the model has a filter."""
        if model.filter and dynamics is None:
            raise ValueError("These sensors were learned with a filter, which needs the dynamics.")
        self.model = model
        self._dynamics = dynamics if model.filter else None
        self._seed = seed
        self._most_variance = np.maximum(model.energy, model.covariance(smooth=False).diagonal())
        self.reset()

    @classmethod
    def of(cls, group: xr.Dataset, dynamics: SteppedDynamics | None = None, seed: int = 0) -> Self:
        """From a group `/sensors/NAME`."""
        return cls(SensorModel.from_dataset(group), dynamics, seed)

    def reset(self, time: float = 0.0) -> None:
        """Forget all readings. `time` is that of the next one, on the record's clock."""
        model = self.model
        self.screen = Screen(model.scaling)
        self.variance = self._most_variance
        self.filtered: Estimate | None = None  # the ensemble filter's own last result
        self._time = time
        self._history = History(model.autoregression, model.causal.length)
        self._inputs = model.scaling.level[0, len(model.scaling.most_repeats) :]
        self._filter = None
        if model.filter and self._dynamics:
            self._filter = EnsembleFilter(model.filter, self._dynamics, self._seed)

    def update(
        self, reading: np.ndarray, inputs: np.ndarray | None = None, time: float | None = None
    ) -> np.ndarray:
        """The coefficients after the next reading, which has NaN for what is missing.

        `inputs` are those that acted up to it. `time` matters only with a cycle, and is by default
        a step after the last one.
        """
        model = self.model
        time = self._time if time is None else time
        self._time = time + model.step
        sensors = len(model.scaling.most_repeats)
        inputs = np.full(len(self._inputs), np.nan) if inputs is None else np.ravel(inputs)
        if np.size(reading) != sensors or len(inputs) != len(self._inputs):
            raise ValueError(f"Give {sensors} reading(s) and {len(self._inputs)} input(s).")
        values = np.concatenate([np.ravel(reading), inputs], dtype=float)
        standardised = self.screen(values, model.cycle.at(np.array([time]))[0])
        self._history.add(standardised)
        mean, variance = model.causal(self._history)
        if self._filter and model.causal_blend:
            self._inputs = np.where(np.isfinite(inputs), inputs, self._inputs)
            driving = self._inputs if len(inputs) else None
            self.filtered = self._filter.update(
                standardised[:sensors], driving, time, mean, variance
            )
            mean, variance = model.causal_blend(model.causal, (mean, variance), self.filtered)
        self.variance = np.minimum(variance, self._most_variance)
        return mean


@dataclass(frozen=True, eq=False)
class Stretch:
    """Readings that belong together. Steps between them at which nothing was read are missing."""

    values: np.ndarray  # (row, channel)
    times: np.ndarray  # on the record's clock
    steps: np.ndarray  # since the first row, ascending

    def at_each_step(self, step: float) -> Iterator[tuple[np.ndarray, float, bool]]:
        """The values, the time, and whether this is one of the rows."""
        nothing = np.full(self.values.shape[1], np.nan)
        done = -1
        for values, time, steps in zip(self.values, self.times, self.steps, strict=True):
            for before in range(steps - done - 1, 0, -1):
                yield nothing, time - before * step, False
            yield values, time, True
            done = steps


def causal_estimates(tracker: Tracker, stretch: Stretch) -> Iterator[Estimate]:
    """One for each row."""
    tracker.reset()
    sensors = len(tracker.model.scaling.most_repeats)
    for values, time, is_row in stretch.at_each_step(tracker.model.step):
        mean = tracker.update(values[:sensors], values[sensors:], time)
        if is_row:
            yield mean, tracker.variance


def smooth_estimates(tracker: Tracker, stretch: Stretch) -> Iterator[Estimate]:
    """One for each row, from the readings on both sides of it."""
    model = tracker.model
    tracker.reset()
    most_variance = np.maximum(model.energy, model.covariance(smooth=True).diagonal())
    screen = Screen(model.scaling) if model.smooth_blend else tracker.screen
    causal = causal_estimates(tracker, stretch)  # which runs only if it is asked
    for mean, variance in _two_sided(model, screen, stretch):
        if model.smooth_blend:
            next(causal)
            assert tracker.filtered
            mean, variance = model.smooth_blend(model.smooth, (mean, variance), tracker.filtered)
        yield mean, np.minimum(variance, most_variance)


def _two_sided(model: SensorModel, screen: Screen, stretch: Stretch) -> Iterator[Estimate]:
    readout = model.smooth
    history = History(model.autoregression, readout.length)
    read = (
        screen(values, model.cycle.at(np.array([time]))[0])
        for values, time, _ in stretch.at_each_step(model.step)
    )
    nothing = np.full(stretch.values.shape[1], np.nan)
    added = 0
    for steps in stretch.steps:
        while added <= steps + readout.lead:
            history.add(next(read, nothing))
            added += 1
        yield readout(history)

"""Estimates as the readings come in, one at a time and in constant memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.interface import SteppedDynamics
from cnm_dask.sensing.ensemble import EnsembleFilter, Observation
from cnm_dask.sensing.history import History
from cnm_dask.sensing.model import Estimate, SensorModel
from cnm_dask.sensing.readout import Readout
from cnm_dask.sensing.screening import Screen
from cnm_dask.sensing.stillness import LONGEST_SPAN

# A sensor's further noise is notable if it adds this share to the variance of the estimate.
_NOTABLE = 0.25


class Listener:
    """What the readings so far have shown: their history, their faults and their unrest."""

    def __init__(self, model: SensorModel, readout: Readout) -> None:
        sensors = model.scaling.sensors
        self._model = model
        self._readout = readout
        self._history = History(model.autoregression, readout.length)
        # The latest readings, each with the ratio of unrest and the restless counts before it.
        self._latest: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(
            maxlen=max(readout.length, model.autoregression.order) + LONGEST_SPAN
        )
        self._has_cycle = len(model.cycle.terms) > 1
        self._ratio = np.ones(sensors)
        self._gains = readout.noise_gain[:sensors].sum(axis=1)
        self._notable = _NOTABLE * readout.variance.sum()
        self.screen = Screen(model.scaling)
        self.noise = np.zeros(sensors)
        self.restless = np.zeros(sensors, int)  # how often each has had notable further noise
        # How far the reading of each that is stuck lies from what stands in for it, standardised.
        self.stuck_gap = np.zeros(sensors)

    def add(self, values: np.ndarray, time: float) -> np.ndarray:
        """Take the values of all channels, and give them standardised and screened."""
        model = self._model
        terms = model.cycle.at(np.array([time]))[0] if self._has_cycle else np.ones(1)
        stuck = self.screen.stuck.copy()
        was_frozen = self.screen.frozen_for > 0
        standardised = self.screen(values, terms)
        if (misled_for := self.screen.frozen_for * ~was_frozen).any():
            self._take_back(misled_for)
        self._hear(standardised)
        is_stuck = self.screen.stuck > stuck
        self.stuck_gap = np.zeros(len(stuck))
        if is_stuck.any():
            gaps = model.scaling.standardised(values, terms) - self._history.window[: len(values)]
            self.stuck_gap[is_stuck] = np.abs(gaps[: len(stuck)][is_stuck])
        return standardised

    def estimate(self) -> Estimate:
        return self._readout(self._history, self.noise)

    def _hear(self, standardised: np.ndarray) -> None:
        unrest = self._model.unrest
        self._latest.append((standardised, self._ratio, self.restless))
        self._history.add(standardised)
        self._ratio = unrest.updated(self._ratio, self._history)
        self.noise = unrest.noise(self._ratio)
        self.restless = self.restless + (self.noise * self._gains > self._notable)

    def _take_back(self, counts: np.ndarray) -> None:
        """Hear the latest readings again, without so many of each sensor's.

        A fault shows only after a while. Until then it has misled the history, and made the
        healthy sensors seem restless.
        """
        readings = np.array([each[0] for each in self._latest])
        _, self._ratio, self.restless = self._latest[0]
        for sensor in np.flatnonzero(counts):
            rows = np.flatnonzero(~np.isnan(readings[:, sensor]))
            readings[rows[-counts[sensor] :], sensor] = np.nan
        self._history = History(self._model.autoregression, self._readout.length)
        self._latest.clear()
        for reading in readings:
            self._hear(reading)


class Tracker:
    """The causal estimate. It needs neither Dask nor the disk, and can be pickled.

    After an update, `variance` is that of each coefficient's error, and `listener` has counted
    what was wrong with the readings.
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
        self.reset()

    @classmethod
    def of(cls, group: xr.Dataset, dynamics: SteppedDynamics | None = None, seed: int = 0) -> Self:
        """From a group `/sensors/NAME`."""
        return cls(SensorModel.from_dataset(group), dynamics, seed)

    def reset(self, time: float = 0.0) -> None:
        """Forget all readings. `time` is that of the next one, on the record's clock."""
        model = self.model
        self.listener = Listener(model, model.causal)
        self.variance = model.energy
        self.filtered: Estimate | None = None  # the ensemble filter's own last result
        self._time = time
        self._inputs = model.scaling.level[0, model.scaling.sensors :]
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
        sensors = model.scaling.sensors
        inputs = np.full(len(self._inputs), np.nan) if inputs is None else np.ravel(inputs)
        if np.size(reading) != sensors or len(inputs) != len(self._inputs):
            raise ValueError(f"Give {sensors} reading(s) and {len(self._inputs)} input(s).")
        values = np.concatenate([np.ravel(reading), inputs], dtype=float)
        standardised = self.listener.add(values, time)
        mean, variance = self.listener.estimate()
        if self._filter and model.causal_blend:
            self._inputs = np.where(np.isfinite(inputs), inputs, self._inputs)
            driving = self._inputs if len(inputs) else None
            observed = Observation(standardised[:sensors], self.listener.noise, driving, time)
            self.filtered = self._filter.update(observed, mean, variance)
            mean, variance = model.causal_blend(
                model.causal, (mean, variance), self.filtered, model.energy
            )
        self.variance = variance
        return mean


@dataclass(frozen=True, eq=False)
class Stretch:
    """Readings that belong together. Steps between them at which nothing was read are missing."""

    values: np.ndarray  # (row, channel)
    times: np.ndarray  # on the record's clock
    steps: np.ndarray  # since the first row, ascending

    def part(self, rows: slice) -> "Stretch":
        return Stretch(self.values[rows], self.times[rows], self.steps[rows] - self.steps[rows][0])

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
    sensors = tracker.model.scaling.sensors
    for values, time, is_row in stretch.at_each_step(tracker.model.step):
        mean = tracker.update(values[:sensors], values[sensors:], time)
        if is_row:
            yield mean, tracker.variance


def smooth_estimates(tracker: Tracker, stretch: Stretch) -> Iterator[Estimate]:
    """One for each row, from the readings on both sides of it."""
    model = tracker.model
    causal = causal_estimates(tracker, stretch)  # which runs only if it is asked
    listener = Listener(model, model.smooth)
    tracker.listener = listener  # for its counts of faults
    steps = stretch.at_each_step(model.step)
    beyond = (np.full(stretch.values.shape[1], np.nan), 0.0, False)
    added = 0
    for step in stretch.steps:
        while added <= step + model.smooth.lead:
            listener.add(*next(steps, beyond)[:2])
            added += 1
        mean, variance = listener.estimate()
        if model.smooth_blend:
            next(causal)
            assert tracker.filtered
            mean, variance = model.smooth_blend(
                model.smooth, (mean, variance), tracker.filtered, model.energy
            )
        yield mean, variance

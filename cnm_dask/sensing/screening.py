"""Readings on a common scale, and those that cannot be believed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.sensing.stillness import Stillness, least_ranges
from cnm_dask.sensing.stored import stored

# In widths of the learned range. A reading that lies further outside it is far: for Gaussian noise
# that is about 7 standard deviations. One beyond the second limit is a fault, and is left out.
_FAR = 0.5
_ABSURD = 3.0
# A sensor is stuck once it has given one value so many times as often in a row as 99 in 100 of its
# learned values were given, and a few times more. Coarse sensors and rain gauges repeat often.
_REPEAT_QUANTILE = 0.99
_REPEAT_FACTOR = 4
_SPARE_REPEATS = 6
# A channel that varies by less than this share of its size only shows rounding.
_ROUNDING = 1e-13
# The share of the readings at either end that the range for finding faults in learning leaves out,
# and how many such ranges further out a fault lies. Rare bursts must not pass for faults.
_TAIL = 0.02
_FAULT_RANGES = 20


@dataclass(frozen=True, eq=False)
class Scaling:
    """A reading less its level, over its scale, is standardised."""

    level: np.ndarray = stored("term", "channel")  # the mean, or the amplitudes of a cycle
    scale: np.ndarray = stored("channel")  # infinite for a channel that tells nothing
    low: np.ndarray = stored("channel")  # the range that was learned, standardised
    high: np.ndarray = stored("channel")
    most_repeats: np.ndarray = stored("sensor")
    least_range: np.ndarray = stored("span", "sensor")  # see `stillness`

    @classmethod
    def learn(cls, values: np.ndarray, terms: np.ndarray, most_repeats: np.ndarray) -> Self:
        """`terms` is (step, term), with a constant first."""
        level = np.zeros((terms.shape[1], values.shape[1]))
        scale = np.full(values.shape[1], np.inf)
        low, high = np.zeros((2, values.shape[1]))
        for channel, series in enumerate(values.T):
            is_known = np.isfinite(series)
            if not is_known.any():
                continue
            known = series[is_known]
            level[:, channel] = np.linalg.lstsq(terms[is_known], known - known.mean(), 1e-6)[0]
            level[0, channel] += known.mean()
            anomaly = known - terms[is_known] @ level[:, channel]
            if anomaly.std() > _ROUNDING * np.abs(known).max():
                scale[channel] = anomaly.std()
                low[channel] = anomaly.min() / scale[channel]
                high[channel] = anomaly.max() / scale[channel]
        least_range = least_ranges(values[:, : len(most_repeats)])
        return cls(level, scale, low, high, most_repeats, least_range)

    @property
    def sensors(self) -> int:
        """The other channels are inputs."""
        return len(self.most_repeats)

    def standardised(self, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """A channel that tells nothing is 0 throughout."""
        anomalies = np.where(np.isinf(values), np.nan, values) - terms @ self.level
        return np.where(np.isinf(self.scale), 0.0, anomalies / self.scale)


class Screen:
    """Standardises one reading after the other, and counts for each sensor what was wrong.

    `frozen_for` is the number of its latest readings through which each is known to be frozen.
    """

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        sensors = scaling.sensors
        self._middle = (scaling.high + scaling.low)[:sensors] / 2
        self._width = (scaling.high - scaling.low)[:sensors]
        self._last = np.full(sensors, np.nan)
        self._repeats = np.zeros(sensors, int)
        self._stillness = Stillness(scaling.least_range, has_inputs=len(scaling.scale) > sensors)
        self.frozen_for = np.zeros(sensors, int)
        self.stuck = np.zeros(sensors, int)
        self.far = np.zeros(sensors, int)
        self.absurd = np.zeros(sensors, int)

    def __call__(self, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """`values` are those of all channels. What is stuck or absurd becomes NaN."""
        standardised = self._scaling.standardised(values, terms)
        sensors = standardised[: len(self._last)]
        reading = values[: len(sensors)]
        is_read = ~np.isnan(sensors) & (self._width > 0)
        self._repeats = np.where(
            is_read, (self._repeats + 1) * (reading == self._last), self._repeats
        )
        self._last = np.where(is_read, reading, self._last)
        is_repeated = is_read & (self._repeats >= self._scaling.most_repeats)
        frozen_for = self._stillness.frozen_for(reading, is_read)
        self.frozen_for = np.where(is_read, frozen_for, self.frozen_for)
        is_stuck = is_repeated | (frozen_for > 0)
        offset = np.abs(sensors - self._middle)
        is_absurd = offset > (0.5 + _ABSURD) * self._width
        self.stuck += is_stuck
        self.far += offset > (0.5 + _FAR) * self._width
        self.absurd += is_absurd
        sensors[is_stuck | is_absurd] = np.nan
        return standardised


def find_faults(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The faults in the readings (step, sensor) that are learned from.

    It gives masks of the stuck ones and of those off any scale, as -9999 for a gap is, and how
    often each sensor may repeat a value.
    """
    is_stuck = np.zeros(values.shape, bool)
    is_absurd = np.zeros(values.shape, bool)
    most_repeats = np.full(values.shape[1], len(values))
    for sensor, series in enumerate(values.T):
        rows = np.flatnonzero(np.isfinite(series))
        known = series[rows]
        if not len(known):
            continue
        lengths = np.diff(np.flatnonzero(np.r_[True, np.diff(known) != 0, True]))
        usual = np.quantile(lengths, _REPEAT_QUANTILE, method="higher")
        most_repeats[sensor] = _REPEAT_FACTOR * usual + _SPARE_REPEATS
        is_stuck[rows, sensor] = np.repeat(lengths > most_repeats[sensor], lengths)
        # Of the distinct values, so that neither a frequent mark nor frequent zeros set the range.
        low, high = np.quantile(np.unique(known), [_TAIL, 1 - _TAIL])
        is_absurd[rows, sensor] = np.abs(known - (low + high) / 2) > _FAULT_RANGES * (high - low)
    return is_stuck, is_absurd, most_repeats

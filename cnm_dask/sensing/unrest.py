"""Sensors that have become less predictable than they were in learning.

A sensor may grow noisy, or the flow may enter a regime that the record lacks. Both show in the
autoregression's innovations. Their running mean square, as far as it exceeds anything in the
record, is put down to white noise on that sensor, which the regression passes on to its estimate.
What the inputs explain of an innovation does not count, as they may be driven in any way.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.sensing.history import Autoregression, History
from cnm_dask.sensing.series import Series
from cnm_dask.sensing.stored import stored

# The running mean spans about so many steps, and so varies by a seventh for Gaussian innovations.
_STEPS = 50
# The least ratio to the learned innovations' variance that counts.
_LEAST_LIMIT = 2.0
# The latest steps of the record in which its own highest ratio is sought.
_MOST_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class Unrest:
    on_inputs: np.ndarray = stored("input", "sensor")  # the innovations' slopes on the inputs' own
    explained: np.ndarray = stored("sensor")  # the variance that those take off
    limit: np.ndarray = stored("sensor")  # of the ratio
    noise_per_ratio: np.ndarray = stored("sensor")

    @classmethod
    def learn(cls, series: Series, model: Autoregression, sensors: int) -> Self:
        from scipy.signal import lfilter

        innovation = model.innovation
        with_inputs = innovation[sensors:, :sensors]
        on_inputs = np.linalg.solve(innovation[sensors:, sensors:], with_inputs)
        explained = (on_inputs * with_inputs).sum(axis=0)
        variance = innovation.diagonal()[:sensors] - explained

        rows = np.arange(len(series.age))
        rows = rows[series.is_complete(rows, model.order + 1)][-_MOST_STEPS:]
        limit = np.full(sensors, _LEAST_LIMIT)
        if len(rows):
            errors = series.values[rows] - series.windows(rows - 1, model.order) @ model.matrix.T
            ratios = (errors[:, :sensors] - errors[:, sensors:] @ on_inputs) ** 2 / variance
            running = 1 + lfilter([1 / _STEPS], [1, 1 / _STEPS - 1], ratios - 1, axis=0)
            limit = np.maximum(limit, running.max(axis=0))
        # Noise enters an innovation directly, and through the sensor's own past.
        by_lag = model.matrix.reshape(model.channels, model.order, model.channels)
        amplification = 1 + np.einsum("ili,ili->i", by_lag, by_lag)[:sensors]
        return cls(on_inputs, explained, limit, variance / amplification)

    def updated(self, ratio: np.ndarray, history: History) -> np.ndarray:
        """The running ratio after the history's latest reading."""
        sensors = len(ratio)
        errors = history.innovation[:sensors]
        if len(self.on_inputs):
            errors = errors - history.innovation[sensors:] @ self.on_inputs
        latest = errors**2 / (history.innovation_variance[:sensors] - self.explained)
        return np.where(np.isnan(latest), ratio, ratio + (latest - ratio) / _STEPS)

    def noise(self, ratio: np.ndarray) -> np.ndarray:
        """The variance of each sensor's further noise."""
        return np.maximum(ratio - self.limit, 0) * self.noise_per_ratio

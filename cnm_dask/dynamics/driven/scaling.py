"""Inputs in the model's own scale: without a mean, and with unit variance.

A cycle or trend that the fit took from the state holds the answer to the inputs' own cycle and
trend. So these are taken from the inputs too, and anomalies drive anomalies.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.data.cycle import Cycle
from cnm_dask.dynamics.interface import Training

# An input that varies by less than this share of its size is constant up to single precision.
_LEAST_VARIATION = 1e-7


@dataclass(frozen=True)
class InputScaling:
    cycle: Cycle  # only a constant, if the state lost nothing else
    amplitudes: np.ndarray  # (term of the cycle, input)
    factor: np.ndarray  # one over each input's standard deviation, or 0 if it never varies

    @classmethod
    def of(cls, training: Training) -> Self:
        values = training.inputs["value"].values
        times = training.pod["elapsed"].values
        cycle = _removed_cycle(training, times)
        mean = values.mean(axis=0)
        amplitudes = cycle.solver(times) @ (values - mean)
        amplitudes[0] += mean
        spread = (values - cycle.at(times) @ amplitudes).std(axis=0)
        varies = spread > _LEAST_VARIATION * np.abs(values).max(axis=0)
        return cls(cycle, amplitudes, varies / np.where(varies, spread, 1.0))

    def scaled(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`inputs` is (..., time, input), and acted up to these times on the record's clock."""
        return (inputs - self.cycle.at(times) @ self.amplitudes) * self.factor


def _removed_cycle(training: Training, times: np.ndarray) -> Cycle:
    period = training.cycle_period
    harmonics = training.settings["harmonics"] if period else 0
    cycle = Cycle(period, harmonics).with_shorter_of(training.pod.attrs)
    if not training.settings.get("detrend"):
        return cycle
    return replace(cycle, trend_origin=float(times.mean()), trend_span=float(np.ptp(times)))

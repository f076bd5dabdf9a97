"""The latest readings, with the missing ones filled in, and how uncertain those are.

The standardised readings y are taken for a Gaussian autoregression,

    y(t) = A_1 y(t - 1) + ... + A_p y(t - p) + e(t),    cov e = Q,

whose Kalman filter has the window of the latest readings as its state. What was read is known
exactly, so the filter keeps a covariance only for the missing entries, and costs nothing without
any. The time before the first reading counts as missing.

A window is flat, with the newest reading first. A channel is a sensor or an input.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.sensing.stored import stored


@dataclass(frozen=True, eq=False)
class Autoregression:
    matrix: np.ndarray = stored("channel", "entry")  # A_1 to A_p side by side
    innovation: np.ndarray = stored("channel", "other_channel")  # Q
    # Of the longest window, if nothing is known.
    window_covariance: np.ndarray = stored("window_entry", "other_window_entry")

    @property
    def channels(self) -> int:
        return len(self.matrix)

    @property
    def order(self) -> int:
        return self.matrix.shape[1] // self.channels


class History:
    """`window` is the filter's mean, and `covariance` that of its entries `uncertain`.

    `innovation` is the latest reading less what was expected, beside its expected variance.
    """

    def __init__(self, model: Autoregression, length: int) -> None:
        self._model = model
        size = max(length, model.order) * model.channels
        self._matrix = np.pad(model.matrix, [(0, 0), (0, size - model.matrix.shape[1])])
        self.window = np.zeros(size)
        self.uncertain = np.arange(size)  # ascending
        self.covariance = model.window_covariance[:size, :size]
        self.innovation = np.full(model.channels, np.nan)
        self.innovation_variance = model.innovation.diagonal()

    def add(self, reading: np.ndarray) -> None:
        """Move on by one step. Missing values are NaN."""
        is_missing = np.isnan(reading)
        channels = len(reading)
        older = self.window[:-channels]
        expected = self._matrix @ self.window
        self.innovation = reading - expected
        if not len(self.uncertain) and not is_missing.any():
            self.innovation_variance = self._model.innovation.diagonal()
            self.window = np.concatenate([reading, older])
            return

        slopes = self._matrix[:, self.uncertain]
        with_older = slopes @ self.covariance
        among_new = with_older @ slopes.T + self._model.innovation
        among_new = (among_new + among_new.T) / 2  # or rounding would grow from step to step
        self.innovation_variance = among_new.diagonal()
        kept = self.uncertain.searchsorted(len(older))
        missing = np.flatnonzero(is_missing)
        known = np.flatnonzero(~is_missing)
        uncertain = np.concatenate([missing, self.uncertain[:kept] + channels])

        new_with_uncertain = np.hstack([among_new[:, missing], with_older[:, :kept]])
        covariance = np.empty((len(uncertain), len(uncertain)))
        covariance[: len(missing)] = new_with_uncertain[missing]
        covariance[:, : len(missing)] = new_with_uncertain[missing].T
        covariance[len(missing) :, len(missing) :] = self.covariance[:kept, :kept]
        self.window = np.concatenate([np.where(is_missing, expected, reading), older])
        if len(known):
            # With the root, the covariance stays exactly symmetric.
            whitening = np.linalg.inv(np.linalg.cholesky(among_new[known][:, known]))
            gain = whitening @ new_with_uncertain[known]
            self.window[uncertain] += whitening @ self.innovation[known] @ gain
            covariance -= gain.T @ gain
        self.uncertain = uncertain
        self.covariance = covariance

    def variance_of(self, matrix: np.ndarray) -> np.ndarray:
        """That of the error in each column's product with the window's first entries."""
        count = self.uncertain.searchsorted(len(matrix))
        slopes = matrix[self.uncertain[:count]]
        return (self.covariance[:count, :count] @ slopes * slopes).sum(axis=0).clip(min=0)

    def blur(self, metric: np.ndarray) -> float:
        """The mean squared error of the window's first entries, each times its factor."""
        count = self.uncertain.searchsorted(len(metric))
        return float(self.covariance.diagonal()[:count] @ metric[self.uncertain[:count]] ** 2)

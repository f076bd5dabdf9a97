"""The readings that are learned from: their windows, and their autoregression."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cnm_dask.sensing.history import Autoregression, History

# The most entries on which the autoregression rests. Finding its stability takes their cube.
_MOST_ENTRIES = 256
# The rows to which it is fitted, and the fewer that are filtered again and again if some have gaps.
_MOST_ROWS = 12_000
_MOST_FILTERED_ROWS = 3000
_FILTERED_STRETCHES = 10
# A sample covariance from fewer windows would claim to know more than it does.
_WINDOWS_PER_ENTRY = 3
# Rounds of expectation and maximisation. The first one starts from interpolated readings.
_ROUNDS = 4
# The noise that any channel is taken to have, as a share of its variance. It keeps copies solvable.
_LEAST_NOISE = 1e-8
# A root beyond this would let the uncertainty of a lost sensor grow without bound.
_LARGEST_ROOT = 0.9999


@dataclass(frozen=True, eq=False)
class Series:
    """Standardised readings at even steps, in stretches that follow each other."""

    values: np.ndarray  # (step, channel), with NaN where one is missing
    age: np.ndarray  # the number of steps before each one in its stretch

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    @cached_property
    def remaining(self) -> np.ndarray:
        """The number of steps after each one in its stretch."""
        starts = np.flatnonzero(self.age == 0)
        lengths = np.diff(starts, append=len(self.age))
        return np.repeat(lengths, lengths) - 1 - self.age

    def is_complete(self, rows: np.ndarray, length: int) -> np.ndarray:
        """Whether nothing is missing in the window that ends at each of these rows."""
        gaps = np.append(0, np.cumsum(np.isnan(self.values).any(axis=1)))
        is_inside = self.age[rows] >= length - 1
        return is_inside & (gaps[rows + 1] == gaps[(rows + 1 - length).clip(min=0)])

    def windows(self, rows: np.ndarray, length: int) -> np.ndarray:
        """As (row, entry). Each must lie within its stretch."""
        windows = self.values[rows[:, None] - np.arange(length)]
        return windows.reshape(len(rows), length * self.channels)

    def filled_windows(
        self, rows: np.ndarray, length: int, model: Autoregression
    ) -> tuple[np.ndarray, np.ndarray]:
        """The windows as a `History` fills them, and the mean covariance of their errors."""
        size = length * self.channels
        is_complete = self.is_complete(rows, length)
        windows = np.empty((len(rows), size))
        windows[is_complete] = self.windows(rows[is_complete], length)
        covariance = np.zeros((size, size))
        incomplete = np.flatnonzero(~is_complete)
        incomplete = incomplete[np.argsort(rows[incomplete])]
        histories = self.histories(rows[incomplete], length, model)
        for index, history in zip(incomplete, histories, strict=True):
            windows[index] = history.window[:size]
            count = history.uncertain.searchsorted(size)
            entries = history.uncertain[:count]
            covariance[np.ix_(entries, entries)] += history.covariance[:count, :count]
        return windows, covariance / len(rows)

    def histories(self, rows: np.ndarray, length: int, model: Autoregression) -> Iterator[History]:
        """One for each of these ascending rows. Long runs of readings between them are skipped."""
        history = History(model, length)
        done = -2
        for row in rows:
            first = row - min(self.age[row], length + model.order)
            if first > done + 1 or self.age[row] < row - done:
                history = History(model, length)
                done = first - 1
            for reading in self.values[done + 1 : row + 1]:
                history.add(reading)
            done = row
            yield history


def fit_autoregression(series: Series, most_order: int, length: int) -> Autoregression:
    """For windows of up to `length` steps. The order is chosen by Akaike's criterion.

    With gaps, the likelihood of what was read is maximised by expectation and maximisation.
    """
    channels = series.channels
    most_order = min(most_order, _MOST_ENTRIES // channels, len(series.age) // (4 * channels))
    span = int(np.clip(most_order, 1, max(1, series.age.max()))) + 1
    covariance = _window_covariance(series, max(length, span))
    rows = np.flatnonzero(series.age >= span - 1)
    if not len(rows):  # no reading follows another
        noise = covariance[:channels, :channels] + _LEAST_NOISE * np.eye(channels)
        return Autoregression(np.zeros_like(noise), noise, covariance)

    complete = rows[series.is_complete(rows, span)]
    if 2 * len(complete) >= len(rows):
        windows = series.windows(complete[:: -(-len(complete) // _MOST_ROWS)], span)
        return _from_moments(windows.T @ windows / len(windows), len(windows), channels, covariance)

    stretches = np.array_split(rows, _FILTERED_STRETCHES)
    rows = np.concatenate([each[: _MOST_FILTERED_ROWS // len(stretches)] for each in stretches])
    windows = Series(_interpolated(series.values), series.age).windows(rows, span)
    model = _from_moments(windows.T @ windows / len(rows), len(rows), channels, covariance)
    for _ in range(_ROUNDS):
        windows, uncertainty = series.filled_windows(rows, span, model)
        moments = windows.T @ windows / len(rows) + uncertainty
        model = _from_moments(moments, len(rows), channels, covariance)
    return model


def _from_moments(
    moments: np.ndarray, count: int, channels: int, window_covariance: np.ndarray
) -> Autoregression:
    """`moments` is the mean outer product of `count` windows."""
    # With the newest reading last, one factorisation holds the regressions of all orders.
    moments = np.roll(moments, -channels, axis=(0, 1)) + _LEAST_NOISE * np.eye(len(moments))
    root = np.linalg.cholesky(moments)
    sizes = np.arange(channels, len(moments), channels)
    spare = np.maximum(count - sizes - channels - 1, 1)
    innovations = [root[-channels:, size:] @ root[-channels:, size:].T for size in sizes]
    best = np.argmin(np.linalg.slogdet(innovations)[1] + 2 * channels * sizes / spare)
    size = sizes[best]
    matrix = np.linalg.solve(root[:size, :size].T, root[-channels:, :size].T).T
    innovation = innovations[best] * (count + size) / max(count - size, 1)
    return Autoregression(_stabilised(matrix), innovation, window_covariance)


def _stabilised(matrix: np.ndarray) -> np.ndarray:
    """With all roots shrunk by one factor, if any is too large."""
    channels, size = matrix.shape
    companion = np.vstack([matrix, np.eye(size - channels, size)])
    largest = np.abs(np.linalg.eigvals(companion)).max()
    factor = _LARGEST_ROOT / max(largest, _LARGEST_ROOT)
    return matrix * factor ** (1 + np.arange(size) // channels)


def _window_covariance(series: Series, length: int) -> np.ndarray:
    """That of the complete windows, if there are enough."""
    size = length * series.channels
    rows = np.arange(len(series.age))
    rows = rows[series.is_complete(rows, length)]
    if len(rows) >= _WINDOWS_PER_ENTRY * size:
        windows = series.windows(rows[:: -(-len(rows) // _MOST_ROWS)], length)
        return windows.T @ windows / len(windows)
    # Gaps count as zeros, and all lags share one divisor. That keeps the matrix positive, though it
    # makes the readings seem to forget sooner.
    is_known = ~np.isnan(series.values)
    values = np.nan_to_num(series.values) / np.sqrt(is_known.sum(axis=0).clip(min=1))
    products = np.zeros((length, series.channels, series.channels))
    for lag in range(min(length, len(values))):
        later = values[lag:] * (series.age[lag:, None] >= lag)
        products[lag] = later.T @ values[: len(values) - lag]
    return block_toeplitz(products)


def block_toeplitz(autocovariance: np.ndarray) -> np.ndarray:
    """A window's covariance, from the mean of y(t) y(t - lag)^T at each lag."""
    length, channels, _ = autocovariance.shape
    both_ways = np.concatenate([autocovariance[:0:-1].mT, autocovariance])
    blocks = both_ways[np.arange(length) - np.arange(length)[:, None] + length - 1]
    return blocks.transpose(0, 2, 1, 3).reshape(length * channels, -1)


def _interpolated(values: np.ndarray) -> np.ndarray:
    steps = np.arange(len(values))
    filled = np.zeros_like(values)
    for channel, is_known in enumerate(~np.isnan(values.T)):
        if is_known.any():
            filled[:, channel] = np.interp(steps, steps[is_known], values[is_known, channel])
    return filled

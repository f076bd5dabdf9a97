"""The part of a record's covariance that follows a removed cycle, as far as the record shows it.

    points = standardised @ spread(phase)

A covariance of many modes, found for each season from a few years, is mostly sampling noise.
Dividing by it would scramble the modes, and so shorten their memory. So the spread is built up in
steps, from the amplitude that all modes share to the covariances of more and more leading modes.
A step is taken only if it predicts the cycles that were held out (see `data.periodic`).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.data.periodic import (
    PHASE_BINS,
    PhaseTable,
    bin_of,
    seasonal_slopes,
    smoothed_ratio,
    tested_slopes,
)
from cnm_dask.dynamics.trajectories import Trajectories

# The covariances of so many leading modes are tried in turn. A few modes can show seasons that
# would drown in the noise of all.
_COVARYING_MODES = (2, 4, 8, 16, 32)
# Smoothing flattens the seasons' differences. Each further pass takes up most of what is left.
_PASSES = 3
# What held-out cycles cannot confirm of strong seasons may still pass for regimes. So they are
# fitted closely, given so many independent values for each mode. With fewer, noise scrambles them.
_VALUES_FOR_CLOSE_FIT = 40
# The width of that fit's window, in cycles. It keeps 93 % of an annual change and 74 % of a
# half-yearly one. A narrower one would take more of the regimes for seasons.
_CLOSE_WIDTH = 1 / 16
# One step leaves a season at least this share of the variance, so that it can be divided by.
_LEAST_VARIANCE = 0.05
# Removing the cycle from two years makes each the other's mirror image, so that the held-out one
# confirms any covariance. Only the amplitudes are tried then, which mix no modes.
_LEAST_BLOCKS_FOR_COVARIANCES = 3
# A cycle that lacks this much counts as whole, as from January's stamp to December's.
_CYCLE_SLACK = 0.1
# More blocks than this make the test no sharper.
_MOST_BLOCKS = 40


def cycle_table(record: Trajectories, rows: np.ndarray, period: float) -> PhaseTable | None:
    """Some rows of a record, in blocks of about a cycle. None if no cycle can be held out.

    Shorter blocks would be predicted by their neighbours in time, through mere persistence.
    """
    chronology = record.chronology
    phase = (record.elapsed - record.elapsed.min()) / period
    n_independent = chronology.span / chronology.side_by_side().span
    n_cycles = max(1, int(phase.max() + _CYCLE_SLACK))
    n_blocks = min(round(n_cycles * n_independent), _MOST_BLOCKS)
    if n_blocks < 2:
        return None
    cells = chronology.parts(n_blocks) * PHASE_BINS + bin_of(phase)
    return PhaseTable(cells[rows], n_blocks)


@dataclass(frozen=True)
class SeasonalSpread:
    """A matrix for each bin of phase, by which the points of that bin are multiplied."""

    bins: np.ndarray  # of each point
    matrices: np.ndarray  # (bin, mode, mode)

    @classmethod
    def of(cls, points: np.ndarray, table: PhaseTable) -> Self:
        """`points` are uncorrelated and of unit variance, with the leading modes first."""
        n_modes = points.shape[1]
        sizes = sorted({min(size, n_modes) for size in _COVARYING_MODES})
        if table.blocks < _LEAST_BLOCKS_FOR_COVARIANCES:
            sizes = []
        spread = cls(table.cells % PHASE_BINS, np.tile(np.eye(n_modes), (PHASE_BINS, 1, 1)))
        for _ in range(_PASSES):
            spread = spread._after(_amplitudes(spread.divide(points), table))
        for size in sizes:
            if not _covary_by_season(spread.divide(points)[:, :size], table):
                continue
            for _ in range(_PASSES):
                spread = spread._after(_covariance_roots(spread.divide(points), size, table))
        return spread

    def multiply(self, points: np.ndarray) -> np.ndarray:
        return self._by_bin(points, self.matrices)

    def divide(self, points: np.ndarray) -> np.ndarray:
        return self._by_bin(points, np.linalg.inv(self.matrices))

    def scaled(self, amplitude: np.ndarray) -> Self:
        """With a further factor for each bin."""
        return type(self)(self.bins, amplitude[:, None, None] * self.matrices)

    def _after(self, step: np.ndarray) -> Self:
        """With further matrices, which act first."""
        return type(self)(self.bins, step @ self.matrices)

    def _by_bin(self, points: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        result = np.empty_like(points)
        for number, matrix in enumerate(matrices):
            rows = self.bins == number
            result[rows] = points[rows] @ matrix
        return result


def shared_amplitude(points: np.ndarray, table: PhaseTable) -> np.ndarray:
    """The factor by which all modes together follow the cycle, in each bin."""
    bins = table.cells % PHASE_BINS
    norms = np.linalg.norm(points, axis=1, keepdims=True)
    amplitude = np.ones(PHASE_BINS)
    for _ in range(_PASSES):
        left = norms / amplitude[bins, None]
        amplitude *= _amplitudes(left / np.sqrt(np.mean(left**2)), table)[:, 0, 0]
    return amplitude


def _amplitudes(points: np.ndarray, table: PhaseTable) -> np.ndarray:
    """Each mode's amplitude in each bin, as diagonal matrices."""
    variances = 1 + seasonal_slopes(*_departures(points**2, table))
    return np.sqrt(variances.clip(min=_LEAST_VARIANCE))[:, None] * np.eye(points.shape[1])


def _covary_by_season(points: np.ndarray, table: PhaseTable) -> bool:
    """Whether the products of different modes follow the cycle by more than chance."""
    first, second = np.triu_indices(points.shape[1], 1)
    if not len(first):
        return False
    return bool(tested_slopes(*_departures(points[:, first] * points[:, second], table)).any())


def _covariance_roots(points: np.ndarray, size: int, table: PhaseTable) -> np.ndarray:
    """The symmetric root of the covariance of `size` leading modes, in each bin."""
    first, second = np.triu_indices(size)
    products = points[:, first] * points[:, second]
    sums, counts = _departures(products, table)
    if _independent_values(products, sums) >= _VALUES_FOR_CLOSE_FIT * size:
        excess = smoothed_ratio(sums.sum(axis=0), counts.sum(axis=0), _CLOSE_WIDTH)
    else:
        excess = tested_slopes(sums, counts)
    covariances = np.zeros((PHASE_BINS, points.shape[1], points.shape[1]))
    covariances[:, first, second] = excess
    covariances[:, second, first] = excess
    variances, axes = np.linalg.eigh(covariances + np.eye(points.shape[1]))
    return (axes * np.sqrt(variances.clip(min=_LEAST_VARIANCE))[:, None]) @ axes.mT


def _independent_values(values: np.ndarray, sums: np.ndarray) -> float:
    """How many independent rows would give as steady a mean. `sums` are their `_departures`."""
    variance_of_total = len(sums) * sums.sum(axis=1).var(axis=0, ddof=1).sum()
    if_independent = len(values) * values.var(axis=0).sum()
    return len(values) * if_independent / max(variance_of_total, if_independent)


def _departures(values: np.ndarray, table: PhaseTable) -> tuple[np.ndarray, np.ndarray]:
    """The sums of each column less its mean, and their counts, as (block, bin, column)."""
    sums = table.sums(values - values.mean(axis=0))
    counts = table.sums(np.ones((len(values), 1)))
    return sums, np.broadcast_to(counts, sums.shape)

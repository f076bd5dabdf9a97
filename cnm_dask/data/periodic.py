"""Regression slopes that vary with the phase of a cycle, where the record shows that they do.

For y = c(phase) x + noise, the slope is a kernel mean over the neighbouring phases:

    c(phase) = sum of K(phase - phase_j) x_j y_j / sum of K(phase - phase_j) x_j^2

Each block of time is predicted from the others. That chooses the kernel's width, and decides
whether the slope explains more than chance would. With x = 1 the slope is a mean by season.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.data.splits import LEAST_BLOCKS, Chronology

# Curves are tables over so many equal parts of the cycle: about a week of a year each.
PHASE_BINS = 48
# The standard deviations of the Gaussian kernel, in cycles: from one bin to two months of a year.
_WIDTHS = (1 / 48, 1 / 24, 1 / 12, 1 / 6)
# A block is a cycle where there are enough. More blocks than this make the test no sharper.
_MOST_BLOCKS = 40
# The held-out gain must exceed so many of its standard errors. Without seasons it is negative on
# average, so this is stricter than it looks: see the rates in docs/dynamics.md.
_STANDARD_ERRORS = 1.5
# A slope fades to zero at phases that have less than this share of the usual weight of data, such
# as the summers of a record of winters.
_LEAST_COVERAGE = 1e-3


@dataclass(frozen=True)
class PhaseTable:
    """The snapshots of a record, sorted into blocks of time and bins of phase."""

    cells: np.ndarray  # of each snapshot: its block times PHASE_BINS, plus its bin
    blocks: int

    @classmethod
    def of(cls, phase: np.ndarray, chronology: Chronology, cycles: float) -> "PhaseTable":
        blocks = int(np.clip(round(cycles), LEAST_BLOCKS, _MOST_BLOCKS))
        return cls(chronology.parts(blocks) * PHASE_BINS + bin_of(phase), blocks)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of values (snapshot, column), as (block, bin, column)."""
        size = self.blocks * PHASE_BINS
        columns = [np.bincount(self.cells, column, size) for column in values.T]
        return np.stack(columns, axis=-1).reshape(self.blocks, PHASE_BINS, -1)


def seasonal_slopes(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """c as (bin, column), from the `PhaseTable.sums` of x y and x^2. Zero if nothing shows.

    What all columns share is fitted first, because it is far less noisy than any one of them.
    """
    shared = tested_slopes(products.sum(-1, keepdims=True), squares.sum(-1, keepdims=True))
    return shared + tested_slopes(products - shared * squares, squares)


def varies(products: np.ndarray, squares: np.ndarray) -> bool:
    """Whether slopes by season predict better than one slope for the whole cycle."""
    totals = squares.sum(axis=(0, 1)).clip(min=np.finfo(float).tiny)
    constant = products.sum(axis=(0, 1)) / totals
    return bool(seasonal_slopes(products - constant * squares, squares).any())


def bin_of(phase: np.ndarray) -> np.ndarray:
    """The nearest bin. The bin b is centred on the phase b / PHASE_BINS."""
    return np.round(phase * PHASE_BINS).astype(np.int64) % PHASE_BINS


def at_phase(table: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """A table (bin, column), interpolated linearly around the cycle, as (*phase.shape, column)."""
    below, fraction = np.divmod(phase * PHASE_BINS, 1)
    below = below.astype(np.int64) % PHASE_BINS
    steps = np.roll(table, -1, axis=0) - table
    return table[below] + fraction[..., None] * steps[below]


def tested_slopes(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """With the width that predicts held-out blocks best, or zero if that gain may be chance."""
    all_products = products.sum(axis=0)
    all_squares = squares.sum(axis=0)
    gains = []
    for width in _WIDTHS:
        slopes = smoothed_ratio(all_products - products, all_squares - squares, width)
        # By this much, the slopes lower each block's sum of squared errors.
        gains.append((2 * slopes * products - slopes**2 * squares).sum(axis=(1, 2)))
    best = int(np.argmax(np.sum(gains, axis=1)))
    standard_error = gains[best].std(ddof=1) / np.sqrt(len(products))
    if not gains[best].mean() > _STANDARD_ERRORS * standard_error:
        return np.zeros_like(all_products)
    return smoothed_ratio(all_products, all_squares, _WIDTHS[best])


def smoothed_ratio(products: np.ndarray, squares: np.ndarray, width: float) -> np.ndarray:
    """Both have the bins as their last axis but one."""
    phases = np.arange(PHASE_BINS) / PHASE_BINS
    distances = (phases[:, None] - phases + 0.5) % 1 - 0.5
    kernel = np.exp(-((distances / width) ** 2) / 2)
    weights = kernel @ squares
    floor = _LEAST_COVERAGE * weights.mean(axis=-2, keepdims=True) + np.finfo(float).tiny
    return kernel @ products / (weights + floor)

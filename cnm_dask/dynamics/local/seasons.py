"""How anomalies vary with the phase phi of the cycle that was removed from them.

The model learns and runs in standardised coefficients z = a / s(phi), where s is each mode's
seasonal amplitude. Each mode's next value then gets a seasonal term, in its present value z and in
the value y that the model expects without seasons. The first changes persistence, and the second
how fast an oscillation decays. The analog's own term is taken out, since its recorded step already
holds it:

    z(t + 1) = the step without seasons + [d(phi) z + c(phi) y](t) - [d(phi) z + c(phi) y](j)

Analogs are drawn from the same season. That keeps what s, d and c cannot say, such as which modes
vary together in winter.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.data.periodic import (
    PHASE_BINS,
    PhaseTable,
    at_phase,
    bin_of,
    seasonal_slopes,
)
from cnm_dask.dynamics.catalog import Catalog

# A season that is all but still keeps this share of the variance, so that it can be divided by.
_LEAST_VARIANCE = 0.01
# The products of so many leading modes are searched for seasons. Their number grows as its square.
_COVARYING_MODES = 6
# Where y differs from a multiple of z by less than this share of its variance, as in red noise, a
# slope on that difference would be large and mean nothing.
_LEAST_ACROSS = 1e-3
# Each round leaves only the squared correlation of the two regressors of the last one's error.
_BACKFITTING_ROUNDS = 3


@dataclass(frozen=True)
class Seasons:
    period: float  # on the record's clock
    steps_per_cycle: float  # of the model
    amplitude: np.ndarray  # s, as (bin, mode)
    state_slope: np.ndarray  # d, as (bin, mode)
    expected_slope: np.ndarray  # c, as (bin, mode)

    @classmethod
    def of_variance(cls, catalog: Catalog, period: float, steps_per_cycle: float) -> Self:
        """With the record's amplitudes, and with d and c at zero."""
        squares = catalog.states**2
        variances = squares.mean(axis=0)
        table = _phase_table(catalog, period, steps_per_cycle)
        # The mean of a^2 / variance - 1 by season, in which each mode counts by its variance.
        counts = table.sums(np.ones((len(squares), 1)))
        excess = seasonal_slopes(table.sums(squares) - counts * variances, counts * variances)
        amplitude = np.sqrt((1 + excess).clip(min=_LEAST_VARIANCE))
        return cls(
            period, steps_per_cycle, amplitude, np.zeros_like(amplitude), np.zeros_like(amplitude)
        )

    def with_slopes(self, catalog: Catalog, rows: np.ndarray, expected: np.ndarray) -> Self:
        """With d and c, for the catalog's modes. `expected` is y at the rows, as (row, mode)."""
        table = _phase_table(catalog, self.period, self.steps_per_cycle)
        table = replace(table, cells=table.cells[rows])
        states = catalog.states[rows]
        residuals = catalog.states[rows + 1] - expected

        def slopes(regressor: np.ndarray, target: np.ndarray) -> np.ndarray:
            return seasonal_slopes(table.sums(regressor * target), table.sums(regressor**2))

        # Less its part along z, y is uncorrelated with z over the whole cycle. Within a season it
        # is not, so each slope is fitted in turn to what the other leaves.
        squares = (states**2).sum(axis=0).clip(min=np.finfo(float).tiny)
        along_states = (expected * states).sum(axis=0) / squares
        across_states = expected - along_states * states
        is_distinct = (across_states**2).sum(axis=0) > _LEAST_ACROSS * squares
        across_states *= is_distinct
        bins = table.cells % PHASE_BINS
        state_slope = slopes(states, residuals)
        for _ in range(_BACKFITTING_ROUNDS):
            left = residuals - state_slope[bins] * states
            expected_slope = slopes(across_states, left) * is_distinct
            if not expected_slope.any():
                break
            state_slope = slopes(states, residuals - expected_slope[bins] * across_states)
        return replace(
            self,
            amplitude=self.amplitude[:, : states.shape[1]],
            state_slope=state_slope - along_states * expected_slope,
            expected_slope=expected_slope,
        )

    def term(self, phase: np.ndarray, states: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """d z + c y, as (snapshot, mode)."""
        bins = bin_of(phase)
        return self.state_slope[bins] * states + self.expected_slope[bins] * expected

    def are_evident(self, catalog: Catalog) -> bool:
        """Whether anything has seasons: s, d, c, or how the leading modes vary together."""
        if (self.amplitude != 1).any() or self.state_slope.any() or self.expected_slope.any():
            return True
        first, second = np.triu_indices(min(_COVARYING_MODES, catalog.states.shape[1]), 1)
        if not len(first):
            return False
        products = catalog.states[:, first] * catalog.states[:, second]
        table = _phase_table(catalog, self.period, self.steps_per_cycle)
        sums = table.sums(products - products.mean(axis=0))
        return bool(seasonal_slopes(sums, table.sums(np.ones_like(products))).any())

    def phase_at(self, time: np.ndarray | float) -> np.ndarray:
        """From 0 to 1, of times on the record's clock."""
        return np.asarray(time / self.period % 1)

    def phase_after(self, phase: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (phase + steps / self.steps_per_cycle) % 1

    def amplitude_at(self, phase: np.ndarray) -> np.ndarray:
        """s, with the mode as a further, last axis."""
        return at_phase(self.amplitude, phase)

    def standardised(self, catalog: Catalog) -> Catalog:
        amplitude = self.amplitude_at(self.phase_at(catalog.elapsed))
        return replace(catalog, states=catalog.states / amplitude)

    def describe(self) -> str:
        varying = {
            "variance": (self.amplitude != 1).any(),
            "persistence": self.state_slope.any() or self.expected_slope.any(),
        }
        names = " and ".join(name for name, varies in varying.items() if varies)
        return f"with the {names or 'patterns'} of each season"


def _phase_table(catalog: Catalog, period: float, steps_per_cycle: float) -> PhaseTable:
    # Where only some seasons are kept, the record spans more cycles than its steps would fill.
    cycles = max(np.ptp(catalog.elapsed) / period, catalog.chronology.span / steps_per_cycle)
    return PhaseTable.of(catalog.elapsed / period % 1, catalog.chronology, cycles)

"""How anomalies vary with the phase phi of the cycle that was removed from them.

The model learns and runs in standardised coefficients z = (a - m(phi)) / s(phi). Here s is each
mode's seasonal amplitude, and m what the few harmonics of the removed cycle have left of its mean.
In a still season that rest is all there is, and it would pass for a long memory.

Each mode's next value then gets a seasonal term, in its present value z and in the value y that the
model expects without seasons. The first changes persistence, and the second how fast an oscillation
decays. The analog's own term is taken out, since its recorded step already holds it:

    z(t + 1) = the step without seasons + [d(phi) z + c(phi) y](t) - [d(phi) z + c(phi) y](j)

Analogs are drawn from the same season. That keeps what m, s, d and c cannot say, such as which
modes vary together in winter.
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
    varies,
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
    mean: np.ndarray  # m, as (bin, mode)
    amplitude: np.ndarray  # s, as (bin, mode)
    state_slope: np.ndarray  # d, as (bin, mode)
    expected_slope: np.ndarray  # c, as (bin, mode)

    @classmethod
    def of_moments(cls, catalog: Catalog, period: float, steps_per_cycle: float) -> Self:
        """With the record's m and s, and with d and c at zero."""
        table = _phase_table(catalog, period, steps_per_cycle)
        phase = catalog.elapsed / period % 1
        # Snapshots count by their precision, or a noisy season would hide a still one's mean.
        precision = 1 / at_phase(_relative_variance(catalog.states, table), phase)
        sums = (table.sums(precision * catalog.states), table.sums(precision))
        mean = np.zeros((PHASE_BINS, catalog.states.shape[1]))
        if varies(*sums):
            mean = seasonal_slopes(*sums)
        amplitude = np.sqrt(_relative_variance(catalog.states - at_phase(mean, phase), table))
        no_slope = np.zeros_like(amplitude)
        return cls(period, steps_per_cycle, mean, amplitude, no_slope, no_slope)

    def with_slopes(self, catalog: Catalog, rows: np.ndarray, expected: np.ndarray) -> Self:
        """With d and c, for the catalog's modes. `expected` is y at the rows, as (row, mode)."""
        table = _phase_table(catalog, self.period, self.steps_per_cycle)
        table = replace(table, cells=table.cells[rows])
        states = catalog.states[rows]
        residuals = catalog.states[rows + 1] - expected

        def sums(regressor: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return table.sums(regressor * target), table.sums(regressor**2)

        # Less its part along z, y is uncorrelated with z over the whole cycle. Within a season it
        # is not, so each slope is fitted in turn to what the other leaves.
        squares = (states**2).sum(axis=0).clip(min=np.finfo(float).tiny)
        along_states = (expected * states).sum(axis=0) / squares
        across_states = expected - along_states * states
        is_distinct = (across_states**2).sum(axis=0) > _LEAST_ACROSS * squares
        across_states *= is_distinct
        bins = table.cells % PHASE_BINS
        state_slope = np.zeros((PHASE_BINS, states.shape[1]))
        expected_slope = np.zeros_like(state_slope)
        if varies(*sums(states, residuals)) or varies(*sums(across_states, residuals)):
            for _ in range(_BACKFITTING_ROUNDS):
                left = residuals - expected_slope[bins] * across_states
                state_slope = seasonal_slopes(*sums(states, left))
                left = residuals - state_slope[bins] * states
                expected_slope = seasonal_slopes(*sums(across_states, left)) * is_distinct
        return replace(
            self,
            mean=self.mean[:, : states.shape[1]],
            amplitude=self.amplitude[:, : states.shape[1]],
            state_slope=state_slope - along_states * expected_slope,
            expected_slope=expected_slope,
        )

    def term(self, phase: np.ndarray, states: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """d z + c y, as (snapshot, mode)."""
        bins = bin_of(phase)
        return self.state_slope[bins] * states + self.expected_slope[bins] * expected

    def are_evident(self, catalog: Catalog) -> bool:
        """Whether m, s, d or c has seasons, or else how the leading modes vary together."""
        if self._varying:
            return True
        first, second = np.triu_indices(min(_COVARYING_MODES, catalog.states.shape[1]), 1)
        if not len(first):
            return False
        products = catalog.states[:, first] * catalog.states[:, second]
        table = _phase_table(catalog, self.period, self.steps_per_cycle)
        return varies(table.sums(products), table.sums(np.ones_like(products)))

    def phase_at(self, time: np.ndarray | float) -> np.ndarray:
        """From 0 to 1, of times on the record's clock."""
        return np.asarray(time / self.period % 1)

    def phase_after(self, phase: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (phase + steps / self.steps_per_cycle) % 1

    def amplitude_at(self, phase: np.ndarray) -> np.ndarray:
        """s, with the mode as a further, last axis."""
        return at_phase(self.amplitude, phase)

    def standardised(self, coefficients: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """z of a. `phase` has their shape without the last axis, which is the mode."""
        return (coefficients - at_phase(self.mean, phase)) / self.amplitude_at(phase)

    def restored(self, standardised: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """a of z, which may have only the leading modes."""
        modes = slice(standardised.shape[-1])
        amplitude = at_phase(self.amplitude[:, modes], phase)
        return at_phase(self.mean[:, modes], phase) + amplitude * standardised

    def standardised_catalog(self, catalog: Catalog) -> Catalog:
        states = self.standardised(catalog.states, self.phase_at(catalog.elapsed))
        return replace(catalog, states=states)

    def restored_catalog(self, catalog: Catalog) -> Catalog:
        return replace(
            catalog, states=self.restored(catalog.states, self.phase_at(catalog.elapsed))
        )

    def describe(self) -> str:
        *others, last = self._varying or ["patterns"]
        names = f"{', '.join(others)} and {last}" if others else last
        return f"with the {names} of each season"

    @property
    def _varying(self) -> list[str]:
        has_seasons = {
            "mean": self.mean.any(),
            "variance": (self.amplitude != 1).any(),
            "persistence": self.state_slope.any() or self.expected_slope.any(),
        }
        return [name for name, is_seasonal in has_seasons.items() if is_seasonal]


def _relative_variance(anomalies: np.ndarray, table: PhaseTable) -> np.ndarray:
    """Each mode's mean square by season over its overall one, as (bin, mode)."""
    squares = anomalies**2
    # The mean of a^2 / variance - 1, in which each mode counts by its variance.
    weights = table.sums(np.ones((len(squares), 1))) * squares.mean(axis=0)
    excess = seasonal_slopes(table.sums(squares) - weights, weights)
    return (1 + excess).clip(min=_LEAST_VARIANCE)


def _phase_table(catalog: Catalog, period: float, steps_per_cycle: float) -> PhaseTable:
    # Where only some seasons are kept, the record spans more cycles than its steps would fill.
    cycles = max(np.ptp(catalog.elapsed) / period, catalog.chronology.span / steps_per_cycle)
    return PhaseTable.of(catalog.elapsed / period % 1, catalog.chronology, cycles)

"""How anomalies vary with the phase p of the cycle that was removed from them.

The model learns and runs in standardised coefficients z = a / s(p), where s is each mode's seasonal
amplitude. Each mode's next value then gets a seasonal term, in its present value z and in the value
y that the model expects without seasons. The first changes persistence, and the second the damping
of an oscillation. The analog's own term is taken out, since its recorded step already holds it:

    z(t + 1) = the step without seasons + [d(p) z + c(p) y](t) - [d(p) z + c(p) y](j)

Analogs are drawn from the same season. That keeps what s, d and c cannot say, such as which modes
vary together in winter.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.periodic import PhaseTable, at_phase, bin_of, seasonal_slopes

# A season that is all but still keeps this share of the variance, so that it can be divided by.
_LEAST_VARIANCE = 0.01
# The products of so many leading modes are searched for seasons. Their number grows as its square.
_COVARYING_MODES = 6
# Where y differs from a multiple of z by less than this share of its variance, as in red noise, a
# slope on that difference would be large and mean nothing.
_LEAST_ACROSS = 1e-3


@dataclass(frozen=True)
class Seasons:
    period: float  # on the record's clock
    steps_per_cycle: float  # of the model; a whole number if it steps by calendar months
    amplitude: np.ndarray  # s, as (bin, mode)
    persistence: np.ndarray  # d, as (bin, mode)
    growth: np.ndarray  # c, as (bin, mode)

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

        def slopes_on(regressor: np.ndarray) -> np.ndarray:
            return seasonal_slopes(table.sums(regressor * residuals), table.sums(regressor**2))

        # Less its part along z, y is uncorrelated with z, so the two slopes can be fitted apart.
        squares = (states**2).sum(axis=0).clip(min=np.finfo(float).tiny)
        along_states = (expected * states).sum(axis=0) / squares
        across_states = expected - along_states * states
        across_states[:, (across_states**2).sum(axis=0) < _LEAST_ACROSS * squares] = 0
        growth = slopes_on(across_states) * across_states.any(axis=0)
        return replace(
            self,
            amplitude=self.amplitude[:, : states.shape[1]],
            persistence=slopes_on(states) - along_states * growth,
            growth=growth,
        )

    def term(self, phase: np.ndarray, states: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """d z + c y, as (snapshot, mode)."""
        bins = bin_of(phase)
        return self.persistence[bins] * states + self.growth[bins] * expected

    def are_evident(self, catalog: Catalog) -> bool:
        """Whether anything varies with the season: s, d, c, or how the leading modes vary together."""
        if (self.amplitude != 1).any() or self.persistence.any() or self.growth.any():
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
        varying = {"variance": (self.amplitude != 1).any(), "persistence": self.persistence.any()}
        names = " and ".join(name for name, varies in varying.items() if varies)
        return f"with the {names or 'patterns'} of each season"


def _phase_table(catalog: Catalog, period: float, steps_per_cycle: float) -> PhaseTable:
    # Where only some seasons are kept, the record spans more cycles than its steps would fill.
    cycles = max(np.ptp(catalog.elapsed) / period, catalog.chronology.span / steps_per_cycle)
    return PhaseTable.of(catalog.elapsed / period % 1, catalog.chronology, cycles)

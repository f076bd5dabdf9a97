"""How anomalies vary with the phase p of the cycle that was removed from them.

The model learns and runs in standardised coefficients z = a / s(p), where s is each mode's seasonal
amplitude. Each mode's persistence changes by d(p), and analogs are drawn from the same season.
That keeps what s and d cannot say, such as which modes vary together in winter:

    z(t + 1) = the step without seasons + d(p(t)) z(t) - d(p(j)) z(j)
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.periodic import PhaseTable, at_phase, seasonal_slopes

# A season that is all but still keeps this share of the variance, so that it can be divided by.
_LEAST_VARIANCE = 0.01
# The products of so many leading modes are searched for seasons. Their number grows as its square.
_COVARYING_MODES = 6


@dataclass(frozen=True)
class Seasons:
    period: float  # on the record's clock
    steps_per_cycle: float  # of the model; a whole number if it steps by calendar months
    amplitude: np.ndarray  # s, as (bin, mode)
    persistence: np.ndarray  # d, as (bin, mode)

    @classmethod
    def of_variance(cls, catalog: Catalog, period: float, steps_per_cycle: float) -> Self:
        """With the record's amplitudes, and no change of persistence yet."""
        squares = catalog.states**2
        variances = squares.mean(axis=0)
        table = _phase_table(catalog, period, steps_per_cycle)
        # The mean of a^2 / variance - 1 by season, in which each mode counts by its variance.
        counts = table.sums(np.ones((len(squares), 1)))
        excess = seasonal_slopes(table.sums(squares) - counts * variances, counts * variances)
        amplitude = np.sqrt((1 + excess).clip(min=_LEAST_VARIANCE))
        return cls(period, steps_per_cycle, amplitude, np.zeros_like(amplitude))

    def with_persistence(self, catalog: Catalog, rows: np.ndarray, residuals: np.ndarray) -> Self:
        """With d from the residuals (row, mode) of a model without seasons, at these rows."""
        table = _phase_table(catalog, self.period, self.steps_per_cycle)
        table = replace(table, cells=table.cells[rows])
        states = catalog.states[rows]
        persistence = seasonal_slopes(table.sums(states * residuals), table.sums(states**2))
        return replace(self, persistence=persistence)

    def are_evident(self, catalog: Catalog) -> bool:
        """Whether anything varies with the season: s, d, or how the leading modes vary together."""
        if (self.amplitude != 1).any() or self.persistence.any():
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

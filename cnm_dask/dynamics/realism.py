"""How far a long free run departs from its record, for choosing among models during a fit.

Each measure becomes a *fault*: max(0, departure - tolerance) / scale. The tolerance is what chance
explains or what does not matter. The scales put a fault of 1 at or a little beyond the verdict's
limit. Where chance counts, it does so by one to two standard errors: fewer would let noise choose
the model, and more would let real faults pass.
"""

from functools import cached_property

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.novelty import Novelty

# Later modes add work to every spectrum, and hold little of the energy.
JUDGED_MODES = 32
# The scatter of the energy between so many parts of the record gives its standard error. More
# parts would be too short to be independent.
_ENERGY_PARTS = 16
# A run is judged by stretches as long as the record. Six show a drift, and more only cost time.
_MOST_STRETCHES = 6
# The share of the time that the record's states count as extreme: rare, yet often enough to count.
_EXTREME_SHARE = 0.02

# The logarithm of the energy over the record's. The verdict allows 10 %.
ENERGY_TOLERANCE = 0.04
_ENERGY_STANDARD_ERRORS = 1.5
_ENERGY_SCALE = 0.1
# The scatter of that logarithm between stretches, which shows a run that dies away or wanders.
_DRIFT_TOLERANCE = 0.1
_DRIFT_STANDARD_ERRORS = 2
_DRIFT_SCALE = 0.2
# In dB, with a scale of 1. The verdict allows 2.
_SPECTRUM_TOLERANCE = 1.2
# The error of the autocorrelation. The verdict allows 0.05, the sum of these two.
_CORRELATION_TOLERANCE = 0.02
_CORRELATION_SCALE = 0.03
# The logarithm of the rate of extremes over the record's. A fault of 1 is a factor of two.
_EXTREMES_TOLERANCE = 0.12
_EXTREMES_STANDARD_ERRORS = 1.3
_EXTREMES_SCALE = 0.6
# Added to both rates, as a share of the record's, so that a run without extremes scores finitely.
_EXTREMES_FLOOR = 0.05
# The logarithm of the novelty. The verdict's limit of 0.6 is e^-0.5, the sum of these two. Too much
# novelty is a fault too: such a run has left the states that the system takes.
_NOVELTY_TOLERANCE = 0.3
_NOVELTY_SCALE = 0.2
# The least ratio of which a logarithm is taken.
_LEAST_RATIO = 1e-3


class Climatology:
    """The long-run statistics of a record. `horizon` is its forecast horizon in steps."""

    def __init__(self, catalog: Catalog, horizon: int) -> None:
        catalog = catalog.leading(JUDGED_MODES)
        self._catalog = catalog
        self.length = round(catalog.chronology.span)  # what alike members share counts once
        self._pieces = catalog.pieces
        self._novelty = Novelty(catalog, horizon)
        _, self._lags = stats.time_scales(catalog.pieces)
        self._segment = min(max(map(len, self._pieces)), 2 * self._lags)

        energies = _energies(catalog.states)
        parts = catalog.chronology.parts(_ENERGY_PARTS)
        means = [energies[parts == part].mean() for part in np.unique(parts)]
        part_length = self.length / _ENERGY_PARTS
        self._energy_scatter = np.std(means, ddof=1) / np.mean(means) * np.sqrt(part_length)
        self._median_energy, self._extreme_energy = np.quantile(energies, [0.5, 1 - _EXTREME_SHARE])

    def energy_error(self, steps: int) -> float:
        """The relative standard error of the mean energy of so many steps. Bursts make it large."""
        return self._energy_scatter / np.sqrt(steps)

    def faults(self, path: np.ndarray) -> dict[str, float]:
        """Of a free run, as (time, mode) in the judged modes."""
        length = min(self.length, len(path))
        count = min(_MOST_STRETCHES, round(len(path) / length))
        starts = np.linspace(0, len(path) - length, count).astype(int)
        stretches = [path[start : start + length] for start in starts]
        curves = np.array([stats.autocorrelation([stretch], self._lags) for stretch in stretches])
        energy_ratios = curves[:, 0] / self._autocorrelation[0]
        log_energies = np.log(energy_ratios.clip(min=_LEAST_RATIO))
        faults = {
            "energy": self._energy_fault(log_energies, len(path)),
            "drift": self._drift_fault(log_energies, length),
            "spectrum": self._spectrum_fault(stretches),
            "correlation": self._correlation_fault(curves),
            "extremes": self._extremes_fault(path),
            "novelty": self._novelty_fault(stretches),
        }
        return {name: max(0.0, float(fault)) for name, fault in faults.items()}

    def _energy_fault(self, log_energies: np.ndarray, steps: int) -> float:
        by_chance = _ENERGY_STANDARD_ERRORS * self.energy_error(steps)
        return (abs(log_energies.mean()) - ENERGY_TOLERANCE - by_chance) / _ENERGY_SCALE

    def _drift_fault(self, log_energies: np.ndarray, stretch_length: int) -> float:
        standard_error = max(self._correlation_error, self.energy_error(stretch_length))
        tolerance = max(_DRIFT_TOLERANCE, _DRIFT_STANDARD_ERRORS * standard_error)
        return (log_energies.std() - tolerance) / _DRIFT_SCALE

    def _spectrum_fault(self, stretches: list[np.ndarray]) -> float:
        spectra = [stats.power_spectrum([stretch], self._segment, 1) for stretch in stretches]
        gap = stats.spectrum_gap(self._spectrum, np.mean(spectra, axis=0))
        return float(gap) - _SPECTRUM_TOLERANCE

    def _correlation_fault(self, curves: np.ndarray) -> float:
        error = stats.autocorrelation_error(self._autocorrelation, curves).mean()
        return (error - max(_CORRELATION_TOLERANCE, self._correlation_error)) / _CORRELATION_SCALE

    def _extremes_fault(self, path: np.ndarray) -> float:
        recorded = self._extreme_rates(self._pieces)
        if not recorded.all():
            return 0.0
        floor = _EXTREMES_FLOOR * recorded
        ratios = (self._extreme_rates([path]) + floor) / (recorded + floor)
        # The record's own count of events has a Poisson error.
        events = recorded[1] * self.length
        tolerance = max(_EXTREMES_TOLERANCE, _EXTREMES_STANDARD_ERRORS / np.sqrt(1 + events))
        return (np.abs(np.log(ratios + _LEAST_RATIO)).mean() - tolerance) / _EXTREMES_SCALE

    def _novelty_fault(self, stretches: list[np.ndarray]) -> float:
        log_novelty = np.nan_to_num(np.log(self._novelty(stretches)))
        return (abs(log_novelty) - _NOVELTY_TOLERANCE) / _NOVELTY_SCALE

    def _extreme_rates(self, pieces: list[np.ndarray]) -> np.ndarray:
        """The share of the steps that are extreme, and the share at which such an event begins."""
        energies = [_energies(piece) for piece in pieces]
        extreme_steps = sum((energy > self._extreme_energy).sum() for energy in energies)
        events = stats.bursts(energies, self._extreme_energy, self._median_energy)
        return np.array([extreme_steps, events]) / sum(map(len, energies))

    @cached_property
    def _autocorrelation(self) -> np.ndarray:
        return stats.autocorrelation(self._pieces, self._lags)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return stats.power_spectrum(self._pieces, self._segment, 1)

    @cached_property
    def _correlation_error(self) -> float:
        """By which a perfect model's autocorrelation would differ from the record's."""
        is_early = self._catalog.chronology.parts(2) == 0
        early = self._catalog.where(is_early).pieces
        late = self._catalog.where(~is_early).pieces
        # Series of twice the length differ by 1 / sqrt(2) of what the record's halves do.
        return 0.7 * stats.halves_gap(early, late, self._lags)


def _energies(states: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", states, states)

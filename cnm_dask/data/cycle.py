"""The functions of time that make up a removed cycle and trend.

At each point, c + sum_w (a_w cos(phi_w) + b_w sin(phi_w)) + d (t - t_0) / S is fitted by least
squares. With the periods P_0 > P_1 > ..., a wave w has the phase phi_w = 2 pi t sum_i m_wi / P_i,
for whole numbers m. The k-th harmonic of the longest period has m = (k, 0, ...).

A daily cycle is stronger in summer than in winter. The product of its j-th harmonic and the year's
k-th is a sum of the sidebands m = (k, j) and (-k, j), so those are fitted as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

# A term that the sampling hides, such as the sine at two samples a period, is left at zero.
HIDDEN = 1e-9
# A cycle may change along one that is at least this many times as long. Between closer periods,
# such as those of two tides, sidebands would be frequencies of their own and no slow change.
_MODULATION_RATIO = 7
# So many harmonics describe that change. Two allow for the two rainy seasons of the tropics, and
# each further one would store four more fields for each harmonic of the shorter cycle.
_MODULATION_HARMONICS = 2
# Sidebands need so many snapshots for each term, or they would take much of the anomalies along.
_SNAPSHOTS_PER_TERM = 10
# Waves that drift apart by less than this share of a turn over the whole record are the same.
_SAME_WAVE_TURNS = 1e-4


@dataclass(frozen=True)
class Cycle:
    """The functions of time that are fitted at each point. Time is that of the run's clock."""

    period: float  # the longest, whose phase is the season; 0 without a cycle
    harmonics: int  # of that period
    trend_origin: float = 0.0
    trend_span: float = 0.0  # 0 without a trend
    shorter_periods: tuple[float, ...] = ()
    further_waves: tuple[tuple[int, ...], ...] = ()  # the numbers m of those with a shorter period

    @classmethod
    def of(cls, group: xr.Dataset) -> Self:
        """The inverse of `attrs`."""
        attrs = group.attrs
        cycle = cls(attrs["period"], attrs["harmonics"], attrs["trend_origin"], attrs["trend_span"])
        return cycle.with_shorter_of(attrs)

    def with_shorter_of(self, attrs: dict[Any, Any]) -> Self:
        """With the shorter cycles that these attributes describe, as `shorter_attrs` does."""
        periods = np.ravel(attrs.get("shorter_periods", ())).tolist()
        waves = np.reshape(attrs.get("further_waves", ()), (-1, len(periods) + 1)).tolist()
        return replace(self, shorter_periods=tuple(periods), further_waves=tuple(map(tuple, waves)))

    @property
    def attrs(self) -> dict[str, Any]:
        """For a stored group."""
        names = ("period", "harmonics", "trend_origin", "trend_span")
        return {name: getattr(self, name) for name in names} | self.shorter_attrs

    @property
    def shorter_attrs(self) -> dict[str, Any]:
        """Flat lists, which NetCDF can hold too. Readers of format 2 know only one period."""
        if not self.further_waves:
            return {}
        return {
            "shorter_periods": list(self.shorter_periods),
            "further_waves": np.ravel(self.further_waves).tolist(),
            "store_format": 3,
        }

    @property
    def periods(self) -> tuple[float, ...]:
        """From the longest to the shortest."""
        return (self.period, *self.shorter_periods) if self.period else ()

    @property
    def waves(self) -> list[tuple[int, ...]]:
        """The numbers m of each wave."""
        zeros = (0,) * len(self.shorter_periods)
        return [*((k, *zeros) for k in range(1, self.harmonics + 1)), *self.further_waves]

    @property
    def terms(self) -> list[str]:
        """Names such as cos2 for the longest period's harmonics, and cos-1_2 for further waves."""
        numbers = [*map(str, range(1, self.harmonics + 1))]
        numbers += ["_".join(map(str, wave)) for wave in self.further_waves]
        waves = [f"{kind}{number}" for number in numbers for kind in ("cos", "sin")]
        return ["constant", *waves, *(["trend"] if self.trend_span else [])]

    def at(self, times: np.ndarray) -> np.ndarray:
        """The terms' values, as (time, term)."""
        columns = [np.ones(len(times))]
        remainders = [times % period for period in self.periods]
        for wave in self.waves:
            parts = zip(wave, remainders, self.periods, strict=True)
            angle = sum(2 * np.pi * m * remainder / period for m, remainder, period in parts if m)
            columns += [np.cos(angle), np.sin(angle)]
        if self.trend_span:
            columns.append((times - self.trend_origin) / self.trend_span)
        return np.column_stack(columns)

    def solver(self, times: np.ndarray) -> np.ndarray:
        """The matrix (term, time) that turns a series into its least-squares amplitudes."""
        return np.linalg.pinv(self.at(times), HIDDEN)


def combined(cycles: Sequence[Cycle], step: float, span: float, n_times: int) -> Cycle:
    """One cycle from several with a period each, for a record of so many distinct times."""
    longest, *shorter = sorted(cycles, key=lambda cycle: -cycle.period)
    periods = np.array([cycle.period for cycle in (longest, *shorter)])
    units = np.eye(len(periods), dtype=int)
    modulations = range(1, min(longest.harmonics, _MODULATION_HARMONICS) + 1)
    harmonics = [k * units[0] for k in range(1, longest.harmonics + 1)]
    sidebands = []
    for unit, cycle in zip(units[1:], shorter, strict=True):
        carriers = [j * unit for j in range(1, cycle.harmonics + 1)]
        harmonics += carriers
        if longest.period >= _MODULATION_RATIO * cycle.period:
            shifts = [sign * k * units[0] for k in modulations for sign in (-1, 1)]
            sidebands += [carrier + shift for carrier in carriers for shift in shifts]

    waves = _distinct(harmonics + sidebands, periods, step, span)
    if n_times < _SNAPSHOTS_PER_TERM * 2 * len(waves):
        waves = _distinct(harmonics, periods, step, span)
    further = tuple(tuple(wave.tolist()) for wave in waves if wave[1:].any())
    if not further:
        return longest
    return replace(longest, shorter_periods=tuple(periods[1:].tolist()), further_waves=further)


def _distinct(
    waves: list[np.ndarray], periods: np.ndarray, step: float, span: float
) -> list[np.ndarray]:
    """Without those that equal an earlier one, or that look like it when sampled at this step."""
    turns_per_step = np.array(waves) @ (step / periods)
    aliased = np.abs(turns_per_step - np.round(turns_per_step))
    is_same = np.abs(aliased[:, None] - aliased) * span / step < _SAME_WAVE_TURNS
    is_repeat = np.tril(is_same, -1).any(axis=1)
    return [wave for wave, repeats in zip(waves, is_repeat, strict=True) if not repeats]

"""The values of one input along time, and what of them acted during each step of a record.

A sample is the value that acted since the sample before it. What acted in a step from s to t is the
mean of the samples v_i, each weighted by the time w_i for which it acted within that step:

    b = sum_i w_i v_i / sum_i w_i .
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.data.anomalies import cycle_times, kind_of_time
from cnm_dask.data.calendars import DAY, calendar_of, calendar_parts
from cnm_dask.data.clock import Clock
from cnm_dask.data.input_labels import column_order
from cnm_dask.errors import InputError

# Times and steps agree within this share of a step, which forgives stamps with few digits.
STEP_TOLERANCE = 0.02
# An interval that is this many steps long is a gap. One missing sample doubles a step.
_GAP_RATIO = 1.75
# Samples must cover this share of a step. It is below 1 for stamps in single precision.
_LEAST_COVERED = 0.9
# The days that a calendar day, month and year can last.
_PERIOD_DAYS = {"day": (1, 1), "month": (28, 31), "year": (360, 366)}


@dataclass(frozen=True)
class Steps:
    """Spans of time on a clock, each of which wants one row of inputs."""

    starts: np.ndarray
    ends: np.ndarray
    clock: Clock
    # Whether it leads up to a trajectory's first snapshot, and so may begin before any sample.
    is_opening: np.ndarray

    @classmethod
    def up_to(cls, times: np.ndarray, trajectory: np.ndarray, step: float, clock: Clock) -> Self:
        """Those that end at the times of some snapshots."""
        is_opening = np.append(True, np.diff(trajectory) != 0)
        starts = np.where(is_opening, times - step, np.roll(times, 1))
        return cls(starts, times, clock, is_opening)

    @property
    def length(self) -> float:
        return float(np.median(self.ends - self.starts))


@dataclass(frozen=True)
class InputSeries:
    """One variable of a source, for one trajectory. Without stamps, only its rows count."""

    name: str
    label: str  # names its source in messages
    columns: list[str]
    values: np.ndarray  # (time, column), or (column,) if it is constant
    stamps: np.ndarray | None = None
    unit: str = ""  # of numeric stamps
    labels: list[str] | None = None  # of the columns, if its source has any

    @property
    def is_constant(self) -> bool:
        return self.values.ndim == 1

    def as_columns(self, columns: list[str]) -> Self:
        """With the values of these columns in their order, by its labels if it has any."""
        positions = column_order(self.labels, self.values.shape[-1], columns, self.label)
        labels = self.labels and [self.labels[position] for position in positions]
        return replace(self, columns=columns, values=self.values[..., positions], labels=labels)

    def times_on(self, clock: Clock) -> np.ndarray:
        """Its stamps as elapsed time. They must be of the clock's kind."""
        assert self.stamps is not None
        given = kind_of_time(self.stamps)
        wanted = kind_of_time(np.array([0.0 if clock.origin is None else clock.origin]))
        if given == wanted and clock.origin is None and self.unit and clock.unit:
            given = self.unit
            wanted = clock.unit
        if given != wanted:
            raise InputError(
                f"The times of the input {self.name!r} in {self.label} are {given}, and those of "
                f"the snapshots are {wanted}. Convert them, or give a row for each step and no "
                "times."
            )
        return cycle_times(self.stamps, clock)

    def step_on(self, clock: Clock) -> float:
        """The usual time between its samples, or NaN if it has only one."""
        intervals = np.diff(self.times_on(clock))
        return float(np.median(intervals)) if len(intervals) else np.nan

    def during(self, steps: Steps) -> np.ndarray:
        """What acted in each step, as (step, column). It is NaN where no sample tells."""
        if self.is_constant:
            return np.tile(self.values, (len(steps.ends), 1))
        if (by_calendar := self._by_calendar(steps)) is not None:
            return by_calendar
        times = self.times_on(steps.clock)
        step = self.step_on(steps.clock) if len(times) > 1 else steps.length
        ends = _snapped(steps.ends, times, STEP_TOLERANCE * step)
        within = ends[(ends >= times[0]) & (ends <= times[-1])]
        if step > (1 + STEP_TOLERANCE) * steps.length and not np.isin(within, times).all():
            raise self.other_step(steps.clock, steps.length)
        return acting_means(times, self.values, steps, step)

    def other_step(self, clock: Clock, wanted: float) -> InputError:
        unit = f" {clock.unit}".rstrip()
        return InputError(
            f"The input {self.name!r} in {self.label} has a step of {self.step_on(clock):.6g}"
            f"{unit}, and the snapshots one of {wanted:.6g}{unit}. Resample it to their step."
        )

    def describe(self) -> str:
        """Where it comes from and how far it reaches, for messages."""
        if self.stamps is None:
            return self.label
        return f"{self.label}, which runs from {self.stamps[0]} to {self.stamps[-1]}"

    def _by_calendar(self, steps: Steps) -> np.ndarray | None:
        """If both are daily, monthly or yearly: the sample of each step's day, month or year.

        Archives stamp the mean of such a period with its beginning, its middle or its end.
        """
        assert self.stamps is not None
        clock = steps.clock
        if not (calendar_of(self.stamps) and calendar_of(np.array([clock.origin]))):
            return None
        day = clock.span(np.timedelta64(1, "D"))
        lengths = np.array([steps.length, self.step_on(clock)]) / day
        for period, (shortest, longest) in _PERIOD_DAYS.items():
            if (np.abs(lengths - lengths.clip(shortest, longest)) < STEP_TOLERANCE).all():
                keys = _period_numbers(self.stamps, period)
                wanted = _period_numbers(clock.stamps(steps.ends), period)
                if np.diff(keys).all() and np.diff(wanted).all():
                    rows = keys.searchsorted(wanted).clip(max=len(keys) - 1)
                    return np.where((keys[rows] == wanted)[:, None], self.values[rows], np.nan)
        return None


def acting_means(times: np.ndarray, values: np.ndarray, steps: Steps, usual: float) -> np.ndarray:
    """The mean of `values(time, column)` over each step, or NaN where they do not cover it.

    `usual` is the time between samples, and so that for which the first one has acted.
    """
    tolerance = STEP_TOLERANCE * min(usual, steps.length)
    starts = _snapped(steps.starts, times, tolerance)
    ends = _snapped(steps.ends, times, tolerance)
    lengths = ends - starts
    is_gap = np.diff(times) > _GAP_RATIO * max(usual, lengths.max())
    acted_since = np.append(times[0] - usual, np.where(is_gap, times[1:] - usual, times[:-1]))

    # Each step is paired with every sample that acted in it.
    last = times.searchsorted(ends).clip(max=len(times) - 1)
    first = np.minimum(times.searchsorted(starts, "right"), last)
    counts = last - first + 1
    offsets = np.cumsum(counts) - counts
    step_of = np.repeat(np.arange(len(counts)), counts)
    sample = first[step_of] + np.arange(len(step_of)) - offsets[step_of]
    until = np.minimum(times[sample], ends[step_of])
    weights = (until - np.maximum(acted_since[sample], starts[step_of])).clip(min=0)

    # Averaging the differences from one sample keeps a constant input exactly constant.
    differences = values[sample] - values[last][step_of]
    totals = np.add.reduceat(weights[:, None] * differences, offsets)
    covered = np.add.reduceat(weights, offsets)
    means = values[last] + totals / np.where(covered > 0, covered, 1)[:, None]
    is_reached = (acted_since[last] <= ends) & (ends <= times[last])
    is_known = (covered >= _LEAST_COVERED * lengths) | (steps.is_opening & is_reached)
    return np.where(is_known[:, None], means, np.nan)


def _snapped(wanted: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    """Each of `wanted`, or the one of the sorted `times` that it misses only by rounding."""
    candidates = times[times.searchsorted(wanted - tolerance).clip(max=len(times) - 1)]
    return np.where(np.abs(candidates - wanted) <= tolerance, candidates, wanted)


def _period_numbers(dates: np.ndarray, period: str) -> np.ndarray:
    """Whole numbers that rise with the calendar day, month or year."""
    months, into_month = calendar_parts(dates)
    days = months * _PERIOD_DAYS["month"][1] + into_month // DAY
    return {"day": days, "month": months, "year": months // 12}[period]

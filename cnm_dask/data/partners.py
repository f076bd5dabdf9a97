"""Which snapshots of another source belong to each snapshot of a model's record.

Both get keys that say when they were taken: a time, or a calendar day, month or year. A slot is
one key in one member, and snapshots in the same slot are partners.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.data.anomalies import kind_of_time
from cnm_dask.data.calendars import DAY, calendar_of, calendar_parts
from cnm_dask.data.clock import Clock
from cnm_dask.data.timeline import MIDDLES, Timeline
from cnm_dask.errors import InputError

_RESOLUTIONS = ("time", "day", "month", "year")  # from fine to coarse
_MEAN_MONTH_DAYS = 30.44
_SHORTEST_MONTH_DAYS = 28
_LONGEST_MONTH_DAYS = 31
# Times agree within this share of a step, which forgives stamps that were written with few digits.
_NEAR = 0.01
# However coarsely stamps are rounded, a time must not agree with two neighbours.
_UNDER_HALF = 0.49
# A lag in days passes for whole months within this many, and a little more for each month, so
# that a user may count 30 or 31 days to the month.
_MONTH_SLACK = 0.2
_SLACK_PER_MONTH = 0.02


@dataclass(frozen=True)
class Partners:
    """Snapshots in one slot belong together. Those in slot -1 have no partner."""

    record_slots: np.ndarray
    source_slots: np.ndarray
    matched_by: str


def find_partners(record: Timeline, source: Timeline, lag: float, near: float = _NEAR) -> Partners:
    """Pair the record's times plus `lag` with the source's.

    If both have dates, the coarser one sets the slots. Times agree within the share `near` of the
    shorter step.
    """
    if calendar_of(record.stamps) and calendar_of(source.stamps):
        resolution = max(_resolution(record), _resolution(source), key=_RESOLUTIONS.index)
        record_keys = _date_keys(record, resolution, lag)
        source_keys = _date_keys(source, resolution, 0.0)
        step = min(_in_days(record.step, record), _in_days(source.step, source)) * DAY
        tolerance = near * step if resolution == "time" else 0.0
        half_step = _in_days(record.step, record) * DAY / 2 if resolution == "time" else 0.0
    else:
        resolution = "time"
        record_keys, source_keys = _numeric_keys(record, source)
        record_keys = record_keys + lag
        tolerance = _numeric_tolerance(record, source, source_keys, near)
        half_step = record.step / 2

    keys, source_slots = np.unique(source_keys, return_inverse=True)
    nearest = _nearest(keys, record_keys)
    is_near = np.abs(keys[nearest] - record_keys) <= tolerance
    if record.stamp_kind == MIDDLES and not is_near.any():
        # The source has values only on the bounds of the record's means. Each takes its first.
        nearest = _nearest(keys, record_keys - half_step)
        is_near = np.abs(keys[nearest] - record_keys + half_step) <= tolerance
    record_members, source_members = _member_numbers(record, source)
    record_slots = np.where(is_near, record_members * len(keys) + nearest, -1)
    source_slots = source_members * len(keys) + source_slots

    common = np.intersect1d(record_slots, source_slots)
    if not len(common):
        shifted = f", at a lag of {lag:g}" if lag else ""
        raise InputError(
            f"The source has no time in common with the model{shifted}. It runs from "
            f"{_span(source)}, and the model's record from {_span(record)}. Check the source, "
            "`lag=` and `dt=`."
        )
    return Partners(_index_in(common, record_slots), _index_in(common, source_slots), resolution)


def _nearest(sorted_keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index of the key that is nearest to each wanted one."""
    above = sorted_keys.searchsorted(wanted).clip(max=len(sorted_keys) - 1)
    below = (above - 1).clip(min=0)
    is_below = np.abs(sorted_keys[below] - wanted) < np.abs(sorted_keys[above] - wanted)
    return np.where(is_below, below, above)


def _index_in(common: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return np.where(np.isin(slots, common), common.searchsorted(slots), -1)


def _span(timeline: Timeline) -> str:
    return f"{timeline.stamps.min()} to {timeline.stamps.max()}"


def _in_days(duration: float, timeline: Timeline) -> float:
    return duration / timeline.clock.span(np.timedelta64(1, "D"))


def _resolution(timeline: Timeline) -> str:
    """Whether each snapshot stands for a calendar year, month or day, or for a mere time."""
    days = _in_days(timeline.step, timeline)
    if days >= _SHORTEST_MONTH_DAYS:
        months, _ = calendar_parts(timeline.stamps)
        month_steps = np.diff(months)[np.diff(timeline.trajectory) == 0]
        if len(month_steps) and (month_steps == month_steps[0]).all():
            return "year" if month_steps[0] == 12 else "month"
    return "day" if days > 1 - _NEAR else "time"


def _date_keys(timeline: Timeline, resolution: str, lag: float) -> np.ndarray:
    """Whole numbers that agree between calendars where the dates read the same."""
    stamps = timeline.stamps
    lag_months = 0
    if lag and _resolution(timeline) in ("month", "year"):
        lag_months = _whole_months(lag, timeline)
    elif lag:
        stamps = timeline.clock.stamps(timeline.clock.elapsed(stamps) + lag)
    months, into_month = calendar_parts(stamps)
    months = months + lag_months
    moments = months * _LONGEST_MONTH_DAYS * DAY + into_month
    keys = {"year": months // 12, "month": months, "day": moments // DAY, "time": moments}
    return keys[resolution]


def _whole_months(lag: float, timeline: Timeline) -> int:
    months = _in_days(lag, timeline) / _MEAN_MONTH_DAYS
    whole = round(months)
    if not whole or abs(months - whole) > _MONTH_SLACK + _SLACK_PER_MONTH * abs(whole):
        unit = timeline.clock.unit
        raise InputError(
            f"The record is monthly or coarser, and a lag of {lag:g} {unit} is no whole "
            f"number of months. Give `lag=` in {unit}, about 30 for each month."
        )
    return whole


def _numeric_keys(record: Timeline, source: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The times of both in the record's unit, where they are not both dates."""
    if not source.is_stamped and len(source.stamps) == len(record.stamps):
        return record.elapsed, record.elapsed
    record_kind = kind_of_time(record.stamps)
    source_kind = kind_of_time(source.stamps)
    if record_kind != source_kind or (record.is_stamped and not source.is_stamped):
        raise InputError(
            f"The source has no time in common with the model: its times are "
            f"{source_kind if source.is_stamped else 'not given'}, and the model's are "
            f"{record_kind}. Stamp it like the record, or give one value for each of the "
            f"{len(record.stamps)} snapshots."
        )
    if record.clock.origin is not None:
        clock = Clock(record.clock.unit, record.clock.origin)
        return clock.elapsed(record.stamps), clock.elapsed(source.stamps)
    if record.clock.unit and source.clock.unit and record.clock.unit != source.clock.unit:
        raise InputError(
            f"The source counts time in {source.clock.unit}, and the model in "
            f"{record.clock.unit}. Convert its stamps."
        )
    return record.stamps.astype(float), source.stamps.astype(float)


def _numeric_tolerance(
    record: Timeline, source: Timeline, source_keys: np.ndarray, near: float
) -> float:
    rounding = max(_rounding(record.stamps), _rounding(source.stamps))
    step = record.step
    if len(source_keys) > 1:
        step = min(step, float(np.median(np.abs(np.diff(source_keys)))))
    return min(near * step + rounding, max(near, _UNDER_HALF) * step)


def _rounding(stamps: np.ndarray) -> float:
    return float(np.spacing(np.abs(stamps).max())) if stamps.dtype.kind == "f" else 0.0


def _member_numbers(record: Timeline, source: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """A number for each snapshot of both, in which partners must agree.

    Members are matched by name, or else in order. A source that shows each time once serves all.
    """
    record_passes = _passes(record)
    source_passes = _passes(source)
    count = len(record_passes)
    if not source.is_stamped and len(source_passes) == count:
        return record_passes, record_passes
    if record.member is not None and source.member is not None:
        names = np.concatenate([record.member.astype(str), source.member.astype(str)])
        _, numbers = np.unique(names, return_inverse=True)
        return numbers[:count], numbers[count:]
    if len(np.unique(source.elapsed)) == len(source_passes):
        return np.zeros_like(record_passes), np.zeros_like(source_passes)
    if record_passes[-1] != source_passes[-1]:
        raise InputError(
            f"The source goes through its times {source_passes[-1] + 1} times, and the model's "
            f"record {record_passes[-1] + 1} time(s). Give one record for all, or one for each, "
            "in the same order."
        )
    return record_passes, source_passes


def _passes(timeline: Timeline) -> np.ndarray:
    """How often time has started over before each snapshot."""
    starts_over = np.diff(timeline.elapsed) <= 0
    return np.cumsum(np.append(False, starts_over))

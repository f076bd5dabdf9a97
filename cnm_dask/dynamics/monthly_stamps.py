"""Records whose step is a whole number of calendar months, and so is no fixed time.

A model takes equal steps. Its n-th step is stamped n times so many months after the start, at the
place in the month at which the record has its stamps.
"""

from datetime import timedelta
from typing import Any

import numpy as np

from cnm_dask.data.calendars import YEAR_DAYS, calendar_of, calendar_parts

# A little less than February. Shorter steps are no months, even if each enters a new one.
_SHORTEST_MONTH = np.timedelta64(27, "D")
# Stamps lie at the same share of their months if they differ by less: under an hour.
_SAME_SHARE = 1e-3
_DAY = np.timedelta64(1, "D")


def months_per_step(stamps: np.ndarray, trajectory: np.ndarray) -> int:
    """1 for a monthly record and 12 for a yearly one; 0 if the calendar does not set its steps."""
    within = np.diff(trajectory) == 0
    if stamps.dtype.kind not in "MO" or not within.any():
        return 0
    steps = np.diff(stamps)[within].astype("timedelta64[us]")
    if steps.min() < _SHORTEST_MONTH:
        return 0
    months = np.diff(calendar_parts(stamps)[0])[within]
    if (months != months[0]).any():
        return 0
    # Equal steps may still be months: December and January both have 31 days.
    if steps.min() == steps.max():
        year_days = YEAR_DAYS[calendar_of(stamps) or "standard"]
        is_fixed_time = steps[0] / _DAY * 12 == months[0] * year_days
        if is_fixed_time or _anchor(stamps) is None:
            return 0
    return int(months[0])


def months_after(first: Any, months: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The dates so many months after `first`, placed in their month as the stamps `like` are."""
    month_numbers = calendar_parts(np.array([first]))[0][0] + months
    starts = _month_starts(month_numbers, first)
    lengths = (_month_starts(month_numbers + 1, first) - starts).astype("timedelta64[us]")
    (first_offset,), (first_length,) = _place_in_month(np.array([first]))
    anchor = _anchor(like)
    if anchor == "end":
        offsets = lengths - (first_length - first_offset)
    elif anchor == "share":
        offsets = lengths * (first_offset / first_length)
    else:
        offsets = np.full(len(months), first_offset)
    # A day that a month lacks becomes its last.
    offsets = np.where(offsets >= lengths, lengths - _DAY + offsets % _DAY, offsets)
    return starts + (offsets.astype(timedelta) if starts.dtype == object else offsets)


def _anchor(stamps: np.ndarray) -> str | None:
    """What all stamps keep: their time from the month's "start" or "end", or their "share" of it.

    The very middle of each month is such a share. None if they keep none of these.
    """
    offsets, lengths = _place_in_month(stamps)
    if not np.ptp(offsets):
        return "start"
    if not np.ptp(lengths - offsets):
        return "end"
    return "share" if np.ptp(offsets / lengths) < _SAME_SHARE else None


def _month_starts(numbers: np.ndarray, like: Any) -> np.ndarray:
    """Of months that are counted from the year 0, as dates of the same kind as `like`."""
    if isinstance(like, np.datetime64):
        return (numbers - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]")
    midnight = like.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in numbers.tolist()])


def _place_in_month(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How long after its month's start each stamp lies, and how long that month is."""
    month_numbers = calendar_parts(stamps)[0]
    start = _month_starts(month_numbers, stamps[0])
    end = _month_starts(month_numbers + 1, stamps[0])
    return (stamps - start).astype("timedelta64[us]"), (end - start).astype("timedelta64[us]")

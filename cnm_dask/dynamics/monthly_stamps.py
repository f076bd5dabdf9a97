"""Records whose step is a whole number of calendar months, and so is no fixed time."""

from datetime import timedelta
from typing import Any

import numpy as np

from cnm_dask.data.calendars import calendar_parts


def months_per_step(stamps: np.ndarray, trajectory: np.ndarray) -> int:
    """1 for a monthly record and 12 for a yearly one; 0 if the calendar does not set its steps."""
    within = np.diff(trajectory) == 0
    if stamps.dtype.kind not in "MO" or not within.any():
        return 0
    steps = np.diff(stamps)[within].astype("timedelta64[us]")
    if steps.min() < np.timedelta64(27, "D") or steps.min() == steps.max():
        return 0
    months = np.diff(calendar_parts(stamps)[0])[within]
    return int(months[0]) if (months == months[0]).all() else 0


def months_after(first: Any, months: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The dates so many months after `first`, placed in their month as the stamps `like` are."""
    into, length = _place_in_month(like)
    wanted = calendar_parts(np.array([first]))[0][0] + months
    starts = _month_starts(wanted, first)
    lengths = (_month_starts(wanted + 1, first) - starts).astype("timedelta64[us]")
    (own_into,), (own_length,) = _place_in_month(np.array([first]))
    if np.ptp(into) and not np.ptp(length - into):
        offsets = lengths - (own_length - own_into)  # so long before the month's end
    elif np.ptp(into) and np.ptp(into / length) < 1e-3:
        offsets = lengths * (own_into / own_length)  # such as its very middle
    else:
        offsets = np.full(len(wanted), own_into)
    day = np.timedelta64(1, "D")
    offsets = np.where(offsets >= lengths, lengths - day + offsets % day, offsets)
    return starts + (offsets.astype(timedelta) if starts.dtype == object else offsets)


def _month_starts(numbers: np.ndarray, like: Any) -> np.ndarray:
    if isinstance(like, np.datetime64):
        return (numbers - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]")
    midnight = like.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in numbers.tolist()])


def _place_in_month(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How long after its month's start each stamp lies, and how long that month is."""
    start, end = (_month_starts(calendar_parts(stamps)[0] + n, stamps[0]) for n in (0, 1))
    return (stamps - start).astype("timedelta64[us]"), (end - start).astype("timedelta64[us]")

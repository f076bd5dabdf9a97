"""Dates of any calendar as whole numbers, so that NumPy's and cftime's can be compared."""

import numpy as np

from cnm_dask.data.clock import is_dated

DAY = 86_400_000_000  # microseconds
# The mean length of a year in each CF calendar. All Gregorian ones count as "standard".
YEAR_DAYS = {
    "standard": 365.2425,
    "julian": 365.25,
    "noleap": 365.0,
    "all_leap": 366.0,
    "360_day": 360.0,
}


def calendar_of(stamps: np.ndarray) -> str | None:
    """A key of `YEAR_DAYS`, or None if the stamps are numbers or durations."""
    if stamps.dtype.kind == "m" or not is_dated(stamps):
        return None
    name = getattr(stamps.flat[0], "calendar", "standard")
    return name if name in YEAR_DAYS else "standard"


def microseconds(dates: np.ndarray) -> np.ndarray:
    """Since 1970 began in the dates' own calendar."""
    if dates.dtype != object:
        return dates.astype("datetime64[us]").astype(np.int64)
    import cftime

    return np.asarray(cftime.date2num(dates, "microseconds since 1970-01-01"), np.int64)


def calendar_parts(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The months since January of the year 0, and the microseconds since that month began."""
    if dates.dtype == object:
        months = np.array([12 * date.year + date.month - 1 for date in dates])
        days = np.array([date.day - 1 for date in dates])
        return months, days * DAY + microseconds(dates) % DAY
    starts = dates.astype("datetime64[M]")
    return starts.astype(np.int64) + 12 * 1970, microseconds(dates) - microseconds(starts)

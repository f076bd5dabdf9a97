"""Time stamps that are spread over several series, such as year, month, day and hour."""

import numpy as np
import xarray as xr

from cnm_dask.data import dates
from cnm_dask.data.roles import names
from cnm_dask.data.roles.stamps import Series, Stamps, runs_one_way

_SECONDS_PER = {"day": 86_400.0, "hour": 3600, "minute": 60, "second": 1}


class _PartFinder:
    """Hands out each series at most once, so that mm is first the month and then the minute."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.used: list[str] = []

    def take(self, part: str) -> np.ndarray | None:
        """The values of the first unused series that is named like this part of a date."""
        for name, variable in self.series.items():
            is_available = name not in self.used and variable.dtype.kind in "fiu"
            if is_available and names.is_date_part(name, part):
                return self.take_named(name)
        return None

    def take_named(self, name: str) -> np.ndarray:
        self.used.append(name)
        return self.series[name].values.astype(np.float64)


def stamps_from_parts(series: Series) -> Stamps | None:
    """The stamps that a series of years gives, with as many finer parts as there are."""
    parts = _PartFinder(series)
    year = parts.take("year")
    if year is None:
        return None
    year_name = parts.used[0]
    # Only under a name such as yy is year 1 the short form of 2001, and not that of a model run.
    if len(year_name) == 2 and (year < 100).all():
        year = dates.full_years(year)

    month = parts.take("month")
    day = parts.take("day of year" if month is None else "day")
    if month is not None:
        days = dates.from_parts(year, month, 1 if day is None else day)
    elif day is not None:
        days = dates.from_parts(year, 1, 1) + dates.as_durations(_SECONDS_PER["day"] * (day - 1))
    else:
        return Stamps(series[year_name], parts.used) if runs_one_way(year) else None
    if np.isnat(days).all():
        return None

    stamps = Stamps(xr.Variable(series[year_name].dims, days), parts.used)
    if day is None:
        return stamps
    return with_time_of_day(stamps, series) or stamps


def with_time_of_day(stamps: Stamps, series: Series) -> Stamps | None:
    """Add the time of day from the other series. None if there is none, or if these are no days."""
    days = stamps.variable.values
    others = {name: variable for name, variable in series.items() if name not in stamps.made_of}
    durations = [name for name, variable in others.items() if variable.dtype.kind == "m"]
    if durations and _is_count_of_days(stamps):
        days = dates.as_durations(_SECONDS_PER["day"] * days)
    elif days.dtype.kind != "M" or (days > days.astype("datetime64[D]")).any():
        return None

    if durations:
        times = days + others[durations[0]].values
        return Stamps(stamps.variable.copy(data=times), [*stamps.made_of, durations[0]])
    if len(days) > 1 and runs_one_way(days):
        return None  # each row has a day to itself
    parts = _PartFinder(others)
    seconds = _seconds_of_day(parts)
    if seconds is None:
        return None
    times = days + dates.as_durations(seconds)
    return Stamps(stamps.variable.copy(data=times), [*stamps.made_of, *parts.used])


def _is_count_of_days(stamps: Stamps) -> bool:
    """A spreadsheet may write a date as a whole number of days."""
    values = stamps.variable.values
    is_named_date = stamps.made_of[0].lower() == "date"
    return is_named_date and values.dtype.kind in "fiu" and not (values % 1).any()


def _seconds_of_day(parts: _PartFinder) -> np.ndarray | None:
    seconds = parts.take("second of day")
    if seconds is not None:
        return seconds
    hours = _hours(parts)
    if hours is None:
        return None
    if hours.max() > 24:
        return _seconds_from_hhmm(hours)
    seconds = _SECONDS_PER["hour"] * hours
    for part in ("minute", "second"):
        values = parts.take(part)
        if values is None:
            break
        seconds = seconds + _SECONDS_PER[part] * values
    return seconds


def _hours(parts: _PartFinder) -> np.ndarray | None:
    """Beside a date, a series called time holds hours, unless its unit says otherwise."""
    hours = parts.take("hour")
    if hours is not None:
        return hours
    for name, variable in parts.series.items():
        if name.lower() == "time" and variable.dtype.kind in "fiu":
            is_in_hours = variable.attrs.get("units", "h") in ("h", "hhmm", "UTC")
            return parts.take_named(name) if is_in_hours else None
    return None


def _seconds_from_hhmm(digits: np.ndarray) -> np.ndarray | None:
    """Read 1330 as half past one. None if that does not give times of day."""
    hours, minutes = np.divmod(digits, 100)
    if hours.max() <= 24 and minutes.max() < 60 and not (minutes % 1).any():
        return _SECONDS_PER["hour"] * hours + _SECONDS_PER["minute"] * minutes
    return None

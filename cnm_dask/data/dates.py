"""Dates in the forms in which files write them: as text, as digits, in parts, or in months."""

import calendar
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

_MONTH_NUMBERS = {
    name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name
}
_MONTH_NAME = rf"(?:{'|'.join(_MONTH_NUMBERS)})[a-z]*"
DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"  # 13.02.2024
    rf"|\d{{1,4}}[-/. ]+{_MONTH_NAME}[-/., ]+\d{{1,4}}"  # 13-Feb-2024
    rf"|{_MONTH_NAME}[. ]+\d{{1,2}}[, ]+\d{{4}})"  # February 13, 2024
    r"(?!\d).*"  # what follows any of these, such as a time of day
    r"|[12]\d{3}[-/][01]\d",  # 2024-02
    re.I,
)
# Its groups are the hour, the minute, the second, and the "a" or "p" of am and pm.
TIME_OF_DAY = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-6]\d(?:\.\d*)?))? ?(?:([ap])m|z|utc)?", re.I)
# Its groups are day, month and year in any order, and then the time of day.
_THREE_PARTS = r"^([a-z]+|\d+)[-/. ]+([a-z]+|\d+)[-/., ]+(\d+)[t_, ]*(.*)$"
# The places of year, month and day in day-month-year, month-day-year and year-month-day.
_ORDERS = ((2, 1, 0), (2, 0, 1), (0, 1, 2))
_CF_CALENDARS = {"gregorian_proleptic": "proleptic_gregorian", "360": "360_day", "365": "365_day"}
_CIVIL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# Up to this year the standard calendar is the Julian one, which NumPy does not know.
_GREGORIAN_REFORM = 1582
# A wider range would take more counters for dates, and a narrower one miss long climate runs.
_LIKELY_YEARS = range(1700, 2301)
# The lengths of YYYYMM, YYYYMMDD, and so on up to YYYYMMDDhhmmss.
_DIGIT_COUNTS = (6, 8, 10, 12, 14)
# In months. It allows for the rounding of stamps that are written as fractions of a year.
_MONTH_TOLERANCE = 1e-3
SECONDS_PER_DAY = 86_400


def calendar_named(attrs: Any) -> str:
    """The calendar in these attributes under its CF name, which ROMS and some archives lack."""
    name = str(attrs.get("calendar", "standard")).strip().lower()
    return _CF_CALENDARS.get(name, name)


def readings_of(cells: pd.Series) -> list[np.ndarray]:
    """The ways to read these dates that fit best. A cell that does not fit is NaT."""
    iso = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
    if iso.count() == cells.count():
        return [iso.to_numpy()]

    parts = cells.str.lower().str.extract(_THREE_PARTS)
    seconds = seconds_of_day(parts[3].replace("", "0:00"))
    # A part with letters can only be the month, and one of over two digits only the year.
    month_places = {place for place in (0, 1) if parts[place].str.isalpha().any()}
    for place in month_places:
        parts[place] = parts[place].str[:3].map(_MONTH_NUMBERS)
    year_places = {place for place in (0, 2) if (parts[place].str.len() > 2).any()}
    numbers = [_as_floats(parts[place]) for place in range(3)]

    readings = [iso.to_numpy()]
    for year, month, day in _ORDERS:
        if not (year_places <= {year} and month_places <= {month}):
            continue
        if year == 0 and month_places and not year_places:
            continue  # 13-Feb-24 begins with its day
        years = numbers[year] if year_places else full_years(numbers[year])
        readings.append(from_parts(years, numbers[month], numbers[day], seconds))
    return _best(readings)


def _best(readings: list[np.ndarray]) -> list[np.ndarray]:
    """The distinct readings that fit the most cells, and of those the sorted ones if any are."""
    fewest_misfits = min(np.isnat(dates).sum() for dates in readings)
    distinct: list[np.ndarray] = []
    for dates in readings:
        is_new = not any(np.array_equal(dates, other, equal_nan=True) for other in distinct)
        if np.isnat(dates).sum() == fewest_misfits and is_new:
            distinct.append(dates)
    return [dates for dates in distinct if _is_monotonic(dates)] or distinct


def _is_monotonic(dates: np.ndarray) -> bool:
    steps = np.diff(dates[~np.isnat(dates)]).astype(float)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _as_floats(cells: pd.Series) -> np.ndarray:
    return pd.to_numeric(cells).to_numpy(float, na_value=np.nan)


def seconds_of_day(cells: pd.Series) -> np.ndarray:
    """The seconds since midnight, and NaN for a cell that is no time of day."""
    parts = cells.astype("string").str.extract(f"^{TIME_OF_DAY.pattern}$", flags=re.I)
    hour = _as_floats(parts[0])
    minute = _as_floats(parts[1])
    second = _as_floats(parts[2])
    half_of_day = parts[3].str.lower().fillna("").to_numpy(str)
    hour = np.where(half_of_day == "", hour, hour % 12 + 12 * (half_of_day == "p"))
    return 3600 * hour + 60 * minute + np.nan_to_num(second)


def full_years(years: np.ndarray) -> np.ndarray:
    """Years of two digits as POSIX reads them, from 1969 to 2068."""
    return years + np.where(years < 69, 2000, 1900)


def from_parts(year: Any, month: Any, day: Any, seconds: Any = 0.0) -> np.ndarray:
    """NumPy dates from numbers that broadcast together, and NaT where they make no date."""
    parts = np.array(np.broadcast_arrays(year, month, day, seconds), float)
    year, month, day, seconds = parts
    is_date = np.isfinite(parts).all(axis=0)
    is_date &= (parts[:3] % 1 == 0).all(axis=0)
    is_date &= (month >= 1) & (month <= 12)
    is_date &= np.abs(year) < 10_000

    year, month, day, seconds = np.where(is_date, parts, 1)
    months_since_epoch = 12 * (year - 1970) + month - 1
    months = months_since_epoch.astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype(np.int64)
    is_date &= days.astype("datetime64[M]") == months  # 30 February would fall into March
    return np.where(is_date, days + as_durations(seconds), np.datetime64("NaT", "us"))


def as_durations(seconds: np.ndarray) -> np.ndarray:
    return np.round(1e6 * seconds).astype("timedelta64[us]")


def from_digits(stamps: xr.Variable, guess: bool = True) -> np.ndarray | None:
    """Dates from numbers of the form YYYYMM, YYYYMMDD and so on, or None if they are not that.

    Unless the metadata states the form, `guess` must allow it, and the years must be likely ones.
    """
    values = stamps.values.astype(np.float64)
    units = str(stamps.attrs.get("units", ""))
    metadata = f"{units} {stamps.attrs.get('long_name', '')}".lower()
    stated_form = re.search(r"yyyymm(?:dd(?:hh(?:mm(?:ss)?)?)?)?|%y%m(?:%d)?", metadata)
    may_guess = guess and units in ("", "1")
    if not values.size or not (values > 0).all() or not (stated_form or may_guess):
        return None

    whole, fraction_of_day = np.divmod(values, 1)
    template = stated_form[0].replace("%y", "yyyy") if stated_form else f"{whole.max():.0f}"
    digits = len(template)
    may_have_fraction = stated_form and digits == len("yyyymmdd")
    if digits not in _DIGIT_COUNTS or (fraction_of_day.any() and not may_have_fraction):
        return None

    def last_pair_of(form: str, default: int = 0) -> np.ndarray:
        if len(form) > digits:
            return np.full_like(whole, default)
        return whole // 10 ** (digits - len(form)) % 100

    year = whole // 10 ** (digits - len("yyyy"))
    month = last_pair_of("yyyymm")
    day = last_pair_of("yyyymmdd", default=1)
    hour = last_pair_of("yyyymmddhh")
    minute = last_pair_of("yyyymmddhhmm")
    second = last_pair_of("yyyymmddhhmmss")
    is_likely = _LIKELY_YEARS[0] <= year.min() and year.max() <= _LIKELY_YEARS[-1]
    if not (stated_form or is_likely) or hour.max() > 24 or max(minute.max(), second.max()) > 59:
        return None
    seconds = 3600 * hour + 60 * minute + second + np.round(SECONDS_PER_DAY * fraction_of_day)
    return _in_calendar(year, month, day, seconds, calendar_named(stamps.attrs))


def from_months(stamps: xr.Variable) -> np.ndarray | None:
    """Dates from months or years since a date, or None unless the steps are whole months."""
    units = str(stamps.attrs.get("units", "")).strip()
    match = re.match(r"(month|year)s? since (\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?", units, re.I)
    if not match or not stamps.size:
        return None
    unit, first_year, first_month, first_day = match.groups(default="1")
    months = stamps.values.astype(np.float64) * (12 if unit.lower() == "year" else 1)
    steps = np.diff(months)
    if not (np.abs(steps - np.round(steps)) < _MONTH_TOLERANCE).all():
        return None

    whole_months = np.floor(months + _MONTH_TOLERANCE)
    year, month_index = np.divmod(12 * int(first_year) + int(first_month) - 1 + whole_months, 12)
    # Half a month is the 16th in every month, so that the steps stay calendar months.
    days_into_month = round(30 * (months[0] - whole_months[0]))
    day = np.full_like(year, min(28, int(first_day) + days_into_month))  # every month has a 28th
    seconds = np.zeros_like(year)
    return _in_calendar(year, month_index + 1, day, seconds, calendar_named(stamps.attrs))


def _in_calendar(year: Any, month: Any, day: Any, seconds: Any, name: str) -> np.ndarray | None:
    """The dates in the calendar of this name, or None if it lacks any of them."""
    if name in _CIVIL_CALENDARS:
        dates = from_parts(year, month, day, seconds)
        return None if np.isnat(dates).any() else dates
    try:
        rows = np.column_stack([year, month, day]).astype(int).tolist()
        days = np.array([cftime.datetime(row[0], row[1], row[2], calendar=name) for row in rows])
        # The way through numbers gives the calendar's own class of dates, which xarray needs.
        units = "days since 2000-01-01"
        days = cftime.num2date(cftime.date2num(days, units, name), units, name)
    except (ValueError, OverflowError):
        return None
    return days + as_durations(seconds).astype(object)


def as_numpy_dates(stamps: np.ndarray) -> np.ndarray | None:
    """The stamps as NumPy dates, or None if their calendar differs from NumPy's.

    xarray gives cftime dates beyond the year 2262 and NumPy's before, even within one record.
    """
    if stamps.dtype.kind == "M":
        return stamps.astype("datetime64[us]")
    is_gregorian = all(
        getattr(date, "calendar", "") in _CIVIL_CALENDARS and date.year > _GREGORIAN_REFORM
        for date in stamps
    )
    if not is_gregorian:
        return None
    return np.array([date.isoformat() for date in stamps], "datetime64[us]")

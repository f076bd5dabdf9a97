"""Dates in the forms in which files write them: as text, as digits, in parts, or in months."""

import calendar as civil
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

_MONTHS = {name.lower(): str(number) for number, name in enumerate(civil.month_abbr) if name}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,4}}[-/. ]+{_MONTH}[-/., ]+\d{{1,4}}"
    rf"|{_MONTH}[. ]+\d{{1,2}}[, ]+\d{{4}})(?!\d).*|[12]\d{{3}}[-/][01]\d",
    re.I,
)
TIME_OF_DAY = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-6]\d(?:\.\d*)?))? ?(?:([ap])m|z|utc)?", re.I)
_THREE_PARTS = r"^([a-z]+|\d+)[-/. ]+([a-z]+|\d+)[-/., ]+(\d+)[t_, ]*(.*)$"
_CALENDARS = {"gregorian_proleptic": "proleptic_gregorian", "360": "360_day", "365": "365_day"}
_CIVIL = ("standard", "gregorian", "proleptic_gregorian")
_LIKELY_YEARS = (1700, 2300)


def calendar_named(attrs: Any) -> str:
    """Under its CF name, which ROMS and some archives do not use."""
    name = str(attrs.get("calendar", "standard")).strip().lower()
    return _CALENDARS.get(name, name)


def readings_of(cells: pd.Series) -> list[np.ndarray]:
    """The ways to read these dates that fit best. A cell that does not fit is NaT."""
    iso = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
    if iso.count() == cells.count():
        return [iso.to_numpy()]
    found = cells.str.lower().str.extract(_THREE_PARTS)
    seconds = seconds_of_day(found[3].replace("", "0:00"))
    named = [place for place in (0, 1) if found[place].str.isalpha().any()]
    for place in named:
        found[place] = found[place].str[:3].map(_MONTHS)
    parts = [pd.to_numeric(found[i]).to_numpy(float, na_value=np.nan) for i in range(3)]
    long = [place for place in (0, 2) if (found[place].str.len() > 2).any()]
    readings = [iso.to_numpy()]
    for year, month, day in ((2, 1, 0), (2, 0, 1), (0, 1, 2)):
        if set(long) <= {year} and set(named) <= {month} and (long or year or not named):
            years = parts[year] if long else full_years(parts[year])
            readings.append(from_parts(years, parts[month], parts[day], seconds))
    return _best(readings)


def _best(readings: list[np.ndarray]) -> list[np.ndarray]:
    fewest = min(np.isnat(dates).sum() for dates in readings)
    distinct: list[np.ndarray] = []
    for dates in readings:
        is_new = not any(np.array_equal(dates, other, equal_nan=True) for other in distinct)
        if np.isnat(dates).sum() == fewest and is_new:
            distinct.append(dates)
    steps = [np.diff(dates[~np.isnat(dates)]).astype(float) for dates in distinct]
    in_order = [(own >= 0).all() or (own <= 0).all() for own in steps]
    return [dates for dates, fits in zip(distinct, in_order, strict=True) if fits] or distinct


def seconds_of_day(cells: pd.Series) -> np.ndarray:
    """NaN for a cell that is no time of day."""
    found = cells.astype("string").str.extract(f"^{TIME_OF_DAY.pattern}$", flags=re.I)
    hour, minute, second = (
        pd.to_numeric(found[i]).to_numpy(float, na_value=np.nan) for i in range(3)
    )
    half = found[3].str.lower().fillna("").to_numpy(str)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    return 3600 * hour + 60 * minute + np.nan_to_num(second)


def full_years(years: np.ndarray) -> np.ndarray:
    """Of two digits, as POSIX reads them."""
    return years + np.where(years < 69, 2000, 1900)


def from_parts(year: Any, month: Any, day: Any, seconds: Any = 0.0) -> np.ndarray:
    """NaT where the parts make no date."""
    parts = np.array(np.broadcast_arrays(year, month, day, seconds), float)
    fits = np.isfinite(parts).all(axis=0) & (parts[:3] % 1 == 0).all(axis=0)
    fits &= (parts[1] >= 1) & (parts[1] <= 12) & (np.abs(parts[0]) < 10_000)
    year, month, day, seconds = np.where(fits, parts, 1)
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype(np.int64)
    fits &= days.astype("datetime64[M]") == months
    return np.where(fits, days + as_durations(seconds), np.datetime64("NaT", "us"))


def as_durations(seconds: np.ndarray) -> np.ndarray:
    return np.round(1e6 * seconds).astype("timedelta64[us]")


def from_digits(stamps: xr.Variable, guess: bool = True) -> np.ndarray | None:
    """YYYYMM, YYYYMMDD and so on. Unless the metadata says so, the years must be likely ones."""
    units, values = str(stamps.attrs.get("units", "")), stamps.values.astype(np.float64)
    said = f"{units} {stamps.attrs.get('long_name', '')}".lower()
    form = re.search(r"yyyymm(?:dd(?:hh(?:mm(?:ss)?)?)?)?|%y%m(?:%d)?", said)
    if not values.size or not (values > 0).all() or not (form or (guess and units in ("", "1"))):
        return None
    whole, fraction = np.divmod(values, 1)
    digits = len(form[0].replace("%y", "yyyy")) if form else len(f"{whole.max():.0f}")
    if digits not in range(6, 15, 2) or (fraction.any() and not (form and digits == 8)):
        return None
    year = whole // 10 ** (digits - 4)
    month, day, hour, minute, second = (
        whole // 10 ** (digits - end) % 100 if end <= digits else 0 * whole + (end == 8)
        for end in range(6, 15, 2)
    )
    is_likely = _LIKELY_YEARS[0] <= year.min() and year.max() <= _LIKELY_YEARS[1]
    if not (form or is_likely) or hour.max() > 24 or max(minute.max(), second.max()) > 59:
        return None
    seconds = 3600 * hour + 60 * minute + second + np.round(86_400 * fraction)
    return _in_calendar(year, month, day, seconds, calendar_named(stamps.attrs))


def from_months(stamps: xr.Variable) -> np.ndarray | None:
    """Months or years since a date, if the steps are whole months."""
    units = str(stamps.attrs.get("units", "")).strip()
    found = re.match(r"(month|year)s? since (\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?", units, re.I)
    if not found or not stamps.size:
        return None
    months = stamps.values.astype(np.float64) * (12 if found[1].lower() == "year" else 1)
    if not (np.abs(np.diff(months) - np.round(np.diff(months))) < 1e-3).all():
        return None
    whole = np.floor(months + 1e-3)
    year, month = np.divmod(12 * int(found[2]) + int(found[3] or 1) - 1 + whole, 12)
    # Half a month is the 16th in every month, so that the steps stay calendar months.
    day = min(28, int(found[4] or 1) + round(30 * (months[0] - whole[0])))
    return _in_calendar(year, month + 1, day + 0 * year, 0 * year, calendar_named(stamps.attrs))


def _in_calendar(year: Any, month: Any, day: Any, seconds: Any, name: str) -> np.ndarray | None:
    if name in _CIVIL:
        dates = from_parts(year, month, day, seconds)
        return None if np.isnat(dates).any() else dates
    try:
        parts = np.column_stack([year, month, day]).astype(int).tolist()
        days = np.array([cftime.datetime(y, m, d, calendar=name) for y, m, d in parts])
        units = "days since 2000-01-01"
        # This gives the calendar's own class of dates, which xarray needs.
        days = cftime.num2date(cftime.date2num(days, units, name), units, name)
    except (ValueError, OverflowError):
        return None
    return days + as_durations(seconds).astype(object)


def as_numpy_dates(stamps: np.ndarray) -> np.ndarray | None:
    """xarray gives cftime dates beyond the year 2262, and NumPy's before. None if they differ."""
    if stamps.dtype.kind == "M":
        return stamps.astype("datetime64[us]")
    if not all(getattr(date, "calendar", "") in _CIVIL and date.year > 1582 for date in stamps):
        return None
    return np.array([date.isoformat() for date in stamps], "datetime64[us]")

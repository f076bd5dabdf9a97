"""Which of the series along time give the time stamps, and what those are."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data import dates
from cnm_dask.data.clock import is_dated, naive_values
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import STAMPS, TEMPERATURE, state_role, stated_role

Series = Mapping[str, xr.Variable]

_DAY = np.timedelta64(1, "D")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


class Stamps(NamedTuple):
    variable: xr.Variable
    made_of: list[str]


def stamp_variable(dataset: xr.Dataset, time_dim: str) -> str | None:
    """The variable that holds the time stamps: dates if there are any, else numbers."""
    along = [str(name) for name, v in dataset.variables.items() if v.dims == (time_dim,)]
    along.sort(key=lambda name: (name != time_dim, name.lower() != "time"))
    dated = (n for n in along if holds_dates(dataset[n]))
    named = (n for n in along if n == time_dim or n.lower() == "time" or n == "t")
    named = (n for n in named if stated_role(dataset.variables[n]) != TEMPERATURE)
    numeric = (name for name in named if dataset[name].dtype.kind in "fiu")
    first = next(dated, None)
    if first is not None and (first in dataset.coords or time_dim not in along):
        return first
    return next(numeric, None)


def holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    if variable.dtype.kind != "O":
        return variable.dtype.kind in "mM"
    return variable.ndim < 2 and is_dated(naive_values(variable))


def is_marked_as_time(variable: xr.Variable | xr.DataArray) -> bool:
    attrs = variable.attrs
    return attrs.get("axis") == "T" or attrs.get("standard_name") == "time"


def scalar_clock(dataset: xr.Dataset) -> str | None:
    """The time of a file that holds one snapshot. A forecast's start yields to its valid time."""
    scalars = {str(name): v for name, v in dataset.variables.items() if not v.ndim}
    clues = (
        lambda name: is_marked_as_time(scalars[name]),
        lambda name: names.is_clock(name, literal=True) and name.lower() != "date",
        names.is_clock,
        lambda name: holds_dates(scalars[name]) and scalars[name].dtype.kind != "m",
    )
    usable = [name for name, v in scalars.items() if v.dtype.kind in "fiu" or holds_dates(v)]
    return next((name for clue in clues for name in usable if clue(name)), None)


def with_written_dates(dataset: xr.Dataset, time_dim: str, guess: bool = True) -> xr.Dataset:
    """With the stamps as the coordinate of time, where xarray has not found or decoded them."""
    name = stamp_variable(dataset, time_dim)
    if name == "t" and name in dataset.data_vars and not _is_no_temperature(dataset[name].values):
        dataset, name = dataset.copy(), None
        state_role(dataset.variables["t"], TEMPERATURE)
    along = {str(n): v for n, v in dataset.variables.items() if v.dims == (time_dim,)}
    found: Stamps | None
    if name is None:
        # Each further value would cost a pass over a file for each step.
        along = {n: v for n, v in along.items() if not v.encoding.get("costly")}
        found = find_stamps(along | _dates_in_text(along), guess=guess)
    elif along[name].dtype.kind in "fiu":
        # Whoever has opened a file without decoding its times wants the numbers.
        is_kept = dataset.encoding.get("opened_by_user") and " since " in _units(along[name])
        decoded = along[name] if is_kept else _decoded(along[name], guess)
        found = Stamps(decoded, [name]) if holds_dates(decoded) else None
    else:
        # Single precision resolves a modern date only to minutes, so models also spell it out.
        is_coarse = along[name].encoding.get("dtype") == np.float32
        found = find_stamps(_dates_in_text(along)) if is_coarse else None
    if found is None:
        return dataset
    stamps = xr.Variable(time_dim, found.variable.values, found.variable.attrs)
    dataset = dataset.assign_coords({time_dim: stamps})
    for used in set(found.made_of) & set(dataset.data_vars):
        state_role(dataset.variables[used], STAMPS)
    return dataset


def find_stamps(
    series: Series, wanted: str | None = None, literal: bool = False, guess: bool = True
) -> Stamps | None:
    """`wanted` names the series that is, or begins, the time."""
    clocks = [wanted] if wanted else _candidates(series, literal)
    if literal:
        return Stamps(series[clocks[0]], clocks[:1]) if clocks else None
    parts = _from_parts(series)
    if parts and wanted in parts.made_of:
        return parts
    found = [Stamps(_decoded(series[name], guess), [name]) for name in clocks]
    days = [Stamps(_decoded(series[n], guess), [n]) for n in _candidates(series, literal)]
    for day in days:
        whole = _with_time_of_day(day, series)
        if whole and (wanted is None or wanted in whole.made_of):
            return whole
    found = [_unwrapped(stamps) for stamps in found] + ([parts] if parts and not wanted else [])
    return next((s for s in found if _runs_one_way(s.variable.values)), found[0] if found else None)


def _candidates(series: Series, literal: bool) -> list[str]:
    stated = {name: role for name, v in series.items() if (role := stated_role(v))}
    found = [name for name, role in stated.items() if role == STAMPS]
    for place, (name, variable) in enumerate(series.items()):
        if name in stated or not (holds_dates(variable) or variable.dtype.kind in "fiu"):
            continue
        if name == "T":
            is_clock = not place and len(variable) > 1 and all(np.diff(variable.values) > 0)
        elif name == "t" and variable.dtype.kind in "fiu":
            is_clock = literal or _is_no_temperature(variable.values)
        else:
            is_clock = names.is_clock(name, literal)
        is_marked = variable.dtype.kind == "M" or is_marked_as_time(variable)
        if is_clock or is_marked or (not literal and holds_dates(variable)):
            found.append(name)
    # In a few rows a temperature may rise as well.
    return found if literal else sorted(found, key=lambda name: name == "t")


def _is_no_temperature(values: np.ndarray) -> bool:
    if len(values) < 3:
        return True
    steps, spacing = np.diff(values), np.diff(np.unique(values))
    is_even = len(spacing) == len(steps) and np.allclose(spacing, spacing[:1], 1e-2, 0)
    return is_even or bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.8)


def _runs_one_way(values: np.ndarray) -> bool:
    later, earlier = values[1:] > values[:-1], values[1:] < values[:-1]
    return len(values) < 2 or max(later.mean(), earlier.mean()) > 0.97


def _units(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units", ""))


def _decoded(variable: xr.Variable, guess: bool) -> xr.Variable:
    if variable.dtype.kind in "fiu":
        found = dates.from_months(variable)
        found = dates.from_digits(variable, guess) if found is None else found
        if found is not None:
            return xr.Variable(variable.dims, found)
    return variable


def _dates_in_text(series: Series) -> dict[str, xr.Variable]:
    found = {}
    for name, variable in series.items():
        if variable.dtype.kind in "SUO" and names.is_clock(name) and not holds_dates(variable):
            cells = pd.Series(variable.values.astype(str), dtype="string").str.strip()
            first, *others = dates.readings_of(cells)
            if not others and not np.isnat(first).any():
                found[name] = xr.Variable(variable.dims, first)
    return found


def _part(series: Series, part: str, used: list[str]) -> np.ndarray | None:
    """Appends its name to `used`."""
    for name, variable in series.items():
        if name not in used and variable.dtype.kind in "fiu" and names.is_date_part(name, part):
            used.append(name)
            return variable.values.astype(np.float64)
    return None


def _from_parts(series: Series) -> Stamps | None:
    used: list[str] = []
    if (year := _part(series, "year", used)) is None:
        return None
    dims = series[used[0]].dims
    # Year 1 of a model run is no short form of 2001.
    year = dates.full_years(year) if len(used[0]) == 2 and (year < 100).all() else year
    if (month := _part(series, "month", used)) is not None:
        day = _part(series, "day", used)
        days = dates.from_parts(year, month, 1 if day is None else day)
    elif (day := _part(series, "day of year", used)) is not None:
        days = dates.from_parts(year, 1, 1) + dates.as_durations(86_400 * (day - 1))
    else:
        return Stamps(series[used[0]], used) if _runs_one_way(year) else None
    if np.isnat(days).all():
        return None
    found = Stamps(xr.Variable(dims, days), used)
    return found if day is None else _with_time_of_day(found, series) or found


def _with_time_of_day(day: Stamps, series: Series) -> Stamps | None:
    days, used = day.variable.values, list(day.made_of)
    others = {name: variable for name, variable in series.items() if name not in used}
    spans = [name for name, variable in others.items() if variable.dtype.kind == "m"]
    if spans and used[0].lower() == "date" and days.dtype.kind in "fiu" and not (days % 1).any():
        days = dates.as_durations(86_400.0 * days)  # a spreadsheet's count of days
    elif days.dtype.kind != "M" or (days > days.astype("datetime64[D]")).any():
        return None
    if spans:
        return Stamps(day.variable.copy(data=days + others[spans[0]].values), [*used, spans[0]])
    if len(days) > 1 and _runs_one_way(days):
        return None
    if (seconds := _seconds_of_day(others, used)) is None:
        return None
    return Stamps(day.variable.copy(data=days + dates.as_durations(seconds)), used)


def _seconds_of_day(series: Series, used: list[str]) -> np.ndarray | None:
    if (seconds := _part(series, "second of day", used)) is not None:
        return seconds
    if (hours := _part(series, "hour", used)) is None:
        clocks = [n for n, v in series.items() if n.lower() == "time" and v.dtype.kind in "fiu"]
        if not clocks or series[clocks[0]].attrs.get("units", "h") not in ("h", "hhmm", "UTC"):
            return None
        used.append(clocks[0])
        hours = series[clocks[0]].values.astype(np.float64)
    if hours.max() > 24:
        hours, minutes = np.divmod(hours, 100)  # 1330 is half past one
        fits = hours.max() <= 24 and minutes.max() < 60 and not (minutes % 1).any()
        return 3600 * hours + 60 * minutes if fits else None
    seconds = 3600 * hours
    for part in ("minute", "second"):
        if (values := _part(series, part, used)) is None:
            break
        seconds = seconds + _SECONDS[part] * values
    return seconds


def _unwrapped(stamps: Stamps) -> Stamps:
    """A time of day without a date starts again at midnight."""
    values = stamps.variable.values
    if values.dtype.kind != "m" or not (values < _DAY).all():
        return stamps
    midnights = np.cumsum(np.diff(values, prepend=values[:1]) < np.timedelta64(-12, "h"))
    return Stamps(stamps.variable.copy(data=values + midnights * _DAY), stamps.made_of)

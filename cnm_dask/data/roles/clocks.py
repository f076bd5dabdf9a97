"""Which of the series along time give the time stamps, and what those are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data import dates
from cnm_dask.data.clock import is_dated, naive_values
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.roles import names
from cnm_dask.data.roles.date_parts import stamps_from_parts, with_time_of_day
from cnm_dask.data.roles.role import INPUT, STAMPS, TEMPERATURE, declare_role, declared_role
from cnm_dask.data.roles.stamps import Series, Stamps, runs_one_way

_DAY = np.timedelta64(1, "D")
# A time of day that falls by more than half a day has passed midnight.
_STEP_OVER_MIDNIGHT = np.timedelta64(-12, "h")
# A series called t is a clock if its sorted values are evenly spaced to this share of a step, or if
# more than this share of its steps go one way. Looser limits would take a temperature for one.
_EVEN_SPACING_TOLERANCE = 1e-2
_LEAST_MONOTONIC_SHARE = 0.8
# CF's names for the calendars that MPAS states in its global attribute config_calendar_type.
_MPAS_CALENDARS = {"gregorian_noleap": "noleap", "noleap": "noleap", "360day": "360_day"}
# It captures all from the year to the second, as in 0002-01-01_00:00:00.
_MODEL_DATE = r"^(\d{4})-(\d\d)-(\d\d)(?:[_T ](\d\d)[:.](\d\d)(?:[:.](\d\d))?)?Z?$"


def stamp_variable(dataset: xr.Dataset, time_dim: str) -> str | None:
    """The variable that holds the time stamps: dates if there are any, else numbers."""
    series = _series_along(dataset, time_dim)
    # The coordinate of the dimension comes first, and then a variable called time.
    along_time = sorted(series, key=lambda name: (name != time_dim, name.lower() != "time"))
    dated = next((name for name in along_time if holds_dates(dataset[name])), None)
    if dated is not None and (dated in dataset.coords or time_dim not in along_time):
        return dated
    for name in along_time:
        variable = series[name]
        is_named_so = name in (time_dim, "t") or name.lower() == "time"
        is_no_clock = declared_role(variable) in (TEMPERATURE, INPUT)
        if is_named_so and variable.dtype.kind in "fiu" and not is_no_clock:
            return name
    return None


def holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether it holds dates of any calendar, or durations."""
    if variable.dtype.kind != "O":
        return variable.dtype.kind in "mM"
    return variable.ndim < 2 and is_dated(naive_values(variable))


def is_marked_as_time(variable: xr.Variable | xr.DataArray) -> bool:
    attrs = variable.attrs
    return attrs.get("axis") == "T" or attrs.get("standard_name") == "time"


def scalar_clock(dataset: xr.Dataset) -> str | None:
    """The time of a file that holds one snapshot. A forecast's start yields to its valid time."""
    scalars = {
        str(name): variable
        for name, variable in dataset.variables.items()
        if variable.ndim == 0 and (variable.dtype.kind in "fiu" or holds_dates(variable))
    }
    # From the strongest to the weakest.
    clues = (
        lambda name: is_marked_as_time(scalars[name]),
        lambda name: names.is_clock(name, literal=True) and name.lower() != "date",
        names.is_clock,
        lambda name: holds_dates(scalars[name]) and scalars[name].dtype.kind != "m",
    )
    for clue in clues:
        for name in scalars:
            if clue(name):
                return name
    return None


def with_written_dates(dataset: xr.Dataset, time_dim: str, guess: bool = True) -> xr.Dataset:
    """Make the stamps the coordinate of time, where xarray has not found or decoded them.

    With `guess`, numbers such as 20240201 are read as dates even if no unit says so.
    """
    name = stamp_variable(dataset, time_dim)
    if name == "t" and name in dataset.data_vars and not _behaves_like_clock(dataset[name].values):
        dataset = dataset.copy()
        declare_role(dataset.variables["t"], TEMPERATURE)
        name = None
    stamps = _better_stamps(dataset, time_dim, name, guess)
    if stamps is None:
        return dataset
    coordinate = xr.Variable(time_dim, stamps.variable.values, stamps.variable.attrs)
    dataset = dataset.assign_coords({time_dim: coordinate})
    for source in set(stamps.made_of) & set(dataset.data_vars):
        declare_role(dataset.variables[source], STAMPS)
    return dataset


def find_stamps(
    series: Series, wanted: str | None = None, literal: bool = False, guess: bool = True
) -> Stamps | None:
    """The stamps that the series give. `wanted` names the one that is, or begins, the time.

    A date with its time of day is preferred, then a single clock, then a date in parts. With
    `literal`, the first clock is taken as it stands. `guess` is that of `with_written_dates`.
    """
    clock_names = [wanted] if wanted else _clock_names(series, literal)
    if literal:
        return Stamps(series[clock_names[0]], clock_names[:1]) if clock_names else None
    from_parts = stamps_from_parts(series)
    if from_parts and wanted in from_parts.made_of:
        return from_parts

    def stamps_of(name: str) -> Stamps:
        return Stamps(_as_dates_if_written_so(series[name], guess), [name])

    clocks = [stamps_of(name) for name in clock_names]
    # The wanted series may be the time of day, and another one its date.
    all_clocks = [stamps_of(name) for name in _clock_names(series, literal)] if wanted else clocks
    for days in all_clocks:
        joined = with_time_of_day(days, series)
        if joined and (wanted is None or wanted in joined.made_of):
            return joined

    candidates = [_unwrap_midnights(stamps) for stamps in clocks]
    if from_parts and not wanted:
        candidates.append(from_parts)
    for stamps in candidates:
        if runs_one_way(stamps.variable.values):
            return stamps
    return candidates[0] if candidates else None


def _series_along(dataset: xr.Dataset, time_dim: str) -> dict[str, xr.Variable]:
    variables = dataset.variables.items()
    return {str(name): variable for name, variable in variables if variable.dims == (time_dim,)}


def _better_stamps(
    dataset: xr.Dataset, time_dim: str, name: str | None, guess: bool
) -> Stamps | None:
    """Stamps that improve on the variable `name`, which is None if the dataset has no clock."""
    series = _series_along(dataset, time_dim)
    if name is None:
        # A costly series would take a pass over a file for each step.
        cheap = {key: values for key, values in series.items() if not values.encoding.get("costly")}
        dated = _dates_in_text(cheap, dataset.attrs)
        # A mean belongs to its interval, whereas the time at which it was written lies after that.
        start = next(filter(names.is_interval_start, dated), None)
        return find_stamps(cheap | dated, start, guess=guess)
    clock = series[name]
    if clock.dtype.kind in "fiu":
        # Whoever has opened a file without decoding its times wants the numbers.
        has_epoch = " since " in str(clock.attrs.get("units", ""))
        if has_epoch and dataset.encoding.get("opened_by_user"):
            return None
        decoded = _as_dates_if_written_so(clock, guess)
        return Stamps(decoded, [name]) if holds_dates(decoded) else None
    # Single precision resolves a modern date only to minutes, so models also spell it out.
    if clock.encoding.get("dtype") == np.float32:
        return find_stamps(_dates_in_text(series, dataset.attrs))
    return None


def _clock_names(series: Series, literal: bool) -> list[str]:
    """The series that may give the stamps, with the likeliest first."""
    clock_names = [name for name, variable in series.items() if declared_role(variable) == STAMPS]
    for index, (name, variable) in enumerate(series.items()):
        if not declared_role(variable) and _may_be_clock(name, variable, index == 0, literal):
            clock_names.append(name)
    if not literal:
        # t comes last, since in a few rows a temperature may rise as well.
        clock_names.sort(key=lambda name: name == "t")
    return clock_names


def _may_be_clock(name: str, variable: xr.Variable, is_first: bool, literal: bool) -> bool:
    is_numeric = variable.dtype.kind in "fiu"
    has_dates = holds_dates(variable)
    if not is_numeric and not has_dates:
        return False
    if variable.dtype.kind == "M" or is_marked_as_time(variable) or (has_dates and not literal):
        return True
    if name == "T":
        return is_first and len(variable) > 1 and all(np.diff(variable.values) > 0)
    if name == "t" and is_numeric:
        return literal or _behaves_like_clock(variable.values)
    return names.is_clock(name, literal)


def _behaves_like_clock(values: np.ndarray) -> bool:
    """Tell a time called t from a temperature called t. The rows may be shuffled."""
    if len(values) < 3:
        return True
    steps = np.diff(values)
    spacing = np.diff(np.unique(values))
    are_distinct = len(spacing) == len(steps)
    if are_distinct and np.allclose(spacing, spacing[:1], rtol=_EVEN_SPACING_TOLERANCE, atol=0):
        return True
    return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) > _LEAST_MONOTONIC_SHARE)


def _as_dates_if_written_so(variable: xr.Variable, guess: bool) -> xr.Variable:
    """Decode a count of months, or dates written as digits. Anything else is returned as it is."""
    if variable.dtype.kind not in "fiu":
        return variable
    decoded = dates.from_months(variable)
    if decoded is None:
        decoded = dates.from_digits(variable, guess)
    return variable if decoded is None else xr.Variable(variable.dims, decoded)


def _dates_in_text(series: Series, file_attrs: Mapping[Any, Any]) -> dict[str, xr.Variable]:
    """The dates of the text series that are named like clocks, and can be read in only one way."""
    dated = {}
    for name, variable in series.items():
        is_clock = names.is_clock(name) or (
            names.is_interval_start(name) and not reads_as_earlier()
        )
        if variable.dtype.kind not in "SUO" or not is_clock or holds_dates(variable):
            continue
        cells = pd.Series(variable.values.astype(str), dtype="string").str.strip()
        mpas_calendar = _MPAS_CALENDARS.get(str(file_attrs.get("config_calendar_type")).strip())
        calendar = variable.attrs.get("calendar", mpas_calendar)
        stamps = _model_dates(cells, calendar) if calendar and not reads_as_earlier() else None
        if stamps is None:
            reading, *other_readings = dates.readings_of(cells)
            stamps = None if other_readings or np.isnat(reading).any() else reading
        if stamps is not None:
            dated[name] = xr.Variable(variable.dims, stamps)
    return dated


def _model_dates(cells: pd.Series, calendar: str) -> np.ndarray | None:
    """Dates in a stated calendar, which may have a year 0 and a 30 February."""
    parts = cells.str.extract(_MODEL_DATE)
    if parts[0].isna().any():
        return None
    digits = parts.fillna("00").to_numpy(object).sum(axis=1).astype(np.int64)
    attrs = {"units": "yyyymmddhhmmss", "calendar": calendar}
    return dates.from_digits(xr.Variable("time", digits, attrs))


def _unwrap_midnights(stamps: Stamps) -> Stamps:
    """Make a time of day without a date, which starts again at midnight, run on."""
    values = stamps.variable.values
    if values.dtype.kind != "m" or not (values < _DAY).all():
        return stamps
    steps = np.diff(values, prepend=values[:1])
    days_passed = np.cumsum(steps < _STEP_OVER_MIDNIGHT)
    return Stamps(stamps.variable.copy(data=values + days_passed * _DAY), stamps.made_of)

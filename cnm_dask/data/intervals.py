"""The interval of time that each value of a source covers, as its metadata states it.

The CF conventions name the bounds in an attribute of time, and say in `cell_methods` whether a
variable is a statistic of the interval. MOM's older files have average_T1 and average_T2 instead.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.calendars import DAY, YEAR_DAYS, calendar_of, calendar_parts, microseconds
from cnm_dask.data.clock import is_dated, naive_values
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.data.roles.role import unread_of

_BOUNDS_ENDINGS = ("_bnds", "_bounds", "_bound")
_MOM_BOUNDS = ("average_T1", "average_T2")
# These models write bounds for instants too, and mark only their means with `cell_methods`.
_MARKS_ALL_MEANS = re.compile(r"CAM\b|E3SM Atmosphere")
# By the first letter of the unit in "days since ...".
_MICROSECONDS = {"d": DAY, "h": DAY / 24, "m": 60e6, "s": 1e6}
# A stamp lies on a bound within this share of the interval, as 23:59:59 does on midnight.
_ON_BOUND = 1e-3


@dataclass(frozen=True)
class Intervals:
    """Each runs from `before` its stamp to `after` it: in microseconds, if the stamps are dated."""

    stamps: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return self.before + self.after

    @property
    def ends_at_stamp(self) -> np.ndarray:
        return (self.lengths > 0) & (np.abs(self.after) <= _ON_BOUND * self.lengths)


def as_numbers(stamps: np.ndarray) -> np.ndarray:
    """Microseconds for dates and durations. Plain numbers stay as they are."""
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "us")
    return microseconds(stamps) if is_dated(stamps) else stamps.astype(float)


def intervals_of(dataset: xr.Dataset, time_dim: str) -> Intervals | None:
    """None unless the dataset has stamps, and bounds that can be compared with them."""
    name = stamp_variable(dataset, time_dim)
    if name is None or not dataset.sizes[time_dim]:
        return None
    time = dataset[name]
    bounds = _bounds(dataset, time, time_dim)
    if bounds is None:
        return None
    stamps = naive_values(time)
    first, second = (_since_stamps(bound, stamps, time.encoding) for bound in bounds)
    if first is None or second is None or not np.isfinite([first, second]).all():
        return None
    intervals = Intervals(stamps, -np.minimum(first, second), np.maximum(first, second))
    is_climatology = "climatology" in time.attrs | time.encoding
    return _within_a_year(intervals) if is_climatology and calendar_of(stamps) else intervals


def with_bounds(record: xr.Dataset, intervals: Sequence[Intervals | None]) -> xr.Dataset:
    """A record along `time` with the bounds of its snapshots, if each has stated its own."""
    stated = [interval for interval in intervals if interval]
    if len(stated) < len(intervals):
        return record
    offsets = np.array([[-interval.before[0], interval.after[0]] for interval in stated])
    bounds = shifted(record["time"].values[:, None], offsets)
    name = named_bounds(record["time"]) or "time_bnds"
    record = record.drop_vars(name, errors="ignore").assign({name: (("time", "bound"), bounds)})
    unread = {key: role for key, role in unread_of(record).items() if key != name}
    record.encoding = {**record.encoding, "unread": unread}
    return record


def named_bounds(time: xr.DataArray) -> str | None:
    """xarray moves the attribute to the encoding if it makes the bounds a coordinate."""
    stated = time.encoding | time.attrs
    return stated.get("climatology") or stated.get("bounds")


def instants_among(dataset: xr.Dataset, names: Iterable[str], time_dim: str) -> list[str]:
    """Those of these variables that are known to hold for the moment of their stamp alone."""
    methods = {
        name: time_method(variable, time_dim) for name, variable in dataset.variables.items()
    }
    marks_means = bool(_MARKS_ALL_MEANS.match(str(dataset.attrs.get("source"))))
    marks_means |= any(methods[name] not in (None, "point") for name in dataset.data_vars)
    of_instants = ("point", None) if marks_means else ("point",)
    return [name for name in names if methods[name] in of_instants]


def time_method(variable: xr.Variable, time_dim: str) -> str | None:
    """Such as "mean", "sum" or "point", from attributes such as "area: time: mean"."""
    axis = rf"(?:\w*time\w*|{re.escape(time_dim)})"
    text = str(variable.attrs.get("cell_methods", ""))
    methods = re.findall(rf"\b{axis} *: *(?:\w+ *: *)*(\w+)", text, re.I)
    if methods:
        return methods[-1].lower()  # the last was applied last, as in "time: point time: mean"
    return "mean" if "time_avg_info" in variable.attrs else None


def _bounds(dataset: xr.Dataset, time: xr.DataArray, time_dim: str) -> list[xr.Variable] | None:
    """The two bounds, each along time."""
    variables = dataset.variables
    usual = [f"{stem}{ending}" for stem in (time.name, "time") for ending in _BOUNDS_ENDINGS]
    name = next((name for name in (named_bounds(time), *usual) if name in variables), None)
    if name is not None:
        pair_dims = [dim for dim, size in variables[name].sizes.items() if size == 2]
        pair_dims = [dim for dim in pair_dims if dim != time_dim]
        if not pair_dims:
            return None
        # Reading both at once opens the file once.
        pairs = variables[name].compute()
        bounds = [pairs.isel({pair_dims[-1]: side}) for side in (0, 1)]
    elif set(_MOM_BOUNDS) <= set(variables):
        bounds = [variables[name] for name in _MOM_BOUNDS]
    else:
        return None
    if time_dim not in bounds[0].dims and time.size > 1:
        return None
    # Members that were put side by side each bring the same bounds.
    return [bound.isel({dim: 0 for dim in bound.dims if dim != time_dim}) for bound in bounds]


def _since_stamps(
    bound: xr.Variable, stamps: np.ndarray, encoding: dict[Any, Any]
) -> np.ndarray | None:
    """The time from each stamp to its bound, or None. `encoding` is that of the stamps."""
    values = np.atleast_1d(bound.values)
    if values.dtype.kind not in "fiu" and (not is_dated(values) or (values != values).any()):
        return None
    calendar = calendar_of(stamps)
    if calendar_of(values) == calendar and is_dated(values) == is_dated(stamps):
        return (as_numbers(values) - as_numbers(stamps)).astype(float)

    # Bounds with the unit "days" or without a calendar are not decoded as the stamps are. So both
    # go back to the time since the file's epoch.
    units = str(encoding.get("units", ""))
    unit = re.match(r"(day|hour|minute|second)s? since ", units, re.I)
    if not unit or not calendar:
        return None
    if calendar_of(values):
        since_epoch = _since_epoch(values, bound.encoding.get("units", units))
    elif is_dated(values):
        since_epoch = as_numbers(values)
    else:
        since_epoch = values.astype(float) * _MICROSECONDS[unit[1][0].lower()]
    return since_epoch - _since_epoch(stamps, units, encoding.get("calendar", "standard"))


def _since_epoch(dates: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """In microseconds. `calendar` is that in which the epoch of NumPy's dates was written."""
    import cftime

    epoch = cftime.num2date(0, units, getattr(dates[0], "calendar", calendar))
    return (microseconds(dates) - microseconds(np.array([epoch]))).astype(float)


def _within_a_year(climatology: Intervals) -> Intervals:
    """Its bounds run from the start in the first year to the end in the last, and span all years.

    A stamp on the day and month of that end, in whichever year, lies at the end of its interval.
    """
    stamps = climatology.stamps
    year = YEAR_DAYS[calendar_of(stamps) or "standard"] * DAY
    lengths = np.round(climatology.lengths % year / DAY) * DAY
    months, into_month = calendar_parts(stamps)
    end_months, end_into_month = calendar_parts(shifted(stamps, climatology.after))
    is_at_end = (months % 12 == end_months % 12) & (into_month == end_into_month)
    before = np.where(is_at_end, lengths, lengths / 2)
    return Intervals(stamps, before, lengths - before)


def shifted(stamps: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The stamps plus amounts in the unit of `as_numbers`."""
    if not is_dated(stamps):
        return stamps + amounts
    durations = np.round(amounts).astype("timedelta64[us]")
    return stamps + (durations.astype(object) if stamps.dtype == object else durations)

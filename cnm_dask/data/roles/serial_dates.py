"""Dates as a spreadsheet keeps them: days since 30 December 1899, with the time as their fraction.

Seconds or counts may have the same size. So numbers become dates only if their column is named
like a date, or if their fractions are times of day that no decimal step would give.
"""

import re

import numpy as np
import xarray as xr

from cnm_dask.data.dates import as_durations
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.stamps import Series

log = logger(__name__)

_EPOCH = np.datetime64("1899-12-30", "us")
_SECONDS_PER_DAY = 86_400
# The years 1940 to 2059. A wider range would take in more counts, and the Julian days of today.
_LIKELY_DAYS = (14_611, 58_440)
# Each period in seconds, with the error that is allowed. Five decimals of a day are off by 0.43 s.
_ROUNDINGS = ((60, 0.5), (1, 0.01))
# A day has 27 x 3200 seconds, so only multiples of 27 seconds are decimal fractions that end.
_DECIMAL_SECONDS = 27
_DATE = re.compile(r"(?:.*[\W_])?dat(?:e|um)(?:[\W_].*|time)?", re.I)
_TIME = re.compile(r"t|times?|time[\W_]?stamp", re.I)


def decoded_serials(series: Series, wanted: object) -> dict[str, xr.Variable]:
    """The series that are serial dates, or their times of day. `wanted` may name the clock."""
    numbers = {
        name: variable
        for name, variable in series.items()
        if variable.dtype.kind == "f" and not variable.attrs.get("units")
    }
    for name, variable in numbers.items():
        may_be_clock = _DATE.fullmatch(name) or (_TIME.fullmatch(name) and name != "T")
        if (may_be_clock or name == wanted) and (
            dates := _dates(name, variable.values)
        ) is not None:
            decoded = {name: variable.copy(data=dates)}
            for other, fractions in numbers.items():
                if other.lower() == "time" and 0 <= fractions.min() < fractions.max() < 1:
                    decoded[other] = fractions.copy(
                        data=as_durations(_seconds(fractions.values)[0])
                    )
            return decoded
    return {}


def _dates(name: str, days: np.ndarray) -> np.ndarray | None:
    if not _LIKELY_DAYS[0] <= days.min() <= days.max() <= _LIKELY_DAYS[1]:
        return None
    seconds, are_round = _seconds(days)
    dates = _EPOCH + as_durations(seconds)
    first_day = dates[0].astype("datetime64[D]")
    if _DATE.fullmatch(name) or (are_round and (seconds % _DECIMAL_SECONDS).any()):
        log.warning(
            "The column %r is read as a spreadsheet's serial dates, from %s on. If it holds plain "
            "numbers, give it a unit, as in '%s [s]'.",
            name,
            first_day,
            name,
        )
        return dates
    if are_round:
        log.warning(
            "The column %r is read as plain numbers. If it holds a spreadsheet's serial dates, "
            "from %s on, call it 'date'.",
            name,
            first_day,
        )
    return None


def _seconds(days: np.ndarray) -> tuple[np.ndarray, bool]:
    """The seconds without the error of printing, and whether they are whole."""
    seconds = _SECONDS_PER_DAY * days
    for period, tolerance in _ROUNDINGS:
        rounded = period * np.round(seconds / period)
        if np.abs(seconds - rounded).max() <= tolerance:
            return rounded, True
    return seconds.round(3), False

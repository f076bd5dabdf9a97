"""Dates as a spreadsheet keeps them: days since 30 December 1899, with the time as their fraction.

Seconds or counts may have the same size. So numbers become dates only if their column is named
like a date, or if their fractions are times of day that no decimal step would give, in steps that
fit the hours.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.data.dates import SECONDS_PER_DAY, as_durations
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.stamps import Series

log = logger(__name__)

_EPOCH = np.datetime64("1899-12-30", "us")
# The years 1940 to 2059. A wider range would take in more counts, and the Julian days of today.
_LIKELY_DAYS = (14_611, 58_440)
# The year 1980. Below it, a column not named like a date more likely counts days from 1950 or 1970.
_FIRST_UNNAMED_DAY = 29_221
_SECONDS_PER_HOUR = 3600
# Each period in seconds, with the error that is allowed. Five decimals of a day are off by 0.43 s.
_ROUNDINGS = ((60, 0.5), (1, 0.01))
# A day has 27 x 3200 seconds, so only multiples of 27 seconds are decimal fractions that end.
_DECIMAL_SECONDS = 27
_DATE = re.compile(r"(?:.*[\W_])?dat(?:e|um)(?:[\W_].*|time)?", re.I)
_TIME = re.compile(r"t|times?|time[\W_]?stamp", re.I)
_JULIAN = re.compile("julian|jd", re.I)
_KEEPS_NUMBERS: ContextVar[bool] = ContextVar("keeps_numbers", default=False)


@contextmanager
def beside_clock(clock: Clock) -> Iterator[None]:
    """Within the block, numbers stay numbers unless the model with this clock has dates."""
    token = _KEEPS_NUMBERS.set(clock.origin is None)
    try:
        yield
    finally:
        _KEEPS_NUMBERS.reset(token)


def decoded_serials(series: Series, wanted: object) -> dict[str, xr.Variable]:
    """The series that are serial dates, or their times of day. `wanted` may name the clock."""
    if _KEEPS_NUMBERS.get() or reads_as_earlier():
        return {}
    numbers = {
        name: variable
        for name, variable in series.items()
        if variable.dtype.kind == "f" and not variable.attrs.get("units")
    }
    for name, variable in numbers.items():
        may_be_clock = _DATE.fullmatch(name) or (_TIME.fullmatch(name) and name != "T")
        if not (may_be_clock or name == wanted) or _JULIAN.search(name):
            continue
        if (dates := _dates(name, variable.values)) is not None:
            decoded = {name: variable.copy(data=dates)}
            for other, fractions in numbers.items():
                if other.lower() == "time" and 0 <= fractions.min() < fractions.max() < 1:
                    decoded[other] = fractions.copy(
                        data=as_durations(_seconds(fractions.values)[0])
                    )
            return decoded
    return {}


def _dates(name: str, days: np.ndarray) -> np.ndarray | None:
    if not _LIKELY_DAYS[0] <= days.min() <= days.max() <= _LIKELY_DAYS[1] or _spell_dates(days):
        return None
    seconds, are_round = _seconds(days)
    dates = _EPOCH + as_durations(seconds)
    first_day = dates[0].astype("datetime64[D]")
    are_likely = are_round and days.min() >= _FIRST_UNNAMED_DAY and _fit_the_hours(seconds)
    if _DATE.fullmatch(name) or (are_likely and (seconds % _DECIMAL_SECONDS).any()):
        log.warning(
            "The column %r is read as a spreadsheet's serial dates, from %s on. If it holds plain "
            "numbers, give it a unit, as in '%s [s]'.",
            name,
            first_day,
            name,
        )
        return dates
    if are_likely:
        log.warning(
            "The column %r is read as plain numbers. If it holds a spreadsheet's serial dates, "
            "from %s on, call it 'date'.",
            name,
            first_day,
        )
    return None


def _spell_dates(numbers: np.ndarray) -> bool:
    """Whether they are dates of several months, written like 30131 for 31 January 2003."""
    month, day = np.divmod(numbers % 10_000, 100)
    are_valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(are_valid.all() and np.ptp(month))


def _fit_the_hours(seconds: np.ndarray) -> bool:
    """Seconds at 30 or 60 Hz would be read as steps of 48 or 24 minutes, which do not."""
    step = int(np.gcd.reduce(np.diff(seconds).astype(np.int64)))
    return step % _SECONDS_PER_HOUR == 0 or _SECONDS_PER_HOUR % step == 0


def _seconds(days: np.ndarray) -> tuple[np.ndarray, bool]:
    """The seconds without the error of printing, and whether they are whole."""
    seconds = SECONDS_PER_DAY * days
    for period, tolerance in _ROUNDINGS:
        rounded = period * np.round(seconds / period)
        if np.abs(seconds - rounded).max() <= tolerance:
            return rounded, True
    return seconds.round(3), False

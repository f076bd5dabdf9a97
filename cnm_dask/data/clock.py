"""Conversion between time stamps (numbers, dates, durations) and elapsed time as a float."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from cnm_dask.errors import InputError

# The units in which dates are counted, largest first.
_MICROSECONDS = {"days": 86_400e6, "hours": 3_600e6, "seconds": 1e6}
# Stamps that are closer than this many microseconds would lose over 0.05 % of a step to rounding.
_FINE_STEP = 1000
# Dates in nanoseconds reach 292 years to either side of 1970. In microseconds that is:
_NANOSECOND_RANGE = 9.2e15


def naive_values(stamps: Any) -> np.ndarray:
    """A DataArray's values. Dates with a time zone become plain UTC dates."""
    if getattr(stamps.dtype, "tz", None) is not None:
        return stamps.to_index().tz_convert(None).values
    return np.asarray(stamps.values)


def is_dated(stamps: np.ndarray) -> bool:
    """Whether the stamps are NumPy dates or durations, or cftime dates."""
    if stamps.dtype == object:
        return stamps.size > 0 and hasattr(stamps.flat[0], "calendar")
    return stamps.dtype.kind in "mM"


@dataclass(frozen=True)
class Clock:
    """Elapsed time counts in `unit` from `origin`, a date; None if stamps are plain numbers."""

    unit: str = ""
    origin: Any = None

    @classmethod
    def for_stamps(cls, stamps: np.ndarray, unit: str = "") -> "Clock":
        """Dates count from the first one, in the largest unit that the first step fills."""
        if not is_dated(stamps):
            return cls(unit)
        if unit not in _MICROSECONDS:
            step = np.abs(cls("seconds", stamps[0]).elapsed(stamps[:2])).max() * 1e6
            unit = next((name for name, size in _MICROSECONDS.items() if step >= size), "seconds")
        return cls(unit, stamps[0])

    def elapsed(self, stamps: np.ndarray) -> np.ndarray:
        """The time from the origin to each stamp. Plain numbers stay as they are."""
        if self.origin is None:
            return np.asarray(stamps, dtype=np.float64)
        spans = np.asarray(stamps - self.origin)
        if spans.dtype == object:
            spans = spans.astype("timedelta64[us]")
        return spans / np.timedelta64(1, "us") / _MICROSECONDS[self.unit]

    def span(self, duration: Any) -> Any:
        """A timedelta in this clock's unit. Anything else is returned as it is."""
        if not isinstance(duration, timedelta | np.timedelta64):
            return duration
        if self.unit not in _MICROSECONDS:
            raise InputError("This record's time is not in dates. Give durations as plain numbers.")
        # A Timedelta of pandas is a timedelta, but has nanoseconds besides.
        nanoseconds = getattr(duration, "nanoseconds", 0)
        if isinstance(duration, timedelta) or np.datetime_data(duration.dtype)[0] != "ns":
            duration = np.timedelta64(duration, "us")
        microseconds = duration / np.timedelta64(1, "us") + nanoseconds / 1000
        return float(microseconds / _MICROSECONDS[self.unit])

    def stamps(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `elapsed`, rounded to microseconds, or to nanoseconds if it takes them."""
        if self.origin is None:
            return elapsed
        microseconds = elapsed * _MICROSECONDS[self.unit]
        if not isinstance(self.origin, np.generic):
            return self.origin + np.round(microseconds).astype("timedelta64[us]").astype(object)
        # Nanosecond dates overflow in the year 2262, which a long simulation can pass.
        unit = "ns" if _takes_nanoseconds(self.origin, microseconds) else "us"
        ticks = np.round(microseconds * 1000 if unit == "ns" else microseconds)
        origin = self.origin.astype(f"{self.origin.dtype.kind}8[{unit}]")
        return origin + ticks.astype(f"timedelta64[{unit}]")

    @property
    def attrs(self) -> dict[str, str]:
        """Attributes for a coordinate of this clock's stamps."""
        return {"units": self.unit} if self.unit and self.origin is None else {}


def _takes_nanoseconds(origin: Any, microseconds: np.ndarray) -> bool:
    """Whether stamps so long after `origin` both need nanoseconds and fit into them."""
    coarse_origin = origin.astype(f"{origin.dtype.kind}8[us]")
    reach = abs(int(coarse_origin.astype(np.int64))) + np.abs(microseconds).max(initial=0)
    if not reach < _NANOSECOND_RANGE:
        return False
    if coarse_origin != origin:
        return True
    if (np.abs(np.diff(np.ravel(microseconds))) >= _FINE_STEP).all() and np.size(microseconds) > 1:
        return False
    return bool((np.round(microseconds * 1000) % 1000).any())

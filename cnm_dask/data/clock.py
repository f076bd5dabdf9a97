"""Conversion between time stamps (numbers, dates, durations) and elapsed time as a float."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from cnm_dask.errors import InputError

# The units in which dates are counted, largest first.
_MICROSECONDS = {"days": 86_400e6, "hours": 3_600e6, "seconds": 1e6}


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
        return float(
            np.timedelta64(duration, "us") / np.timedelta64(1, "us") / _MICROSECONDS[self.unit]
        )  # type: ignore[arg-type]

    def stamps(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `elapsed`, to the nearest microsecond."""
        if self.origin is None:
            return elapsed
        spans = np.round(elapsed * _MICROSECONDS[self.unit]).astype("timedelta64[us]")
        if isinstance(self.origin, np.generic):
            # Nanosecond dates overflow in the year 2262, which a long simulation can pass.
            return self.origin.astype(f"{self.origin.dtype.kind}8[us]") + spans
        return self.origin + spans.astype(object)

    @property
    def attrs(self) -> dict[str, str]:
        """Attributes for a coordinate of this clock's stamps."""
        return {"units": self.unit} if self.unit and self.origin is None else {}

"""Values that the NetCDF conventions call missing, and that xarray would let through.

xarray masks only the stated fill value and missing value. So values outside the valid range, and
those that were never written, are turned into the fill value before it decodes them.

Two types appear here. `stored` is the one in the file, and `meant` is its unsigned twin if the
attribute `_Unsigned` says so, and otherwise the same.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.lazy import Key, read_through

_MARKS = {"_FillValue", "missing_value"}
_SCALING = {"scale_factor", "add_offset"}
# The attributes that xarray decodes, and those that it ignores.
PACKING = _MARKS | _SCALING
RANGES = {"valid_range", "valid_min", "valid_max"}


def mark_invalid(variable: xr.Variable, default_fill: Any = None) -> None:
    """Before decoding: turn what is out of range, or was never written, into the fill value.

    `default_fill` is what the format gives for unwritten values if a variable states no fill value.
    """
    attrs = variable.attrs
    stored = variable.dtype
    if stored.kind not in "fiu":
        return
    is_unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    meant = np.dtype(stored.str.replace("i", "u")) if is_unsigned else stored
    for key in _MARKS & set(attrs):
        marks = _representable(attrs.pop(key), stored, meant)
        if len(marks):
            attrs[key] = marks[0] if len(marks) == 1 else marks

    low, high = _valid_range(attrs, stored, meant)
    is_limited = bool(np.isfinite([low, high]).any())
    unwritten = _unwritten_value(variable, default_fill)
    fill = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", unwritten)))[0]
    if fill is None and is_limited:
        fill = _value_outside(low, high, stored, meant)
    if fill is None:
        return
    if "missing_value" not in attrs:
        attrs["_FillValue"] = fill
    xarray_misses_unwritten = unwritten is not None and "_FillValue" not in attrs
    if is_limited or xarray_misses_unwritten:
        read = partial(_read_filled, variable.copy(deep=False), meant, low, high, unwritten, fill)
        read_through(variable, read, stored)


def _is_packed(attrs: Any) -> bool:
    return bool(_SCALING & set(attrs))


def _unwritten_value(variable: xr.Variable, default_fill: Any) -> Any:
    """The value that stands where nothing was written, or None if it could be a real one."""
    if "_FillValue" in variable.attrs:
        return variable.attrs["_FillValue"]
    if default_fill is None:
        return None
    if variable.dtype.kind != "f":
        uses_all_values = variable.dtype.itemsize == 1 or "_Unsigned" in variable.attrs
        is_measurement = _is_packed(variable.attrs) or variable.ndim > 1
        if uses_all_values or not is_measurement:
            return None
    return variable.dtype.type(default_fill)


def _representable(marks: Any, stored: np.dtype, meant: np.dtype) -> np.ndarray:
    """The marks that the type can hold. Cast to 16 bits, ROMS's 1e37 would mask every zero."""
    values = np.ravel(marks)
    if values.dtype.kind not in "fiu":
        return values[:0]
    if stored.kind == "f":
        fits = ~np.isfinite(values) | (np.abs(values) <= np.finfo(stored).max)
        return values[fits].astype(stored)
    fits = (values >= np.iinfo(stored).min) & (values <= np.iinfo(meant).max)
    values = values[fits & (np.floor(values) == values)]
    if values.dtype.kind == "f":
        values = values.astype(np.int64)  # so that an unsigned mark wraps around as the values do
    return values.astype(stored)


def _valid_range(attrs: Any, stored: np.dtype, meant: np.dtype) -> tuple[Any, Any]:
    """The lowest and the highest valid value, which are infinite unless they are stated."""
    # Some archives state the range of packed integers in unpacked units. That one is ignored.
    usable_kinds = "iu" if _is_packed(attrs) and stored.kind != "f" else "fiu"

    def limit(stated: Any, default: float) -> Any:
        value = np.ravel(stated)[0]
        if np.asarray(value).dtype.kind not in usable_kinds:
            return default
        return value.astype(meant) if meant != stored and value < 0 else value

    if np.shape(attrs.get("valid_range")) == (2,):
        stated_low, stated_high = attrs["valid_range"]
    else:
        stated_low = attrs.get("valid_min")
        stated_high = attrs.get("valid_max")
    low = limit(stated_low, -np.inf)
    high = limit(stated_high, np.inf)
    return (low, high) if low <= high else (-np.inf, np.inf)


def _value_outside(low: Any, high: Any, stored: np.dtype, meant: np.dtype) -> Any:
    """A value to serve as the fill value, or None if the range leaves none."""
    if stored.kind == "f":
        return stored.type(np.nan)
    extremes = np.array([np.iinfo(meant).max, np.iinfo(meant).min], meant)
    outside = extremes[(extremes < low) | (extremes > high)].astype(stored)
    return outside[0] if len(outside) else None


def _read_filled(
    variable: xr.Variable, meant: np.dtype, low: Any, high: Any, unwritten: Any, fill: Any, key: Key
) -> np.ndarray:
    values = variable[key].values
    numbers = values.astype(meant, copy=False)
    is_invalid = (numbers < low) | (numbers > high)
    if unwritten is not None:
        is_invalid |= values == unwritten
    return np.where(is_invalid, fill, values)

"""Values that the NetCDF conventions call missing, and that xarray would let through."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.data.formats.lazy import Key, LazyArray

PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
RANGES = {"valid_range", "valid_min", "valid_max"}


def mark_invalid(variable: xr.Variable, unwritten: Any = None) -> None:
    """Before decoding: turn what is out of range, or was never written, into the fill value."""
    attrs, stored = variable.attrs, variable.dtype
    if stored.kind not in "fiu":
        return
    is_unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    meant = np.dtype(stored.str.replace("i", "u")) if is_unsigned else stored
    for key in {"_FillValue", "missing_value"} & set(attrs):
        if len(held := _held(attrs.pop(key), stored, meant)):
            attrs[key] = held[0] if len(held) == 1 else held
    is_packed = bool({"scale_factor", "add_offset"} & set(attrs))
    low, high = _limits(attrs, stored, meant, is_packed)
    uses_all_values = stored.itemsize == 1 or "_Unsigned" in attrs
    if stored.kind != "f" and (uses_all_values or not (is_packed or variable.ndim > 1)):
        unwritten = None
    unwritten = attrs.get("_FillValue", None if unwritten is None else stored.type(unwritten))
    fill = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", unwritten)))[0]
    is_limited = bool(np.isfinite([low, high]).any())
    if fill is None and is_limited:
        fill = _outside(low, high, stored, meant)
    if fill is None:
        return
    if "missing_value" not in attrs:
        attrs["_FillValue"] = fill
    if is_limited or (unwritten is not None and "_FillValue" not in attrs):
        read = partial(_valid, variable.copy(deep=False), meant, (low, high), unwritten, fill)
        variable.data = LazilyIndexedArray(LazyArray(read, variable.shape, stored))


def _held(marks: Any, stored: np.dtype, meant: np.dtype) -> np.ndarray:
    """Those that the type can hold. Cast to 16 bits, ROMS's 1e37 would mask every zero."""
    values = np.ravel(marks)
    if values.dtype.kind not in "fiu":
        return values[:0]
    if stored.kind == "f":
        return values[~np.isfinite(values) | (np.abs(values) <= np.finfo(stored).max)].astype(
            stored
        )
    fits = (values >= np.iinfo(stored).min) & (values <= np.iinfo(meant).max)
    values = values[fits & (np.floor(values) == values)]
    return (values.astype(np.int64) if values.dtype.kind == "f" else values).astype(stored)


def _limits(attrs: Any, stored: np.dtype, meant: np.dtype, is_packed: bool) -> tuple[Any, Any]:
    given = [attrs.get("valid_min"), attrs.get("valid_max")]
    given = list(attrs["valid_range"]) if np.shape(attrs.get("valid_range")) == (2,) else given
    limits = [-np.inf, np.inf]
    for place, limit in enumerate(given):
        value = np.ravel(limit)[0]
        # Some archives state the range of packed integers in unpacked units.
        if np.asarray(value).dtype.kind in ("iu" if is_packed and stored.kind != "f" else "fiu"):
            limits[place] = value.astype(meant) if meant != stored and value < 0 else value
    return (limits[0], limits[1]) if limits[0] <= limits[1] else (-np.inf, np.inf)


def _outside(low: Any, high: Any, stored: np.dtype, meant: np.dtype) -> Any:
    """A value to serve as the fill value; None if the range leaves none."""
    if stored.kind == "f":
        return stored.type(np.nan)
    ends = np.array([np.iinfo(meant).max, np.iinfo(meant).min], meant)
    return next(iter(ends[(ends < low) | (ends > high)].astype(stored)), None)


def _valid(
    variable: xr.Variable, meant: np.dtype, limits: Any, unwritten: Any, fill: Any, key: Key
) -> np.ndarray:
    values = variable[key].values
    numbers = values.astype(meant, copy=False)
    invalid = (numbers < limits[0]) | (numbers > limits[1])
    return np.where(invalid if unwritten is None else invalid | (values == unwritten), fill, values)

"""NetCDF files of all versions."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.base.time_axis import TimeDim
from cnm_dask.errors import InputError, require_package
from cnm_dask.sources.lazy import Key, LazyArray

PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def read_netcdf(path: Path, time_dim: TimeDim) -> xr.Dataset:
    library = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    dataset = xr.open_dataset(path, engine="netcdf4", cache=False, decode_cf=False)
    _require_whole(path, dataset)
    for variable in (field.variable for field in dataset.data_vars.values()):
        if variable.dtype.kind in "fiu":
            _mark_invalid(variable, library.default_fillvals[variable.dtype.str[1:]])
    record = decoded(dataset)
    dataset.close()  # it is opened again when read, and a thousand open files are too many
    return record


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    try:
        return xr.decode_cf(dataset, decode_timedelta=False)
    except ValueError:
        # "months since ..." has no dates in most calendars, but serves well as a number.
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _mark_invalid(variable: xr.Variable, unwritten: Any) -> None:
    """xarray masks neither what lies outside the valid range, nor what was never written."""
    attrs, kind = variable.attrs, variable.dtype.kind
    is_packed = bool({"scale_factor", "add_offset"} & set(attrs))
    uses_all_values = variable.dtype.itemsize == 1 or "_Unsigned" in attrs
    if kind != "f" and (uses_all_values or not (is_packed or variable.ndim > 1)):
        return
    unwritten = variable.dtype.type(attrs.get("_FillValue", unwritten))
    if "missing_value" not in attrs:
        attrs["_FillValue"] = unwritten
    fill = np.ravel(attrs["_FillValue" if "_FillValue" in attrs else "missing_value"])[0]
    limits = attrs.get("valid_range", [attrs[k] for k in ("valid_min", "valid_max") if k in attrs])
    low, high = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    # Some archives state the range of packed integers in unpacked units.
    if np.asarray(limits).dtype.kind not in ("iu" if is_packed else "fiu"):
        low, high = -np.inf, np.inf
    elif np.shape(limits) == (2,):
        low, high = limits
    if "_FillValue" not in attrs or np.isfinite([low, high]).any():
        read = partial(_valid, variable.copy(deep=False), (low, high), unwritten, fill)
        variable.data = LazilyIndexedArray(LazyArray(read, variable.shape, variable.dtype))


def _valid(variable: xr.Variable, limits: Any, unwritten: Any, fill: Any, key: Key) -> np.ndarray:
    values = variable[key].values
    return np.where(
        (values < limits[0]) | (values > limits[1]) | (values == unwritten), fill, values
    )


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """For the part that is missing from a classic file, the NetCDF library gives zeros."""
    from scipy.io import netcdf_file

    with open(path, "rb") as file:
        signature = file.read(4)
        whole = not signature.startswith(b"CDF") or path.stat().st_size >= dataset.nbytes
        if whole and signature in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            try:
                netcdf_file(file, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                whole = False
    if not whole:
        raise InputError(f"{path} is cut short. Write it again, or leave it out.")

"""NetCDF files of all versions."""

from pathlib import Path

import xarray as xr

from cnm_dask.base.time_axis import TimeDim
from cnm_dask.errors import InputError, require_package


def read_netcdf(path: Path, time_dim: TimeDim) -> xr.Dataset:
    library = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    dataset = xr.open_dataset(path, engine="netcdf4", cache=False, decode_cf=False)
    _require_whole(path, dataset)
    for variable in dataset.data_vars.values():
        # What was never written holds this value, also where the file does not declare it.
        if variable.dtype.kind == "f" and not {"_FillValue", "missing_value"} & set(variable.attrs):
            default = library.default_fillvals[variable.dtype.str[1:]]
            variable.attrs["_FillValue"] = variable.dtype.type(default)
    record = decoded(dataset)
    dataset.close()  # it is opened again when read, and a thousand open files are too many
    return record


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    try:
        return xr.decode_cf(dataset, decode_timedelta=False)
    except ValueError:
        # "months since ..." has no dates in most calendars, but serves well as a number.
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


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

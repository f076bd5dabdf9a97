"""Decoding by the CF conventions, which NetCDF files and Zarr stores share."""

import re
from contextlib import suppress

import xarray as xr

from cnm_dask.data.dates import calendar_named


def decode_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Unpack the values and decode the dates, more leniently than xarray does.

    A variable whose unit gives no dates stays a number, and does not keep others from theirs.
    """
    for variable in dataset.variables.values():
        if "calendar" in variable.attrs:
            variable.attrs["calendar"] = calendar_named(variable.attrs)
    if not any(map(_lacks_an_epoch, dataset.variables.values())):
        with suppress(ValueError, OverflowError):
            return xr.decode_cf(dataset, decode_timedelta=False)
    decoded = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name, variable in list(decoded.variables.items()):
        if " since " in str(variable.attrs.get("units")) and not _lacks_an_epoch(variable):
            with suppress(ValueError, OverflowError):
                coder = xr.coders.CFDatetimeCoder()
                decoded[name] = coder.decode(variable.to_base_variable(), name)
    return decoded


def _lacks_an_epoch(variable: xr.Variable) -> bool:
    """As in "msec since 00:00:00", which xarray would warn of again and again."""
    return bool(re.search(r" since +\d+:", str(variable.attrs.get("units"))))

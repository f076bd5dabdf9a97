"""GRIB files of editions 1 and 2, through cfgrib."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import InputError, require_package


def read_grib(path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    """A dataset for each kind of level. Time is the valid time, unless forecasts overlap."""
    library = require_package("cfgrib", "grib", f"Reading {path.name}")

    def opened(**options: Any) -> list[xr.Dataset]:
        # No index file is left beside the user's, and a damaged message is not skipped.
        options |= {"indexpath": "", "errors": "raise"}
        return library.open_datasets(
            str(path), backend_kwargs=options, cache=False, decode_timedelta=True
        )

    _require_whole(path)
    parts = opened()
    valid = [part["valid_time"].values for part in parts if "valid_time" in part.coords]
    if time_dim in ("time", "step") or any(len(np.unique(own)) < own.size for own in valid):
        return parts
    if any("step" in part.dims for part in parts):
        parts = [part.rename(valid_time="time") for part in opened(time_dims=("valid_time",))]
    elif len(valid) == len(parts):
        parts = [
            part.assign_coords(time=part["valid_time"].variable).drop_vars("valid_time")
            for part in parts
        ]
    return parts


def _require_whole(path: Path) -> None:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - 4096))
        if not file.read().rstrip(b"\0\r\n\x03 ").endswith(b"7777"):
            raise InputError(f"{path} is cut short. Write it again, or leave it out.")

"""GRIB files of editions 1 and 2, through cfgrib."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.source import cut_short
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import require_package

# Every message ends in this mark, after which a writer or a transmission may have added padding.
_END_OF_MESSAGE = b"7777"
_PADDING = b"\0\r\n\x03 "
# The mark is looked for in this much of the file's end, which limits the padding that is accepted.
_TAIL_BYTES = 4096


def read_grib(path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    """A dataset for each kind of level. Time is the valid time, unless forecasts overlap."""
    cfgrib = require_package("cfgrib", "grib", f"Reading {path.name}")

    def open_parts(**options: Any) -> list[xr.Dataset]:
        # No index file is left beside the user's, and a damaged message is not skipped.
        options |= {"indexpath": "", "errors": "raise"}
        return cfgrib.open_datasets(
            str(path), backend_kwargs=options, cache=False, decode_timedelta=True
        )

    _require_whole(path)
    parts = open_parts()
    valid_times = [part["valid_time"].values for part in parts if "valid_time" in part.coords]
    forecasts_overlap = any(len(np.unique(times)) < times.size for times in valid_times)
    if time_dim in ("time", "step") or forecasts_overlap:
        return parts
    if any("step" in part.dims for part in parts):
        return [part.rename(valid_time="time") for part in open_parts(time_dims=("valid_time",))]
    if len(valid_times) == len(parts):
        return [
            part.assign_coords(time=part["valid_time"].variable).drop_vars("valid_time")
            for part in parts
        ]
    return parts


def _require_whole(path: Path) -> None:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        if not file.read().rstrip(_PADDING).endswith(_END_OF_MESSAGE):
            raise cut_short(path)

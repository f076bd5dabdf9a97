"""The user's choice of the time axis."""

import xarray as xr

from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.errors import InputError, require_one_of

# A dimension's name, a bare array's axis, a table's column, or FILES. None: find it.
TimeDim = str | int | None
FILES = "files"


def settled(dataset: xr.Dataset, reason: str) -> xr.Dataset:
    """Mark that a reader has acted on the user's choice, and called the result `time`."""
    dataset.encoding["time_is_settled"] = reason
    return dataset


def choose_time_dim(dataset: xr.Dataset, wanted: TimeDim) -> str:
    """The name of the time dimension. A number counts the axes of the variable with the most."""
    dims = [str(dim) for dim in dataset.dims]
    if dataset.encoding.get("time_is_settled") and "time" in dims:
        return "time"
    if isinstance(wanted, str):
        require_one_of("dimension", wanted, dims)
        return wanted
    if wanted is not None:
        axes = max((variable.dims for variable in dataset.data_vars.values()), key=len, default=())
        require_one_of("axis", wanted, range(-len(axes), len(axes)))
        return str(axes[wanted])
    if time_dim := find_time_dim(dataset):
        return time_dim
    raise InputError(
        f"No time axis was found among the dimensions ({', '.join(dims) or 'none'}). "
        "Name it with `time_dim=`."
    )

"""Which dimension of a dataset is time, and which variable holds its stamps."""

import xarray as xr

from cnm_dask.base.clock import is_dated, naive_values
from cnm_dask.errors import InputError, require_one_of

# A dimension's name, a bare array's axis, a table's column, or FILES. None: find it.
TimeDim = str | int | None
FILES = "files"

_TIME_NAMES = ("time", "t", "times", "snapshot", "snapshots", "step", "timestep", "frame")


def settled(dataset: xr.Dataset) -> xr.Dataset:
    """Mark that a reader has acted on the user's choice, and called the result `time`."""
    dataset.encoding["time_is_settled"] = True
    return dataset


def choose_time_dim(dataset: xr.Dataset, wanted: TimeDim) -> str:
    dims = [str(dim) for dim in dataset.dims]
    if dataset.encoding.get("time_is_settled") and "time" in dims:
        return "time"
    if isinstance(wanted, str):
        require_one_of("dimension", wanted, dims)
        return wanted
    if wanted is not None:
        axes = max((v.dims for v in dataset.data_vars.values()), key=len, default=())
        require_one_of("axis", wanted, range(-len(axes), len(axes)))
        return str(axes[wanted])
    if found := find_time_dim(dataset):
        return found
    raise InputError(
        f"No time axis was found among the dimensions ({', '.join(dims) or 'none'}). "
        "Name it with --time-dim (time_dim in Python)."
    )


def find_time_dim(dataset: xr.Dataset) -> str | None:
    dims = [str(dim) for dim in dataset.dims]
    clues = (
        lambda dim: dim.lower() == "time",
        lambda dim: _is_marked_as_time(dataset[dim]),
        lambda dim: dim.lower() in _TIME_NAMES,
    )
    for clue in clues:
        if len(matches := [dim for dim in dims if clue(dim)]) == 1:
            return matches[0]
    return None


def stamp_variable(dataset: xr.Dataset, time_dim: str) -> str | None:
    """The variable that holds the time stamps: dates if there are any, else numbers."""
    along = [str(name) for name, v in dataset.variables.items() if v.dims == (time_dim,)]
    along.sort(key=lambda name: (name != time_dim, name.lower() != "time"))
    dated = (
        n for n in along if dataset[n].dtype.kind in "mMO" and is_dated(naive_values(dataset[n]))
    )
    named = (n for n in along if n == time_dim or n.lower() == "time" or n == "t")
    numeric = (name for name in named if dataset[name].dtype.kind in "fiu")
    first = next(dated, None)
    if first is not None and (first in dataset.coords or time_dim not in along):
        return first
    return next(numeric, None)


def _is_marked_as_time(coordinate: xr.DataArray) -> bool:
    attrs = coordinate.attrs
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    return marked or is_dated(naive_values(coordinate))

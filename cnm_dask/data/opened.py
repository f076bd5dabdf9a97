"""Variables that the user has opened with xarray, read as quickly as their files would be.

With Dask, each chunk costs a task and a request to the store, which for small chunks takes far
longer than decoding them. So `tracing` follows the tasks back to the files, and a local Zarr array
gets our quicker reader of chunks.

Both shortcuts rest on the internals of Dask and xarray, and only save time. The variable is
therefore read in the ordinary way if a shortcut fails, if its result has another layout, or if
tracing gives wrong values for a small array whose values are known.
"""

from contextlib import suppress
from functools import cache

import numpy as np
import xarray as xr

from cnm_dask.data.formats.lazy import LazyArray, as_variable
from cnm_dask.data.formats.zarr_chunks import with_chunk_files


def read_directly(variable: xr.Variable, time_dim: str) -> list[xr.Variable]:
    """The same values, in parts that follow each other in time."""
    with suppress(Exception):  # internals that have changed can fail in any way
        parts = _shortcut(variable, time_dim)
        if _have_layout_of(variable, parts, time_dim):
            return parts
    return [variable]


def _shortcut(variable: xr.Variable, time_dim: str) -> list[xr.Variable]:
    if variable.chunks is None:
        lazy = with_chunk_files(variable._data)
        return [variable if lazy is variable._data else variable.copy(deep=False, data=lazy)]

    # Imported here, so that a name which Dask or xarray has dropped only ends the shortcut.
    from cnm_dask.data import tracing

    if not tracing.reads_files(variable) or not _tracing_is_right():
        return [variable]
    return tracing.traced(variable, time_dim)


def _have_layout_of(variable: xr.Variable, parts: list[xr.Variable], time_dim: str) -> bool:
    """Whether the parts, joined in time, would have the variable's dimensions, sizes and type."""
    for part in parts:
        if part.dims != variable.dims or part.dtype != variable.dtype:
            return False
        if any(part.sizes[dim] != size for dim, size in variable.sizes.items() if dim != time_dim):
            return False
    return sum(part.sizes[time_dim] for part in parts) == variable.sizes[time_dim]


@cache
def _tracing_is_right() -> bool:
    """Try the installed Dask and xarray on each kind of task that tracing interprets.

    This catches internals that have kept their names and changed their meaning.
    """
    from cnm_dask.data import tracing

    dims = ("time", "y", "x")
    values = np.arange(8.0 * 4 * 4).reshape(8, 4, 4)
    files = [
        as_variable(dims, LazyArray(half.__getitem__, half.shape, half.dtype)).chunk(2)
        for half in np.split(values, 2)
    ]
    joined = xr.Variable.concat(files, "time")
    # Without a method, Dask would import `distributed` to choose one.
    rechunked = joined.copy(data=joined.data.rechunk((2, -1, -1), method="tasks"))
    trials = [
        (files[0], values[:4]),
        (joined[1:, 1, ::-1], values[1:, 1, ::-1]),
        (rechunked, values),
        (-files[0], -values[:4]),  # arithmetic, which must not pass for reading
    ]
    for variable, expected in trials:
        parts = tracing.traced(variable, "time")
        if any(part.chunks for part in parts):
            continue  # left to Dask, which is never wrong
        if not np.array_equal(np.concatenate([part.values for part in parts]), expected):
            return False
    return True

"""Arrays without dimension names, on their own or several in a file."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from dask import is_dask_collection

from cnm_dask.data.formats.lazy import LazyArray, as_variable
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import Role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim, settled
from cnm_dask.errors import InputError


def is_time_array(name: str) -> bool:
    """A `date` beside it is the day of the run, or a second clock."""
    return (
        names.is_clock(name, literal=True)
        and "date" not in name.lower()
        and "stamp" not in name.lower()
    )


def from_array(array: Any, time_dim: TimeDim) -> xr.Dataset:
    """Name the axes: `time` is the first, unless `time_dim` is another axis's number."""
    if not isinstance(array, np.ndarray) and not is_dask_collection(array):
        import dask.array as da

        is_chunked = getattr(array, "chunks", None) is not None
        array = da.from_array(array, chunks=array.chunks) if is_chunked else np.asarray(array)
    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() first.")
    axis = _checked_axis(time_dim if isinstance(time_dim, int) else 0, array.shape)
    dims = ["time" if number == axis else f"dim_{number}" for number in range(array.ndim)]
    return xr.Dataset({"data": (dims, array)})


def from_named_arrays(file: object, arrays: Mapping[str, Any], time_dim: TimeDim) -> xr.Dataset:
    """The largest array gives the layout. The others are fields, coordinates, time or weights.

    With `time_dim` FILES, they are one snapshot.
    """
    arrays = {name: a for name, a in arrays.items() if a.dtype.kind in "fiubc" and prod(a.shape)}
    stamps = _take_stamps(arrays, single=time_dim == FILES)
    step = _loaded(arrays.pop("dt")) if "dt" in arrays else None
    if not any(array.shape for array in arrays.values()):
        raise InputError(f"{file} holds no array of numbers. Check that it is the right file.")
    main = max(arrays, key=lambda n: (prod(arrays[n].shape), not names.is_axis(n)))
    shape = arrays[main].shape
    axis = None if time_dim == FILES else _time_axis(file, main, shape, stamps, time_dim)
    dims = ["time" if i == axis else f"dim_{i + (axis is None)}" for i in range(len(shape))]
    sizes = {dim: size for dim, size in zip(dims, shape, strict=True) if dim != "time"}

    placed: dict[str, xr.Variable] = {}
    coordinates: dict[str, xr.Variable] = {}
    for name, array in arrays.items():
        if own := _dims_of(name, array.shape, dims, shape, axis):
            if (name == "T" or names.is_clock(name)) and _repeats(array, own, stamps):
                continue
            is_position = names.is_axis(name) and name != main
            is_position = is_position and bool(sizes) and set(own) <= set(sizes)
            (coordinates if is_position else placed)[name] = as_variable(own, array)
    misfit = Role("clutter", f"its shape does not fit that of {main!r}")
    misfits = dict.fromkeys([name for name in arrays if name not in placed | coordinates], misfit)
    dataset = with_unread(xr.Dataset(placed, coordinates), misfits)
    for name, position in coordinates.items():
        alone = sum(other.dims == position.dims for other in coordinates.values()) == 1
        if position.ndim == 1 and alone:
            dataset = dataset.swap_dims({position.dims[0]: name})
    if axis is None:
        return dataset if stamps is None else dataset.assign_coords(time=stamps.item())
    if stamps is None and step is not None:
        if step.size != 1 or not 0 < step.item() < np.inf:
            raise InputError(f"'dt' in {file} must be one positive number. Save the file again.")
        stamps = np.arange(shape[axis]) * float(step.item())
    if stamps is not None and stamps.size == shape[axis]:
        dataset = dataset.assign_coords(time=stamps.ravel())
    reason = "it was chosen" if isinstance(time_dim, int) else "it is as long as the list of times"
    return settled(dataset, reason)


def _take_stamps(arrays: dict[str, Any], single: bool) -> np.ndarray | None:
    """Remove the clock from `arrays`. What stays under the name t or T is a field."""

    def fits(name: str) -> bool:
        shape = arrays[name].shape
        return prod(shape) == (1 if single else max(shape, default=1))

    found = [name for name in arrays if is_time_array(name) and fits(name)]
    if not found and len(arrays) > 1:
        largest = max(prod(array.shape) for array in arrays.values())
        found = [name for name in arrays if names.is_clock(name) and fits(name)]
        found = [name for name in found if prod(arrays[name].shape) < largest][:1]
    if not (found or single) and "T" in arrays and fits("T") and len(arrays) > 1:
        values = _loaded(arrays["T"]).ravel()
        found = ["T"] if len(values) > 1 and (np.diff(values) > 0).all() else []
    clocks = [_loaded(arrays.pop(name)) for name in found]
    for name in [name for name in arrays if is_time_array(name) and name != "t"]:
        del arrays[name]
    return max(clocks, key=np.size, default=None)


def _repeats(array: Any, dims: list[str], stamps: np.ndarray | None) -> bool:
    """Whether it is the clock spread over the grid, as `meshgrid` makes it."""
    if stamps is None or "time" not in dims:
        return False
    line = as_variable(dims, array).isel({dim: 0 for dim in dims if dim != "time"})
    return np.array_equal(line.values, stamps.ravel())


def _time_axis(
    file: object, name: str, shape: tuple[int, ...], stamps: np.ndarray | None, time_dim: TimeDim
) -> int:
    timed = [] if stamps is None else [i for i, size in enumerate(shape) if size == stamps.size]
    if isinstance(time_dim, int):
        axis = _checked_axis(time_dim, shape)
        if stamps is not None and stamps.size > 1 and axis not in timed:
            raise InputError(
                f"{file} has {stamps.size} time stamps, but axis {time_dim} of {name!r} has the "
                f"length {shape[axis]}. Check `time_dim=`."
            )
        return axis
    if len(timed) == 1:
        return timed[0]
    raise InputError(
        f"Which axis of {name!r} in {file}, of shape {shape}, is time? Say so with `time_dim=`: "
        f"0 for the first, -1 for the last, or '{FILES}' if each file is "
        "one snapshot."
    )


def _checked_axis(axis: int, shape: tuple[int, ...]) -> int:
    if not -len(shape) <= axis < len(shape):
        raise InputError(
            f"An array of shape {shape} has no axis {axis} to serve as time. "
            "Pass an array of snapshots, and the number of its time axis as `time_dim=`."
        )
    return axis % len(shape)


def _dims_of(
    name: str, own: tuple[int, ...], dims: list[str], shape: tuple[int, ...], axis: int | None
) -> list[str]:
    """Where an array fits beside the largest. Empty if nowhere."""
    space = [(dim, size) for dim, size in zip(dims, shape, strict=True) if dim != "time"]
    if own == shape:
        return dims
    if own and own == tuple(size for _, size in space):
        return [dim for dim, _ in space]
    if len(own) == 1 and names.is_axis(name):
        matches = [dim for dim, size in space if size == own[0]]
        return matches if len(matches) == 1 else []
    private = [f"{name}_dim_{number}" for number in range(len(own))]
    if axis is None:
        return private
    # Time is first in all of a file's arrays, or last in all.
    place = len(own) - 1 if axis and axis == len(shape) - 1 else axis
    if 0 <= place < len(own) and own[place] == shape[axis]:
        return [*private[:place], "time", *private[place + 1 :]]
    return []


def _loaded(array: Any) -> np.ndarray:
    return array.whole() if isinstance(array, LazyArray) else np.asarray(array)

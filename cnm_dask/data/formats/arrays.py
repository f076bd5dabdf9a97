"""Arrays without dimension names, on their own or several in a file.

Among several arrays the largest is the main one. Its time axis is the one as long as the list of
times, and its other axes are called dim_0, dim_1 and so on. The other arrays get their dimensions
by how their shapes fit beside it.
"""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask import is_dask_collection

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats.complex_arrays import real_if_rounded
from cnm_dask.data.formats.lazy import LazyArray, as_variable
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import STAMPS, WORDS, Role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim, settled
from cnm_dask.errors import InputError

# The name that an axis in front of time gets. Collections of simulations put their samples there.
SAMPLE_DIM = "dim_0"

Shape = tuple[int, ...]


class Unreadable(NamedTuple):
    """Stands for something in a file that is no array of numbers."""

    shape: Shape
    reason: str  # it follows "because"


def is_time_array(name: str) -> bool:
    """Whether it is plainly named as time. A `date` is the day of the run, or a second clock."""
    is_date = "date" in name.lower() or "stamp" in name.lower()
    return names.is_clock(name, literal=True) and not is_date


def from_array(array: Any, time_dim: TimeDim) -> xr.Dataset:
    """Name the axes: `time` is the first, unless `time_dim` is another axis's number."""
    if not isinstance(array, np.ndarray) and not is_dask_collection(array):
        import dask.array as da

        is_chunked = getattr(array, "chunks", None) is not None
        array = da.from_array(array, chunks=array.chunks) if is_chunked else np.asarray(array)
    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() first.")
    time_axis = _checked_axis(time_dim if isinstance(time_dim, int) else 0, array.shape)
    return xr.Dataset({"data": (_dim_names(array.ndim, time_axis), array)})


def from_named_arrays(file: object, arrays: Mapping[str, Any], time_dim: TimeDim) -> xr.Dataset:
    """The largest array gives the layout. The others are fields, coordinates, time or weights.

    With `time_dim` FILES, they are one snapshot. `arrays` is all that the file lists.
    """
    reasons = {name: why for name, array in arrays.items() if (why := _why_unreadable(array))}
    numeric = {
        name: real_if_rounded(f"{name!r} in {file}", array)
        for name, array in arrays.items()
        if name not in reasons
    }
    stamps, clock_roles = _pop_stamps(numeric, is_snapshot=time_dim == FILES)
    step = _loaded(numeric.pop("dt")) if "dt" in numeric else None
    try:
        record = _record_of(file, numeric, stamps, step, time_dim)
    except InputError:
        # Advice on the arrays that are left would mislead if the snapshots are not among them.
        largest = max(arrays, key=lambda name: _size(arrays[name]), default="")
        if reasons.get(largest, WORDS.reason) == WORDS.reason:
            raise
        raise unreadable_error(file, largest, reasons[largest]) from None
    for name in list(reasons):
        if isinstance(arrays[name], np.ndarray) and is_written_clock(name, arrays[name], record):
            record[name] = ("time", arrays[name])
            del reasons[name]
    if step is not None:
        clock_roles["dt"] = Role("time", "it is named like the time step")
    unread = {
        name: role_of_unread(why, arrays[name].shape, record) for name, why in reasons.items()
    }
    return with_inventory(with_unread(record, unread | clock_roles), arrays.keys())


def unreadable_error(file: object, name: str, reason: str) -> InputError:
    """For a file whose largest item is no array of numbers."""
    return InputError(
        f"{name!r} in {file} cannot be read, because {reason}. Save the snapshots as plain arrays."
    )


def is_written_clock(name: str, array: Any, record: xr.Dataset) -> bool:
    """Whether it may hold, as dates or as text, the stamps that the record lacks."""
    if "time" in record.variables or reads_as_earlier() or not names.is_clock(name):
        return False
    is_text = array.dtype.kind in "SU" or (array.dtype.metadata or {}).get("vlen") in (str, bytes)
    return (is_text or array.dtype.kind == "M") and array.shape == (record.sizes.get("time"),)


def role_of_unread(reason: str, shape: Shape, record: xr.Dataset) -> Role:
    """A fit warns of what is as large as a field, or has several values for about each snapshot."""
    n_snapshots = record.sizes.get("time", 1)
    is_along_time = n_snapshots > 1 and any(abs(length - n_snapshots) <= 1 for length in shape)
    largest = max((record.variables[name].size for name in record.data_vars), default=0)
    could_be_state = (is_along_time and prod(shape) > max(shape)) or prod(shape) >= largest
    return Role("omitted" if could_be_state and reason != WORDS.reason else "clutter", reason)


def _why_unreadable(array: Any) -> str | None:
    if isinstance(array, Unreadable):
        return array.reason
    if array.dtype.names:
        return f"it is a table with the columns {', '.join(array.dtype.names)}"
    if array.dtype.kind not in "fiubc":
        return WORDS.reason
    return None if _size(array) else "it has no values"


def _record_of(
    file: object,
    arrays: dict[str, Any],
    stamps: np.ndarray | None,
    step: np.ndarray | None,
    time_dim: TimeDim,
) -> xr.Dataset:
    if not any(array.shape for array in arrays.values()):
        raise InputError(f"{file} holds no array of numbers. Check that it is the right file.")
    # Among equals, a field comes before the positions of its points.
    main = max(arrays, key=lambda name: (_size(arrays[name]), not names.is_axis(name)))
    shape = arrays[main].shape

    if time_dim == FILES:
        snapshot = _lay_out(arrays, main, None, stamps)
        return snapshot if stamps is None else snapshot.assign_coords(time=stamps.item())

    time_axis = _find_time_axis(file, main, shape, stamps, time_dim)
    record = _lay_out(arrays, main, time_axis, stamps)
    if stamps is None and step is not None:
        if step.size != 1 or not 0 < step.item() < np.inf:
            raise InputError(f"'dt' in {file} must be one positive number. Save the file again.")
        stamps = np.arange(shape[time_axis]) * float(step.item())
    if stamps is not None and stamps.size == shape[time_axis]:
        record = record.assign_coords(time=stamps.ravel())
    reason = "it was chosen" if isinstance(time_dim, int) else "it is as long as the list of times"
    return with_inventory(settled(record, reason), steps=Count(shape[time_axis]))


def _dim_names(ndim: int, time_axis: int | None) -> list[str]:
    if time_axis is None:
        # A snapshot's axes have the numbers that they will have behind time.
        return [f"dim_{axis + 1}" for axis in range(ndim)]
    return ["time" if axis == time_axis else f"dim_{axis}" for axis in range(ndim)]


def _lay_out(
    arrays: dict[str, Any], main: str, time_axis: int | None, stamps: np.ndarray | None
) -> xr.Dataset:
    """The arrays as variables and coordinates, with a note of those that fit nowhere."""
    main_shape = arrays[main].shape
    space_dims = set(_dim_names(len(main_shape), time_axis)) - {"time"}
    fields = {}
    positions = {}
    unread = []
    for name, array in arrays.items():
        if _is_column_of_positions(name, array.shape, main_shape, time_axis):
            array = _loaded(array).ravel()
        dims = _fitting_dims(name, array.shape, main_shape, time_axis)
        if not dims or _is_clock_on_grid(name, array, dims, stamps):
            unread.append(name)
        elif names.is_axis(name) and name != main and set(dims) <= space_dims:
            positions[name] = as_variable(dims, array)
        else:
            fields[name] = as_variable(dims, array)
    dataset = xr.Dataset(fields, positions)
    for name in unread:
        shape = arrays[name].shape
        if shape == main_shape:
            role = Role("time", "it is the clock, spread over the grid")
        else:
            role = role_of_unread(f"its shape does not fit that of {main!r}", shape, dataset)
        with_unread(dataset, {name: role})
    # One of these may be the condition at which the record was taken.
    scalars = [name for name in unread if _size(arrays[name]) == 1]
    dataset.encoding["scalars"] = {name: _loaded(arrays[name]).item() for name in scalars}

    # A dimension with exactly one list of positions takes its name.
    for name, position in positions.items():
        n_alike = sum(other.dims == position.dims for other in positions.values())
        if position.ndim == 1 and n_alike == 1:
            dataset = dataset.swap_dims({position.dims[0]: name})
    return dataset


def _is_column_of_positions(
    name: str, shape: Shape, main_shape: Shape, time_axis: int | None
) -> bool:
    """Whether it is a vector that is stored as a row or a column, and fits one axis of space."""
    space = tuple(length for axis, length in enumerate(main_shape) if axis != time_axis)
    if len(shape) < 2 or shape in (main_shape, space) or not names.is_axis(name):
        return False
    is_vector = prod(shape) == max(shape) > 1
    # Workers open the files of a series too, and must find the same layout as the driver.
    is_as_earlier = reads_as_earlier() and time_axis is not None
    return is_vector and space.count(max(shape)) == 1 and not is_as_earlier


def _pop_stamps(
    arrays: dict[str, Any], is_snapshot: bool
) -> tuple[np.ndarray | None, dict[str, Role]]:
    """Remove the clocks from `arrays`. Return the longest, and the roles of all.

    A t or T that stays is a field.
    """
    clocks = {name: _loaded(arrays.pop(name)) for name in _clock_names(arrays, is_snapshot)}
    others = [name for name in arrays if is_time_array(name) and name != "t"]
    for name in others:
        del arrays[name]
    roles = dict.fromkeys([*clocks, *others], Role("time", "it is named like a time"))
    if not clocks:
        return None, roles
    longest = max(clocks, key=lambda name: clocks[name].size)
    return clocks[longest], roles | {longest: STAMPS}


def _clock_names(arrays: dict[str, Any], is_snapshot: bool) -> list[str]:
    """The arrays plainly named as time, or else one named like a clock, or else a rising T."""

    def has_shape_of_clock(array: Any) -> bool:
        # A vector may be stored as a row or a column.
        return _size(array) == (1 if is_snapshot else max(array.shape, default=1))

    candidates = [name for name, array in arrays.items() if has_shape_of_clock(array)]
    plainly_named = [name for name in candidates if is_time_array(name)]
    if plainly_named or len(arrays) < 2:
        return plainly_named
    largest = max(map(_size, arrays.values()))
    for name in candidates:
        if names.is_clock(name) and _size(arrays[name]) < largest:
            return [name]
    if "T" in candidates and not is_snapshot:
        values = _loaded(arrays["T"]).ravel()
        if len(values) > 1 and (np.diff(values) > 0).all():
            return ["T"]
    return []


def _is_clock_on_grid(name: str, array: Any, dims: list[str], stamps: np.ndarray | None) -> bool:
    """Whether it is the clock spread over the grid, as `meshgrid` makes it."""
    if stamps is None or "time" not in dims or not (name == "T" or names.is_clock(name)):
        return False
    at_first_point = as_variable(dims, array).isel({dim: 0 for dim in dims if dim != "time"})
    return np.array_equal(at_first_point.values, stamps.ravel())


def _find_time_axis(
    file: object, name: str, shape: Shape, stamps: np.ndarray | None, time_dim: TimeDim
) -> int:
    n_stamps = 0 if stamps is None else stamps.size
    if isinstance(time_dim, int):
        axis = _checked_axis(time_dim, shape)
        if n_stamps > 1 and n_stamps not in shape:
            raise _unfit_stamps_error(file, name, shape, n_stamps)
        if n_stamps > 1 and shape[axis] != n_stamps:
            raise InputError(
                f"{file} has {n_stamps} time stamps, but axis {time_dim} of {name!r} has the "
                f"length {shape[axis]}. Say `time_dim={shape.index(n_stamps)}`."
            )
        return axis
    if shape.count(n_stamps) == 1:
        return shape.index(n_stamps)
    if n_stamps > 1 and n_stamps not in shape:
        raise _unfit_stamps_error(file, name, shape, n_stamps)
    raise InputError(
        f"Which axis of {name!r} in {file}, of shape {shape}, is time? Say so with `time_dim=`: "
        f"0 for the first, -1 for the last, or '{FILES}' if each file is "
        "one snapshot."
    )


def _unfit_stamps_error(file: object, name: str, shape: Shape, n_stamps: int) -> InputError:
    return InputError(
        f"{file} has {n_stamps} time stamps, but no axis of {name!r}, of shape {shape}, has that "
        "length. Save the file again with a stamp for each snapshot, or without stamps."
    )


def _checked_axis(axis: int, shape: Shape) -> int:
    """The axis's number counted from the front."""
    if not -len(shape) <= axis < len(shape):
        raise InputError(
            f"An array of shape {shape} has no axis {axis} to serve as time. "
            "Pass an array of snapshots, and the number of its time axis as `time_dim=`."
        )
    return axis % len(shape)


def _fitting_dims(name: str, shape: Shape, main_shape: Shape, time_axis: int | None) -> list[str]:
    """The dimensions with which an array fits beside the main one. Empty if it fits nowhere."""
    main_dims = _dim_names(len(main_shape), time_axis)
    if shape == main_shape:
        return main_dims
    space = {dim: size for dim, size in zip(main_dims, main_shape, strict=True) if dim != "time"}
    if shape and shape == tuple(space.values()):
        return list(space)
    if len(shape) == 1 and names.is_axis(name):
        matches = [dim for dim, size in space.items() if size == shape[0]]
        return matches if len(matches) == 1 else []

    # It lies on a grid of its own, and can share only time.
    dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    if time_axis is None:
        return dims
    # Time is first in all of a file's arrays, or last in all.
    is_time_last = time_axis > 0 and time_axis == len(main_shape) - 1
    axis = len(shape) - 1 if is_time_last else time_axis
    if 0 <= axis < len(shape) and shape[axis] == main_shape[time_axis]:
        dims[axis] = "time"
        return dims
    return []


def _size(array: Any) -> int:
    return prod(array.shape)


def _loaded(array: Any) -> np.ndarray:
    return array.whole() if isinstance(array, LazyArray) else np.asarray(array)

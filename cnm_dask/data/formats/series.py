"""A record made of single snapshots, each in a file or a dataset of its own.

Only the first snapshot is read when the record is opened. Every other one is read when its values
are asked for, and is then checked against the first.
"""

import dataclasses
import glob
import os
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr
import xxhash
from xarray.core import indexing

from cnm_dask.data.accounting import audited
from cnm_dask.data.formats.lazy import Key, LazyArray, as_variable
from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.formats.source import as_named, naming
from cnm_dask.data.points import in_order_of
from cnm_dask.data.roles.names import is_clock, is_interval_start
from cnm_dask.data.roles.role import (
    WORDS,
    Role,
    declare_role,
    declared_role,
    unread_of,
    with_unread,
)
from cnm_dask.data.time_axis import settled
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import PathLike

Reader = Callable[[Any], xr.Dataset]

# NetCDF and many other C libraries crash if two threads of one process open files at once.
_ONE_AT_A_TIME = threading.RLock()
# While `parsing_once` lasts, the step and the open snapshot of each series, by its token. It is
# used only under that lock.
_held_snapshots: dict[str, tuple[int, xr.Dataset]] | None = None


def open_files(
    files: str | Sequence[PathLike], read: Callable[[Any], Any], *, times: Any = None
) -> xr.Dataset:
    """Make a lazy record from files of any format that hold one snapshot each.

    Only the first file is read now. The others are checked against it when they are needed.

    Parameters
    ----------
    files : str or sequence of path
        A glob, whose files are sorted by the numbers in their names, or a list in order of time.
    read : callable
        It takes a file's path, and returns an array, a dict of arrays, a DataArray or a Dataset.
        It runs on the workers, so they must be able to import what it uses.
    times : array, optional
        A stamp for each file. By default time counts in steps.

    Returns
    -------
    xarray.Dataset
        Each variable with `time` in front of its own dimensions. A bare array is called `data`.

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> for step in range(12):
    ...     np.full((4, 6), float(step)).tofile(f"step{step}.bin")
    >>> record = cnm.open_files("step*.bin", lambda path: np.fromfile(path).reshape(4, 6))
    >>> record["data"].shape, float(record["data"][10, 0, 0])
    ((12, 4, 6), 10.0)
    """
    names = by_number(glob.glob(os.path.expanduser(files))) if isinstance(files, str) else files
    if not len(names):
        raise InputError(f"There is no file in {files!r}. Check the path.")
    if times is not None and np.shape(times) != (len(names),):
        raise InputError(f"There are {len(names)} files, so times must be a list of that length.")
    paths = [as_named(name) for name in names]
    record = stack(paths, partial(_as_snapshot, read), times)
    record.encoding["source"] = str(paths[0])
    return record


def stack(items: Sequence[Any], read: Reader, times: Any = None) -> xr.Dataset:
    """The lazy record whose snapshots `read` makes of the items. The first gives the layout.

    A message names an item by its `str`. The variables are marked as costly in their encoding,
    since even a single value of each snapshot takes a pass over all items.
    """
    with _ONE_AT_A_TIME, naming(items[0]), read(items[0]) as first:
        audited(items[0], [first])
        grid_digest = _grid_digest(first)
        coords = first.coords.to_dataset().compute().coords
    steps = _Steps(items, read, grid_digest, token=uuid.uuid4().hex)
    fields = {
        name: _stacked_variable(steps, str(name), field.variable)
        for name, field in first.data_vars.items()
        if field.dtype.kind in "fiubc"
    }
    words = {str(name): WORDS for name in first.data_vars if name not in fields}
    if times is not None:
        clocks = [name for name in words if is_clock(name) or is_interval_start(name)]
        words |= dict.fromkeys(clocks, Role("time", "it is named like a time"))
    record = with_unread(xr.Dataset(fields, coords, first.attrs), unread_of(first) | words)
    for note in first.encoding.keys() & {"scalars", "is_audited"}:
        record.encoding[note] = first.encoding[note]
    if times is not None:
        stamps = xr.Variable("time", np.asarray(times), getattr(times, "attrs", None))
        record = record.assign_coords(time=stamps)
    return settled(record, "each file or step is a snapshot")


@contextmanager
def parsing_once() -> Iterator[None]:
    """Within the block, variables that are read from one step of a series share its parsing."""
    global _held_snapshots
    with _ONE_AT_A_TIME:
        held_outside = _held_snapshots
        held_inside: dict[str, tuple[int, xr.Dataset]] = {}
        _held_snapshots = held_inside
        try:
            yield
        finally:
            _held_snapshots = held_outside
            for _, snapshot in held_inside.values():
                snapshot.close()


def units_of(values: Any) -> str:
    """The units of a variable. Empty if it has none, or is a bare number."""
    return str(getattr(values, "attrs", {}).get("units", ""))


class _StackedArray(LazyArray):
    # Picking some snapshots must not read those in between.
    support = indexing.IndexingSupport.OUTER_1VECTOR


@dataclass(frozen=True)
class _Steps:
    """What the variables of a series have in common. `token` is the same in all its copies."""

    items: Sequence[Any] = dataclasses.field(compare=False)
    read: Reader = dataclasses.field(compare=False)
    grid_digest: int  # of the first step
    token: str

    @contextmanager
    def opened(self, step: int) -> Iterator[xr.Dataset]:
        """The snapshot of a step. Within `parsing_once`, it stays open until another is needed."""
        with _ONE_AT_A_TIME, naming(self.items[step]):
            if _held_snapshots is None:
                with self._parse(step) as snapshot:
                    yield snapshot
                return
            if self.token in _held_snapshots:
                held_step, snapshot = _held_snapshots[self.token]
                if held_step == step:
                    yield snapshot
                    return
                del _held_snapshots[self.token]
                snapshot.close()
                del snapshot  # so that two are never in memory
            snapshot = self._parse(step)
            _held_snapshots[self.token] = (step, snapshot)
            yield snapshot

    def _parse(self, step: int) -> xr.Dataset:
        """The snapshot with its points in the order of the first, and with its grid's digest."""
        with ExitStack() as on_error:
            snapshot = on_error.enter_context(self.read(self.items[step]))
            audited(self.items[step], [snapshot])
            grid_digest = _grid_digest(snapshot)
            if grid_digest != self.grid_digest and "point" in snapshot.dims:
                snapshot = in_order_of(snapshot, _first_points(self))
                grid_digest = _grid_digest(snapshot)
            snapshot = snapshot.assign_attrs(grid_digest=grid_digest)
            snapshot.set_close(on_error.pop_all().close)
        return snapshot


@lru_cache(maxsize=1)
def _first_points(steps: _Steps) -> xr.Dataset:
    with steps.read(steps.items[0]) as first:
        return first.coords.to_dataset().compute()


@dataclass(frozen=True)
class _FieldReader:
    """Reads one variable of a series. Its layout, units and type are those of the first step."""

    steps: _Steps
    name: str
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    units: str
    dtype: np.dtype
    level_type: str | None  # of GRIB

    def __call__(self, key: Key) -> np.ndarray:
        time_key = key[0]
        space_key = key[1:]
        is_array = np.ndim(time_key) > 0
        wanted = time_key if is_array else range(len(self.steps.items))[time_key]
        if isinstance(wanted, int):
            return self._read_step(wanted, space_key)
        # The result if no step is wanted. Otherwise the first one gives the type.
        values = np.empty((0, *np.broadcast_to(0, self.shape)[space_key].shape))
        for row, step in enumerate(wanted):
            snapshot = self._read_step(int(step), space_key)
            if row == 0:
                dtype = np.result_type(snapshot.dtype, np.float32)
                values = np.empty((len(wanted), *snapshot.shape), dtype)
            values[row] = snapshot
        return values

    def _read_step(self, step: int, key: Key) -> np.ndarray:
        with self.steps.opened(step) as snapshot:
            # A field of this name that only later steps have may have displaced it.
            name = f"{self.name}_{self.level_type}"
            field = snapshot.variables.get(name if name in snapshot.variables else self.name)
            mismatch = self._mismatch(snapshot, field)
            if field is not None and mismatch is None:
                return field[key].values
        items = self.steps.items
        raise InputError(
            f"{items[step]} {mismatch}, unlike {items[0]}. If one is cut short, write it again; "
            "otherwise leave it out, or interpolate all snapshots onto one grid."
        )

    def _mismatch(self, snapshot: xr.Dataset, field: xr.Variable | None) -> str | None:
        """How the snapshot differs from the first, in words for a message."""
        if field is None:
            return f"has no variable {self.name!r}"
        if field.dims != self.dims or field.shape != self.shape:
            return f"has {self.name!r} in the shape {field.shape} and not {self.shape}"
        if snapshot.attrs["grid_digest"] != self.steps.grid_digest:
            return "has another grid or mesh"
        if units_of(field) != self.units:
            return f"has {self.name!r} in other units"
        if field.dtype.kind == "c" and self.dtype.kind != "c":
            return f"has complex values in {self.name!r}"
        return None


def _stacked_variable(steps: _Steps, name: str, first: xr.Variable) -> xr.Variable:
    level_type = first.attrs.get("GRIB_typeOfLevel")
    read = _FieldReader(
        steps, name, first.dims, first.shape, units_of(first), first.dtype, level_type
    )
    # Whole numbers in the first file do not promise whole numbers in the others.
    dtype = np.result_type(first.dtype, np.float32)
    array = _StackedArray(read, (len(steps.items), *first.shape), dtype, chunks=(1, *first.shape))
    variable = as_variable(("time", *map(str, first.dims)), array, first.attrs)
    variable.encoding["costly"] = True
    if role := declared_role(first):
        declare_role(variable, role)
    return variable


def _grid_digest(snapshot: xr.Dataset) -> int:
    """A hash of the coordinates in single precision, and of the cells if there is a mesh."""
    digest = xxhash.xxh3_64(repr(snapshot.encoding.get("cells")).encode())
    for name in sorted(snapshot.coords, key=str):
        values = snapshot.variables[name].values
        if values.ndim and values.dtype.kind in "fiu":
            digest.update((values.astype(np.float32, order="C") + 0).data)  # + 0 turns -0 into 0
    return digest.intdigest()


def _as_snapshot(read: Callable[[Any], Any], path: Any) -> xr.Dataset:
    """What the user's function reads from a file, as a dataset without time."""
    content = read(path)
    if isinstance(content, xr.DataArray):
        content = content.to_dataset(name=content.name or "data")
    if isinstance(content, xr.Dataset):
        snapshot = content.squeeze("time") if "time" in content.dims else content
        snapshot = snapshot.drop_vars("time", errors="ignore")
        snapshot.set_close(content.close)
        return snapshot

    arrays = content if isinstance(content, Mapping) else {"data": content}
    if any(np.asarray(array).dtype.kind not in "fiub" for array in arrays.values()):
        raise InputError(f"For {path}, read gave no arrays of real numbers. Make it return those.")
    shapes = [np.shape(array) for array in arrays.values()]
    fields = {}
    for (name, array), shape in zip(arrays.items(), shapes, strict=True):
        # An array shares the dimensions of the first only if it has its shape.
        prefix = "" if shape == shapes[0] else f"{name}_"
        fields[name] = ([f"{prefix}dim_{axis + 1}" for axis in range(len(shape))], array)
    return xr.Dataset(fields)

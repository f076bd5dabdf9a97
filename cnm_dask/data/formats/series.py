"""A record made of single snapshots, each in a file or a dataset of its own."""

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

from cnm_dask.data.formats.lazy import Key, LazyArray, as_variable
from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.formats.source import as_named, naming
from cnm_dask.data.points import in_order_of
from cnm_dask.data.roles.role import state_role, stated_role, unread_of, with_unread
from cnm_dask.data.time_axis import settled
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import PathLike

Reader = Callable[[Any], xr.Dataset]

# NetCDF and many other C libraries crash if two threads of one process open files at once.
_ONE_AT_A_TIME = threading.RLock()
# Under that lock: the step and the open snapshot of each series, while `parsing_once` lasts.
_open: dict[str, tuple[int, xr.Dataset]] | None = None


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
    """The first snapshot gives the layout. The others are checked against it as they are read."""
    with _ONE_AT_A_TIME, naming(items[0]), read(items[0]) as first:
        grid, coords = _grid_digest(first), first.coords.to_dataset().compute().coords
    fields, steps = {}, _Steps(items, read, grid, uuid.uuid4().hex)
    for name, field in first.data_vars.items():
        if field.dtype.kind not in "fiubc":
            continue
        series = _Series(steps, str(name), field.dims, field.shape, _units(field))
        # Whole numbers in the first file do not promise whole numbers in the others.
        dtype = np.result_type(field.dtype, np.float32)
        array = _Stacked(series, (len(items), *field.shape), dtype, (1, *field.shape))
        fields[name] = as_variable(("time", *map(str, field.dims)), array, field.attrs)
        fields[name].encoding["costly"] = True
        if role := stated_role(field.variable):
            state_role(fields[name], role)
    record = with_unread(xr.Dataset(fields, coords, first.attrs), unread_of(first))
    record = record if times is None else record.assign_coords(time=_on_time(times))
    return settled(record, "each file or step is a snapshot")


@contextmanager
def parsing_once() -> Iterator[None]:
    """Within the block, variables that are read from one step of a series share its parsing."""
    global _open
    with _ONE_AT_A_TIME:
        outer, _open = _open, {}
        try:
            yield
        finally:
            held, _open = _open, outer
            for _, snapshot in held.values():
                snapshot.close()


class _Stacked(LazyArray):
    # Picking some snapshots must not read those in between.
    support = indexing.IndexingSupport.OUTER_1VECTOR


@dataclass(frozen=True)
class _Steps:
    """What the variables of a series have in common. `token` is the same in all its copies."""

    items: Sequence[Any] = dataclasses.field(compare=False)
    read: Reader = dataclasses.field(compare=False)
    grid: int
    token: str

    @contextmanager
    def opened(self, step: int) -> Iterator[xr.Dataset]:
        with _ONE_AT_A_TIME, naming(self.items[step]), ExitStack() as stack:
            if _open is None:
                yield stack.enter_context(self._parsed(step))
                return
            if self.token in _open and _open[self.token][0] != step:
                _open.pop(self.token)[1].close()
            if self.token not in _open:
                _open[self.token] = step, self._parsed(step)
            yield _open[self.token][1]

    def _parsed(self, step: int) -> xr.Dataset:
        """With its points in the order of the first step's, and with the digest of its grid."""
        with ExitStack() as stack:
            snapshot = stack.enter_context(self.read(self.items[step]))
            if (grid := _grid_digest(snapshot)) != self.grid and "point" in snapshot.dims:
                grid = _grid_digest(snapshot := in_order_of(snapshot, _first_points(self)))
            snapshot = snapshot.assign_attrs(grid=grid)
            snapshot.set_close(stack.pop_all().close)
        return snapshot


@lru_cache(maxsize=1)
def _first_points(steps: _Steps) -> xr.Dataset:
    with steps.read(steps.items[0]) as first:
        return first.coords.to_dataset().compute()


@dataclass(frozen=True)
class _Series:
    steps: _Steps
    name: str
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    units: str

    def __call__(self, key: Key) -> np.ndarray:
        steps = range(len(self.steps.items))[key[0]] if np.ndim(key[0]) == 0 else key[0]
        if isinstance(steps, int):
            return self._one(steps, key[1:])
        values = np.empty((0, *np.broadcast_to(0, self.shape)[key[1:]].shape))
        for row, step in enumerate(steps):
            snapshot = self._one(int(step), key[1:])
            dtype = np.result_type(snapshot.dtype, np.float32)
            if not row:
                values = np.empty((len(steps), *snapshot.shape), dtype)
            values[row] = snapshot
        return values

    def _one(self, step: int, key: Key) -> np.ndarray:
        with self.steps.opened(step) as snapshot:
            field = snapshot.variables.get(self.name)
            if field is None:
                fault = f"has no variable {self.name!r}"
            elif (field.dims, field.shape) != (self.dims, self.shape):
                fault = f"has {self.name!r} in the shape {field.shape} and not {self.shape}"
            elif snapshot.attrs["grid"] != self.steps.grid:
                fault = "has another grid or mesh"
            elif _units(field) != self.units:
                fault = f"has {self.name!r} in other units"
            else:
                return field[key].values
        items = self.steps.items
        raise InputError(
            f"{items[step]} {fault}, unlike {items[0]}. If one is cut short, write it again; "
            "otherwise leave it out, or interpolate all snapshots onto one grid."
        )


def _grid_digest(snapshot: xr.Dataset) -> int:
    state = xxhash.xxh3_64(repr(snapshot.encoding.get("cells")).encode())
    for name in sorted(snapshot.coords, key=str):
        if (values := snapshot.variables[name].values).ndim and values.dtype.kind in "fiu":
            state.update((values.astype(np.float32, order="C") + 0).data)  # + 0 turns -0 into 0
    return state.intdigest()


def _units(field: Any) -> str:
    return str(field.attrs.get("units", ""))


def _on_time(times: Any) -> xr.Variable:
    return xr.Variable("time", np.asarray(times), getattr(times, "attrs", None))


def _as_snapshot(read: Callable[[Any], Any], path: Any) -> xr.Dataset:
    found = read(path)
    if isinstance(found, xr.DataArray):
        found = found.to_dataset(name=found.name or "data")
    if isinstance(found, xr.Dataset):
        snapshot = found.squeeze("time") if "time" in found.dims else found
        snapshot = snapshot.drop_vars("time", errors="ignore")
        snapshot.set_close(found.close)
        return snapshot
    arrays = found if isinstance(found, Mapping) else {"data": found}
    if any(np.asarray(array).dtype.kind not in "fiub" for array in arrays.values()):
        raise InputError(f"For {path}, read gave no arrays of real numbers. Make it return those.")
    shapes = list(dict.fromkeys(np.shape(array) for array in arrays.values()))
    return xr.Dataset(
        {
            name: ([f"{prefix}dim_{axis + 1}" for axis in range(np.ndim(array))], array)
            for name, array in arrays.items()
            for prefix in ["" if np.shape(array) == shapes[0] else f"{name}_"]
        }
    )

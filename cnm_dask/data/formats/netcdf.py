"""NetCDF files of all versions."""

import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.data.dates import calendar_named
from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.data.formats.masking import mark_invalid
from cnm_dask.data.formats.netcdf_classic import require_whole
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.roles.role import Role, with_unread
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import require_package


def read_netcdf(path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    """The top level, or, if that holds nothing along time, each group that does."""
    library = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    require_whole(path)
    root, names = _opened(path, "/")

    def finished(dataset: xr.Dataset) -> xr.Dataset:
        for name in dataset.data_vars:
            variable = dataset.variables[name]
            mark_invalid(variable, library.default_fillvals.get(variable.dtype.str[1:]))
        return decoded(dataset)

    def holds_snapshots(dataset: xr.Dataset) -> bool:
        dim = time_dim if time_dim in dataset.dims else find_time_dim(dataset)
        return any(dim in field.dims and field.ndim for field in dataset.data_vars.values())

    top = finished(root.copy())
    if not names or holds_snapshots(top):
        beneath = Role("clutter", "it is a group, and the top level has variables of its own")
        return [with_unread(top, dict.fromkeys(names, beneath))]
    raw = {"": root}
    for name in names:
        own, above = _opened(path, name)[0], raw[name.rpartition("/")[0]]
        inherited = {
            key: variable.copy(deep=False)
            for key, variable in above.variables.items()
            if key not in own.variables
            and all(own.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
            and (key in above.coords or not holds_snapshots(above[[key]]))
        }
        raw[name] = own.assign(inherited)
    groups = {name: finished(raw[name].copy()) for name in names}
    timed = {name: group for name, group in groups.items() if holds_snapshots(group)}
    filled = {name: group for name, group in groups.items() if group.data_vars}
    return _told_apart(timed or filled) or [top]


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """A variable whose unit gives no dates stays a number, and does not keep others from theirs."""
    for variable in dataset.variables.values():
        if "calendar" in variable.attrs:
            variable.attrs["calendar"] = calendar_named(variable.attrs)
    if not any(map(_lacks_an_epoch, dataset.variables.values())):
        with suppress(ValueError, OverflowError):
            return xr.decode_cf(dataset, decode_timedelta=False)
    record = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name, variable in list(record.variables.items()):
        if " since " in str(variable.attrs.get("units")) and not _lacks_an_epoch(variable):
            with suppress(ValueError, OverflowError):
                dates = xr.coders.CFDatetimeCoder().decode(variable.to_base_variable(), name)
                record[name] = dates
    return record


def _lacks_an_epoch(variable: xr.Variable) -> bool:
    """As in "msec since 00:00:00", which xarray would warn of again and again."""
    return bool(re.search(r" since +\d+:", str(variable.attrs.get("units"))))


def _told_apart(groups: dict[str, xr.Dataset]) -> list[xr.Dataset]:
    """Groups such as run1 and run2 are trajectories. Others are parts of one state."""
    if len({re.sub(r"\d+", "", name) for name in groups}) == 1:
        return list(groups.values())
    held = [name for group in groups.values() for name in group.data_vars]
    return [
        group.rename(
            {
                name: f"{path}/{name}"[1:].replace("/", "_")
                for name, field in group.data_vars.items()
                if held.count(name) > 1 and find_time_dim(group) in field.dims
            }
        )
        for path, group in groups.items()
    ]


def _opened(path: Path, group: str) -> tuple[xr.Dataset, list[str]]:
    """Undecoded, with the paths of all groups beneath it."""
    options: dict[str, Any] = {"cache": False, "decode_cf": False}
    try:
        store = xr.backends.NetCDF4DataStore.open(str(path), group=group)
    except OSError:
        with _mapped(path) as file:
            store = xr.backends.NetCDF4DataStore(file, group=group, lock=False)
            dataset, names = xr.open_dataset(store, **options), list(_groups(store.ds))
        dataset.set_close(None)
        for name in set(dataset.variables) - set(dataset.indexes):
            own = dataset.variables[name]
            read = partial(_read_mapped, path, f"{group}/{name}")
            own.data = LazilyIndexedArray(LazyArray(read, own.shape, own.dtype))
        return dataset, names
    # It is opened again when read, and a thousand open files are too many.
    with xr.open_dataset(store, **options) as dataset:
        names = list(_groups(store.ds))
    dataset.set_close(store.close)
    return dataset, names


def _groups(group: Any) -> Iterator[str]:
    for inner in group.groups.values():
        yield inner.path
        yield from _groups(inner)


@contextmanager
def _mapped(path: Path) -> Iterator[Any]:
    """The NetCDF library insists on locking a file, which some file systems refuse, but not memory.

    The map is made anew for each read, or its pages would count as the worker's memory.
    """
    library = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    with open(path, "rb") as raw:
        memory = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    with NETCDF4_PYTHON_LOCK, library.Dataset("in memory", memory=memory) as file:
        yield file


def _read_mapped(path: Path, name: str, key: Key) -> Any:
    with _mapped(path) as file:
        variable = file[name.lstrip("/")]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        return variable[key or ...]

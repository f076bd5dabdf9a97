"""Opening one group of a NetCDF file lazily, also on a file system that has no locks."""

import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.lazy import Key, OuterArray, read_through
from cnm_dask.data.roles.role import Role, declare_role
from cnm_dask.errors import require_package

_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)
# The cache of a smaller variable holds too little to matter.
_LEAST_UNCACHED_BYTES = 1_000_000


def open_group(path: Path, group: str) -> tuple[xr.Dataset, list[str]]:
    """The group, undecoded, and the paths of all groups beneath it."""
    try:
        store = xr.backends.NetCDF4DataStore.open(str(path), group=group)
    except OSError:
        return _open_mapped_group(path, group)
    if any(variable.dtype is str for variable in store.ds.variables.values()):
        # While a file is open, HDF5 crashes if a second handle reads strings, such as ERA5's
        # expver, and a third is opened after it is closed. So no handle is kept, and strings are
        # read from a map, which HDF5 does not know for the same file.
        store.close()
        return _open_mapped_group(path, group, maps_numbers=False)
    try:
        # The file is closed now and opened again when read: a thousand open files are too many.
        with _undecoded(store) as dataset:
            subgroups = list(_subgroup_paths(store.ds))
            _load_scalar_coordinates(dataset)
            cache_sizes = _cache_sizes(dataset, store)
    except RuntimeError:
        return _open_mapped_group(path, group)
    dataset.set_close(store.close)
    for name, size in cache_sizes.items():
        variable = dataset.variables[name]
        read = partial(_read_uncached, store, name, size, variable.copy(deep=False))
        read_through(variable, read, variable.dtype, OuterArray)
    return dataset, subgroups


def _cache_sizes(dataset: xr.Dataset, store: Any) -> dict[str, int]:
    """Of the large chunked fields, whose caches are switched off where they do not help.

    On such a change, the library loses a variable that is named as a dimension. One whose namesake
    has since been renamed shows only by a RuntimeError, so the change is tried here.
    """
    sizes = {}
    group = store.ds
    for name, stored in group.variables.items():
        variable = dataset.variables[name]
        is_field = variable.ndim > 1 and variable.dtype.kind in "fiu"
        is_large = variable.encoding.get("chunksizes") and variable.nbytes >= _LEAST_UNCACHED_BYTES
        if is_field and is_large and name not in group.dimensions:
            with store.lock:
                sizes[name] = stored.get_var_chunk_cache()[0]
                stored.set_var_chunk_cache(size=sizes[name])
    return sizes


def _read_uncached(store: Any, name: str, cache_size: int, variable: xr.Variable, key: Key) -> Any:
    """Read without the library's cache, unless the same chunks will be needed again.

    It would keep up to 64 MB of decoded chunks for each variable of each open file.
    """
    wanted = variable[key]
    size = cache_size if _rereads_chunks(variable, key, wanted) else 0
    stored = store.ds.variables[name]
    with store.lock, suppress(RuntimeError):  # another thread may have closed the file
        if stored.get_var_chunk_cache()[0] != size:  # any change empties it
            stored.set_var_chunk_cache(size=size)
    return wanted.values


def _rereads_chunks(variable: xr.Variable, key: Key, wanted: xr.Variable) -> bool:
    """Whether this read, or that of later snapshots, comes back to a chunk."""
    chunks = np.minimum(variable.encoding["chunksizes"], variable.shape)
    for axis, (dim, entry, chunk) in enumerate(zip(variable.dims, key, chunks, strict=True)):
        # The library reads once for each index in a list.
        if isinstance(entry, np.ndarray) and chunk > 1:
            return True
        may_be_time = axis < max(1, variable.ndim - 2) or "time" in str(dim).lower()
        if may_be_time and wanted.sizes.get(dim, 1) < chunk:
            return True
    return False


def _open_mapped_group(
    path: Path, group: str, maps_numbers: bool = True
) -> tuple[xr.Dataset, list[str]]:
    """Each read opens the file anew. One from a map holds all that it spans in memory meanwhile."""
    with _mapped(path) as file:
        store = xr.backends.NetCDF4DataStore(file, group=group, lock=False)
        dataset = _undecoded(store)
        subgroups = list(_subgroup_paths(store.ds))
    dataset.set_close(None)
    for name, variable in dataset.variables.items():
        if name not in dataset.indexes:  # those are in memory
            opener = _mapped if maps_numbers or variable.dtype.kind not in "fiu" else _unmapped
            read = partial(_read_anew, opener, path, f"{group}/{name}")
            read_through(variable, read, variable.dtype)
    return dataset, subgroups


def _undecoded(store: Any) -> xr.Dataset:
    # Without an engine, xarray would import every backend that is installed.
    engine = xr.backends.StoreBackendEntrypoint
    decoders: dict[str, Any] = dict.fromkeys(_DECODERS, False)
    dataset = xr.open_dataset(store, engine=engine, cache=False, **decoders)
    # xarray takes a variable whose entries vary in length for one of plain numbers.
    for name, variable in store.ds.variables.items():
        if type(variable.datatype).__name__ == "VLType" and variable.dtype is not str:
            declare_role(dataset.variables[name], Role("omitted", "its entries vary in length"))
    return dataset


def _load_scalar_coordinates(dataset: xr.Dataset) -> None:
    """Levels and members are compared between files, which must not open each of them again."""
    listed = " ".join(str(field.attrs.get("coordinates")) for field in dataset.variables.values())
    for name in set(listed.split()) & dataset.variables.keys():
        if not dataset.variables[name].ndim and dataset.variables[name].dtype.kind in "fiu":
            dataset.variables[name].load()


def _subgroup_paths(group: Any) -> Iterator[str]:
    for subgroup in group.groups.values():
        yield subgroup.path
        yield from _subgroup_paths(subgroup)


@contextmanager
def _mapped(path: Path) -> Iterator[Any]:
    """The NetCDF library insists on locking a file, which some file systems refuse, but not memory.

    The map is made anew for each read, or its pages would count as the worker's memory.
    """
    netcdf4 = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    with open(path, "rb") as raw:
        memory = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    with _library_lock(netcdf4), netcdf4.Dataset("in memory", memory=memory) as file:
        yield file


@contextmanager
def _unmapped(path: Path) -> Iterator[Any]:
    netcdf4 = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    with _library_lock(netcdf4), netcdf4.Dataset(path) as file:
        yield file


@cache
def _library_lock(netcdf4: Any) -> Any:
    """The lock under which xarray calls the NetCDF library, which is not safe for threads.

    Its name is internal to xarray. The public way to it takes a file, which is opened unlocked.
    """
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    except ImportError:
        with netcdf4.Dataset("empty", "w", diskless=True, format="NETCDF3_CLASSIC") as empty:
            return xr.backends.NetCDF4DataStore(empty).lock
    return NETCDF4_PYTHON_LOCK


def _read_anew(opener: Callable[[Path], Any], path: Path, name: str, key: Key) -> Any:
    with opener(path) as file:
        variable = file[name.lstrip("/")]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        return variable[key or ...]

"""Whatever a user passes as data, turned into lazy datasets."""

import glob
import hashlib
import os
from collections.abc import Sequence
from itertools import chain, groupby
from typing import Any

import xarray as xr

from cnm_dask.base.paths import Location, files_in, is_remote, locate
from cnm_dask.base.time_axis import TimeDim
from cnm_dask.errors import InputError
from cnm_dask.sources.arrays import from_array
from cnm_dask.sources.formats import format_of, open_paths
from cnm_dask.sources.netcdf import PACKING
from cnm_dask.sources.numbering import by_number
from cnm_dask.sources.source import Source
from cnm_dask.sources.zarr_store import warn_of_absent_chunks

__all__ = ["Source", "is_path", "listing_digest", "open_sources"]


def open_sources(
    data: Any, time_dim: TimeDim = None, storage_options: dict[str, Any] | None = None
) -> list[Source]:
    """Open a path, URL, glob, xarray object or array, or a list of them."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("No source was given. Pass a path, an xarray object or an array.")
    sources = []
    for are_paths, neighbours in groupby(items, is_path):
        if not are_paths:
            sources += [Source(_as_dataset(item, time_dim)) for item in neighbours]
            continue
        # A shell expands a glob before we see it, so paths given one by one count as one glob.
        entries = [_expand(item, storage_options) for item in neighbours]
        globs = entries if any(len(paths) > 1 for paths in entries) else [list(chain(*entries))]
        for paths in globs:
            for kind, alike in groupby(paths, format_of):
                sources += open_paths(kind, list(alike), time_dim)
    return sources


def is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) or hasattr(type(item), "protocol")


def listing_digest(sources: Sequence[Source]) -> str | None:
    """A digest of the files' names, sizes and change times; None unless all sources are paths."""
    digest = hashlib.sha256()
    for source in sources:
        if not source.paths:
            return None
        for path in source.paths:
            digest.update(repr((str(path), files_in(path))).encode())
    return digest.hexdigest()


def _expand(item: Any, storage_options: dict[str, Any] | None) -> list[Location]:
    place = locate(item, storage_options)
    if place.exists():
        return [place]
    matches = [] if is_remote(place) else glob.glob(os.path.expanduser(str(item)))
    if not matches:
        raise InputError(f"The source {item} does not exist. Check the path.")
    return [locate(match) for match in by_number(matches)]


def _as_dataset(item: Any, time_dim: TimeDim) -> xr.Dataset:
    if isinstance(item, xr.DataArray):
        name = "data" if item.name is None or item.name in item.coords else str(item.name)
        item = item.to_dataset(name=name)
    if isinstance(item, xr.Dataset):
        warn_of_absent_chunks(item)
        packed = any(PACKING & set(variable.attrs) for variable in item.variables.values())
        return xr.decode_cf(item, decode_times=False) if packed else item
    if hasattr(item, "shape") and hasattr(item, "dtype"):
        return from_array(item, time_dim)
    raise InputError(
        f"A {type(item).__name__} cannot be used as a source. Pass a path, an xarray Dataset or "
        "DataArray, a NumPy or Dask array, or a list of these with one entry per trajectory."
    )

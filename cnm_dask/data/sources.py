"""Whatever a user passes as data, turned into lazy datasets."""

import glob
import hashlib
import os
from collections.abc import Sequence
from itertools import chain, groupby
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.formats.arrays import from_array
from cnm_dask.data.formats.calibration import warn_of_unapplied
from cnm_dask.data.formats.frames import from_pandas
from cnm_dask.data.formats.masking import PACKING
from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.formats.registry import format_of, open_paths
from cnm_dask.data.formats.source import Source, as_named
from cnm_dask.data.formats.zarr_places import is_zarr
from cnm_dask.data.formats.zarr_store import warn_of_absent_chunks
from cnm_dask.data.notices import each_once
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, can_be_listed, files_in, is_remote

__all__ = ["READING", "Source", "is_path", "listing_digest", "open_sources"]

# Rises when the same files may give other values, so that no POD is reused on their names alone.
READING = 3


@each_once()
def open_sources(
    data: Any,
    time_dim: TimeDim = None,
    storage_options: dict[str, Any] | None = None,
    literal: bool = False,
) -> list[Source]:
    """Open a path, URL, glob, xarray object or array, or a list of them.

    With `literal`, no dialect of text and no layout of HDF5 is recognised that the first release
    did not know, so that its stores find the variables that they were fitted to.
    """
    if _is_list_of_rows(data):
        data = np.array(data)
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("No source was given. Pass a path, an xarray object or an array.")
    sources = []
    for are_paths, neighbours in groupby(items, is_path):
        if not are_paths:
            sources += [Source(_as_dataset(item, time_dim, literal)) for item in neighbours]
            continue
        # A shell expands a glob before we see it, so paths given one by one count as one glob.
        expanded = [_expand(item, storage_options) for item in neighbours]
        has_glob = any(len(paths) > 1 for paths in expanded)
        globs = expanded if has_glob else [list(chain(*expanded))]
        for paths in globs:
            for file_format, alike in groupby(paths, format_of):
                sources += open_paths(file_format, list(alike), time_dim, literal)
    for source in sources[:1]:
        warn_of_unapplied(source.dataset)
    return sources


def is_path(item: Any) -> bool:
    """Whether this names a file. The path of a remote file has a `protocol`."""
    return isinstance(item, str | os.PathLike) or hasattr(type(item), "protocol")


def listing_digest(sources: Sequence[Source]) -> str | None:
    """A digest of the files' names, sizes and change times; None unless all of that is known."""
    if not all(source.paths and all(map(can_be_listed, source.paths)) for source in sources):
        return None
    digest = hashlib.sha256(f"reading {READING}".encode())
    for path in dict.fromkeys(path for source in sources for path in source.files):
        digest.update(repr((str(path), files_in(path))).encode())
    return digest.hexdigest()


def _is_list_of_rows(data: Any) -> bool:
    """Whether this is a table of plain numbers. Any other list holds trajectories."""
    if not (isinstance(data, list) and data and all(isinstance(row, list) for row in data)):
        return False
    is_rectangular = len(set(map(len, data))) == 1
    return is_rectangular and all(isinstance(value, Real) for row in data for value in row)


def _expand(item: Any, storage_options: dict[str, Any] | None) -> list[Location]:
    """The path itself if it exists, and otherwise the local files that it matches as a glob."""
    place = as_named(item, storage_options)
    if place.exists() or is_zarr(place):
        return [place]
    matches = [] if is_remote(place) else glob.glob(os.path.expanduser(str(item)))
    if not matches:
        raise InputError(f"The source {item} does not exist. Check the path.")
    return [as_named(match) for match in by_number(matches)]


def _as_dataset(item: Any, time_dim: TimeDim, literal: bool) -> xr.Dataset:
    """An xarray, pandas or array object as a dataset. The user's object is not changed."""
    if isinstance(item, xr.DataArray):
        name = "data" if item.name is None or item.name in item.coords else str(item.name)
        item = item.to_dataset(name=name)
    if isinstance(item, xr.Dataset):
        warn_of_absent_chunks(item)
        is_packed = any(PACKING & set(variable.attrs) for variable in item.variables.values())
        item = xr.decode_cf(item, decode_times=False) if is_packed else item.copy()
        from_file = any("source" in owner.encoding for owner in (item, *item.variables.values()))
        item.encoding = {**item.encoding, "opened_by_user": True, "assembled": not from_file}
        return item
    if isinstance(item, pd.Series | pd.DataFrame):
        return from_pandas(item, time_dim, literal)
    if hasattr(item, "toarray"):
        raise InputError("A sparse matrix cannot be used as a source. Convert it with toarray().")
    if hasattr(item, "shape") and hasattr(item, "dtype"):
        return from_array(item, time_dim)
    if hasattr(item, "__array__"):
        return from_array(np.asarray(item), time_dim)
    raise InputError(
        f"A {type(item).__name__} cannot be used as a source. Pass a path, an xarray Dataset or "
        "DataArray, a pandas or NumPy or Dask object, or a list with one for each trajectory."
    )

"""Whatever a user passes as data, turned into lazy datasets: one per source."""

import glob
import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.paths import Location, files_in, is_remote, locate
from cnm_dask.sources.arrays import from_array, read_npz
from cnm_dask.sources.zarr_store import is_zarr, read_zarr

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


@dataclass(frozen=True)
class Source:
    dataset: xr.Dataset
    path: Location | None = None

    @property
    def files(self) -> list[Location]:
        """The paths that the data is known to be read from."""
        if self.path:
            return [self.path]
        encodings = [self.dataset.encoding, *(v.encoding for v in self.dataset.variables.values())]
        return [locate(e["source"]) for e in encodings if "://" not in e.get("source", "://")]


def open_sources(
    data: Any, time_dim: str | int | None = None, storage_options: dict[str, Any] | None = None
) -> list[Source]:
    """Open a path, glob, xarray object or array, or a list of them."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("No source was given. Pass a path, an xarray object or an array.")
    sources = []
    for item in items:
        if isinstance(item, str | os.PathLike) or hasattr(item, "protocol"):
            sources += [
                Source(_read(path, time_dim), path) for path in _expand(item, storage_options)
            ]
        else:
            sources.append(Source(_as_dataset(item, time_dim)))
    return sources


def listing_digest(sources: Sequence[Source]) -> str | None:
    """A digest of the files' names, sizes and change times; None unless all sources are paths."""
    digest = hashlib.sha256()
    for source in sources:
        if source.path is None or not source.path.exists():
            return None
        digest.update(repr((str(source.path), files_in(source.path))).encode())
    return digest.hexdigest()


def _expand(item: Any, storage_options: dict[str, Any] | None) -> list[Location]:
    if is_remote(place := locate(item, storage_options)):
        if not place.exists():
            raise InputError(f"The source {place} does not exist. Check the URL.")
        return [place]
    pattern = os.path.expanduser(item)
    matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern), key=_by_number)
    if not matches:
        raise InputError(f"The source {pattern} does not exist. Check the path.")
    # Workers may have been started in another folder.
    return [locate(match) for match in matches]


def _by_number(name: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _read(path: Location, time_dim: str | int | None) -> xr.Dataset:
    if is_zarr(path):
        return read_zarr(path, time_dim)
    if path.suffix.lower() == ".npz":
        return read_npz(path, time_dim)
    raise InputError(
        f"{path} is neither a Zarr store nor an .npz file. Open it with xarray, then pass the "
        "dataset in Python or save it with to_zarr."
    )


def _as_dataset(item: Any, time_dim: str | int | None) -> xr.Dataset:
    if isinstance(item, xr.DataArray):
        name = "data" if item.name is None or item.name in item.coords else str(item.name)
        item = item.to_dataset(name=name)
    if isinstance(item, xr.Dataset):
        packed = any(_PACKING & set(variable.attrs) for variable in item.variables.values())
        return xr.decode_cf(item, decode_times=False) if packed else item
    if hasattr(item, "shape") and hasattr(item, "dtype"):
        return from_array(item, time_dim)
    raise InputError(
        f"A {type(item).__name__} cannot be used as a source. Pass a path, an xarray Dataset or "
        "DataArray, a NumPy or Dask array, or a list of these with one entry per trajectory."
    )

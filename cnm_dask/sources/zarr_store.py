"""Zarr stores of format 2 and 3."""

import logging
from functools import partial
from itertools import product
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.base.paths import Location, files_in, is_remote, locate, zarr_store
from cnm_dask.base.time_axis import TimeDim, find_time_dim
from cnm_dask.errors import InputError
from cnm_dask.sources.arrays import from_named_arrays
from cnm_dask.sources.lazy import Key, LazyArray
from cnm_dask.sources.netcdf import decoded
from cnm_dask.sources.zarr_chunks import ChunkFiles

log = logging.getLogger(__name__)


def is_zarr(path: Location) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Location, time_dim: TimeDim) -> xr.Dataset:
    """Open without Dask: each task then reads its own block, and the graph stays small."""
    node = zarr.open(zarr_store(path, read_only=True), mode="r")
    if not isinstance(node, zarr.Array):
        return _read_group(path, node, time_dim)
    named = getattr(node.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in node.attrs
    if named and is_zarr(path.parent):
        return read_zarr(path.parent, time_dim)[[path.name]]
    if {"scale_factor", "add_offset"} & set(node.attrs):
        raise InputError(f"{path} is packed. Give the path of the group that holds it.")
    array = LazyArray(node.__getitem__, node.shape, node.dtype, node.chunks)
    dataset = from_named_arrays(path, {"data": array}, time_dim)
    _read_directly(dataset.variables["data"], path, node)
    _blank_unwritten_snapshots(dataset.variables["data"], path, node, "time")
    return dataset


def warn_of_absent_chunks(dataset: xr.Dataset) -> None:
    """For a dataset that the user has opened, and may have changed in any way since."""
    source = dataset.encoding.get("source", "://")
    if "://" not in source and is_zarr(path := locate(source)):
        for name in dataset.data_vars:
            if is_zarr(folder := path / str(name)):
                _absent_chunks(folder, zarr.open_array(folder, mode="r"))


def _read_group(path: Location, group: zarr.Group, time_dim: TimeDim) -> xr.Dataset:
    try:
        # Consolidated metadata goes stale when a solver appends without rewriting it.
        dataset = xr.open_dataset(
            zarr_store(path, read_only=True),
            engine="zarr",
            chunks=None,
            consolidated=False,
            cache=False,
            decode_cf=False,
        )
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} cannot be opened as a dataset ({error}). Its arrays need dimension names, "
            "as xarray's to_zarr writes them; or give the path of one array inside the store."
        ) from error
    if not dataset.data_vars:
        groups = ", ".join(sorted(group.group_keys())) or "none"
        raise InputError(
            f"{path} holds no variables at its top level. Give the path of the group that holds "
            f"the snapshots (groups here: {groups})."
        )
    names = [str(name) for name in dataset.data_vars]
    arrays = {name: zarr.open_array(zarr_store(path / name, True), mode="r") for name in names}
    for name, variable in dataset.variables.items():
        # xarray takes format 2's fill value for missing data, but 0 is only Zarr's default.
        if variable.attrs.get("_FillValue") == 0 and "scale_factor" not in variable.attrs:
            del variable.attrs["_FillValue"]
        if name in arrays:
            _read_directly(variable, path / name, arrays[str(name)])
    dataset = decoded(dataset)
    dim = time_dim if isinstance(time_dim, str) else find_time_dim(dataset)
    for name, array in arrays.items():
        _blank_unwritten_snapshots(dataset.variables[name], path / name, array, dim)
    return dataset


def _read_directly(variable: xr.Variable, folder: Location, array: zarr.Array) -> None:
    if not is_remote(folder) and (files := ChunkFiles.if_supported(folder, array)):
        variable.data = LazilyIndexedArray(files)


def _blank_unwritten_snapshots(
    variable: xr.Variable, folder: Location, array: zarr.Array, time_dim: str | None
) -> None:
    """Make them NaN, so that they are refused or mended like any other dropout."""
    if time_dim not in variable.dims or (absent := _absent_chunks(folder, array)).all():
        return
    axis = variable.dims.index(time_dim)
    rows = np.moveaxis(absent, axis, 0).reshape(absent.shape[axis], -1).all(axis=1)
    if rows.any() and variable.dtype.kind in "fiu":
        blank = np.repeat(rows, (array.shards or array.chunks)[axis])[: variable.shape[axis]]
        mask = np.expand_dims(blank, [other for other in range(variable.ndim) if other != axis])
        read = partial(_blanked, variable.copy(deep=False), mask)
        dtype = np.result_type(variable.dtype, np.float32)
        variable.data = LazilyIndexedArray(LazyArray(read, variable.shape, dtype))


def _blanked(variable: xr.Variable, mask: np.ndarray, key: Key) -> Any:
    return np.where(np.broadcast_to(mask, variable.shape)[key], np.nan, variable[key].values)


def _absent_chunks(folder: Location, array: zarr.Array) -> np.ndarray:
    """Zarr leaves out a chunk that holds only the fill value, so this is a doubt and no proof."""
    box = array.shards or array.chunks
    counts = [ceil(length / step) for length, step in zip(array.shape, box, strict=True)]
    present, key = files_in(folder), array.metadata.encode_chunk_key
    indices = product(*map(range, counts))
    absent = np.fromiter((key(index) not in present for index in indices), bool).reshape(counts)
    if absent.any() and array.ndim:
        log.warning(
            "%s lacks %d of its %d chunks, first %s. Either they hold only the fill value (%s), or "
            "the writer crashed.",
            *(folder, absent.sum(), absent.size, key(tuple(np.argwhere(absent)[0].tolist()))),
            array.fill_value,
        )
    return absent

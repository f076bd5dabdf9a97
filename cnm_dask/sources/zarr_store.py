"""Zarr stores of format 2 and 3."""

import xarray as xr
import zarr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.errors import InputError
from cnm_dask.paths import Location, is_remote, zarr_store
from cnm_dask.sources.arrays import from_array
from cnm_dask.sources.zarr_chunks import ChunkFiles


def is_zarr(path: Location) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Location, time_dim: str | int | None) -> xr.Dataset:
    """Open without Dask: each task then reads its own block, and the graph stays small."""
    try:
        store = zarr_store(path, read_only=True)
        node = zarr.open(store, mode="r")
        if isinstance(node, zarr.Array):
            named = (
                getattr(node.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in node.attrs
            )
            if named and is_zarr(path.parent):
                return read_zarr(path.parent, time_dim)[[path.name]]
            if {"scale_factor", "add_offset"} & set(node.attrs):
                raise InputError(f"{path} is packed. Give the path of the group that holds it.")
            return from_array(node, time_dim)
        # Consolidated metadata goes stale when a solver appends without rewriting it.
        dataset = xr.open_dataset(
            store, engine="zarr", chunks=None, consolidated=False, cache=False, decode_cf=False
        )
        for name in () if is_remote(path) else dataset.data_vars:
            folder = path / str(name)
            if files := ChunkFiles.if_supported(folder, zarr.open_array(folder, mode="r")):
                dataset.variables[name].data = LazilyIndexedArray(files)
        try:
            dataset = xr.decode_cf(dataset)
        except ValueError:
            # "months since ..." has no dates in most calendars, but serves well as a number.
            dataset = xr.decode_cf(dataset, decode_times=False)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise InputError(
            f"{path} cannot be opened as a dataset ({error}). Its arrays need dimension names, "
            "as xarray's to_zarr writes them; or give the path of one array inside the store."
        ) from error
    if not dataset.data_vars:
        groups = ", ".join(sorted(node.group_keys())) or "none"
        raise InputError(
            f"{path} holds no variables at its top level. Give the path of the group that holds "
            f"the snapshots (groups here: {groups})."
        )
    return dataset

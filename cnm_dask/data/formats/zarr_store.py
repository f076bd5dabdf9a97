"""Zarr stores of format 2 and 3: in a folder, in a zip file, or at a URL."""

import base64
import struct
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.data.accounting import with_inventory
from cnm_dask.data.formats.arrays import from_named_arrays
from cnm_dask.data.formats.cf_decoding import decode_cf
from cnm_dask.data.formats.lazy import LazyArray, as_variable, blanked, read_through
from cnm_dask.data.formats.masking import PACKING, RANGES, mark_invalid
from cnm_dask.data.formats.zarr_chunks import ChunkFiles
from cnm_dask.data.formats.zarr_places import (
    Place,
    find_absent_chunks,
    is_zarr,
    shape_of_files,
)
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.roles.role import Role, with_unread
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, can_be_listed, locate

# In format 3, xarray writes a fill value as the eight bytes of a double in Base64.
_BASE64_DOUBLE_LENGTH = 12
_SUBGROUP = Role("omitted", "it is a group, which is read only if its own path is given")

# For each variable, where its array lies, and that array.
Arrays = dict[str, tuple[Place, zarr.Array]]


def read_zarr(path: Location, time_dim: TimeDim) -> xr.Dataset:
    """Open without Dask: each task then reads its own block, and the graph stays small."""
    place = Place.of_store(path)
    node = place.open()
    if not isinstance(node, zarr.Array):
        return _read_group(place, node, time_dim)
    if _dims_of(node) and place.in_zip is None and is_zarr(path.parent):
        # An array of a dataset comes with its coordinates.
        parent = Place(path.parent)
        dataset = _read_group(parent, parent.open(), time_dim, only=path.name)
        dataset.encoding["files"] = [path.parent / str(name) for name in dataset.variables]
        return dataset
    return _read_bare_array(place, node, time_dim)


def warn_of_absent_chunks(dataset: xr.Dataset) -> None:
    """For a dataset that the user has opened, and may have changed in any way since."""
    source = dataset.encoding.get("source")
    if source is None or "://" in source:
        return
    path = locate(source)
    if not is_zarr(path):
        return
    for name in dataset.data_vars:
        place = Place(path / str(name))
        node = place.open() if is_zarr(place.path) else None
        if isinstance(node, zarr.Array):
            find_absent_chunks(place, node)


def _read_bare_array(place: Place, array: zarr.Array, time_dim: TimeDim) -> xr.Dataset:
    attrs = _attrs_of(array)
    if array.fill_value and array.dtype.kind in "fiu":
        attrs.setdefault("_FillValue", array.fill_value)
    dataset = from_named_arrays(place.path, {"data": _as_lazy_array(array)}, time_dim)
    dataset.variables["data"].attrs = {key: attrs[key] for key in attrs if key in PACKING | RANGES}
    return with_inventory(_decoded(dataset, {"data": (place, array)}, "time"), ["data"])


def _read_group(
    place: Place, group: zarr.Group, time_dim: TimeDim, only: str | None = None
) -> xr.Dataset:
    """With `only`, that is the one field along time that is kept."""
    if not can_be_listed(place.path) and group.metadata.consolidated_metadata is None:
        raise InputError(
            f"{place} has no consolidated metadata, which is needed to read it from a web server. "
            "Add it with zarr.consolidate_metadata and allow access to it, or download the store."
        )
    arrays = dict(sorted(group.arrays()))
    unnamed = [name for name, array in arrays.items() if array.ndim and not _dims_of(array)]
    if unnamed and not only:
        largest = max(arrays, key=lambda name: arrays[name].size)
        raise InputError(
            f"{place} cannot be opened as a dataset, since {unnamed[0]!r} has no dimension names, "
            f"which xarray's to_zarr writes. Give the path of one array, such as {place / largest}."
        )
    arrays = {name: array for name, array in arrays.items() if name not in unnamed}
    dataset = _open_undecoded(place, arrays)
    if not dataset.data_vars:
        groups = ", ".join(sorted(group.group_keys())) or "none"
        raise InputError(
            f"{place} holds no variables at its top level. Give the path of the group that holds "
            f"the snapshots (groups here: {groups})."
        )
    for variable in dataset.variables.values():
        # xarray takes format 2's fill value for missing data, but 0 is only Zarr's default.
        if variable.attrs.get("_FillValue") == 0 and "scale_factor" not in variable.attrs:
            del variable.attrs["_FillValue"]
    fields = {name: (place / name, arrays[name]) for name in map(str, dataset.data_vars)}
    dataset = _decoded(dataset, fields, time_dim, only)
    if only:
        return with_inventory(dataset, [only])
    subgroups = sorted(group.group_keys())
    with_unread(dataset, dict.fromkeys(subgroups, _SUBGROUP))
    return with_inventory(dataset, [*arrays, *subgroups])


def _open_undecoded(place: Place, arrays: dict[str, zarr.Array]) -> xr.Dataset:
    try:
        return xr.open_dataset(
            place.store,
            group=place.in_zip or None,
            engine="zarr",
            chunks=None,
            consolidated=not can_be_listed(place.path),
            cache=False,
            decode_cf=False,
        )
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        # xarray refuses a whole group for one array that it has not written itself.
        return xr.Dataset({name: _as_variable(array) for name, array in arrays.items()})


def _decoded(
    raw: xr.Dataset, arrays: Arrays, time_dim: TimeDim, only: str | None = None
) -> xr.Dataset:
    """The dataset decoded, with the quick way to its chunks, and with NaN for lost snapshots."""
    for name, (place, array) in arrays.items():
        chunk_files = ChunkFiles.if_supported(place.path, array) if place.is_local_folder else None
        if chunk_files is not None:
            raw.variables[name].data = LazilyIndexedArray(chunk_files)
        mark_invalid(raw.variables[name])
    encoding = raw.encoding
    dataset = decode_cf(raw)
    dataset.encoding = encoding
    dim = time_dim if isinstance(time_dim, str) else find_time_dim(dataset)
    if only:
        needed = {only, stamp_variable(dataset, dim or "")}
        moving = {name for name, field in dataset.data_vars.items() if not dim or dim in field.dims}
        dataset = dataset.drop_vars(moving - needed)
    for name, (place, array) in arrays.items():
        if name in dataset.variables:
            _blank_unwritten_snapshots(dataset.variables[name], place, array, dim)
    return dataset


def _dims_of(array: zarr.Array) -> list[str]:
    """The names as format 3, xarray or the NetCDF library store them. Empty unless all have one."""
    dims: Any = array.metadata.to_dict().get("dimension_names")
    if not dims:
        dims = array.attrs.get("_ARRAY_DIMENSIONS")
    if not dims:
        netcdf_metadata: Any = array.attrs.get("_nczarr_array", {})
        dims = [path.rpartition("/")[2] for path in netcdf_metadata.get("dimension_references", ())]
    return list(dims) if all(dims) else []


def _attrs_of(array: zarr.Array) -> dict[str, Any]:
    """The attributes as xarray would give them, with the fill value as a number."""
    attrs: dict[str, Any] = {
        key: value
        for key, value in array.attrs.items()
        if key != "_ARRAY_DIMENSIONS" and not key.startswith("_nczarr")
    }
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = _parse_fill_value(attrs["_FillValue"])
    elif array.metadata.zarr_format == 2 and array.fill_value and array.dtype.kind in "fiu":
        attrs.setdefault("_FillValue", array.fill_value)
    return attrs


def _parse_fill_value(text: str) -> float:
    if len(text) == _BASE64_DOUBLE_LENGTH and text.endswith("="):
        return struct.unpack("<d", base64.b64decode(text))[0]
    return float(text)


def _as_lazy_array(array: zarr.Array) -> LazyArray:
    return LazyArray(array.__getitem__, array.shape, array.dtype, array.chunks)


def _as_variable(array: zarr.Array) -> xr.Variable:
    return as_variable(_dims_of(array), _as_lazy_array(array), _attrs_of(array))


def _blank_unwritten_snapshots(
    variable: xr.Variable, place: Place, array: zarr.Array, time_dim: str | None
) -> None:
    """Make snapshots without any chunk NaN, so that they are refused or mended like any dropout."""
    if time_dim not in variable.dims:
        return
    is_absent = find_absent_chunks(place, array)
    if is_absent.all():
        return  # the array is constant
    time_axis = variable.dims.index(time_dim)
    space_axes = tuple(axis for axis in range(variable.ndim) if axis != time_axis)
    chunk_rows = np.moveaxis(is_absent, time_axis, 0).reshape(is_absent.shape[time_axis], -1)
    is_absent_row = chunk_rows.all(axis=1)
    if not is_absent_row.any() or variable.dtype.kind not in "fiu":
        return
    is_unwritten = np.repeat(is_absent_row, shape_of_files(array)[time_axis])
    mask = np.expand_dims(is_unwritten[: variable.shape[time_axis]], space_axes)
    read = partial(blanked, variable.copy(deep=False), mask)
    read_through(variable, read, np.result_type(variable.dtype, np.float32))

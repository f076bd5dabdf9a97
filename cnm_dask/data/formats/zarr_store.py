"""Zarr stores of format 2 and 3: in a folder, in a zip file, or at a URL."""

import base64
import struct
import zipfile
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.data.formats.arrays import from_named_arrays
from cnm_dask.data.formats.lazy import LazyArray, as_variable, blanked
from cnm_dask.data.formats.masking import PACKING, RANGES, mark_invalid
from cnm_dask.data.formats.netcdf import decoded
from cnm_dask.data.formats.zarr_chunks import ChunkFiles
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, files_in, is_remote, locate, zarr_store

log = logger(__name__)

_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Location) -> bool:
    return any((path / name).is_file() for name in _MARKS)


def can_be_listed(path: Location) -> bool:
    """A web server need not say which files it has, or when they were changed."""
    return getattr(path, "protocol", "") not in ("http", "https")


@dataclass(frozen=True)
class _Place:
    """A group or an array. `inner` is its path within a zip file."""

    path: Location
    inner: str | None = None

    def __str__(self) -> str:
        return f"{self.path}/{self.inner}" if self.inner else str(self.path)

    def __truediv__(self, name: str) -> "_Place":
        if self.inner is None:
            return _Place(self.path / name)
        return _Place(self.path, f"{self.inner}/{name}".lstrip("/"))

    @cached_property
    def store(self) -> Any:
        if self.inner is None:
            return zarr_store(self.path, read_only=True)
        return zarr.storage.ZipStore(self.path, mode="r")

    def open(self) -> Any:
        # Consolidated metadata goes stale when a solver appends without rewriting it.
        options = {"use_consolidated": False} if can_be_listed(self.path) else {}
        try:
            return zarr.open_group(self.store, mode="r", path=self.inner, **options)  # type: ignore[arg-type]
        except (zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError):
            return zarr.open_array(self.store, mode="r", path=self.inner or "")

    def files(self) -> Any:
        if self.inner is None:
            return files_in(self.path)
        with zipfile.ZipFile(self.path) as archive:
            return {name.removeprefix(self.inner).lstrip("/") for name in archive.namelist()
                    if name.startswith(f"{self.inner}/".lstrip("/"))}  # fmt: skip


def read_zarr(path: Location, time_dim: TimeDim) -> xr.Dataset:
    """Open without Dask: each task then reads its own block, and the graph stays small."""
    place = _zipped(path) if not is_remote(path) and path.is_file() else _Place(path)
    node = place.open()
    if not isinstance(node, zarr.Array):
        return _read_group(place, node, time_dim)
    if _dims_of(node) and place.inner is None and is_zarr(path.parent):
        parent = _Place(path.parent)
        dataset = _read_group(parent, parent.open(), time_dim, only=path.name)
        dataset.encoding["files"] = [path.parent / str(name) for name in dataset.variables]
        return dataset
    attrs = _attrs_of(node)
    if node.fill_value and node.dtype.kind in "fiu":
        attrs.setdefault("_FillValue", node.fill_value)
    array = LazyArray(node.__getitem__, node.shape, node.dtype, node.chunks)
    dataset = from_named_arrays(path, {"data": array}, time_dim)
    dataset.variables["data"].attrs = {k: v for k, v in attrs.items() if k in PACKING | RANGES}
    return _finished(place, dataset, {"data": (place, node)}, "time")


def warn_of_absent_chunks(dataset: xr.Dataset) -> None:
    """For a dataset that the user has opened, and may have changed in any way since."""
    source = dataset.encoding.get("source", "://")
    if "://" not in source and is_zarr(path := locate(source)):
        for name in dataset.data_vars:
            place = _Place(path / str(name))
            if is_zarr(place.path) and isinstance(array := place.open(), zarr.Array):
                _absent_chunks(place, array)


def _zipped(path: Location) -> _Place:
    """The store is the archive itself, or a folder in it."""
    with zipfile.ZipFile(path) as archive:
        marks = [name for name in archive.namelist() if name.rpartition("/")[2] in _MARKS]
    if not marks:
        raise InputError(f"{path} holds no Zarr store. Unpack it, and give the files in it.")
    return _Place(path, min(marks, key=lambda name: name.count("/")).rpartition("/")[0])


def _read_group(
    place: _Place, group: zarr.Group, time_dim: TimeDim, only: str | None = None
) -> xr.Dataset:
    if not can_be_listed(place.path) and group.metadata.consolidated_metadata is None:
        raise InputError(
            f"{place} has no consolidated metadata, which is needed to read it from a web server. "
            "Add it with zarr.consolidate_metadata, or download the store."
        )
    arrays = dict(sorted(group.arrays()))
    if (unnamed := [n for n, a in arrays.items() if a.ndim and not _dims_of(a)]) and not only:
        largest = max(arrays, key=lambda name: arrays[name].size)
        raise InputError(
            f"{place} cannot be opened as a dataset, since {unnamed[0]!r} has no dimension names, "
            f"which xarray's to_zarr writes. Give the path of one array, such as {place / largest}."
        )
    arrays = {name: array for name, array in arrays.items() if name not in unnamed}
    try:
        dataset = xr.open_dataset(
            place.store,
            group=place.inner or None,
            engine="zarr",
            chunks=None,
            consolidated=not can_be_listed(place.path),
            cache=False,
            decode_cf=False,
        )
    except (KeyError, ValueError, TypeError):
        # xarray refuses a whole group for one array that it has not written itself.
        dataset = xr.Dataset({name: _as_variable(array) for name, array in arrays.items()})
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
    own = {str(name): (place / str(name), arrays[str(name)]) for name in dataset.data_vars}
    return _finished(place, dataset, own, time_dim, only)


def _finished(
    place: _Place,
    dataset: xr.Dataset,
    arrays: dict[str, tuple[_Place, zarr.Array]],
    time_dim: TimeDim,
    only: str | None = None,
) -> xr.Dataset:
    is_folder = place.inner is None and not is_remote(place.path)
    for name, (own, array) in arrays.items():
        if is_folder and (files := ChunkFiles.if_supported(own.path, array)):
            dataset.variables[name].data = LazilyIndexedArray(files)
        mark_invalid(dataset.variables[name])
    encoding, dataset = dataset.encoding, decoded(dataset)
    dataset.encoding = encoding
    dim = time_dim if isinstance(time_dim, str) else find_time_dim(dataset)
    if only:
        kept = {only, stamp_variable(dataset, dim or "")}
        moving = [name for name, field in dataset.data_vars.items() if not dim or dim in field.dims]
        dataset = dataset.drop_vars(set(moving) - kept)
    for name, (own, array) in arrays.items():
        if name in dataset.variables:
            _blank_unwritten_snapshots(dataset.variables[name], own, array, dim)
    return dataset


def _dims_of(array: zarr.Array) -> list[str]:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    netcdf: Any = array.attrs.get("_nczarr_array", {})
    dims = dims or [name.rpartition("/")[2] for name in netcdf.get("dimension_references", ())]
    return list(dims) if all(dims) else []  # type: ignore[arg-type]


def _attrs_of(array: zarr.Array) -> dict[str, Any]:
    attrs: dict[str, Any] = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
    if isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        is_packed = len(fill) == 12 and fill.endswith("=")  # as xarray writes it in format 3
        attrs["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(fill))[0] if is_packed else float(fill)
        )
    elif array.metadata.zarr_format == 2 and array.fill_value and array.dtype.kind in "fiu":
        attrs.setdefault("_FillValue", array.fill_value)
    return {key: value for key, value in attrs.items() if not key.startswith("_nczarr")}


def _as_variable(array: zarr.Array) -> xr.Variable:
    lazy = LazyArray(array.__getitem__, array.shape, array.dtype, array.chunks)
    return as_variable(_dims_of(array), lazy, _attrs_of(array))


def _blank_unwritten_snapshots(
    variable: xr.Variable, place: _Place, array: zarr.Array, time_dim: str | None
) -> None:
    """Make them NaN, so that they are refused or mended like any other dropout."""
    if time_dim not in variable.dims or (absent := _absent_chunks(place, array)).all():
        return
    axis = variable.dims.index(time_dim)
    rows = np.moveaxis(absent, axis, 0).reshape(absent.shape[axis], -1).all(axis=1)
    if rows.any() and variable.dtype.kind in "fiu":
        blank = np.repeat(rows, (array.shards or array.chunks)[axis])[: variable.shape[axis]]
        mask = np.expand_dims(blank, [other for other in range(variable.ndim) if other != axis])
        read = partial(blanked, variable.copy(deep=False), mask)
        dtype = np.result_type(variable.dtype, np.float32)
        variable.data = LazilyIndexedArray(LazyArray(read, variable.shape, dtype))


def _absent_chunks(place: _Place, array: zarr.Array) -> np.ndarray:
    """Zarr leaves out a chunk that holds only the fill value, so this is a doubt and no proof."""
    box = array.shards or array.chunks
    counts = [ceil(length / step) for length, step in zip(array.shape, box, strict=True)]
    if not can_be_listed(place.path):
        return np.zeros(counts, bool)
    present, key = place.files(), array.metadata.encode_chunk_key
    indices = product(*map(range, counts))
    absent = np.fromiter((key(index) not in present for index in indices), bool).reshape(counts)
    if absent.any() and array.ndim:
        log.warning(
            "%s lacks %d of its %d chunks, first %s. Either they hold only the fill value (%s), or "
            "the writer crashed.",
            *(place, absent.sum(), absent.size, key(tuple(np.argwhere(absent)[0].tolist()))),
            array.fill_value,
        )
    return absent

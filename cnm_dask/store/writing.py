"""Datasets into Zarr groups.

Stores are Zarr format 2: in format 3, consolidated metadata and text coordinates are not yet
part of the specification, so other tools warn about them or cannot read them.
"""

import json
from collections.abc import Iterable, Mapping
from itertools import accumulate
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef
from xarray.conventions import encode_dataset_coordinates
from zarr.storage import MemoryStore

from cnm_dask.errors import InputError
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Box, Grid, grow
from cnm_dask.runtime.paths import Location, is_remote, make_folder, write_files, write_whole
from cnm_dask.store import zarr_files
from cnm_dask.store.zarr_files import GROUP, INDEX, ROOT_ATTRS, Metadata

_CHUNK_BYTES = 4_000_000
_FIELDS_PER_CHUNK = 8
_UPLOAD_BYTES = 50_000_000
# With one of these attributes, xarray stores other values or metadata than it was given.
_CODED_BY = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype"}


def write_groups(
    path: Location, groups: Mapping[str, xr.Dataset], stage: str, local: bool = False
) -> None:
    """Lazy variables of all groups are computed together, and written by the workers."""
    make_folder(path)
    metadata, lazy, files, uploads = zarr_files.read_index(path), {}, dict[str, Any](), 0
    for name, dataset in groups.items():
        prefix = f"{name}/".lstrip("/")
        own, variables, encoded = _encoded(_storable(dataset))
        metadata = {key: entry for key, entry in metadata.items() if not key.startswith(prefix)}
        metadata |= {f"{parent}.zgroup": GROUP for parent in _parents(prefix)}
        metadata |= {prefix + key: entry for key, entry in own.items()}
        for key in own:
            make_folder((path / (prefix + key)).parent)
        files |= {prefix + key: content for key, content in encoded.items()}
        for key, variable in variables.items():
            array = own[f"{key}/.zarray"]
            if variable.chunks is not None:
                lazy[prefix + key] = variable.data
                continue
            box = tuple(slice(0, length) for length in variable.shape)
            for chunk, content in zarr_files.chunk_files(array, box, variable.values):
                files[f"{prefix}{key}/{chunk}"] = content
                if (uploads := uploads + len(content)) > _UPLOAD_BYTES:
                    write_files(path, files)
                    files, uploads = {}, 0
    write_files(path, files)
    zarr_files.write_index(path, metadata)
    if lazy:
        _write_lazy(path, lazy, metadata, stage, local)


def seal(path: Location, attrs: Mapping[str, Any]) -> None:
    """Add the attributes that mark a store as finished."""
    metadata = zarr_files.read_index(path)
    metadata[ROOT_ATTRS] = metadata.get(ROOT_ATTRS, {}) | plain(dict(attrs))
    # On object storage the other metadata files go straight to the output, with no copy.
    zarr_files.unpack_index(path, {".zgroup": GROUP} if is_remote(path) else metadata)
    zarr_files.write_index(path, metadata)
    write_whole(path / ROOT_ATTRS, [zarr_files.as_json(metadata[ROOT_ATTRS])])


def plain(value: Any) -> Any:
    """`value` as JSON would give it back. What JSON cannot hold becomes text."""

    def fallback(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.loads(json.dumps(value, default=fallback))


def portable(result: Any) -> Any:
    """A Dataset or DataArray with attributes that both Zarr and NetCDF can hold."""

    def held(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return int(value)
        entries = value if isinstance(value, list | tuple) else [value]
        is_flat = all(isinstance(entry, str) for entry in entries) or all(
            isinstance(entry, Real | np.ndarray) and not isinstance(entry, bool)
            for entry in entries
        )
        return value if is_flat else json.dumps(plain(value))

    result = result.copy(deep=False)
    arrays = result.variables if isinstance(result, xr.Dataset) else result.coords.variables
    for owner in (result, *arrays.values()):
        owner.attrs = {key: held(value) for key, value in owner.attrs.items()}
    return result


def _parents(prefix: str) -> Iterable[str]:
    """For "a/b/" these are "", "a/" and "a/b/"."""
    return accumulate((f"{part}/" for part in prefix.split("/")[:-1]), initial="")


def _encoded(dataset: xr.Dataset) -> tuple[Metadata, dict[str, xr.Variable], dict[str, bytes]]:
    """A group's metadata, the variables still to be cut into chunks, and the chunks of the rest."""
    variables, attrs = encode_dataset_coordinates(dataset)
    metadata, direct, coded = {".zattrs": plain(attrs)}, {}, {}
    for name, variable in variables.items():
        is_plain = variable.dtype.kind in "fiuU" and not _CODED_BY & variable.attrs.keys()
        if is_plain and isinstance(name, str) and "/" not in name:
            array = zarr_files.array_metadata(variable.shape, _chunks(variable), variable.dtype)
            metadata[f"{name}/.zarray"] = array
            metadata[f"{name}/.zattrs"] = variable.attrs | {"_ARRAY_DIMENSIONS": variable.dims}
            direct[name] = variable
        else:
            coded[name] = variable
    if not coded:
        return metadata, direct, {}
    for name, variable in coded.items():
        variable.encoding = {"chunks": _chunks(variable)} if variable.ndim else {}
        if variable.chunks is not None:
            direct[name] = variable
    # The graph that xarray makes for lazy variables is dropped, because one graph for each group
    # would read the source once for each group.
    made: dict[str, Any] = {}
    options: Any = {"zarr_format": 2, "consolidated": False, "write_empty_chunks": True}
    xr.Dataset(coded).to_zarr(MemoryStore(made), mode="w-", compute=False, **options)
    files = {name: buffer.to_bytes() for name, buffer in made.items()}
    described = [name for name in files if name.rpartition("/")[2].startswith(".")]
    return {name: json.loads(files.pop(name)) for name in described} | metadata, direct, files


def _write_lazy(
    path: Location, arrays: Mapping[str, Any], metadata: Metadata, stage: str, local: bool
) -> None:
    graph, writes = Graph(), []
    graph.include(*arrays.values())
    for name, array in arrays.items():
        grid = Grid(tuple(tuple(accumulate(sizes, initial=0)) for sizes in array.chunks))
        target = (path, name, metadata[f"{name}/.zarray"])
        writes += [
            graph.add("write", _write, *target, grid.box(index), TaskRef((array.name, *index)))
            for index in grid.indices()
        ]
    graph.run(stage, writes, local)


def _write(store: Location, name: str, array: Any, box: Box, values: np.ndarray) -> None:
    """Makes no folder, so a worker that was given up for lost cannot bring a draft back."""
    if not (store / INDEX).exists():
        raise InputError(f"A worker cannot find {store}. Write to a folder that all workers share.")
    write_files(store / name, dict(zarr_files.chunk_files(array, box, np.asarray(values))))


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.drop_encoding()
    for name, coordinate in dataset.coords.items():
        # Intervals and categories of pandas have no place in Zarr.
        if not isinstance(coordinate.dtype, np.dtype):
            text = np.asarray(coordinate.values).astype(str)
            dataset = dataset.assign_coords({name: (coordinate.dims, text, coordinate.attrs)})
    for variable in dataset.variables.values():
        variable.attrs = plain(variable.attrs)
        if variable.chunks is not None and variable.dtype.kind not in "fiu":
            variable.load()  # only xarray knows how to encode it
        if variable.chunks is not None:
            # No two tasks may write to one chunk, so all but the last must be of one size.
            variable.data = variable.data.rechunk(variable.data.chunksize)
    return dataset


def _chunks(variable: xr.Variable) -> tuple[int, ...]:
    if variable.chunks is None:
        shape = [max(1, length) for length in variable.shape]
        chunks = list(grow(shape, [1] * variable.ndim, _CHUNK_BYTES // 8))
    else:
        chunks = [max(1, sizes[0]) for sizes in variable.chunks]
    if variable.ndim > 1 and variable.dims[0] in ("mode", "cluster") and variable.size > 100_000:
        # Looking at one field should not read all the others.
        fewer = ceil(chunks[0] / ceil(chunks[0] / _FIELDS_PER_CHUNK))
        even = max(count for count in range(1, fewer + 1) if chunks[0] % count == 0)
        # No chunk may lie across two tasks, and one that is not full must be copied and padded.
        is_split = variable.chunks is not None and len(variable.chunks[0]) > 1
        chunks[0] = even if is_split or 2 * even > fewer else fewer
    return tuple(chunks)

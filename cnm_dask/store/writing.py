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
from zarr.storage import MemoryStore

from cnm_dask.data.notices import each_once, logger
from cnm_dask.errors import InputError
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Box, Grid, grow
from cnm_dask.runtime.paths import Location, is_remote, make_folder, write_files, write_whole
from cnm_dask.store import zarr_files
from cnm_dask.store.zarr_files import GROUP, INDEX, ROOT_ATTRS, Metadata

log = logger(__name__)

# Larger chunks make fewer files, and more to read for a small selection.
_CHUNK_BYTES = 4_000_000
# The same trade for the modes or centroids in one chunk, of an array with more values than this.
_FIELDS_PER_CHUNK = 8
_SMALL_ARRAY_VALUES = 100_000
# Files are written in batches of this size. Larger ones wait less on a server, and hold more.
_UPLOAD_BYTES = 50_000_000
# With one of these attributes, xarray stores other values or metadata than it was given.
_CODED_BY = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype"}


@each_once()
def write_groups(
    path: Location, groups: Mapping[str, xr.Dataset], stage: str, local: bool = False
) -> None:
    """Lazy variables of all groups are computed together, and written by the workers."""
    make_folder(path)
    metadata = zarr_files.read_index(path)
    lazy_arrays = {}
    files: dict[str, Any] = {}  # the contents that are still to be written, by their names
    pending_bytes = 0
    for group, dataset in groups.items():
        prefix = f"{group}/".lstrip("/")
        group_metadata, variables, encoded_files = _encoded(_storable(dataset))
        metadata = _with_group(metadata, prefix, group_metadata)
        for name in group_metadata:
            make_folder((path / (prefix + name)).parent)
        files |= {prefix + name: content for name, content in encoded_files.items()}
        for name, variable in variables.items():
            if variable.chunks is not None:
                lazy_arrays[prefix + name] = variable.data
                continue
            array = group_metadata[f"{name}/.zarray"]
            box = tuple(slice(0, length) for length in variable.shape)
            for chunk, content in zarr_files.chunk_files(array, box, variable.values):
                files[f"{prefix}{name}/{chunk}"] = content
                pending_bytes += len(content)
                if pending_bytes > _UPLOAD_BYTES:
                    write_files(path, files)
                    files = {}
                    pending_bytes = 0
    write_files(path, files)
    zarr_files.write_index(path, metadata)
    if lazy_arrays:
        _write_lazy(path, lazy_arrays, metadata, stage, local)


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

    def as_attribute(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return int(value)
        entries = value if isinstance(value, list | tuple) else [value]
        is_text = all(isinstance(entry, str) for entry in entries)
        is_numeric = all(
            isinstance(entry, Real | np.ndarray) and not isinstance(entry, bool)
            for entry in entries
        )
        return value if is_text or is_numeric else json.dumps(plain(value))

    result = result.copy(deep=False)
    arrays = result.variables if isinstance(result, xr.Dataset) else result.coords.variables
    for owner in (result, *arrays.values()):
        owner.attrs = {key: as_attribute(value) for key, value in owner.attrs.items()}
    return result


def _with_group(metadata: Metadata, prefix: str, group_metadata: Metadata) -> Metadata:
    """The store's metadata, with that of the group at `prefix` added or replaced."""
    others = {name: entry for name, entry in metadata.items() if not name.startswith(prefix)}
    parents = {f"{parent}.zgroup": GROUP for parent in _parents(prefix)}
    return others | parents | {prefix + name: entry for name, entry in group_metadata.items()}


def _parents(prefix: str) -> Iterable[str]:
    """For "a/b/" these are "", "a/" and "a/b/"."""
    return accumulate((f"{part}/" for part in prefix.split("/")[:-1]), initial="")


def _encoded(dataset: xr.Dataset) -> tuple[Metadata, dict[str, xr.Variable], dict[str, bytes]]:
    """A group's metadata, the variables still to be cut into chunks, and the chunks of the rest."""
    variables, attrs = _with_coordinates_named(dataset)
    metadata = {".zattrs": plain(attrs)}
    uncut = {}
    coded = {}  # the variables that only xarray knows how to encode
    for name, variable in variables.items():
        is_plain = variable.dtype.kind in "fiuU" and not _CODED_BY & variable.attrs.keys()
        if is_plain and isinstance(name, str) and "/" not in name:
            array = zarr_files.array_metadata(variable.shape, _chunks(variable), variable.dtype)
            metadata[f"{name}/.zarray"] = array
            metadata[f"{name}/.zattrs"] = variable.attrs | {"_ARRAY_DIMENSIONS": variable.dims}
            uncut[name] = variable
        else:
            coded[name] = variable
    if not coded:
        return metadata, uncut, {}
    uncut |= {name: variable for name, variable in coded.items() if variable.chunks is not None}
    coded_metadata, files = _encoded_by_xarray(coded)
    return coded_metadata | metadata, uncut, files


def _with_coordinates_named(dataset: xr.Dataset) -> tuple[dict[Any, xr.Variable], dict[Any, Any]]:
    """The variables and the group's attributes, with the attribute `coordinates` of CF.

    Zarr knows only arrays. So each data variable lists the coordinates that lie on its dimensions,
    unless it has a list already, and the group lists those that are left.
    """
    auxiliary = {
        str(name): dataset[name].dims for name in dataset.coords if name not in dataset.dims
    }
    for spaced in [name for name in auxiliary if " " in name]:
        log.warning(
            "The coordinate %r has a space in its name, so it is stored as a variable.", spaced
        )
        del auxiliary[spaced]

    variables = {name: variable.copy(deep=False) for name, variable in dataset.variables.items()}
    unlisted = set(auxiliary)
    for name, variable in variables.items():
        listed = variable.attrs.pop("coordinates", "")
        if listed == "" and name not in auxiliary and name not in variable.dims:
            fitting = [
                other for other, dims in auxiliary.items() if set(dims) <= set(variable.dims)
            ]
            listed = " ".join(sorted(fitting))
        if listed:
            variable.attrs["coordinates"] = listed
            unlisted -= set(listed.split())

    attrs = dict(dataset.attrs)
    if unlisted:
        already_listed = str(attrs.get("coordinates", "")).split()
        attrs["coordinates"] = " ".join(sorted(unlisted.union(already_listed)))
    return variables, attrs


def _encoded_by_xarray(variables: dict[Any, xr.Variable]) -> tuple[Metadata, dict[str, bytes]]:
    """The metadata of these variables, and the chunks of those that are in memory.

    The graph that xarray makes for lazy variables is dropped, because one graph for each group
    would read the source once for each group.
    """
    for variable in variables.values():
        variable.encoding = {"chunks": _chunks(variable)} if variable.ndim else {}
    buffers: dict[str, Any] = {}
    store: Any = MemoryStore(buffers)
    xr.Dataset(variables).to_zarr(
        store, mode="w-", compute=False, zarr_format=2, consolidated=False, write_empty_chunks=True
    )
    metadata = {}
    files = {}
    for name, buffer in buffers.items():
        if name.rpartition("/")[2].startswith("."):
            metadata[name] = json.loads(buffer.to_bytes())
        else:
            files[name] = buffer.to_bytes()
    return metadata, files


def _write_lazy(
    path: Location, arrays: Mapping[str, Any], metadata: Metadata, stage: str, local: bool
) -> None:
    """Write each chunk of the Dask arrays by a task, all in one graph."""
    graph = Graph()
    graph.include(*arrays.values())
    writes = []
    for name, array in arrays.items():
        grid = Grid(tuple(tuple(accumulate(sizes, initial=0)) for sizes in array.chunks))
        zarray = metadata[f"{name}/.zarray"]
        for index in grid.indices():
            values = TaskRef((array.name, *index))
            writes.append(graph.add("write", _write, path, name, zarray, grid.box(index), values))
    graph.run(stage, writes, local)


def _write(store: Location, name: str, array: Any, box: Box, values: np.ndarray) -> None:
    """Write the chunks of `box`.

    It makes no folder, so a worker that was given up for lost cannot bring a draft back.
    """
    if not (store / INDEX).exists():
        raise InputError(f"A worker cannot find {store}. Write to a folder that all workers share.")
    write_files(store / name, dict(zarr_files.chunk_files(array, box, np.asarray(values))))


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy with the types, attributes and even chunks that Zarr can hold."""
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
    """The shape of the variable's chunks in the store."""
    if variable.chunks is None:
        shape = [max(1, length) for length in variable.shape]
        chunks = list(grow(shape, [1] * variable.ndim, _CHUNK_BYTES // np.float64().itemsize))
    else:
        chunks = [max(1, sizes[0]) for sizes in variable.chunks]
    is_stack = variable.ndim > 1 and variable.dims[0] in ("mode", "cluster")
    if is_stack and variable.size > _SMALL_ARRAY_VALUES:
        is_split = variable.chunks is not None and len(variable.chunks[0]) > 1
        chunks[0] = _fields_per_chunk(chunks[0], must_divide=is_split)
    return tuple(chunks)


def _fields_per_chunk(count: int, must_divide: bool) -> int:
    """How to cut `count` fields, so that looking at one does not read all the others.

    The result must divide `count` if several tasks write the fields, because no chunk may lie
    across two tasks. Otherwise a divisor is still preferred unless it is much smaller, because a
    chunk that is not full must be copied and padded.
    """
    chunk_count = ceil(count / _FIELDS_PER_CHUNK)
    balanced = ceil(count / chunk_count)
    divisor = max(size for size in range(1, balanced + 1) if count % size == 0)
    return divisor if must_divide or 2 * divisor > balanced else balanced

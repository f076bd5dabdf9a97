"""Datasets into Zarr groups.

Stores are Zarr format 2: in format 3, consolidated metadata and text coordinates are not yet
part of the specification, so other tools warn about them or cannot read them.
"""

import json
from collections.abc import Mapping
from itertools import accumulate
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.task_spec import TaskRef
from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from cnm_dask.base.grid import Box, Grid, grow
from cnm_dask.base.paths import Location, files_in, is_remote, zarr_store
from cnm_dask.errors import InputError
from cnm_dask.execution import Graph
from cnm_dask.store.output import SEALS

_CHUNK_BYTES = 4_000_000
_FIELDS_PER_CHUNK = 8


def write_groups(
    path: Location, groups: Mapping[str, xr.Dataset], stage: str, local: bool = False
) -> None:
    """Lazy variables of all groups are computed together, and written by the workers."""
    # xarray makes many small requests one after the other, which suits memory and not a network.
    lazy, files = {}, dict[str, Any]()
    store: Any = MemoryStore(files) if is_remote(path) else path
    for name, dataset in groups.items():
        dataset = _storable(dataset)
        # This writes the metadata and what is in memory. Its own graph for the rest is dropped,
        # because one graph for each group would read the source once for each group.
        dataset.to_zarr(
            store,
            group=name or None,
            mode="a",
            zarr_format=2,
            consolidated=False,
            compute=False,
            write_empty_chunks=True,
        )
        for key, variable in dataset.variables.items():
            if variable.chunks is not None:
                lazy[path / f"{name}/{key}".lstrip("/")] = variable.data
    if files:
        present = files_in(path)  # the root's attributes may be among them
        _upload(path, {name: data for name, data in files.items() if name not in present})
    if not lazy:
        return
    graph, writes = Graph(), []
    graph.include(*lazy.values())
    for folder, array in lazy.items():
        grid = Grid(tuple(tuple(accumulate(sizes, initial=0)) for sizes in array.chunks))
        writes += [
            graph.add("write", _write, folder, grid.box(index), TaskRef((array.name, *index)))
            for index in grid.indices()
        ]
    graph.run(stage, writes, local)


def seal(path: Location, attrs: Mapping[str, Any]) -> None:
    """Add the attributes that mark a store as finished, and index its metadata."""
    store, files = path, dict[str, Any]()
    if is_remote(path):
        names = [name for name in files_in(path) if name.rpartition("/")[2][0] == "."]
        found = path.fs.cat([f"{path.path}/{name}" for name in names])
        files = {name: Buffer.from_bytes(found[f"{path.path}/{name}"]) for name in names}
        store = MemoryStore(files)
    zarr.open_group(store, mode="a", zarr_format=2, use_consolidated=False).attrs.update(attrs)
    zarr.consolidate_metadata(store, zarr_format=2)
    _upload(path, {name: files[name] for name in SEALS if files})


def plain(value: Any) -> Any:
    """`value` as JSON would give it back. What JSON cannot hold becomes text."""

    def fallback(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.loads(json.dumps(value, default=fallback))


def _upload(path: Location, files: Mapping[str, Any]) -> None:
    if files:
        path.fs.pipe({f"{path.path}/{name}": data.to_bytes() for name, data in files.items()})


def _write(folder: Location, box: Box, values: np.ndarray) -> None:
    if not (folder / ".zarray").exists():
        raise InputError(
            f"A worker cannot find {folder}. Write to a folder that all workers share."
        )
    array = zarr.open_array(zarr_store(folder), mode="r+", zarr_format=2)
    array.with_config({"write_empty_chunks": True})[box] = values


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
        if variable.ndim and variable.dtype.kind == "f":
            # Full-precision floats hardly compress, and trying costs more than writing them.
            variable.encoding = {"compressors": None, "chunks": _chunks(variable)}
    return dataset


def _chunks(variable: xr.Variable) -> tuple[int, ...]:
    if variable.chunks is None:
        chunks = list(grow(variable.shape, [1] * variable.ndim, _CHUNK_BYTES // 8))
    else:
        chunks = [sizes[0] for sizes in variable.chunks]
    if variable.dims[0] in ("mode", "cluster") and variable.ndim > 1 and variable.size > 100_000:
        # Looking at one field should not read all the others.
        chunks[0] = ceil(chunks[0] / ceil(chunks[0] / _FIELDS_PER_CHUNK))
    return tuple(chunks)

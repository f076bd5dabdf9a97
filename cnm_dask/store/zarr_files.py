"""The files of a Zarr store of format 2, made without the zarr package.

A run has some sixty small arrays, and zarr makes a dozen requests for each, one after the other.
Here a draft's metadata is collected in its index alone, and each file is written once.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numcodecs
import numpy as np

from cnm_dask.runtime.grid import Box, Grid, extent, within
from cnm_dask.runtime.paths import Location, files_in, write_files, write_whole

INDEX = ".zmetadata"  # the consolidated metadata
ROOT_ATTRS = ".zattrs"
GROUP = {"zarr_format": 2}
# For integers and text. LZ4 gives up some compression for speed.
_BLOSC = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}

# The contents of metadata files, by their names in the store.
Metadata = dict[str, Any]


def array_metadata(shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype) -> Any:
    """The content of .zarray, for numbers or text of a fixed width."""
    is_float = dtype.kind == "f"
    return {
        "shape": list(shape),
        "chunks": list(chunks),
        "dtype": dtype.str,
        "fill_value": "NaN" if is_float else None,
        "order": "C",
        "filters": None,
        "dimension_separator": ".",
        # Full-precision floats hardly compress, and trying costs more than writing them.
        "compressor": None if is_float else _BLOSC,
        "zarr_format": 2,
    }


def chunk_files(array: Any, box: Box, values: np.ndarray) -> Iterator[tuple[str, Any]]:
    """The names and contents of the chunks that make up `box`, which holds `values`."""
    if not values.size:
        return
    chunk_shape = tuple(array["chunks"])
    grid = Grid.regular(array["shape"], array["chunks"])
    for index in grid.touching(box):
        chunk_box = grid.box(index)
        chunk = np.asarray(values[within(chunk_box, box)], array["dtype"], order="C")
        if extent(chunk_box) != chunk_shape:  # a chunk at the edge is stored at full size
            padded = np.zeros(chunk_shape, chunk.dtype)
            padded[within(chunk_box, chunk_box)] = chunk
            chunk = padded
        flat = chunk.reshape(-1)
        content = flat.view(np.uint8).data
        if array["compressor"]:
            content = numcodecs.get_codec(array["compressor"]).encode(flat)
        name = ".".join(map(str, index)) or "0"  # a scalar has no index
        yield name, content


def read_index(store: Location) -> Metadata:
    try:
        return json.loads((store / INDEX).read_bytes())["metadata"]
    except FileNotFoundError:
        return {}


def write_index(store: Location, metadata: Metadata) -> None:
    index = {"metadata": dict(sorted(metadata.items())), "zarr_consolidated_format": 1}
    write_whole(store / INDEX, [as_json(index)])


def unpack_index(store: Location, metadata: Mapping[str, Any]) -> None:
    """Write the metadata files that the store lacks, for readers that do not use the index."""
    missing = metadata.keys() - files_in(store).keys() - {ROOT_ATTRS}
    write_files(store, {name: as_json(metadata[name]) for name in missing})


def as_json(content: Any) -> bytes:
    return json.dumps(content, indent=2).encode()

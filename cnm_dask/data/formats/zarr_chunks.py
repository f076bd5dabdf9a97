"""Reading chunks of a local Zarr array straight into the result.

Zarr's own path passes each chunk through two fresh buffers, which takes as long as decompressing
it. This covers the usual codecs; any other array is left to Zarr.
"""

import copy
import os
import struct
from bisect import bisect_left
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from cnm_dask.data.formats.zarr_places import chunk_naming
from cnm_dask.runtime.buffers import recycled
from cnm_dask.runtime.grid import Index

_CODECS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc}
# Arbitrary bytes, which are most unlikely to end a real chunk.
_CANARY = np.frombuffer(b"\xa5\x17\xc3\x7e\x09\xf1\x5b\xd2", np.uint8)
# Of Blosc's header we need the decoded size and the stored size.
_BLOSC_HEADER = struct.Struct("<4xI4xI")


class ChunkFiles(BackendArray):
    """A Zarr array in a local folder, with a file for each chunk."""

    def __init__(self, folder: Path, array: zarr.Array, codec: str | None) -> None:
        self.shape = array.shape
        self.dtype = array.dtype
        self._folder = folder
        self._codec = codec
        self._file_of_chunk = chunk_naming(array)
        self._chunks = array.chunks
        self._fill = array.fill_value or 0

    @classmethod
    def if_supported(cls, folder: Path, array: zarr.Array) -> "ChunkFiles | None":
        """None unless the chunks hold plain numbers in C order, with at most one known codec."""
        metadata: dict[str, Any] = array.metadata.to_dict()
        if metadata["zarr_format"] == 2:
            is_plain = not metadata["filters"] and metadata["order"] == "C"
            codecs = [metadata["compressor"]["id"]] if metadata["compressor"] else []
        else:
            serializer, *compressors = metadata["codecs"]
            endian = serializer.get("configuration", {}).get("endian", "little")
            is_plain = serializer["name"] == "bytes" and endian == "little" and np.little_endian
            codecs = [compressor["name"] for compressor in compressors]
        is_numeric = array.dtype.kind in "fiu" and array.dtype.isnative
        if not (is_plain and is_numeric and array.size and array.ndim):
            return None
        if len(codecs) > 1 or not set(codecs) <= set(_CODECS):
            return None
        return cls(folder, array, codecs[0] if codecs else None)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        """`key` holds integers, rising slices and at most one rising array."""
        picks: list[Any] = []  # along each axis, a range or an array
        result_shape = []
        for entry, length in zip(key, self.shape, strict=True):
            indices = entry if isinstance(entry, np.ndarray) else range(length)[entry]
            if isinstance(indices, int):
                picks.append(range(indices, indices + 1))
            else:
                picks.append(indices)
                result_shape.append(len(indices))

        values = recycled(tuple(map(len, picks)), self.dtype)
        buffer = None  # for chunks that cannot be decoded in place
        for shares in product(*map(_shares_of_chunks, picks, self._chunks)):
            chunk_index, in_chunk, in_values = zip(*shares, strict=True)
            target = values[in_values]
            if target.shape == self._chunks and target.flags.c_contiguous:
                self._decode(chunk_index, target)
                continue
            if buffer is None:
                buffer = recycled(self._chunks, self.dtype)
            self._decode(chunk_index, buffer)
            target[...] = buffer[in_chunk]
        return values.reshape(result_shape)

    def _decode(self, index: Index, target: np.ndarray) -> None:
        """Fill `target`, which is contiguous and has the shape of a chunk, with this chunk."""
        path = f"{self._folder}/{self._file_of_chunk(index)}"
        target_bytes = target.reshape(-1).view(np.uint8)
        try:
            file_size = os.path.getsize(path)
        except FileNotFoundError:
            if not self._folder.exists():
                raise
            target[...] = self._fill  # Zarr does not store a chunk that holds only this
            return
        stored = target_bytes if self._codec is None else recycled((file_size,), np.uint8)
        with open(path, "rb") as file:
            is_whole = file.readinto(stored.data) == file_size == len(stored)
        if is_whole and self._codec:
            is_whole = _decompress(self._codec, stored, target_bytes)
        if not is_whole:
            raise OSError(f"{path} has the wrong size")


def _decompress(codec: str, stored: np.ndarray, target: np.ndarray) -> bool:
    """Decompress bytes into `target`, and say whether they have filled it exactly."""
    if codec == "blosc":
        # Blosc trusts the sizes in its header, and would read past the end of a cut file.
        if len(stored) < _BLOSC_HEADER.size:
            return False
        if _BLOSC_HEADER.unpack_from(stored.data) != (len(target), len(stored)):
            return False
    # The codecs accept a buffer that is too large, and would leave its end unwritten.
    end = target[-len(_CANARY) :]
    if len(end) == len(_CANARY):
        end[:] = _CANARY
    _CODECS[codec]().decode(stored, out=target)
    return end.tobytes() != _CANARY.tobytes()


def _shares_of_chunks(picks: Any, chunk_length: int) -> Iterator[tuple[int, Any, slice]]:
    """Along one axis: each chunk's number, the picks within it, and their place among all picks."""
    start = 0
    while start < len(picks):
        number = int(picks[start]) // chunk_length
        origin = number * chunk_length
        stop = bisect_left(picks, origin + chunk_length, start)
        share = picks[start:stop]
        if isinstance(share, range):
            in_chunk = slice(share[0] - origin, share[-1] - origin + 1, share.step)
        else:
            in_chunk = share - origin
        yield number, in_chunk, slice(start, stop)
        start = stop


def with_chunk_files(lazy: Any) -> Any:
    """A copy of xarray's wrappers around a local Zarr array, with `ChunkFiles` in its place.

    The wrappers do the indexing and the decoding. Anything else is returned as it is, and so are
    wrappers that are not built as we expect: they are internal to xarray, and only speed is lost.
    """
    try:
        return _replace_innermost(lazy)
    except (ImportError, AttributeError, TypeError):
        return lazy


def _replace_innermost(lazy: Any) -> Any:
    from xarray.backends.zarr import ZarrArrayWrapper

    if type(lazy) is ZarrArrayWrapper:
        array = lazy.get_array()
        if type(array.store) is not zarr.storage.LocalStore:
            return lazy
        files = ChunkFiles.if_supported(array.store.root.absolute() / array.path, array)
        return lazy if files is None else files
    if not type(lazy).__module__.startswith("xarray.") or not hasattr(lazy, "array"):
        return lazy
    inner = _replace_innermost(lazy.array)
    if inner is lazy.array:
        return lazy
    wrapper = copy.copy(lazy)
    wrapper.array = inner
    return wrapper

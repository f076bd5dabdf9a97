"""Reading chunks of a local Zarr array straight into the result.

Zarr's own path passes each chunk through two fresh buffers, which takes as long as decompressing
it. This covers the usual codecs; any other array is left to Zarr.
"""

import copy
import os
from bisect import bisect_left
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from xarray.backends import BackendArray
from xarray.backends.zarr import ZarrArrayWrapper
from xarray.core import indexing

from cnm_dask.runtime.buffers import recycled
from cnm_dask.runtime.grid import Index

_CODECS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc}
_UNWRITTEN = np.frombuffer(b"\xa5\x17\xc3\x7e\x09\xf1\x5b\xd2", np.uint8)


class ChunkFiles(BackendArray):
    def __init__(self, folder: Path, array: zarr.Array, codec: str | None) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self._folder, self._codec, self._metadata = folder, codec, array.metadata
        self._chunks, self._fill = array.chunks, array.fill_value or 0

    @classmethod
    def if_supported(cls, folder: Path, array: zarr.Array) -> "ChunkFiles | None":
        meta: dict[str, Any] = array.metadata.to_dict()
        if array.metadata.zarr_format == 2:
            plain = not meta["filters"] and meta["order"] == "C"
            codecs = [meta["compressor"]["id"]] if meta["compressor"] else []
        else:
            first, *rest = meta["codecs"]
            endian = first.get("configuration", {}).get("endian", "little")
            plain = first["name"] == "bytes" and endian == "little" and np.little_endian
            codecs = [codec["name"] for codec in rest]
        numeric = array.dtype.kind in "fiu" and array.dtype.isnative and array.size and array.ndim
        if plain and numeric and len(codecs) <= 1 and set(codecs) <= set(_CODECS):
            return cls(folder, array, codecs[0] if codecs else None)
        return None

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        """`key` holds integers, rising slices and at most one rising array."""
        pairs = zip(key, self.shape, strict=True)
        wanted = [k if isinstance(k, np.ndarray) else range(length)[k] for k, length in pairs]
        picks = [range(own, own + 1) if isinstance(own, int) else own for own in wanted]
        values, whole = recycled(tuple(map(len, picks)), self.dtype), None
        for shares in product(*map(_shares, picks, self._chunks)):
            index, in_chunk, in_values = zip(*shares, strict=True)
            target = values[in_values]
            if target.shape == self._chunks and target.flags.c_contiguous:
                self._decode(index, target)
            else:
                whole = recycled(self._chunks, self.dtype) if whole is None else whole
                self._decode(index, whole)
                target[...] = whole[in_chunk]
        return values.reshape([len(own) for own in wanted if not isinstance(own, int)])

    def _decode(self, index: Index, target: np.ndarray) -> None:
        path = f"{self._folder}/{self._metadata.encode_chunk_key(index)}"
        raw = target.reshape(-1).view(np.uint8)
        try:
            size = os.path.getsize(path)
        except FileNotFoundError:
            if not self._folder.exists():
                raise
            target[...] = self._fill  # Zarr does not store a chunk that holds only this
            return
        stored = raw if self._codec is None else recycled((size,), np.uint8)
        with open(path, "rb") as file:
            whole = file.readinto(stored.data) == size == len(stored)
        if self._codec == "blosc":
            # Blosc trusts the sizes in its header, and would read past the end of a cut file.
            whole = size >= 16 and stored[:16].view("<u4")[[1, 3]].tolist() == [len(raw), size]
        if whole and self._codec and len(raw) >= len(_UNWRITTEN):
            # The codecs accept a buffer that is too large, and would leave its end unwritten.
            raw[-len(_UNWRITTEN) :] = _UNWRITTEN
        if whole and self._codec:
            _CODECS[self._codec]().decode(stored, out=raw)
            whole = raw[-len(_UNWRITTEN) :].tobytes() != _UNWRITTEN.tobytes()
        if not whole:
            raise OSError(f"{path} has the wrong size")


def _shares(picks: Any, length: int) -> Iterator[tuple[int, Any, slice]]:
    """Along one axis: each chunk's number, the picks within it, and their place among all picks."""
    done = 0
    while done < len(picks):
        number = int(picks[done]) // length
        start, stop = number * length, bisect_left(picks, (number + 1) * length, done)
        if isinstance(own := picks[done:stop], range):
            yield number, slice(own[0] - start, own[-1] - start + 1, own.step), slice(done, stop)
        else:
            yield number, own - start, slice(done, stop)
        done = stop


def with_chunk_files(lazy: Any) -> Any:
    """A copy of xarray's wrappers around a local Zarr array, with `ChunkFiles` in its place.

    The wrappers do the indexing and the decoding. Anything else is returned as it is.
    """
    if type(lazy) is ZarrArrayWrapper:
        array = lazy.get_array()
        if type(array.store) is not zarr.storage.LocalStore:
            return lazy
        files = ChunkFiles.if_supported(array.store.root.absolute() / array.path, array)
        return lazy if files is None else files
    if not type(lazy).__module__.startswith("xarray.") or not hasattr(lazy, "array"):
        return lazy
    if (inner := with_chunk_files(lazy.array)) is not lazy.array:
        lazy = copy.copy(lazy)
        lazy.array = inner
    return lazy

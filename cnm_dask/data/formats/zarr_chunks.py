"""Reading chunks of a local Zarr array straight into the result.

Zarr's own path passes each chunk through two fresh buffers, which takes as long as decompressing
it. This covers the usual codecs; any other array is left to Zarr.
"""

import os
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from cnm_dask.runtime.buffers import recycled
from cnm_dask.runtime.grid import Grid, Index, extent, overlap, within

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
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        spans = [range(length)[k] for k, length in zip(key, self.shape, strict=True)]
        if any(isinstance(span, range) and (span.step != 1 or not span) for span in spans):
            return np.asarray(zarr.open_array(self._folder, mode="r")[key])
        box = tuple(
            slice(s[0], s[-1] + 1) if isinstance(s, range) else slice(s, s + 1) for s in spans
        )
        values, grid = recycled(extent(box), self.dtype), Grid.regular(self.shape, self._chunks)
        for index in grid.touching(box):
            chunk = grid.box(index)
            share = overlap(chunk, box)
            target = values[within(share, box)]
            if target.shape == self._chunks and target.flags.c_contiguous:
                self._decode(index, target)
            else:
                whole = recycled(self._chunks, self.dtype)
                self._decode(index, whole)
                target[...] = whole[within(share, chunk)]
        return values.reshape([len(span) for span in spans if isinstance(span, range)])

    def _decode(self, index: Index, target: np.ndarray) -> None:
        path = self._folder / self._metadata.encode_chunk_key(index)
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
            whole = not np.array_equal(raw[-len(_UNWRITTEN) :], _UNWRITTEN)
        if not whole:
            raise OSError(f"{path} has the wrong size")

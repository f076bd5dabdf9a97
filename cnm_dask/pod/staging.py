"""Turning tiles into blocks by way of the disk, where a rechunk in memory would not fit.

Each tile becomes one raw file that holds its share of each block, one after the other.
No two tasks write to one file, so this is safe on network file systems and can be repeated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from cnm_dask.runtime.buffers import recycled
from cnm_dask.runtime.grid import Box, Grid, Index, extent, overlap, within
from cnm_dask.runtime.paths import is_remote, write_whole
from cnm_dask.runtime.scratch import Scratch, shared_folder


@dataclass(frozen=True)
class Staged:
    """The staged copy of one field, as far as it lies in `window`, a box of whole blocks."""

    scratch: Scratch
    number: int
    tiles: Grid
    blocks: Grid
    dtype: np.dtype
    window: Box

    def sizes(self) -> Iterator[tuple[Index, str, int]]:
        """Each tile with the name and the size of its file."""
        for index in self.tiles.touching(self.window):
            yield index, self._name(index), prod(extent(self._kept(index))) * self.dtype.itemsize

    def write(self, tile_index: Index, values: np.ndarray) -> None:
        tile, blocks = self.tiles.box(tile_index), self.blocks
        boxes = (blocks.box(index) for index in blocks.touching(self._kept(tile_index)))
        shares = (np.ascontiguousarray(values[within(overlap(b, tile), tile)]) for b in boxes)
        with shared_folder(self.scratch.path):
            write_whole(self.scratch.path / self._name(tile_index), (s.data for s in shares))

    def read(self, index: Index) -> np.ndarray:
        block = self.blocks.box(index)
        values, requests = recycled(extent(block), self.dtype), []
        for tile_index in self.tiles.touching(block):
            tile = self._kept(tile_index)
            share = overlap(block, tile)
            offset = _values_before(share, tile) * self.dtype.itemsize
            requests.append((self._name(tile_index), offset, values[within(share, block)]))
        with shared_folder(self.scratch.path):
            (self._fetch if is_remote(self.scratch.path) else self._read_files)(requests)
        return values

    def _read_files(self, requests: list[tuple[str, int, np.ndarray]]) -> None:
        for name, offset, target in requests:
            buffer = target if target.flags.c_contiguous else np.empty(target.shape, self.dtype)
            with open(f"{self.scratch.path}/{name}", "rb", buffering=0) as file:
                file.seek(offset)
                if file.readinto(buffer.data) != buffer.nbytes:
                    raise OSError(f"The staged file {file.name} is cut short.")
            if buffer is not target:
                target[...] = buffer

    def _fetch(self, requests: list[tuple[str, int, np.ndarray]]) -> None:
        """All requests at once, because each spends most of its time waiting."""
        folder = self.scratch.path
        replies = folder.fs.cat_ranges(
            [f"{folder.path}/{name}" for name, _, _ in requests],
            [offset for _, offset, _ in requests],
            [offset + target.nbytes for _, offset, target in requests],
        )
        for (_, _, target), reply in zip(requests, replies, strict=True):
            if isinstance(reply, Exception):
                raise reply
            target[...] = np.frombuffer(reply, self.dtype).reshape(target.shape)

    def _kept(self, tile_index: Index) -> Box:
        return overlap(self.tiles.box(tile_index), self.window)

    def _name(self, tile_index: Index) -> str:
        corners = (f"{span.start}_{span.stop}" for span in self._kept(tile_index))
        return "-".join(("tile", str(self.number), *corners))


def _values_before(share: Box, tile: Box) -> int:
    """Where `share` starts in its tile's file, in which the shares follow in C order."""
    sizes, whole = extent(share), extent(tile)
    return sum(
        prod(sizes[:axis]) * (share[axis].start - tile[axis].start) * prod(whole[axis + 1 :])
        for axis in range(len(tile))
    )

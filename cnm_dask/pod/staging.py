"""Turning tiles into blocks by way of the disk, where a rechunk in memory would not fit.

Each batch of tiles becomes one raw file, in which each tile holds its share of each block, one
after the other. No two tasks write to one file, so this is safe on network file systems and can be
repeated.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import xxhash

from cnm_dask.pod.cost import Round
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.tiles import Batch, Tile, each_tile
from cnm_dask.runtime.buffers import recycled
from cnm_dask.runtime.grid import Box, Grid, Index, extent, overlap, within
from cnm_dask.runtime.paths import is_remote, write_whole
from cnm_dask.runtime.scratch import Scratch, shared_folder

# For each file, where to read in it and what to fill.
_Requests = dict[str, list[tuple[int, np.ndarray]]]


class Staged:
    """The staged copy of some fields, as far as each lies in its window, a box of whole blocks."""

    def __init__(
        self,
        scratch: Scratch,
        plan: Plan,
        dtypes: Sequence[np.dtype],
        windows: Round,
        batches: list[Batch],
    ) -> None:
        self._scratch = scratch  # a temporary one lasts while something refers to it
        self._folder = scratch.path
        self._dtypes = dtypes
        self._windows = windows
        self._blocks = [field.blocks for field in plan.fields]
        self._tiles: dict[int, Grid] = {
            number: field.tiles for number, field in enumerate(plan.fields) if field.tiles
        }
        self._places: dict[Tile, tuple[str, int]] = {}  # each tile's file, and its offset there
        self.files: list[tuple[str, int]] = []  # the name and the size of each batch's
        # A file is named for what it holds, so that another plan's file is never taken for it.
        layout = xxhash.xxh3_64_intdigest(repr(plan.fields).encode())
        for batch in batches:
            boxes = {tile: self._staged_box(tile) for tile in chain(*batch)}
            name = f"tile-{xxhash.xxh3_128_hexdigest(repr(boxes).encode(), layout)}"
            size = 0
            for (number, index), box in boxes.items():
                self._places[number, index] = (name, size)
                size += prod(extent(box)) * dtypes[number].itemsize
            self.files.append((name, size))

    def write(self, batch: Batch, readings: Sequence[Any]) -> None:
        first_tile = batch[0][0]
        name, _ = self._places[first_tile]
        shares = (self._shares(tile, values) for tile, values in each_tile(batch, readings))
        with shared_folder(self._folder):
            write_whole(self._folder / name, chain.from_iterable(shares))

    def read(self, number: int, index: Index) -> np.ndarray:
        """Put a block together from its shares in the files."""
        block = self._blocks[number].box(index)
        requests: _Requests = {}
        values = recycled(extent(block), self._dtypes[number])
        for tile_index in self._tiles[number].touching(block):
            name, start = self._places[number, tile_index]
            tile = self._staged_box((number, tile_index))
            share = overlap(block, tile)
            offset = start + _values_before(share, tile) * values.itemsize
            requests.setdefault(name, []).append((offset, values[within(share, block)]))
        with shared_folder(self._folder):
            if is_remote(self._folder):
                self._fetch(requests)
            else:
                self._read_files(requests)
        return values

    def _shares(self, tile: Tile, values: np.ndarray) -> Iterator[Any]:
        """The bytes of the tile's share of each block."""
        number, tile_index = tile
        box = self._tiles[number].box(tile_index)
        blocks = self._blocks[number]
        for index in blocks.touching(self._staged_box(tile)):
            share = overlap(blocks.box(index), box)
            yield np.ascontiguousarray(values[within(share, box)]).data

    def _read_files(self, requests: _Requests) -> None:
        for name, shares in requests.items():
            with open(f"{self._folder}/{name}", "rb", buffering=0) as file:
                for offset, target in shares:
                    buffer = target if target.flags.c_contiguous else np.empty_like(target)
                    file.seek(offset)
                    if file.readinto(buffer.data) != buffer.nbytes:
                        raise OSError(f"The staged file {file.name} is cut short.")
                    if buffer is not target:
                        target[...] = buffer

    def _fetch(self, requests: _Requests) -> None:
        """All requests at once, because each spends most of its time waiting."""
        wanted = [(name, *share) for name, shares in requests.items() for share in shares]
        replies = self._folder.fs.cat_ranges(
            [f"{self._folder.path}/{name}" for name, _, _ in wanted],
            [offset for _, offset, _ in wanted],
            [offset + target.nbytes for _, offset, target in wanted],
        )
        for (_, _, target), reply in zip(wanted, replies, strict=True):
            if isinstance(reply, Exception):
                raise reply
            target[...] = np.frombuffer(reply, target.dtype).reshape(target.shape)

    def _staged_box(self, tile: Tile) -> Box:
        """As much of the tile as lies in its field's window."""
        number, index = tile
        return overlap(self._tiles[number].box(index), self._windows[number])


def _values_before(share: Box, tile: Box) -> int:
    """Where `share` starts in its tile's file, in which the shares follow in C order."""
    share_shape = extent(share)
    tile_shape = extent(tile)
    return sum(
        prod(share_shape[:axis])
        * (share[axis].start - tile[axis].start)
        * prod(tile_shape[axis + 1 :])
        for axis in range(len(tile))
    )

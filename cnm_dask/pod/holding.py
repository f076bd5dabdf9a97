"""Blocks that stay in this process's memory, so that the source is decoded only once."""

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from cnm_dask.pod.plan import Plan
from cnm_dask.pod.tiles import Batch, each_tile
from cnm_dask.runtime.grid import Index, extent, overlap, within


class Held:
    """Tiles are cut into the blocks by `write`. A block that is read as it is comes by `keep`.

    A block is known by its field's number and its index in that field's grid.
    """

    def __init__(self, plan: Plan, dtypes: Sequence[np.dtype]) -> None:
        self._fields = plan.fields
        self._token = uuid.uuid4().hex
        self._blocks = {
            (number, index): np.empty(extent(field.blocks.box(index)), dtypes[number])
            for number, field in enumerate(plan.fields)
            if field.tiles
            for index in field.blocks.indices()
        }

    def has(self, number: int) -> bool:
        """Whether all blocks of this field are here."""
        indices = self._fields[number].blocks.indices()
        return all((number, index) in self._blocks for index in indices)

    def read(self, number: int, index: Index) -> np.ndarray:
        block = self._blocks[number, index]
        block.flags.writeable = False
        return block

    def keep(self, number: int, index: Index, values: np.ndarray) -> np.ndarray:
        # A view of a larger array would keep all of that alive.
        is_whole = values.nbytes == getattr(values.base, "nbytes", values.nbytes)
        if is_whole:
            # A view, so that making it read-only leaves the caller's array as it is.
            self._blocks[number, index] = np.ascontiguousarray(values)[...]
        else:
            self._blocks[number, index] = values.copy()
        return self.read(number, index)

    def write(self, batch: Batch, readings: Sequence[Any]) -> None:
        for (number, tile_index), values in each_tile(batch, readings):
            field = self._fields[number]
            assert field.tiles
            tile = field.tiles.box(tile_index)
            for index in field.blocks.touching(tile):
                block = field.blocks.box(index)
                share = overlap(tile, block)
                self._blocks[number, index][within(share, block)] = values[within(share, tile)]

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash all the blocks to name a task."""
        return self._token

"""Passes over the stored modes, in which each task sees all modes at some points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.pod.plan import BLOCK_BYTES
from cnm_dask.pod.reading import Pieces
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Box, Grid, extent, grow
from cnm_dask.runtime.schedulers import memory_per_task

# A task's memory holds so many blocks, as reading copies one and the next may be on its way.
_BLOCKS_PER_TASK = 12


@dataclass(frozen=True)
class ModeBlock:
    """The points of one box of one variable. Masked points have NaN for their modes."""

    variable: int
    index: np.ndarray  # of each point in the flattened variable
    modes: np.ndarray  # (mode, point)
    weights: np.ndarray  # in the inner product
    is_allowed: np.ndarray


@dataclass(frozen=True)
class ModeBlocks:
    """`allowed` has a mask for each variable that has any allowed point."""

    modes: xr.Dataset
    weights: xr.Dataset
    allowed: Mapping[str, xr.Variable]

    def reduce(
        self,
        stage: str,
        kernel: Callable[[ModeBlock], Any],
        merge: Callable[..., Any],
        only_allowed: bool = False,
    ) -> Any:
        """Merge the kernel's results for all blocks, or for those of the allowed variables."""
        graph = Graph()
        shared_kernel = graph.share("kernel", kernel)
        results = []
        for number, name in enumerate(map(str, self.modes)):
            if only_allowed and name not in self.allowed:
                continue
            modes = self.modes[name].variable
            variables = (
                modes,
                self.weights[name].variable if self.weights else xr.Variable((), 1.0),
                self.allowed.get(name, xr.Variable((), False)),
            )
            grid = _grid_of(modes)
            dims = list(map(str, modes.dims))
            operands = [Pieces(graph, name, part, dims, grid, np.asarray) for part in variables]
            for index in grid.indices():
                place = (number, modes.shape[1:], grid.box(index)[1:])
                pieces = [operand[index] for operand in operands]
                results.append(graph.add("modes", _apply, shared_kernel, *place, *pieces))
        return graph.run(stage, [graph.reduce("merge", merge, results)])[0]


def _grid_of(modes: xr.Variable) -> Grid:
    """Boxes of whole stored chunks, with all modes."""
    stored = {dim: sizes[0] for dim, sizes in modes.chunksizes.items()}
    stored = stored or modes.encoding.get("preferred_chunks", {})
    unit = [len(modes), *(stored.get(dim, 1) for dim in modes.dims[1:])]
    most_bytes = min(BLOCK_BYTES, memory_per_task() // _BLOCKS_PER_TASK)
    most_values = most_bytes // modes.dtype.itemsize
    if np.prod(unit) > BLOCK_BYTES // modes.dtype.itemsize:
        unit[1:] = [1] * (modes.ndim - 1)
    return Grid.regular(modes.shape, grow(modes.shape, unit, most_values))


def _apply(
    kernel: Callable[[ModeBlock], Any],
    variable: int,
    shape: tuple[int, ...],
    box: Box,
    modes: np.ndarray,
    weights: np.ndarray,
    is_allowed: np.ndarray,
) -> Any:
    index = np.zeros((), np.int64)
    for length, span in zip(shape, box, strict=True):
        index = index[..., None] * length + np.arange(span.start, span.stop)
    modes = modes.reshape(len(modes), -1)
    is_unmasked = ~np.isnan(modes[0])
    weights = np.broadcast_to(weights[0], extent(box)).ravel()
    is_allowed = np.broadcast_to(is_allowed[0], extent(box)).ravel()
    weights = np.where(is_unmasked, np.nan_to_num(weights), 0.0)
    return kernel(ModeBlock(variable, index.ravel(), modes, weights, is_allowed & is_unmasked))

"""Each cluster's mean of other variables, with a standard error that allows for persistence.

Neighbouring snapshots are alike, so the error counts blocks of time as independent, and not
snapshots. With the sum s_b and the count n_b of a cluster in block b, its mean m and its count n,

    error^2 = sum over b of (s_b - n_b m)^2 / (n^2 - sum over b of n_b^2).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Alias

from cnm_dask.data.partners import Partners
from cnm_dask.pod.bad_values import Place, infinity_error
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.pod.spatial import labelled
from cnm_dask.runtime.graph import Graph

COUNT, ERROR = "_count", "_standard_error"
_PANEL_VALUES = 250_000
_VISITS_PER_BLOCK = 8
_LEAST_BLOCKS = 10


@dataclass(frozen=True)
class Averaging:
    """Sparse sums: of source rows into slots, of slots into cells, and of cells into clusters.

    A cell holds the snapshots of one cluster in one block of time.
    """

    slots: Any
    cells: Any
    clusters: Any
    block_length: int

    @classmethod
    def of(cls, labels: np.ndarray, partners: Partners) -> "Averaging":
        size, matched = int(labels.max()) + 1, partners.record_slots >= 0
        labels, slots = labels[matched].astype(np.int64), partners.record_slots[matched]
        count, visits = len(labels), 1 + np.count_nonzero(np.diff(labels))
        # A monthly value is shared by many daily snapshots, which makes them alike too.
        memory = count / min(visits, 1 + np.count_nonzero(np.diff(slots)))
        length = max(
            1, int(min(max(count**0.5, _VISITS_PER_BLOCK * memory), count / _LEAST_BLOCKS))
        )
        cells, cell_of = np.unique(np.arange(count) // length * size + labels, return_inverse=True)
        rows, width = np.flatnonzero(partners.source_slots >= 0), int(slots.max()) + 1
        return cls(
            _sums(partners.source_slots[rows], rows, (width, len(partners.source_slots))),
            _sums(cell_of, slots, (len(cells), width)),
            _sums(cells % size, np.arange(len(cells)), (size, len(cells))),
            length,
        )

    @property
    def blocks(self) -> list[float]:
        """For each cluster, the number of equal blocks that would be worth as much as its own."""
        sizes = self.cells.sum(axis=1)
        return ((self.clusters @ sizes) ** 2 / (self.clusters @ sizes**2).clip(min=1)).tolist()


def composite_fields(blocks: Blocks, averaging: Averaging) -> xr.Dataset:
    """Lazy means, counts and errors of each field. Each of `blocks` must span all times."""
    size, found = averaging.clusters.shape[0], {}
    for number, field in enumerate(blocks.snapshots.fields):
        graph = Graph()
        name, shared = graph.key("composite")[0], graph.share("averaging", averaging)
        for block in blocks.of_field(graph, number):
            key: Any = (name, *block.index)
            result = graph.add("average", _of_slab, block.place, block.values, shared)
            graph.tasks[key] = Alias(key, result.key)
        stack = graph.as_array(name, ((3 * size,), *blocks.plan.fields[number].blocks.chunks[1:]))
        mean, count, error = (
            labelled(field, stack[start : start + size], "cluster") for start in (0, size, 2 * size)
        )
        units = {"units": field.attrs["units"]} if "units" in field.attrs else {}
        found[field.name] = mean
        found[field.name + COUNT] = count.drop_attrs(deep=False).astype(np.int64)
        found[field.name + ERROR] = error.drop_attrs(deep=False).assign_attrs(units)
    return xr.Dataset(found)


def composited(group: xr.Dataset) -> list[str]:
    """The names of the variables that a stored composite has averaged."""
    return sorted(str(name) for name in group if f"{name}{ERROR}" in group)


def _sums(targets: np.ndarray, sources: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(targets)), (targets, sources)), shape=shape)


def _of_slab(place: Place, slab: np.ndarray, averaging: Averaging) -> np.ndarray:
    table, clusters = as_table(slab), averaging.clusters
    result = np.empty((3, clusters.shape[0], table.shape[1]))
    width = max(1, _PANEL_VALUES // max(len(table), averaging.cells.shape[0]))
    for start in range(0, table.shape[1], width):
        panel = table[:, start : start + width].astype(np.float64)
        known = np.ones((len(panel), 1))
        if not np.isfinite(panel).all():
            if (infinite := np.isinf(panel)).any():
                row, column = np.argwhere(infinite)[0].tolist()
                raise infinity_error(place, row, start + column)
            known = 1.0 - np.isnan(panel)
            np.nan_to_num(panel, copy=False)
        in_slot = averaging.slots @ known
        sums = averaging.cells @ (averaging.slots @ panel / in_slot.clip(min=1))
        counts = averaging.cells @ in_slot.clip(max=1)
        count = clusters @ counts
        mean = clusters @ sums / np.where(count, count, np.nan)
        sums -= counts * (clusters.T @ np.nan_to_num(mean))
        pairs = count**2 - clusters @ counts**2
        error = np.sqrt(clusters @ sums**2 / np.where(pairs, pairs, np.nan))
        result[:, :, start : start + width] = np.broadcast_arrays(mean, count, error)
    return result.reshape(-1, *slab.shape[1:])

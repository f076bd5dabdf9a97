"""Each cluster's mean of other variables, with a standard error that allows for persistence.

Neighbouring snapshots are alike, so the error counts blocks of time as independent, and not
snapshots. With a cluster's time n_b in block b, the integral s_b of its values over that time, its
mean m and its whole time n,

    error^2 = sum over b of (s_b - n_b m)^2 / (n^2 - sum over b of n_b^2).

At even steps, n_b is a count and s_b a sum. Blocks that resemble each other make the error too
small, so of several splits into blocks, the one with the largest error holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.task_spec import Alias

from cnm_dask.data.partners import Partners
from cnm_dask.pod.bad_values import Place, infinity_error
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.pod.spatial import labelled
from cnm_dask.runtime.graph import Graph

# What the names of a variable's count, error and effective number of blocks end in.
COUNT = "_count"
ERROR = "_standard_error"
BLOCKS = "_effective_blocks"
# A cluster has a mean, and those three.
RESULTS_PER_CLUSTER = 4
# The values that are averaged at once, which trades memory against overhead.
_PANEL_VALUES = 250_000
# An effective number of blocks that is this close to 1 is a single block.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Cells:
    """Sparse sums for one split into blocks. A cell is one cluster's time in one block."""

    from_slots: Any  # (cell, slot): the time for which a slot's value counts in a cell
    to_clusters: Any  # (cluster, cell): 1 where the cell is the cluster's

    @classmethod
    def of(
        cls,
        labels: np.ndarray,
        block: np.ndarray,
        slots: np.ndarray,
        weights: np.ndarray,
        n_clusters: int,
    ) -> Self:
        """The arrays have an entry for each snapshot that has a partner."""
        keys, cell = np.unique(block * n_clusters + labels, return_inverse=True)
        n_cells = len(keys)
        from_slots = _sparse(weights, cell, slots, (n_cells, slots.max() + 1))
        to_clusters = _sparse(1.0, keys % n_clusters, np.arange(n_cells), (n_clusters, n_cells))
        return cls(from_slots, to_clusters)

    def effective_blocks(self, is_known: np.ndarray | None = None) -> np.ndarray:
        """For each cluster, the number of equal blocks that would be worth as much as its cells.

        With `is_known` as (slot, point), it is for each point, and counts only the known values.
        """
        time = self.from_slots.sum(axis=1) if is_known is None else self.from_slots @ is_known
        squares = self.to_clusters @ time**2
        return (self.to_clusters @ time) ** 2 / np.where(squares, squares, 1)

    def mean_and_error(
        self, values: np.ndarray, is_known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From values as (slot, point), which are 0 where they are not known."""
        integrals = self.from_slots @ values
        cell_time = self.from_slots @ is_known
        time = self.to_clusters @ cell_time
        mean = _ratio(self.to_clusters @ integrals, time)
        residuals = integrals - cell_time * (self.to_clusters.T @ np.nan_to_num(mean))
        between_blocks = time**2 - self.to_clusters @ cell_time**2
        return mean, np.sqrt(_ratio(self.to_clusters @ residuals**2, between_blocks))


@dataclass(frozen=True)
class Averaging:
    """Sparse sums that take the source's rows to slots (see `Partners`), and slots to clusters."""

    slots: Any  # (slot, source row): the time for which the row stands
    snapshots: Any  # (cluster, slot): how many of the cluster's snapshots are in the slot
    splits: list[Cells]  # each gives an error, and the largest holds
    n_counted: int  # of so many first splits, the one with the fewest blocks gives their number

    @classmethod
    def of(
        cls,
        labels: np.ndarray,
        partners: Partners,
        weights: np.ndarray,
        source_weights: np.ndarray,
        splits: Sequence[np.ndarray],
        n_counted: int,
    ) -> Self:
        """`weights` are the times for which snapshots count, in the record and in the source.

        Each of `splits` numbers the blocks of the snapshots that have a partner.
        """
        n_clusters = int(labels.max()) + 1
        is_matched = partners.record_slots >= 0
        labels = labels[is_matched].astype(np.int64)
        slots = partners.record_slots[is_matched]
        n_slots = int(slots.max()) + 1
        rows = np.flatnonzero(partners.source_slots >= 0)
        shape = (n_slots, len(partners.source_slots))
        return cls(
            _sparse(source_weights[rows], partners.source_slots[rows], rows, shape),
            _sparse(1.0, labels, slots, (n_clusters, n_slots)),
            [Cells.of(labels, block, slots, weights[is_matched], n_clusters) for block in splits],
            n_counted,
        )

    @property
    def n_clusters(self) -> int:
        return self.snapshots.shape[0]

    def effective_blocks(self, is_known: np.ndarray | None = None) -> np.ndarray:
        """What an error rests on, for each cluster. See `Cells.effective_blocks`."""
        counted = self.splits[: self.n_counted]
        blocks = np.array([cells.effective_blocks(is_known) for cells in counted])
        # A split with a single block gave no error, so it does not limit that of the others.
        gave_error = blocks > 1 + _ROUNDING
        fewest = np.where(gave_error, blocks, np.inf).min(axis=0)
        return np.where(gave_error.any(axis=0), fewest, blocks.max(axis=0))

    def average(self, panel: np.ndarray, is_known: np.ndarray) -> list[np.ndarray]:
        """Means, counts, errors and blocks. `panel` is (source row, point), and 0 if unknown."""
        known_time = self.slots @ is_known
        values = self.slots @ panel / np.where(known_time, known_time, 1)
        has_value = (known_time > 0).astype(np.float64)
        mean, error = self.splits[0].mean_and_error(values, has_value)
        has_error = ~np.isnan(error)
        for cells in self.splits[1:]:
            # Known values that all lie in one long block give no error, and leave the first.
            _, other_error = cells.mean_and_error(values, has_value)
            np.fmax(error, other_error, out=error, where=has_error)
        return [mean, self.snapshots @ has_value, error, self.effective_blocks(has_value)]


def composite_fields(blocks: Blocks, averaging: Averaging) -> xr.Dataset:
    """Lazy results of `Averaging.average` for each field. `blocks` must each span all times."""
    n_clusters = averaging.n_clusters
    n_rows = RESULTS_PER_CLUSTER * n_clusters
    variables = {}
    for number, field in enumerate(blocks.snapshots.fields):
        graph = Graph()
        name = graph.key("composite")[0]
        shared = graph.share("averaging", averaging)
        for block in blocks.of_field(graph, number):
            key: Any = (name, *block.index)
            result = graph.add("average", _average_slab, block.place, block.values, shared)
            graph.tasks[key] = Alias(key, result.key)
        space_chunks = blocks.plan.fields[number].blocks.chunks[1:]
        stack = graph.as_array(name, ((n_rows,), *space_chunks))
        mean, count, error, n_blocks = (
            labelled(field, stack[start : start + n_clusters], "cluster")
            for start in range(0, n_rows, n_clusters)
        )
        units = {"units": field.attrs["units"]} if "units" in field.attrs else {}
        variables[field.name] = mean
        variables[field.name + COUNT] = count.drop_attrs(deep=False).astype(np.int64)
        variables[field.name + ERROR] = error.drop_attrs(deep=False).assign_attrs(units)
        variables[field.name + BLOCKS] = n_blocks.drop_attrs(deep=False)
    return xr.Dataset(variables)


def composited(group: xr.Dataset) -> list[str]:
    """The names of the variables that a stored composite has averaged."""
    return sorted(str(name) for name in group if f"{name}{ERROR}" in group)


def _average_slab(place: Place, slab: np.ndarray, averaging: Averaging) -> np.ndarray:
    """The results of `average` for a slab that spans all times, one above the other."""
    table = as_table(slab)
    n_points = table.shape[1]
    result = np.empty((RESULTS_PER_CLUSTER, averaging.n_clusters, n_points))
    most_cells = max(cells.from_slots.shape[0] for cells in averaging.splits)
    width = max(1, _PANEL_VALUES // max(len(table), most_cells))
    for start in range(0, n_points, width):
        panel = table[:, start : start + width].astype(np.float64)
        # One column serves all points while none lacks a value.
        is_known = np.ones((len(panel), 1))
        if not np.isfinite(panel).all():
            if np.isinf(panel).any():
                row, column = np.argwhere(np.isinf(panel))[0].tolist()
                raise infinity_error(place, row, start + column)
            is_known = 1.0 - np.isnan(panel)
            np.nan_to_num(panel, copy=False)
        averages = averaging.average(panel, is_known)
        result[:, :, start : start + width] = np.broadcast_arrays(*averages)
    return result.reshape(-1, *slab.shape[1:])


def _sparse(
    weights: np.ndarray | float, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    """A matrix that sums the weights of entries with the same row and column."""
    from scipy.sparse import csr_array

    return csr_array((weights * np.ones(len(rows)), (rows, columns)), shape=shape)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """NaN where the denominator is zero."""
    return numerator / np.where(denominator > 0, denominator, np.nan)

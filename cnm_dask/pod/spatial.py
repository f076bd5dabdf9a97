"""The last pass: the mean, the modes and the centroid fields, as combinations of snapshots."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Alias, Task

from cnm_dask.data.anomalies import TERM, Anomalies, removed_terms
from cnm_dask.data.snapshots import Field
from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.panels import reciprocal
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.spooling import allocate


@dataclass(frozen=True)
class _Share:
    """What a stretch of time adds to the fields of one box."""

    rows: np.ndarray
    moments: kernels.Moments | None
    amplitudes: np.ndarray | None = None  # of the cycle, the same for all stretches


@dataclass(frozen=True)
class Recipe:
    """The mean, `n_modes` modes and any centroids, in that order, as combinations of snapshots.

    They are the rows of `dense`, or of `mixing` times `dense`, and then the means of the clusters.
    """

    dense: np.ndarray
    n_modes: int
    labels: np.ndarray | None = None
    mixing: np.ndarray | None = None

    @classmethod
    def of_record(cls, coefficients: np.ndarray, n_modes: int, labels: Any = None) -> "Recipe":
        dense = _mean_and_modes(coefficients[:, :n_modes])
        return cls(dense, len(dense) - 1, labels)

    @classmethod
    def of_amounts(cls, coefficients: np.ndarray, amounts: np.ndarray, n_modes: int) -> "Recipe":
        """Each row of `amounts` says how much of the mean and of each mode a field has."""
        dense = _mean_and_modes(coefficients)
        if len(dense) < len(amounts):
            return cls(dense, n_modes, mixing=amounts)
        return cls(amounts @ dense, n_modes)

    @property
    def mean_and_modes(self) -> np.ndarray:
        """The matrix (field, snapshot) that gives the mean and the modes."""
        count = 1 + self.n_modes
        return self.dense[:count] if self.mixing is None else self.mixing[:count] @ self.dense

    def __len__(self) -> int:
        rows = len(self.dense if self.mixing is None else self.mixing)
        return rows + (0 if self.labels is None else int(self.labels.max()) + 1)


def spatial_fields(
    blocks: Blocks, decomposition: Decomposition, scale: str, recipe: Recipe
) -> dict[str, xr.Dataset]:
    """Lazy datasets `mean`, `modes`, `centroids`, `weights` and `cycle`. Computed together, they
    share one pass. `weights` is the whole metric, scaling included, and is absent where that is 1.
    """
    snapshots = blocks.snapshots
    terms = removed_terms(snapshots)
    first_centroid, rows = 1 + recipe.n_modes, len(recipe)
    weighted = scale != "none" or any(field.weights for field in blocks.snapshots.fields)

    groups: dict[str, dict[str, xr.DataArray]] = {}
    for number, field in enumerate(blocks.snapshots.fields):
        variance = decomposition.variances[field.name] if scale == "variable" else 0.0
        factor = (1 / variance if variance else 1.0) if weighted else None
        height = rows + weighted + len(terms)
        stack = _stack(blocks, number, recipe, height, scale == "point", factor)
        parts = {"mean": labelled(field, stack[0])}
        if recipe.n_modes:
            parts["modes"] = labelled(field, stack[1:first_centroid], "mode")
        if rows > first_centroid:
            parts["centroids"] = labelled(field, stack[first_centroid:rows], "cluster")
        if weighted:
            parts["weights"] = labelled(field, stack[rows]).drop_attrs(deep=False)
        if terms:
            cycle = labelled(field, stack[rows + weighted :], TERM)
            parts["cycle"] = cycle.assign_coords({TERM: terms})
        for group, part in parts.items():
            groups.setdefault(group, {})[field.name] = part
    found = {group: xr.Dataset(parts) for group, parts in groups.items()}
    if isinstance(snapshots, Anomalies):
        found["cycle"].attrs = snapshots.attrs
    return found


def _mean_and_modes(coefficients: np.ndarray) -> np.ndarray:
    """Mode k is the regression of the snapshots on coefficient k, so it has physical units."""
    columns = allocate((len(coefficients), 1 + coefficients.shape[1]))
    columns[:, 0] = 1 / len(coefficients)
    for number, coefficient in enumerate(coefficients.T, start=1):
        centred = coefficient - coefficient.mean()
        columns[:, number] = centred / (centred @ centred)
    return columns.T


def _stack(
    blocks: Blocks,
    number: int,
    recipe: Recipe,
    rows: int,
    unit_variance: bool,
    factor: float | None,
) -> Any:
    graph, grid = Graph(), blocks.plan.fields[number].blocks
    dense, labels, mixing = recipe.dense, recipe.labels, recipe.mixing
    by_box: dict[tuple[int, ...], list[Block]] = {}
    for block in blocks.of_field(graph, number):
        by_box.setdefault(block.index[1:], []).append(block)
    columns, sizes = {}, None if labels is None else np.bincount(labels)
    for block in next(iter(by_box.values())):
        matrices = [blocks.constant(dense[:, block.box[0]], dense.nbytes)]
        if labels is not None:
            from cnm_dask.pod.averaging import averaging_matrix

            own = blocks.constant(labels[block.box[0]], labels.nbytes)
            matrices.append(Task(None, averaging_matrix, own, sizes))
        columns[block.index[0]] = [graph.hold("matrix", matrix) for matrix in matrices]
    name, combine = graph.key("fields")[0], partial(_combine, unit_variance, blocks.plan.single)
    for index, stretches in by_box.items():
        shares = [
            graph.add("combine", combine, b.split or b.values, *columns[b.index[0]])
            for b in stretches
        ]
        total = graph.reduce("merge", _merge, shares)
        finished = graph.add("finish", _finish, total, mixing, stretches[0].weights, factor)
        graph.tasks[(name, 0, *index)] = Alias((name, 0, *index), finished.key)
    chunks = ((rows,), *grid.chunks[1:])
    return graph.as_array(name, chunks)


def _combine(unit_variance: bool, single: bool, values: Any, *matrices: Any) -> _Share:
    block, amplitudes = values if isinstance(values, tuple) else (values, None)
    moments = kernels.variance_moments(block) if unit_variance else None
    return _Share(kernels.combine_snapshots(block, single, *matrices), moments, amplitudes)


def _merge(*shares: _Share) -> _Share:
    moments = [share.moments for share in shares if share.moments]
    rows = np.sum([share.rows for share in shares], axis=0)
    return _Share(rows, kernels.merge_moments(*moments) if moments else None, shares[0].amplitudes)


def _finish(
    total: _Share, mixing: np.ndarray | None, weights: np.ndarray | None, factor: float | None
) -> np.ndarray:
    rows = total.rows if mixing is None else np.tensordot(mixing, total.rows, axes=1)
    cycle = [] if total.amplitudes is None else [total.amplitudes]
    if factor is None:
        return np.concatenate([rows, *cycle]) if cycle else rows
    mean = rows[:1]
    metric = np.where(
        np.isnan(mean.ravel()), np.nan, factor if weights is None else factor * weights
    )
    if total.moments:
        metric *= reciprocal(total.moments.scatter / total.moments.count)
    return np.concatenate([rows, metric.reshape(mean.shape), *cycle])


def labelled(field: Field, values: Any, lead: str | None = None) -> xr.DataArray:
    coords = planned_coords(field, values)
    if lead:
        coords[lead] = np.arange(len(values))
    dims = (lead, *field.dims) if lead else field.dims
    return xr.DataArray(values, coords, dims, attrs=field.attrs)


def planned_coords(field: Field, values: Any) -> dict[str, Any]:
    return {name: _as_planned(own, field, values) for name, own in field.coords.items()}


def _as_planned(coordinate: xr.Variable, field: Field, values: Any) -> xr.Variable:
    """A mesh's coordinates are as large as a field, so they too are left to the workers."""
    coordinate = coordinate.copy(deep=False)
    coordinate.encoding = {}
    if coordinate.nbytes < 1_000_000 or coordinate._in_memory:
        return coordinate.compute()
    chunks = dict(zip(reversed(field.dims), reversed(values.chunks), strict=False))
    return coordinate.chunk({dim: chunks[str(dim)] for dim in coordinate.dims})

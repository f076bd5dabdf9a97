"""The last pass: the mean, the modes and the centroid fields, as combinations of snapshots.

Each is a row of one small matrix times the record. Mode k has the row a_k(t) / sum_t a_k(t)^2,
where a_k is its coefficient, and the mean and the centroids have rows that average.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Alias, Task, TaskRef

from cnm_dask.data.anomalies import TERM, Anomalies, removed_terms
from cnm_dask.data.snapshots import Field
from cnm_dask.pod import cycles, kernels
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.panels import reciprocal
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.internals import is_in_memory
from cnm_dask.runtime.spooling import allocate

# A smaller coordinate is handier on the driver, and costs it little.
_LOADED_COORDINATE_BYTES = 1_000_000
# So few clusters are averaged as quickly by a dense matrix, and workers need not import SciPy.
_MOST_DENSE_CLUSTERS = 16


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

    @cached_property
    def cluster_sizes(self) -> np.ndarray:
        return (
            np.zeros(0, int) if self.labels is None else np.bincount(self.labels[self.labels >= 0])
        )

    def spread_over(self, kept: np.ndarray) -> "Recipe":
        """The same for a longer record, of which only the snapshots in the mask `kept` count."""
        if kept.all():
            return self
        dense = allocate((len(kept), len(self.dense))).T
        dense[:, ~kept] = 0.0
        dense[:, kept] = self.dense
        if self.labels is None:
            return replace(self, dense=dense)
        labels = np.full(len(kept), -1, self.labels.dtype)
        labels[kept] = self.labels
        return replace(self, dense=dense, labels=labels)

    @property
    def mean_and_modes(self) -> np.ndarray:
        """The matrix (field, snapshot) that gives the mean and the modes."""
        count = 1 + self.n_modes
        return self.dense[:count] if self.mixing is None else self.mixing[:count] @ self.dense

    def __len__(self) -> int:
        rows = len(self.dense if self.mixing is None else self.mixing)
        return rows + len(self.cluster_sizes)


def spatial_fields(
    blocks: Blocks, decomposition: Decomposition, scale: str, recipe: Recipe
) -> dict[str, xr.Dataset]:
    """Lazy datasets `mean`, `modes`, `centroids`, `weights` and `cycle`.

    Computed together, they share one pass. `weights` is the whole metric, scaling included, and is
    absent where that is 1.
    """
    snapshots = blocks.snapshots
    terms = removed_terms(snapshots)
    first_centroid = 1 + recipe.n_modes
    rows = len(recipe)
    weighted = scale != "none" or any(field.weights for field in snapshots.fields)

    groups: dict[str, dict[str, xr.DataArray]] = {}
    for number, field in enumerate(snapshots.fields):
        factor = 1.0 if weighted else None
        if scale == "variable" and decomposition.variances[field.name]:
            factor = 1 / decomposition.variances[field.name]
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
    datasets = {group: xr.Dataset(parts) for group, parts in groups.items()}
    if isinstance(snapshots, Anomalies):
        datasets["cycle"].attrs = snapshots.attrs
    return datasets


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
    """All `rows` results for one variable as a Dask array, with one chunk for each box in space."""
    graph = Graph()
    anomalies = blocks.snapshots
    combine: Callable[..., _Share]
    if isinstance(anomalies, Anomalies) and blocks.removal and not unit_variance:
        field_blocks = blocks.as_read(graph, number)
        columns = recipe.spread_over(anomalies.kept)
        cycle = [anomalies.cycle.solver(anomalies.times), anomalies.cycle.at(anomalies.times)]
        combine = _combine_anomalies
    else:
        field_blocks = blocks.of_field(graph, number)
        columns = recipe
        cycle = []
        combine = partial(_combine, unit_variance, blocks.plan.single)
    shared = [graph.hold("cycle", blocks.constant(matrix, matrix.nbytes)) for matrix in cycle]
    by_box: dict[tuple[int, ...], list[Block]] = {}
    for block in field_blocks:
        by_box.setdefault(block.index[1:], []).append(block)
    # Every box is cut into the same stretches of time.
    matrices = {
        block.index[0]: shared + _matrices_for(graph, blocks, columns, block.box[0])
        for block in next(iter(by_box.values()))
    }
    name = graph.key("fields")[0]
    for index, stretches in by_box.items():
        shares = [
            graph.add("combine", combine, block.split or block.values, *matrices[block.index[0]])
            for block in stretches
        ]
        total = graph.reduce("merge", _merge, shares)
        finished = graph.add("finish", _finish, total, recipe.mixing, stretches[0].weights, factor)
        graph.tasks[(name, 0, *index)] = Alias((name, 0, *index), finished.key)
    space = blocks.plan.fields[number].blocks.chunks[1:]
    return graph.as_array(name, ((rows,), *space))


def _matrices_for(graph: Graph, blocks: Blocks, recipe: Recipe, times: slice) -> list[TaskRef]:
    """The recipe's columns for a stretch of time: the dense ones, and those of any clusters."""
    matrices = [blocks.constant(recipe.dense[:, times], recipe.dense.nbytes)]
    if recipe.labels is not None:
        averaging: Callable[..., Any] = _dense_averaging
        if len(recipe.cluster_sizes) > _MOST_DENSE_CLUSTERS:
            from cnm_dask.pod.averaging import averaging_matrix as averaging

        labels = blocks.constant(recipe.labels[times], recipe.labels.nbytes)
        matrices.append(Task(None, averaging, labels, recipe.cluster_sizes))
    return [graph.hold("matrix", matrix) for matrix in matrices]


def _dense_averaging(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.equal.outer(np.arange(len(sizes)), labels) / sizes[:, None]


def _combine(unit_variance: bool, single: bool, values: Any, *matrices: Any) -> _Share:
    """`values` is a block, or a block of anomalies with the amplitudes that it lost."""
    block, amplitudes = values if isinstance(values, tuple) else (values, None)
    moments = kernels.variance_moments(block) if unit_variance else None
    return _Share(kernels.combine_snapshots(block, single, *matrices), moments, amplitudes)


def _combine_anomalies(slab: np.ndarray, *matrices: Any) -> _Share:
    rows, amplitudes = cycles.combine_anomalies(slab, *matrices)
    return _Share(rows, None, amplitudes)


def _merge(*shares: _Share) -> _Share:
    moments = [share.moments for share in shares if share.moments]
    rows = np.sum([share.rows for share in shares], axis=0)
    return _Share(rows, kernels.merge_moments(*moments) if moments else None, shares[0].amplitudes)


def _finish(
    total: _Share, mixing: np.ndarray | None, weights: np.ndarray | None, factor: float | None
) -> np.ndarray:
    """The recipe's rows, then the metric if there is a `factor`, and then any cycle."""
    rows = total.rows if mixing is None else np.tensordot(mixing, total.rows, axes=1)
    cycle = [] if total.amplitudes is None else [total.amplitudes]
    if factor is None:
        return np.concatenate([rows, *cycle]) if cycle else rows
    mean = rows[:1]
    scaled_weights = factor if weights is None else factor * weights
    metric = np.where(np.isnan(mean.ravel()), np.nan, scaled_weights)
    if total.moments:
        metric *= reciprocal(total.moments.scatter / total.moments.count)
    return np.concatenate([rows, metric.reshape(mean.shape), *cycle])


def labelled(field: Field, values: Any, lead: str | None = None) -> xr.DataArray:
    """Lazy `values` on the grid of a field, with the further dimension `lead` in front."""
    coords = planned_coords(field, values)
    if lead:
        coords[lead] = np.arange(len(values))
    dims = (lead, *field.dims) if lead else field.dims
    return xr.DataArray(values, coords, dims, attrs=field.attrs)


def planned_coords(field: Field, values: Any) -> dict[str, Any]:
    """The field's coordinates, with large ones cut into the chunks of `values`."""
    return {
        name: _as_planned(coordinate, field, values) for name, coordinate in field.coords.items()
    }


def _as_planned(coordinate: xr.Variable, field: Field, values: Any) -> xr.Variable:
    """A mesh's coordinates are as large as a field, so they too are left to the workers."""
    coordinate = coordinate.copy(deep=False)
    coordinate.encoding = {}
    if coordinate.nbytes < _LOADED_COORDINATE_BYTES or is_in_memory(coordinate):
        return coordinate.compute()
    chunks = dict(zip(reversed(field.dims), reversed(values.chunks), strict=False))
    return coordinate.chunk({dim: chunks[str(dim)] for dim in coordinate.dims})

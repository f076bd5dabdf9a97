"""POD from the N x N covariance, for records with fewer values per snapshot than snapshots.

One pass adds up C = X^T X / M about the mean, over stretches of time. With the weights W, the
eigenvectors V of W^1/2 C W^1/2 give the coefficients X W^1/2 V, which a second pass forms.
"""

from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np
from dask.task_spec import List

from cnm_dask.pod import kernels
from cnm_dask.pod.bad_values import Place, checked_weights, explain_bad_values, require_same_mask
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import fix_signs, solve_eigenproblem
from cnm_dask.pod.kernels import Moments, as_table
from cnm_dask.pod.panels import reciprocal
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.progress import reported_stage
from cnm_dask.runtime.spooling import allocate, driver_memory, is_spooled, row_spans

# Values from this size on would overflow when they are squared and added up.
_TOO_LARGE = 1e150
# Coefficients that go to disk arrive in batches of this part of the driver's memory.
_BATCHES_IN_MEMORY = 50


@dataclass(frozen=True)
class _Summary:
    """Of a stretch of time. The lists have an entry for each field."""

    moments: Moments
    places: list[Place]
    masks: list[np.ndarray]
    weights: list[np.ndarray | None]
    digest: int


def decompose_by_covariance(blocks: Blocks, scale: str, rank: int | None) -> Decomposition:
    summary = _summarise_record(blocks)
    covariance = summary.moments.scatter / summary.moments.count
    metric, variances = _metric(summary, np.diag(covariance), scale)
    root = np.sqrt(metric)
    covariance *= np.outer(root, root)
    with reported_stage("Eigenproblem"):
        _, vectors = solve_eigenproblem(covariance, rank, blocks.plan.single)
    coefficients = _rotate_record(blocks, summary.moments.mean, root[:, None] * vectors)
    # Equal energies can come out in either order.
    order = np.argsort(-np.einsum("ij,ij->j", coefficients, coefficients), kind="stable")
    for span in row_spans(coefficients):
        coefficients[span] = coefficients[span][:, order]
    fix_signs(coefficients)
    return Decomposition(coefficients, float(np.trace(covariance)), variances, summary.digest)


def _summarise_record(blocks: Blocks) -> _Summary:
    graph = Graph()
    summaries = [
        graph.add(
            "covariance",
            _summarise,
            List(*(block.place for block in stretch)),
            List(*(block.values for block in stretch)),
            List(*(block.weights for block in stretch)),
            blocks.plan.single,
        )
        for stretch in _stretches(graph, blocks)
    ]
    (summary,) = graph.run("Covariance", [graph.reduce("merge", _merge, summaries)])
    return summary


def _rotate_record(blocks: Blocks, mean: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """(snapshots - mean) @ rotation, on disk if that outgrows the driver's memory."""
    graph = Graph()
    shared_mean = graph.share("mean", mean)
    shared_rotation = graph.share("rotation", rotation)
    rotated = []
    for stretch in _stretches(graph, blocks):
        values = [block.values for block in stretch]
        rotated.append(graph.add("rotate", _rotate, shared_mean, shared_rotation, *values))
    coefficients = allocate((blocks.snapshots.count, rotation.shape[1]))
    batch_size = len(rotated)
    if is_spooled(coefficients):
        batch_bytes = driver_memory() // _BATCHES_IN_MEMORY
        batch_size = max(1, len(rotated) * batch_bytes // coefficients.nbytes)
    filled = 0
    for start in range(0, len(rotated), batch_size):
        for rows in graph.run("Coefficients", rotated[start : start + batch_size]):
            coefficients[filled : filled + len(rows)] = rows
            filled += len(rows)
    return coefficients


def _stretches(graph: Graph, blocks: Blocks) -> list[tuple[Block, ...]]:
    """For each stretch of time, the block of each field."""
    fields = (blocks.of_field(graph, number) for number in range(len(blocks.snapshots.fields)))
    return list(zip(*fields, strict=True))


def _metric(
    summary: _Summary, point_variances: np.ndarray, scale: str
) -> tuple[np.ndarray, dict[str, float]]:
    """Each point's weight with the scaling in it, and each field's mean variance."""
    metrics = []
    variances = {}
    field_starts = np.cumsum([len(mask) for mask in summary.masks])[:-1]
    by_field = np.split(point_variances, field_starts)
    for place, masked, weights, variance in zip(
        summary.places, summary.masks, summary.weights, by_field, strict=True
    ):
        if weights is None:
            weights = np.ones(len(masked))
        weights = checked_weights(place, weights, masked)
        metric = weights * reciprocal(variance) if scale == "point" else weights
        mean_variance = float(metric @ variance / weights.sum()) if weights.any() else 0.0
        if scale == "variable" and mean_variance:
            metric = metric / mean_variance
        metrics.append(metric)
        variances[place.variable] = mean_variance
    return np.concatenate(metrics), variances


def _summarise(
    places: list[Place], values: list[np.ndarray], weights: list[np.ndarray | None], single: bool
) -> _Summary:
    tables = []
    masks = []
    for place, block in zip(places, values, strict=True):
        table = as_table(block)
        masked = np.isnan(table).all(axis=0)
        zeroed = np.where(masked, 0, table)
        if not float(np.abs(zeroed).max()) < _TOO_LARGE:  # also if any NaN is left
            explain_bad_values(place, table)
        tables.append(zeroed)
        masks.append(masked)
    digest = reduce(xor, map(kernels.digest, places, values, weights))
    moments = kernels.moments_of(np.hstack(tables, dtype=np.float64), full=True, single=single)
    return _Summary(moments, places, masks, weights, digest)


def _merge(*parts: _Summary) -> _Summary:
    first = parts[0]
    for part in parts[1:]:
        for number, first_mask in enumerate(first.masks):
            require_same_mask(
                first.places[number], first_mask, part.places[number], part.masks[number]
            )
    moments = kernels.merge_moments(*(part.moments for part in parts))
    digest = reduce(xor, (part.digest for part in parts))
    return _Summary(moments, first.places, first.masks, first.weights, digest)


def _rotate(mean: np.ndarray, rotation: np.ndarray, *values: np.ndarray) -> np.ndarray:
    table = np.hstack([as_table(block) for block in values], dtype=np.float64)
    table -= mean
    return np.nan_to_num(table, copy=False) @ rotation

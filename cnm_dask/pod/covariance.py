"""POD from the N x N covariance, for records with fewer values per snapshot than snapshots."""

from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np
from dask.task_spec import List

from cnm_dask.pod import kernels
from cnm_dask.pod.bad_values import Place, checked_weights, explain_bad_values, moving_nan_error
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import fix_signs, solve_eigenproblem
from cnm_dask.pod.kernels import Moments, as_table
from cnm_dask.pod.panels import reciprocal
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.progress import reported_stage
from cnm_dask.runtime.spooling import allocate, driver_memory, is_spooled, row_spans


@dataclass(frozen=True)
class _Summary:
    """Of a stretch of time. The lists have an entry for each field."""

    moments: Moments
    places: list[Place]
    masks: list[np.ndarray]
    weights: list[np.ndarray | None]
    digest: int


def decompose_by_covariance(blocks: Blocks, scale: str, rank: int | None) -> Decomposition:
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
    covariance = summary.moments.scatter / summary.moments.count
    metric, variances = _metric(summary, np.diag(covariance), scale)
    root = np.sqrt(metric)
    covariance *= np.outer(root, root)
    with reported_stage("Eigenproblem"):
        _, vectors = solve_eigenproblem(covariance, rank, blocks.plan.single)

    graph = Graph()
    mean = graph.share("mean", summary.moments.mean)
    rotation = graph.share("rotation", root[:, None] * vectors)
    rotated = [
        graph.add("rotate", _rotate, mean, rotation, *(block.values for block in stretch))
        for stretch in _stretches(graph, blocks)
    ]
    coefficients = allocate((blocks.snapshots.count, vectors.shape[1]))
    # Results come in batches, so that coefficients that go to disk never pile up in memory.
    batch = len(rotated)
    if is_spooled(coefficients):
        batch = max(1, len(rotated) * (driver_memory() // 50) // coefficients.nbytes)
    done = 0
    for start in range(0, len(rotated), batch):
        for rows in graph.run("Coefficients", rotated[start : start + batch]):
            coefficients[done : done + len(rows)] = rows
            done += len(rows)
    # Equal energies can come out in either order.
    order = np.argsort(-np.einsum("ij,ij->j", coefficients, coefficients), kind="stable")
    for span in row_spans(coefficients):
        coefficients[span] = coefficients[span][:, order]
    fix_signs(coefficients)
    return Decomposition(coefficients, float(np.trace(covariance)), variances, summary.digest)


def _stretches(graph: Graph, blocks: Blocks) -> list[tuple[Block, ...]]:
    fields = (blocks.of_field(graph, number) for number in range(len(blocks.snapshots.fields)))
    return list(zip(*fields, strict=True))


def _metric(
    summary: _Summary, point_variance: np.ndarray, scale: str
) -> tuple[np.ndarray, dict[str, float]]:
    metrics, variances = [], {}
    shares = np.split(point_variance, np.cumsum([len(mask) for mask in summary.masks])[:-1])
    for place, masked, weights, variance in zip(
        summary.places, summary.masks, summary.weights, shares, strict=True
    ):
        weights = ~masked * 1.0 if weights is None else weights
        weights = checked_weights(place, weights, masked)
        metric = weights * reciprocal(variance) if scale == "point" else weights
        mean_variance = float(metric @ variance / weights.sum()) if weights.any() else 0.0
        variances[place.variable] = mean_variance
        metrics.append(metric / mean_variance if scale == "variable" and mean_variance else metric)
    return np.concatenate(metrics), variances


def _summarise(
    places: list[Place], values: list[np.ndarray], weights: list[np.ndarray | None], single: bool
) -> _Summary:
    tables, masks = [], []
    for place, table in zip(places, map(as_table, values), strict=True):
        masked = np.isnan(table).all(axis=0)
        tables.append(np.where(masked, 0, table))
        masks.append(masked)
        if not float(np.abs(tables[-1]).max()) < 1e150:
            explain_bad_values(place, table)
    digest = reduce(xor, map(kernels.digest, places, values, weights))
    moments = kernels.moments_of(np.hstack(tables, dtype=np.float64), full=True, single=single)
    return _Summary(moments, places, masks, weights, digest)


def _merge(*parts: _Summary) -> _Summary:
    first = parts[0]
    for part in parts[1:]:
        for field, (ours, theirs) in enumerate(zip(first.masks, part.masks, strict=True)):
            if (moved := ours != theirs).any():
                column = int(moved.argmax())
                place = (first if ours[column] else part).places[field]
                raise moving_nan_error(place, place.box[0].start, column)
    moments = kernels.merge_moments(*(part.moments for part in parts))
    digest = reduce(xor, (part.digest for part in parts))
    return _Summary(moments, first.places, first.masks, first.weights, digest)


def _rotate(mean: np.ndarray, rotation: np.ndarray, *values: np.ndarray) -> np.ndarray:
    table = np.hstack([as_table(block) for block in values], dtype=np.float64)
    table -= mean
    return np.nan_to_num(table, copy=False) @ rotation

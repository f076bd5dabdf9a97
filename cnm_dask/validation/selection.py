"""The sweep over K and L, and the rule that picks from it.

A network is built from one half of the record, and scored by its autocorrelation error on the
other. The choice is the smallest table whose error is within one standard error of the best.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from cnm_dask.clustering import kmeans
from cnm_dask.clustering.cost import require_affordable
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.flights import Flight
from cnm_dask.dynamics.network.replay import measure_replay
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import (
    MOST_IN_INT64,
    InputError,
    require_cap,
    require_integer,
    require_members,
    require_model_steps,
    require_one_of,
    require_seed,
)
from cnm_dask.runtime.graph import Graph
from cnm_dask.validation.ensemble import MatchedEnsemble

SCORES = ("held-out", "in-sample")

# The default grid. Its steps grow, because the error changes ever more slowly with K and L.
_CLUSTERS = (5, 10, 20, 50, 100, 200)
_ORDERS = (1, 2, 3, 5, 8, 12, 17, 23, 30)
# With fewer, a default K would come close to giving each snapshot a cluster of its own.
_SNAPSHOTS_PER_CLUSTER = 4


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The settings of a sweep. `clusters` and `orders` are None for the default grid."""

    clusters: Sequence[int] | None = None
    orders: Sequence[int] | None = None
    score: str = "held-out"
    members: int = 8
    max_lag: float | None = None
    min_count: int = 1
    interpolation: str = "spline"
    seed: int | None = 0

    def __post_init__(self) -> None:
        require_one_of("score", self.score, SCORES)
        require_members(self.members, minimum=2)
        require_cap("min_count", self.min_count)
        require_seed(self.seed)
        for count in self.clusters or ():
            require_integer("The number of clusters", count, minimum=2)
        for order in self.orders or ():
            require_integer("order", order, maximum=MOST_IN_INT64)


class _Fold(NamedTuple):
    is_training: np.ndarray  # a mask of the snapshots from which the network is built
    target: np.ndarray  # the autocorrelation of the snapshots on which it is scored


class _Score(NamedTuple):
    table_rows: float
    replays: bool
    member_error: np.ndarray


def sweep(record: Trajectories, plan: Sweep) -> xr.Dataset:
    """The `/selection` group. Each K is clustered once, and each (K, L) scored in its own task."""
    record = record.without_copies()
    folds = _folds(record, plan)
    points = kmeans.normalised(record.states)
    counts = _cluster_counts(points, plan)
    orders = sorted(set(plan.orders or _ORDERS))
    n_runs = len(counts) * len(orders) * len(folds) * plan.members
    cure = "Lower `members=`, or try fewer values of K and L."
    if plan.members > Sweep.members:  # the default is never refused, however long the record
        require_model_steps(f"Scoring {n_runs:,} simulations", n_runs * len(points), cure)
    scores = _score_grid(record, points, plan, folds, counts, orders)

    grid = ("clusters", "order")
    shape = (len(counts), len(orders))
    member_error = np.reshape([score.member_error for score in scores], (*shape, plan.members))
    selection = xr.Dataset(
        {
            "table_rows": (grid, np.reshape([score.table_rows for score in scores], shape)),
            "replays": (grid, np.reshape([score.replays for score in scores], shape)),
            "member_error": ((*grid, "member"), member_error),
            "error": (grid, np.median(member_error, axis=-1)),
        },
        coords={"clusters": counts, "order": orders},
        attrs={
            "score": plan.score,
            "max_lag": (len(folds[0].target) - 1) * record.step,
            "min_count": plan.min_count,
        },
    )
    count, order = choose(selection)
    return selection.assign(chosen_clusters=count, chosen_order=order)


def choose(selection: xr.Dataset) -> tuple[int, int]:
    """The smallest table whose error is within the best one's standard error."""
    error = selection["error"]
    if error.isnull().all():
        raise InputError(
            "The record has too few cluster visits for any of these orders. Try lower orders or "
            "more clusters, or give both numbers yourself."
        )
    without_replay = error.where(~selection["replays"])
    if selection.attrs["score"] == "held-out" and without_replay.notnull().any():
        error = without_replay
    best = selection["member_error"].isel(error.argmin(...))  # type: ignore[arg-type]
    standard_error = float(best.std(ddof=1)) / np.sqrt(best.size)
    size = selection["table_rows"].where(error <= error.min() + standard_error)
    simplest = size.isel(size.argmin(...))  # type: ignore[arg-type]
    return int(simplest["clusters"]), int(simplest["order"])


def _folds(record: Trajectories, plan: Sweep) -> list[_Fold]:
    if plan.score == "held-out":
        # Each half is scored on the other. One way round alone would reward a model whose bias
        # happens to point the way the two halves differ.
        is_early = record.chronology.first_half()
        training_masks = [is_early, ~is_early]
    else:
        training_masks = [np.ones(len(record.states), dtype=bool)]
    scored_parts = [record.where(mask) for mask in reversed(training_masks)]
    shorter = min(scored_parts, key=lambda part: max(part.lengths, default=0))
    if max(shorter.lengths, default=0) < 2:
        raise InputError("The trajectories are too short to hold a half out. Score in-sample.")
    if plan.max_lag is None:
        _, lags = stats.time_scales(record.evenly(record.states))
        lags = min(lags, max(shorter.lengths))
    else:
        lags = shorter.lag_count(plan.max_lag)
    folds = []
    for is_training, part in zip(training_masks, scored_parts, strict=True):
        if not np.ptp(part.states, axis=0).any():
            raise InputError("One half of the record is constant. Cut it off, or score in-sample.")
        folds.append(_Fold(is_training, stats.autocorrelation(part.evenly(part.states), lags)))
    return folds


def _cluster_counts(points: np.ndarray, plan: Sweep) -> list[int]:
    """The values of K to try. Default ones are cut to what the record can fill."""
    most = max(2, len(points) // _SNAPSHOTS_PER_CLUSTER)
    defaults = [count for count in _CLUSTERS if count <= most] or [most]
    wanted = plan.clusters or defaults
    require_affordable(min(max(wanted), len(points)), *points.shape)
    distinct = kmeans.count_distinct(points, max(wanted))
    if plan.clusters:
        kmeans.require_distinct(points, max(wanted))
    return sorted({min(count, distinct) for count in wanted})


def _score_grid(
    record: Trajectories,
    points: np.ndarray,
    plan: Sweep,
    folds: list[_Fold],
    counts: list[int],
    orders: list[int],
) -> list[_Score]:
    """The scores of all orders for the first K, then for the second, and so on."""
    graph = Graph()
    shared_record = graph.share("record", record)
    shared_plan = graph.share("plan", plan)
    shared_points = graph.share("points", points)
    shared_folds = graph.share("folds", folds)
    tasks = []
    for count in counts:
        sample = graph.add("sample", kmeans.sample_of, shared_points, count, plan.seed)
        centres = kmeans.restarts(graph, sample, count, plan.seed)
        clusters = graph.add("label", _clusters_around, shared_record, shared_points, centres)
        tasks += [
            graph.add("score", _score, shared_record, shared_plan, clusters, order, shared_folds)
            for order in orders
        ]
    return list(graph.run("Choice of K and L", tasks))


def _clusters_around(
    record: Trajectories, points: np.ndarray, centres: np.ndarray
) -> kmeans.Clusters:
    labels = kmeans.filled(points, kmeans.nearest(points, centres), len(centres))
    return kmeans.describe(record.states, labels)


def _flight(network: Network, plan: Sweep, duration: float, member: int, time: float) -> Flight:
    """A network has no seasons, so the `time` at which it starts does not matter."""
    return Flight(network.walk(duration, member=member, random_state=plan.seed), plan.interpolation)


def _score(
    record: Trajectories, plan: Sweep, clusters: kmeans.Clusters, order: int, folds: list[_Fold]
) -> _Score:
    """A member's error is its RMS over the folds, or NaN if the order is too high for one."""
    centroids = stats.compact(clusters.centroids)
    squared_errors = np.zeros(plan.members)
    for is_training, target in folds:
        part = record.where(is_training)
        labels = clusters.labels[is_training]
        try:
            network = part.network(labels, clusters.centroids, order, plan.min_count)
        except InputError:
            return _Score(np.nan, False, np.full(plan.members, np.nan))
        ensemble = MatchedEnsemble.of(part, partial(_flight, network, plan), plan.members)
        for member, pieces in enumerate(ensemble.through(centroids)):
            curve = stats.autocorrelation(pieces, len(target))
            squared_errors[member] += stats.autocorrelation_error(target, curve) ** 2
    network = record.network(clusters.labels, clusters.centroids, order, plan.min_count)
    replay = measure_replay(network, record.split(clusters.labels), record)
    return _Score(float(len(network.count)), replay.replays, np.sqrt(squared_errors / len(folds)))

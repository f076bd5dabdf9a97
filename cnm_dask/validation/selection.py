"""The sweep over K and L, and the rule that picks from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from cnm_dask.clustering import kmeans
from cnm_dask.clustering.cost import require_affordable
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.flights import Flight
from cnm_dask.dynamics.network.replay import measure_replay
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError, require_integer, require_one_of, require_seed
from cnm_dask.runtime.graph import Graph
from cnm_dask.validation.ensemble import MatchedEnsemble

SCORES = ("held-out", "in-sample")

_CLUSTERS = (5, 10, 20, 50, 100, 200)
_ORDERS = (1, 2, 3, 5, 8, 12, 17, 23, 30)
_SNAPSHOTS_PER_CLUSTER = 4


@dataclass(frozen=True, kw_only=True)
class Sweep:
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
        require_integer("members", self.members, minimum=2)
        require_integer("min_count", self.min_count)
        require_seed(self.seed)
        for count in self.clusters or ():
            require_integer("The number of clusters", count, minimum=2)
        for order in self.orders or ():
            require_integer("order", order)


def sweep(record: Trajectories, plan: Sweep) -> xr.Dataset:
    """The `/selection` group. Each K is clustered once, and each (K, L) scored in its own task."""
    whole = np.ones(len(record.states), dtype=bool)
    early = record.early(0.5)
    # Each half is scored on the other. One way round alone would reward a model whose bias
    # happens to point the way the two halves differ.
    masks = [(early, ~early), (~early, early)] if plan.score == "held-out" else [(whole, whole)]
    shortest = record.where(masks[0][1])
    if len(shortest.states) < 2:
        raise InputError("The trajectories are too short to hold a half out. Score in-sample.")
    if plan.max_lag is None:
        lags = min(stats.time_scales(record.evenly(record.states))[1], max(shortest.lengths))
    else:
        lags = shortest.lag_count(plan.max_lag)
    folds = []
    for training, scored in masks:
        part = record.where(scored)
        if not np.ptp(part.states, axis=0).any():
            raise InputError("One half of the record is constant. Cut it off, or score in-sample.")
        folds.append((training, stats.autocorrelation(part.evenly(part.states), lags)))

    unit = kmeans.normalised(record.states)
    most = max(2, len(unit) // _SNAPSHOTS_PER_CLUSTER)
    wanted = sorted(set(plan.clusters or [k for k in _CLUSTERS if k <= most] or [most]))
    require_affordable(min(wanted[-1], len(unit)), *unit.shape)
    distinct = kmeans.count_distinct(unit, wanted[-1])
    if plan.clusters:
        kmeans.require_distinct(unit, wanted[-1])
    counts = sorted({min(count, distinct) for count in wanted})
    orders = sorted(set(plan.orders or _ORDERS))

    graph, scores = Graph(), []
    shared = [graph.share(name, value) for name, value in (("record", record), ("plan", plan))]
    points, scoring = graph.share("points", unit), graph.share("folds", folds)
    for count in counts:
        sample = graph.add("sample", kmeans.sample_of, points, count, plan.seed)
        centres = kmeans.restarts(graph, sample, count, plan.seed)
        clusters = graph.add("label", _labelled, shared[0], points, centres)
        scores += [
            graph.add("score", _score, *shared, clusters, order, scoring) for order in orders
        ]
    results = np.reshape(graph.run("Choice of K and L", scores), (len(counts), len(orders), -1))
    grid = ("clusters", "order")
    selection = xr.Dataset(
        {
            "table_rows": (grid, results[..., 0]),
            "replays": (grid, results[..., 1] == 1),
            "member_error": ((*grid, "member"), results[..., 2:]),
            "error": (grid, np.median(results[..., 2:], axis=-1)),
        },
        coords={"clusters": counts, "order": orders},
        attrs={
            "score": plan.score,
            "max_lag": (lags - 1) * record.step,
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
    honest = error.where(~selection["replays"])
    if selection.attrs["score"] == "held-out" and honest.notnull().any():
        error = honest
    best = selection["member_error"].isel(error.argmin(...))  # type: ignore[arg-type]
    noise = float(best.std(ddof=1)) / np.sqrt(best.size)
    size = selection["table_rows"].where(error <= error.min() + noise)
    simplest = size.isel(size.argmin(...))  # type: ignore[arg-type]
    return int(simplest["clusters"]), int(simplest["order"])


def _labelled(record: Trajectories, unit: np.ndarray, centres: np.ndarray) -> kmeans.Clusters:
    labels = kmeans.filled(unit, kmeans.nearest(unit, centres), len(centres))
    return kmeans.describe(record.states, labels)


def _flight(network: Network, plan: Sweep, duration: float, member: int) -> Flight:
    return Flight(network.walk(duration, member=member, random_state=plan.seed), plan.interpolation)


def _score(
    record: Trajectories,
    plan: Sweep,
    clusters: kmeans.Clusters,
    order: int,
    folds: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Table rows, whether it replays, and each member's error; NaN if the order is too high."""
    points, squares = stats.compact(clusters.centroids), np.zeros(plan.members)
    for training, target in folds:
        part = record.where(training)
        try:
            network = part.network(
                clusters.labels[training], clusters.centroids, order, plan.min_count
            )
        except InputError:
            return np.full(2 + plan.members, np.nan)
        twins = MatchedEnsemble.of(part, partial(_flight, network, plan), plan.members)
        for member, paths in enumerate(twins.through(points)):
            curve = stats.autocorrelation(paths, len(target))
            squares[member] += stats.autocorrelation_error(target, curve) ** 2
    network = record.network(clusters.labels, clusters.centroids, order, plan.min_count)
    replays = measure_replay(network, record.split(clusters.labels)).replays
    return np.array([len(network.count), replays, *np.sqrt(squares / len(folds))])
